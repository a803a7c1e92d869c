"""A user's own inertial term."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax

from aim_jax._base import trees
from aim_jax._base.trees import Tree, static
from aim_jax.inertia._base import (
    DEFAULT_MU,
    Proposal,
    Term,
    Trajectory,
    Weight,
    WeightedTerm,
    check_mu,
)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Custom(WeightedTerm):
    inertia_fn: Callable[..., Any] = static()
    init_fn: Callable[[Tree], Any] | None = static()

    uses_grad_change = True

    def ignores_leaves(self) -> bool:
        return False

    def init(self, params: Tree) -> Any:
        if self.init_fn is None:
            return ()
        # The state must alias nothing and keep its type, so copy it, with dtypes that are not weak.
        return jax.tree.map(lambda x: jnp.array(x, jnp.result_type(x)), self.init_fn(params))

    def _inertia(self, state: Any, trajectory: Trajectory, vector: Tree) -> tuple[Tree, Any]:
        """Return the user's m and new state, checked."""
        if self.init_fn is None:
            inertia = self.inertia_fn(trajectory)
        else:
            state = trees.where(trajectory.restart, self.init(trajectory.params), state)
            result = self.inertia_fn(trajectory, state)
            if not (isinstance(result, tuple) and len(result) == 2):
                raise TypeError("With init, a custom term must return a pair (m, new_state).")
            inertia = result[0]
            _check_like("new_state", result[1], "what init returned", state)
            state = optax.tree.cast_like(jax.tree.map(jnp.asarray, result[1]), state)
        _check_like("m", inertia, "the parameters", vector)
        return optax.tree.cast_like(inertia, vector), state

    def propose(self, state: Any, trajectory: Trajectory, vector: Tree) -> Proposal:
        compute = functools.partial(self._inertia, state, trajectory, vector)
        (inertia, state), num_hvps = trajectory._products.during(compute)
        return Proposal(self.bend(trajectory, vector, inertia), state, num_hvps)


def _check_like(name: str, tree: Tree, other_name: str, other: Tree) -> None:
    got, wanted = (jax.tree.map(jnp.shape, each) for each in (tree, other))
    if got != wanted:
        raise ValueError(
            f"A custom term's {name} must have the structure and shapes of {other_name}, "
            f"{wanted}, but has {got}."
        )


def custom(
    inertia_fn: Callable[..., Any],
    init: Callable[[Tree], Any] | None = None,
    mu: Weight = DEFAULT_MU,
    blockwise: bool = False,
) -> Term:
    """Your own m, computed from the `Trajectory`.

    Args:
        inertia_fn: `trajectory -> m`, or with `init`, `(trajectory, state) -> (m, new_state)`.
            A zero or non-finite m gives a plain gradient step.
        init: `params -> state`, for a term that keeps state. A restart calls it again.
        mu: the weight of the inertia, in [0, 1), or a schedule from the step count to it.
        blockwise: bend each pytree leaf on its own.

    Example:
        >>> import aim_jax, jax.numpy as jnp
        >>> term = aim_jax.inertia.custom(lambda now: now.hvp(now.hvp(now.grad)), mu=0.5)
        >>> bowl = lambda x: jnp.sum(jnp.arange(1.0, 4.0) * (x - 1) ** 2)
        >>> bool(aim_jax.solve(bowl, jnp.zeros(3), inertia=term).converged)
        True
    """
    if not callable(inertia_fn) or not (init is None or callable(init)):
        raise TypeError("custom takes functions: custom(lambda trajectory: m, init=None, mu=0.75).")
    check_mu(mu)
    return Custom(mu, blockwise, inertia_fn, init)
