"""Packing a pytree into a few arrays, because each array in a loop's state costs a kernel."""

import math
from collections.abc import Callable, Sequence

import jax
import numpy as np
from jax import Array

from aim_jax._base import trees
from aim_jax._base.annotations import Data, Flag, Value
from aim_jax._base.trees import Tree

PACKED_ENTRIES = 256  # a larger leaf is worth a kernel of its own
FUSED_OPERANDS = 8  # XLA computes up to this many scalars, stacked, in one kernel


def _storage(leaf: jax.ShapeDtypeStruct) -> np.dtype:
    return np.dtype("int32") if leaf.dtype == bool else leaf.dtype


class Packing:
    """A layout in which small leaves of one dtype are concatenated.

    `like` is one problem's tree. Leaves of up to `largest` entries are packed, at most `most` to an
    array. The arrays may have leading batch axes, and `unpack` accepts NumPy's too.
    """

    def __init__(self, like: Tree, largest: int = PACKED_ENTRIES, most: float = math.inf) -> None:
        self.like = like
        self._leaves, self._structure = jax.tree.flatten(like)
        self._groups: list[list[int]] = []
        growing: dict[np.dtype, list[int]] = {}
        for index, leaf in enumerate(self._leaves):
            is_small = 0 < leaf.size <= largest and isinstance(leaf.dtype, np.dtype)
            group = growing.get(_storage(leaf)) if is_small else None
            if group is None or len(group) >= most:
                self._groups.append(group := [])
            if is_small:
                growing[_storage(leaf)] = group
            group.append(index)

    def shapes(self) -> list[jax.ShapeDtypeStruct]:
        """Return the shapes and dtypes of one problem's packed arrays."""

        def shape(group: list[int]) -> jax.ShapeDtypeStruct:
            first = self._leaves[group[0]]
            if len(group) == 1:
                return jax.ShapeDtypeStruct(first.shape, first.dtype)
            size = sum(self._leaves[index].size for index in group)
            return jax.ShapeDtypeStruct((size,), _storage(first))

        return list(map(shape, self._groups))

    def pack(self, tree: Tree) -> list[Array]:
        leaves = jax.tree.leaves(tree)

        def flat(index: int) -> Array:
            leaf, like = leaves[index], self._leaves[index]
            lead = leaf.shape[: leaf.ndim - like.ndim]
            return leaf.astype(_storage(like)).reshape(*lead, like.size)

        def joined(parts: list[Array]) -> Array:
            return jax.lax.concatenate(parts, parts[0].ndim - 1)

        return [joined(list(map(flat, x))) if len(x) > 1 else leaves[x[0]] for x in self._groups]

    def unpack(self, arrays: Sequence[Data]) -> Tree:
        leaves = {}
        for group, array in zip(self._groups, arrays, strict=True):
            start, leaves[group[0]] = 0, array
            for index in group if len(group) > 1 else ():
                like = self._leaves[index]
                part, start = array[..., start : start + like.size], start + like.size
                leaves[index] = part.reshape(array.shape[:-1] + like.shape).astype(like.dtype)
        return jax.tree.unflatten(self._structure, map(leaves.get, range(len(leaves))))


def stacked_scalars(like: Tree) -> Packing:
    """Return the packing for a single problem's state, which stacks only its scalars."""
    return Packing(like, 1, FUSED_OPERANDS)


def packed_loop(
    keep_going: Callable[[Value], Flag], body: Callable[[Value], Value], carry: Value
) -> Value:
    """Run `trees.while_loop` with the carry's scalars stacked."""
    packing = stacked_scalars(carry)
    return packing.unpack(
        trees.while_loop(
            lambda now: keep_going(packing.unpack(now)),
            lambda now: packing.pack(body(packing.unpack(now))),
            packing.pack(carry),
        )
    )
