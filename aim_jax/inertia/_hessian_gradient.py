"""The paper's own term: the Hessian times the gradient."""

import dataclasses
import math
from typing import Any

import jax

from aim_jax._base import trees
from aim_jax._base.checks import check_number
from aim_jax._base.trees import Tree
from aim_jax.inertia._base import (
    DEFAULT_MU,
    Proposal,
    Term,
    Trajectory,
    Weight,
    WeightedTerm,
    check_mu,
)

PAPER_SPACING = 1e-3  # the epsilon of Algorithm 1


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class HessianGradient(WeightedTerm):
    spacing: float | None = dataclasses.field(kw_only=True)

    def propose(self, state: Any, trajectory: Trajectory, vector: Tree) -> Proposal:
        if self.spacing is None:
            inertia = trajectory.hvp(trees.normalize(trajectory.grad))
        else:
            inertia = trajectory._hessian().difference(trajectory.grad, self.spacing)
        return Proposal(self.bend(trajectory, vector, inertia), state, 1)


def hessian_gradient(
    mu: Weight = DEFAULT_MU, blockwise: bool = False, finite_difference: bool | float = False
) -> Term:
    """m = H g: the paper's Algorithm 1 (AIM_Hg), at one Hessian product a step.

    Args:
        mu: the weight of the inertia, in [0, 1), or a schedule from the step count to it.
        blockwise: bend each pytree leaf on its own.
        finite_difference: use the paper's m = (g - grad f(x - epsilon g)) / epsilon in place of
            the exact product. True takes its epsilon of 0.001; a number is epsilon itself.

    Example:
        >>> import aim_jax, jax.numpy as jnp
        >>> bowl = lambda x: jnp.sum(jnp.arange(1.0, 4.0) * (x - 1) ** 2)
        >>> term = aim_jax.inertia.hessian_gradient(finite_difference=True)
        >>> print(aim_jax.solve(bowl, jnp.zeros(3), inertia=term, gtol=1e-4).params.round(3))
        [1. 1. 1.]
    """
    check_mu(mu)
    if isinstance(finite_difference, bool):
        return HessianGradient(mu, blockwise, spacing=PAPER_SPACING if finite_difference else None)
    wanted = "True, False or a positive spacing"
    check_number("finite_difference", finite_difference, lambda size: 0 < size < math.inf, wanted)
    return HessianGradient(mu, blockwise, spacing=finite_difference)
