"""The paper's polynomial inertia, computed by conjugate gradients."""

import dataclasses
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from aim_jax._base import trees
from aim_jax._base.checks import check_count, check_number
from aim_jax._base.hessian import conjugate_gradients
from aim_jax._base.trees import Tree
from aim_jax.inertia._base import Proposal, Term, Trajectory

RELAXATION = 0.5  # sqrt(L) shrinks by this after a full step, so that Newton's method takes over
MAX_CORRECTION = 10.0  # one search changes sqrt(L) by at most this factor more


class KrylovState(NamedTuple):
    root_lipschitz: Array  # sqrt(L); 0 before the first step
    length: Array  # the length of the last direction


trees.register_for_export(KrylovState)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Krylov(Term):
    max_degree: ArrayLike
    rtol: ArrayLike
    lipschitz: ArrayLike | None

    rule = "unit"

    def init(self, params: Tree) -> KrylovState:
        dtype = trees.scalar_dtype(params)
        return KrylovState(jnp.zeros((), dtype), jnp.zeros((), dtype))

    def propose(self, state: KrylovState, trajectory: Trajectory, vector: Tree) -> Proposal:
        root_norm = jnp.sqrt(trees.norm(trajectory.grad))
        if self.lipschitz is None:
            # A step that the search had to cut means too little damping, and the reverse.
            cut = state.length / trees.norm(trajectory.step)
            correction = jnp.clip(cut, 1 / MAX_CORRECTION, MAX_CORRECTION)
            adapted = state.root_lipschitz * correction * jnp.where(cut < 1.1, RELAXATION, 2)
            # L = |g| to begin with, which bounds the first step's length by 1 at any scale.
            root = jnp.where((adapted > 0) & ~trajectory.restart, adapted, root_norm)
        else:
            root = jnp.sqrt(jnp.asarray(self.lipschitz).astype(root_norm.dtype))
        direction, num_hvps, *_ = conjugate_gradients(
            trajectory._hessian().operator(), vector, root * root_norm, self.rtol, self.max_degree
        )
        return Proposal(direction, KrylovState(root, trees.norm(direction)), num_hvps)


def krylov(max_degree: int = 250, rtol: float = 0.03, lipschitz: ArrayLike | None = None) -> Term:
    """Regularized Newton: m = q(H) g, such that the step solves (theta I + H) p = g.

    Here theta = sqrt(L |g|). It uses Hessian products alone, and memory linear in n.

    Args:
        max_degree: the most Hessian products in one step.
        rtol: the inner solve stops at this residual, relative to |g|.
        lipschitz: L, the Lipschitz constant of the Hessian. None adapts it.

    Example:
        >>> import aim_jax, jax.numpy as jnp
        >>> bowl = lambda x: jnp.sum(jnp.arange(1.0, 4.0) * (x - 1) ** 2)
        >>> term = aim_jax.inertia.krylov(max_degree=10)
        >>> print(aim_jax.solve(bowl, jnp.zeros(3), inertia=term, gtol=1e-4).params.round(3))
        [1. 1. 1.]
    """
    check_count("max_degree", max_degree, 1)
    check_number("rtol", rtol, lambda rtol: 0 <= rtol < 1, "a number in [0, 1)")
    if lipschitz is not None:
        wanted = "None or a non-negative number"
        check_number("lipschitz", lipschitz, lambda size: 0 <= size < math.inf, wanted)
    return Krylov(max_degree, rtol, lipschitz)
