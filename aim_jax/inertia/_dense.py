"""Self-scaled BFGS with the whole inverse Hessian: the fast form for few unknowns."""

import functools
import operator

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from aim_jax import _tree
from aim_jax._tree import Tree
from aim_jax.inertia._base import Proposal, Trajectory

UNROLL_LIMIT = 16  # in a batch, a product this small runs several times faster written out


def num_reals(params: Tree) -> int:
    return sum(jnp.size(x) * (1 + jnp.iscomplexobj(x)) for x in jax.tree.leaves(params))


def _replicate(leaf: Array) -> Array:
    if not _tree.is_explicitly_sharded(leaf):
        return leaf
    return jax.sharding.reshard(leaf, jax.typeof(leaf).sharding.update(spec=jax.P()))


def _flatten(tree: Tree) -> Array:
    """One real vector. `ravel_pytree` would keep it complex, where BFGS is not linear."""
    dtype, tree = _tree.scalar_dtype(tree), jax.tree.map(_replicate, tree)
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
        if _tree.is_explicitly_sharded(leaf):
            return jax.sharding.reshard(part, jax.typeof(leaf).sharding)
        return part

    parts = jnp.split(flat, np.cumsum([num_reals(leaf) for leaf in leaves[:-1]], dtype=int))
    return jax.tree.unflatten(structure, map(rebuild, parts, leaves))


def init(params: Tree) -> Array:
    return jnp.zeros((num_reals(params),) * 2, _tree.scalar_dtype(params))


def _apply(matrix: Array, vector: Array) -> Array:
    if len(vector) <= UNROLL_LIMIT:
        return functools.reduce(operator.add, map(operator.mul, matrix, vector))
    return jnp.matmul(matrix, vector, precision="highest")


def propose(inverse: Array, trajectory: Trajectory, vector: Tree) -> Proposal:
    step, change = _flatten(trajectory.step), _flatten(trajectory.grad_change)
    curvature = _tree.dot(step, change)
    per_curvature = _tree.reciprocal(curvature)  # 0 skips a pair that is not convex
    change = jnp.where(per_curvature > 0, change * per_curvature, 0)  # now s.y = 1, at any scale

    # The same weight for the real and the imaginary part.
    metric = _flatten(
        jax.tree.map(
            lambda w, x: jax.lax.complex(w, w) if jnp.iscomplexobj(x) else w,
            trajectory._metric,
            vector,
        )
    )
    first_guess = metric * per_curvature * _tree.reciprocal(_tree.dot(change, metric * change))
    image = jnp.where(trajectory.restart, first_guess * change, _apply(inverse, change))
    inverse = jnp.where(
        trajectory.restart, jnp.eye(len(step), dtype=step.dtype) * first_guess[:, None], inverse
    )
    predicted = _tree.dot(change, image)
    # BFGS is slow to correct an inverse that is too small, so scale it up when s.y > y.Hy.
    growth = jnp.maximum(1, per_curvature * _tree.reciprocal(predicted))
    partner = (growth * predicted + per_curvature) / 2 * step - growth * image
    inverse = growth * inverse + (jnp.outer(step, partner) + jnp.outer(partner, step))
    return Proposal(_unflatten(_apply(inverse, _flatten(vector)), vector), inverse)
