"""Cutting a batch's inputs into chunks, and joining the chunks' results.

NumPy's arrays are read a chunk at a time, so no memory map is loaded whole. What lies on an
accelerator stays there.
"""

import functools
import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from aim_jax._base import trees
from aim_jax._base.annotations import Data
from aim_jax._base.internals import ShapedArray
from aim_jax._base.trees import Tree
from aim_jax._run.devices import Placement, on_each_device

ALIGNMENT = 64  # bytes; JAX reads an array that is so aligned without copying it


def _aligned(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    size = math.prod(shape) * dtype.itemsize
    raw = np.empty(size + ALIGNMENT, np.uint8)
    start = -raw.ctypes.data % ALIGNMENT
    return raw[start : start + size].view(dtype).reshape(shape)


@functools.partial(jax.jit, static_argnums=(2, 3))
def _take(sources: Any, start: Any, size: int, placement: Placement | None) -> Any:
    """Return `size` rows of each source from `start`, with its last row repeated past its end."""

    def take(sources: Any, start: Any) -> tuple[Any, None]:
        rows = start + jnp.arange(size, dtype="int32")
        return jax.tree.map(lambda x: x.at[rows].get(mode="clip"), sources), None

    return on_each_device(take, placement)(sources, start)[0]


@functools.partial(jax.jit, static_argnums=(3, 4), donate_argnums=0)
def _put(joined: Any, part: Any, span: Array, size: int, placement: Placement | None) -> Any:
    """Return `joined`, of `size` rows, with the part written over a span. None begins one."""

    def put(both: tuple[Any, Any], span: Array) -> tuple[Any, None]:
        joined, part = both
        if joined is None:
            joined = trees.blank_rows(jax.tree.map(lambda x: x[0], part), size)
        rows = span[0] + jnp.arange(len(jax.tree.leaves(part)[0]), dtype="int32")
        rows = jnp.where(rows < span[1], rows, size)
        return jax.tree.map(lambda x, new: x.at[rows].set(new, mode="drop"), joined, part), None

    return on_each_device(put, placement)((joined, part), span)[0]


class Cuts(NamedTuple):
    """How a batch is cut. With a placement, the numbers are those of each device's share."""

    size: int  # the problems of the batch
    stride: int  # those of a chunk
    rows: int  # the length of a chunk's arrays
    placement: Placement | None = None

    def starts(self) -> range:
        return range(0, self.size, self.stride)

    def is_whole(self) -> bool:
        """Return whether the batch is one chunk, with no row to spare."""
        return self.size == self.stride == self.rows

    def count(self, start: int) -> int:
        """Return how many problems the chunk from `start` has."""
        return min(self.stride, self.size - start)

    def read(
        self, sources: list[Data | None], types: list[Any], start: int, is_filled: bool
    ) -> list[Data | None]:
        """Return the chunk from `start`, in the dtypes of `types`.

        If it `is_filled`, its spare rows hold real problems. Otherwise they may hold anything.
        """

        def from_host(source: np.ndarray, kind: ShapedArray) -> np.ndarray:
            buffer, count = _aligned((self.rows, *kind.shape), kind.dtype), self.count(start)
            buffer[:count] = source[start : start + count]
            if is_filled:
                buffer[count:] = buffer[0]
            return buffer

        taken = [x if isinstance(x, jax.Array) else None for x in sources]
        if jax.tree.leaves(taken) and not self.is_whole():
            taken = _take(taken, np.int32(start), self.rows, self.placement)
        triples = zip(sources, types, taken, strict=True)
        return [from_host(x, kind) if isinstance(x, np.ndarray) else y for x, kind, y in triples]

    def join_on_device(self, parts: Iterable[tuple[int, Tree]]) -> Any:
        """Return one tree with a row for each problem, from each chunk's start and results."""
        joined = None
        for start, part in parts:
            if self.is_whole():
                return part
            span = np.array([start, start + self.stride], "int32")
            joined = _put(joined, part, span, self.size, self.placement)
        return joined

    def join_on_host(self, parts: Iterable[tuple[int, Tree]]) -> Any:
        """Return the same as NumPy's arrays, which compiles nothing."""
        joined = None
        for start, part in parts:
            if joined is None:
                joined = jax.tree.map(lambda x: _aligned((self.size, *x.shape[1:]), x.dtype), part)
            for every, new in zip(jax.tree.leaves(joined), jax.tree.leaves(part), strict=True):
                every[start : start + self.stride] = np.asarray(new)[: self.count(start)]
        return joined
