"""Self-scaled BFGS with the whole inverse Hessian: the fast form for few unknowns."""

import functools
import operator

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from aim_jax._base import trees
from aim_jax._base.trees import Tree
from aim_jax.inertia._base import Proposal, Trajectory, secant_pair

UNROLL_LIMIT = 16  # in a batch, a product this small runs several times faster written out


def num_reals(params: Tree) -> int:
    return sum(jnp.size(x) * (1 + jnp.iscomplexobj(x)) for x in jax.tree.leaves(params))


def _replicate(leaf: Array) -> Array:
    if not trees.is_explicitly_sharded(leaf):
        return leaf
    return jax.sharding.reshard(leaf, jax.typeof(leaf).sharding.update(spec=jax.P()))


def _flatten(tree: Tree) -> Array:
    """One real vector. `ravel_pytree` would keep it complex, where BFGS is not linear."""
    dtype, tree = trees.scalar_dtype(tree), jax.tree.map(_replicate, tree)
    parts = [
        part.astype(dtype).ravel()
        for leaf in jax.tree.leaves(tree)
        for part in ((leaf.real, leaf.imag) if jnp.iscomplexobj(leaf) else (leaf,))
    ]
    return jnp.concatenate(parts)


def _unflatten(flat: Array, like: Tree) -> Tree:
    leaves, structure = jax.tree.flatten(like)

    def rebuild(part: Array, leaf: Array) -> Array:
        if jnp.iscomplexobj(leaf):
            part = jax.lax.complex(*jnp.split(part, 2))
        part = part.reshape(leaf.shape).astype(leaf.dtype)
        if trees.is_explicitly_sharded(leaf):
            return jax.sharding.reshard(part, jax.typeof(leaf).sharding)
        return part

    parts = jnp.split(flat, np.cumsum([num_reals(leaf) for leaf in leaves[:-1]], dtype=int))
    return jax.tree.unflatten(structure, map(rebuild, parts, leaves))


def init(params: Tree) -> Array:
    return jnp.zeros((num_reals(params),) * 2, trees.scalar_dtype(params))


def _apply(matrix: Array, vector: Array) -> Array:
    if len(vector) <= UNROLL_LIMIT:
        return functools.reduce(operator.add, map(operator.mul, matrix, vector))
    return jnp.matmul(matrix, vector, precision="highest")


def propose(inverse: Array, trajectory: Trajectory, vector: Tree) -> Proposal:
    """Each factor of the update ends in a division, for XLA then computes it once.

    Anything cheaper it computes again for every entry of the matrix, at several times the cost.
    """
    step, change, is_convex = secant_pair(*map(_flatten, (trajectory.step, trajectory.grad_change)))
    # The same weight for the real and the imaginary part.
    metric = _flatten(
        jax.tree.map(
            lambda w, x: jax.lax.complex(w, w) if jnp.iscomplexobj(x) else w,
            trajectory._metric,
            vector,
        )
    )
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
    return Proposal(_unflatten(_apply(inverse, _flatten(vector)), vector), inverse)
