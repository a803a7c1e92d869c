"""Picking problems from a batch's `Solution` or `Fit`."""

from typing import Any

import jax
import numpy as np

from aim_jax._base import trees
from aim_jax._base.internals import is_tracer


def _gathered(leaf: jax.Array) -> jax.Array:
    """Return the array whole on each device, since JAX will not index an explicit sharding."""
    mesh = (jax.typeof(leaf) if is_tracer(leaf) else leaf).sharding.mesh  # type: ignore[union-attr]
    return jax.sharding.reshard(leaf, jax.NamedSharding(mesh, jax.P()))


def taken(solution: Any, index: Any) -> Any:
    """Return the solution with `index` applied to the batch's axes of every array."""
    shape, kind = solution.status.shape, type(solution).__name__
    if not shape:
        raise ValueError(f"take picks from a batch, but this {kind} is of one problem.")
    parts = index if isinstance(index, tuple) else (index,)
    if not any(map(is_tracer, parts)):
        # NumPy finds the places, because JAX would clamp an index that is out of range.
        parts = tuple(places[index] for places in np.indices(shape))

    def pick(leaf: Any) -> Any:
        if not isinstance(leaf, jax.Array | np.ndarray):
            return leaf
        if isinstance(leaf, jax.Array) and trees.is_explicitly_sharded(leaf):
            leaf = _gathered(leaf)
        return leaf[(*parts, *[slice(None)] * (leaf.ndim - len(shape)))]

    return jax.tree.map(pick, solution)
