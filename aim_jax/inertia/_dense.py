"""Self-scaled BFGS with the whole inverse Hessian: the fast form for few unknowns."""

import functools
import operator

import jax.numpy as jnp
from jax import Array

from aim_jax._base import trees
from aim_jax._base.flat import flatten, flatten_weights, num_reals, unflatten
from aim_jax._base.trees import Tree
from aim_jax.inertia._base import Proposal, Trajectory, secant_pair

UNROLL_LIMIT = 16  # in a batch, a product this small runs several times faster written out


def init(params: Tree) -> Array:
    return jnp.zeros((num_reals(params),) * 2, trees.scalar_dtype(params))


def _apply(matrix: Array, vector: Array) -> Array:
    if len(vector) <= UNROLL_LIMIT:
        return functools.reduce(operator.add, map(operator.mul, matrix, vector))
    return jnp.matmul(matrix, vector, precision="highest")


def propose(inverse: Array, trajectory: Trajectory, vector: Tree) -> Proposal:
    """Update the inverse Hessian with the last step, and return its product with `vector`.

    Each factor of the update ends in a division, because XLA then computes it once. Anything
    cheaper it computes again for every entry of the matrix, at several times the cost.
    """
    step, change, is_convex = secant_pair(*map(flatten, (trajectory.step, trajectory.grad_change)))
    metric = flatten_weights(trajectory._metric, vector)
    weight = trees.dot(change, metric * change)
    is_guessed = trajectory.restart & is_convex & (metric > 0)
    first_guess = jnp.where(is_guessed, metric, 0) / jnp.where(is_guessed, weight, 1)
    image = jnp.where(trajectory.restart, first_guess * change, _apply(inverse, change))
    predicted = trees.dot(change, image)
    # BFGS is slow to correct an inverse that is too small, so scale it up when y.Hy < s.y.
    shortfall = jnp.where((predicted > 0) & (predicted < 1), predicted, 1)
    partner = ((predicted + shortfall) / 2 * step - image) / shortfall
    growth = jnp.where(trajectory.restart, 0, 1) / shortfall
    inverse = jnp.where(growth > 0, growth * inverse, 0)  # a restart must clear even a NaN
    inverse += jnp.eye(len(step), dtype=step.dtype) * first_guess[:, None]
    inverse += jnp.outer(step, partner) + jnp.outer(partner, step)
    return Proposal(unflatten(_apply(inverse, flatten(vector)), vector), inverse)
