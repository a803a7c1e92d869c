"""Terms read straight off the trajectory: velocity, acceleration and displacement."""

import dataclasses
from collections.abc import Callable

import jax

from aim_jax._base import trees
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


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Velocity(WeightedTerm):
    def propose(self, state: None, trajectory: Trajectory, vector: Tree) -> Proposal:
        return Proposal(self.bend(trajectory, vector, trajectory.step), state)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Acceleration(WeightedTerm):
    uses_grad_change = True

    def propose(self, state: None, trajectory: Trajectory, vector: Tree) -> Proposal:
        return Proposal(self.bend(trajectory, vector, trajectory.grad_change), state)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Displacement(WeightedTerm):
    def init(self, params: Tree) -> Tree:
        return trees.zeros(params)

    def map_vectors(self, function: Callable[[Tree], Tree], state: Tree) -> Tree:
        return function(state)

    def propose(self, state: Tree, trajectory: Trajectory, vector: Tree) -> Proposal:
        travelled = trees.add_scaled(trajectory.step, ~trajectory.restart, state)
        return Proposal(self.bend(trajectory, vector, travelled), travelled)


def velocity(mu: Weight = DEFAULT_MU, blockwise: bool = False) -> Term:
    """Return the term m = x_k - x_(k-1), which is the paper's AIM_v as its text defines it.

    Args:
        mu: the weight of the inertia, in [0, 1), or a schedule from the step count to it.
        blockwise: bend each pytree leaf on its own.

    Example:
        >>> import aim_jax, jax.numpy as jnp
        >>> bowl = lambda x: jnp.sum(jnp.arange(1.0, 4.0) * (x - 1) ** 2)
        >>> term = aim_jax.inertia.velocity(mu=0.5)
        >>> print(aim_jax.solve(bowl, jnp.zeros(3), inertia=term, gtol=1e-4).params.round(3))
        [1. 1. 1.]
    """
    check_mu(mu)
    return Velocity(mu, blockwise)


def acceleration(mu: Weight = DEFAULT_MU, blockwise: bool = False) -> Term:
    """Return the term m = g_k - g_(k-1), which is the paper's AIM_a.

    Args:
        mu: the weight of the inertia, in [0, 1), or a schedule from the step count to it.
        blockwise: bend each pytree leaf on its own.

    Example:
        >>> import aim_jax, jax.numpy as jnp
        >>> bowl = lambda x: jnp.sum(jnp.arange(1.0, 4.0) * (x - 1) ** 2)
        >>> term = aim_jax.inertia.acceleration(mu=0.5)
        >>> print(aim_jax.solve(bowl, jnp.zeros(3), inertia=term, gtol=1e-4).params.round(3))
        [1. 1. 1.]
    """
    check_mu(mu)
    return Acceleration(mu, blockwise)


def displacement(mu: Weight = DEFAULT_MU, blockwise: bool = False) -> Term:
    """Return the term m = x_k - x_0, which is what the paper's tables measure as AIM_v.

    Args:
        mu: the weight of the inertia, in [0, 1), or a schedule from the step count to it.
        blockwise: bend each pytree leaf on its own.

    Example:
        >>> import aim_jax, jax.numpy as jnp
        >>> bowl = lambda x: jnp.sum(jnp.arange(1.0, 4.0) * (x - 1) ** 2)
        >>> term = aim_jax.inertia.displacement(mu=0.5)
        >>> print(aim_jax.solve(bowl, jnp.zeros(3), inertia=term, gtol=1e-4).params.round(3))
        [1. 1. 1.]
    """
    check_mu(mu)
    return Displacement(mu, blockwise)
