"""Converting between a pytree and one real vector."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from aim_jax._base import trees
from aim_jax._base.trees import Tree


def num_reals(params: Tree) -> int:
    """Return how many real numbers the pytree holds. A complex entry counts as two."""
    leaves = jax.tree.leaves(params)
    return sum(math.prod(jnp.shape(x)) * (1 + (jnp.result_type(x).kind == "c")) for x in leaves)


def _replicate(leaf: Array) -> Array:
    if not trees.is_explicitly_sharded(leaf):
        return leaf
    return jax.sharding.reshard(leaf, jax.typeof(leaf).sharding.update(spec=jax.P()))


def flatten(tree: Tree) -> Array:
    """Return the pytree as one real vector.

    `ravel_pytree` would keep complex entries, in which the BFGS update is not linear.
    """
    dtype, tree = trees.scalar_dtype(tree), jax.tree.map(_replicate, tree)
    parts = [
        part.astype(dtype).ravel()
        for leaf in jax.tree.leaves(tree)
        for part in ((leaf.real, leaf.imag) if jnp.iscomplexobj(leaf) else (leaf,))
    ]
    return jnp.concatenate(parts)


def unflatten(flat: Array, like: Tree) -> Tree:
    """Return the vector as a pytree with the structure, dtypes and shardings of `like`."""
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


def flatten_weights(weights: Tree, like: Tree) -> Array:
    """Broadcast real `weights` to the leaves of `like`, and flatten them.

    The real and imaginary parts of a complex entry get the same weight.
    """

    def spread(weight: Array, leaf: Array) -> Array:
        weight = jnp.zeros_like(leaf.real, trees.wide_dtype(leaf.real)) + weight
        return jax.lax.complex(weight, weight) if jnp.iscomplexobj(leaf) else weight

    return flatten(jax.tree.map(spread, weights, like))


def epsilons(tree: Tree) -> Array:
    """Return the machine epsilon of each entry, as a flat vector."""
    return flatten_weights(jax.tree.map(trees.epsilon, tree), tree)
