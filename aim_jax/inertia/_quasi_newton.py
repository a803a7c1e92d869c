"""The paper's quasi-Newton term, whose metric satisfies the secant equation."""

import dataclasses
import math
from typing import Any

import jax
from jax.typing import ArrayLike

from aim_jax._base import trees
from aim_jax._base.checks import check_number
from aim_jax._base.trees import Tree, static
from aim_jax.inertia._base import Proposal, Term, Trajectory, bend, per_block


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class QuasiNewton(Term):
    margin: ArrayLike
    blockwise: bool = static()

    uses_grad_change = True

    def propose(self, state: Any, trajectory: Trajectory, vector: Tree) -> Proposal:
        secant = trajectory.step, trajectory.grad_change
        return Proposal(per_block(self._bend, self.blockwise, vector, *secant), state)

    def _bend(self, vector: Tree, step: Tree, grad_change: Tree) -> Tree:
        step = trees.normalize(step)  # scales m, which leaves mu and the direction alone
        curvature = trees.dot(step, grad_change)
        alpha_y = trees.scale(self.margin * trees.reciprocal(curvature), grad_change)
        inertia = trees.sub(alpha_y, step)
        # Without positive curvature alpha is 0, mu is not finite, and `bend` does nothing.
        return bend(vector, inertia, trees.dot(inertia, inertia) / trees.dot(inertia, alpha_y))


def quasi_newton(margin: ArrayLike = 4.0, blockwise: bool = False) -> Term:
    """m = alpha y - s with mu = m.m / (alpha m.y): the paper's AIM_QN.

    Here s and y are the last changes in the parameters and the gradient.

    Args:
        margin: alpha as a multiple of its lower bound s.s / s.y.
        blockwise: give each pytree leaf its own alpha and mu.

    Example:
        >>> import aim_jax, jax.numpy as jnp
        >>> bowl = lambda x: jnp.sum(jnp.arange(1.0, 4.0) * (x - 1) ** 2)
        >>> term = aim_jax.inertia.quasi_newton(margin=2.0)
        >>> print(aim_jax.solve(bowl, jnp.zeros(3), inertia=term, gtol=1e-4).params.round(3))
        [1. 1. 1.]
    """
    check_number("margin", margin, lambda margin: 1 < margin < math.inf, "a number above 1")
    return QuasiNewton(margin, blockwise)
