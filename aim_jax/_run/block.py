"""A block: the rows of a chunk that are evaluated together."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from aim_jax._base import trees
from aim_jax._base.annotations import Value

NOWHERE = 2**31 - 1  # past the end of any array, so that writes to it are dropped


class Block(NamedTuple):
    """Which rows to read, and where to write their results.

    A vector of rows is gathered into lanes. One row is taken alone, with no lanes, so its branches
    are real. None stands for the whole chunk, which needs no gather, or for a lone problem.
    """

    rows: Array | None = None
    places: Array | None = None

    def read(self, tree: Value) -> Value:
        def read(x: Array) -> Array:
            if self.rows is None:
                return x
            if self.rows.ndim:
                # A TPU pads the last two axes of an array that it gathers from to 8 x 128.
                flat = x.reshape(len(x), x.size // len(x))
                return flat.at[self.rows].get(mode="clip").reshape(len(self.rows), *x.shape[1:])
            row = lax.dynamic_index_in_dim(x, self.rows, 0, False, allow_negative_indices=False)
            # XLA would otherwise repeat the read in every kernel that uses the row.
            return lax.optimization_barrier(row)

        return jax.tree.map(read, tree)

    def write(self, tree: Value, new: Value) -> Value:
        def write(x: Array, part: Array) -> Array:
            if self.places is None:
                return part
            if self.places.ndim:
                return x.at[self.places].set(part, mode="drop")
            return lax.dynamic_update_index_in_dim(
                x, part, self.places, 0, allow_negative_indices=False
            )

        return jax.tree.map(write, tree, new)


def _padded(rows: Array, count: Array) -> Block:
    """Return the block of the first `count` rows.

    Its spare lanes repeat the first, so that the objective sees no made-up point.
    """
    is_real = jnp.arange(len(rows), dtype="int32") < count
    return Block(jnp.where(is_real, rows, rows[0]), jnp.where(is_real, rows, NOWHERE))


def first_wanted(is_wanted: Array, width: int) -> Block:
    """Return the block of the first `width` rows that are wanted, of which there must be one."""
    rows = jnp.arange(len(is_wanted), dtype="int32")
    if width == 1:
        first = jnp.min(jnp.where(is_wanted, rows, NOWHERE))
        return Block(first, first)
    # `jnp.nonzero` gives the same with twice the kernels.
    counts = jnp.cumsum(is_wanted, dtype="int32")
    ranks = jnp.where(is_wanted, counts - 1, NOWHERE)
    return _padded(rows[:width].at[ranks].set(rows, mode="drop"), counts[-1])


def over_blocks(
    visit: Callable[[Block], Value], width: int, count: Array | int, blank: Value
) -> Value:
    """Return `blank` with its first `count` rows written by `visit`, `width` at a time."""

    def next_block(now: tuple[Array, Value]) -> tuple[Array, Value]:
        first, block = now[0] * width, Block(now[0], now[0])
        if width > 1:
            block = _padded(first + jnp.arange(width, dtype="int32"), count - first)
        return now[0] + 1, block.write(now[1], visit(block))

    return trees.count_loop((count + width - 1) // width, next_block, blank)
