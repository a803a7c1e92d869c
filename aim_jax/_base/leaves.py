"""Sorting a call's leaves: each array is a parameter or data, and everything else is static."""

from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import PyTreeDef

from aim_jax._base.annotations import Value
from aim_jax._base.internals import ShapedArray
from aim_jax._base.trees import Tree

ARRAY_TYPES = (jax.Array, np.ndarray, np.generic)


class Skeleton(NamedTuple):
    """A pytree without its arrays."""

    structure: PyTreeDef
    slots: tuple[int | None, ...]  # for each leaf, the index of its array, or None
    statics: tuple[tuple[type, object], ...]  # with their types, because 1 == True

    def fill(self, arrays: Sequence[object]) -> Tree:
        """Return the pytree with these arrays in their places."""
        statics = iter(self.statics)
        leaves = (next(statics)[1] if slot is None else arrays[slot] for slot in self.slots)
        return self.structure.unflatten(leaves)

    def select(self, per_leaf: Sequence[Value]) -> list[Value]:
        """Return the items of `per_leaf` that belong to arrays, in the arrays' order."""
        by_slot = dict(zip(self.slots, per_leaf, strict=True))
        return [by_slot[slot] for slot in range(len(by_slot) - (None in by_slot))]


def is_data(leaf: object) -> bool:
    """Return whether a leaf is traced. Python integers are not, so that they can be shapes."""
    if isinstance(leaf, np.ndarray | np.generic):
        return leaf.dtype.kind not in "OSU"
    return isinstance(leaf, jax.Array | float | complex)


def is_swapped(leaf: object) -> bool:
    """Return whether an array has the other byte order, as FITS data does. JAX refuses those."""
    return isinstance(leaf, np.ndarray) and not leaf.dtype.isnative


def native(leaf: Any) -> Any:
    """Return the leaf in this machine's byte order. For a memory map, that reads all of it."""
    return leaf.astype(leaf.dtype.newbyteorder("=")) if is_swapped(leaf) else leaf


def type_of(array: Any, shape: tuple[int, ...] | None = None) -> ShapedArray:
    """Return `jax.typeof(array)` for any byte order, with `shape` in place of its own if given."""
    if shape is None and not is_swapped(array):
        return jax.typeof(array)
    dtype = array.dtype.newbyteorder("=") if is_swapped(array) else array.dtype
    dtype = jax.dtypes.canonicalize_dtype(dtype, allow_extended_dtype=True)
    return jax.typeof(jax.ShapeDtypeStruct(array.shape if shape is None else shape, dtype))


def split(tree: Tree, is_dynamic: Callable[[object], bool] = is_data) -> tuple[list[Any], Skeleton]:
    """Return the leaves that are to be traced, and the skeleton that holds the rest."""
    leaves, structure = jax.tree.flatten(tree)
    arrays: list[Any] = []
    slots, statics = [], []
    for leaf in leaves:
        is_array = is_dynamic(leaf)
        slots.append(len(arrays) if is_array else None)
        if is_array:
            arrays.append(leaf)
        else:
            statics.append((type(leaf), leaf))
    return arrays, Skeleton(structure, tuple(slots), tuple(statics))


def _derives_from(node: object, package: str, name: str | None = None) -> bool:
    """Check a node's base classes by name, so that their package need not be imported."""
    kinds = type(node).__mro__
    return any(x.__module__.startswith(package) and name in (None, x.__name__) for x in kinds)


def _is_variable(node: object) -> bool:
    return _derives_from(node, "flax.nnx.", "Variable")


def _is_model(node: object) -> bool:
    is_flax = _is_variable(node) or _derives_from(node, "flax.nnx.", "Pytree")
    return is_flax or _derives_from(node, "equinox.")


def _is_inexact_array(leaf: object) -> bool:
    return isinstance(leaf, ARRAY_TYPES) and jnp.issubdtype(leaf.dtype, jnp.inexact)


def _is_number(leaf: object) -> bool:
    if isinstance(leaf, ARRAY_TYPES):
        is_raw_key = leaf.dtype == np.uint32 and leaf.shape[-1:] == (2,)
        return jnp.issubdtype(leaf.dtype, jnp.number) and not is_raw_key
    return isinstance(leaf, int | float | complex) and not isinstance(leaf, bool)


def _parameter_marks(node: object) -> list[Hashable]:
    """Return a mark for each leaf that is a parameter, and None for the others.

    Tied parameters share their mark.
    """
    if not _is_model(node):
        return [object() if _is_number(node) else None]
    if _derives_from(node, "equinox."):  # its settings are fields like any other
        return [object() if _is_inexact_array(leaf) else None for leaf in jax.tree.leaves(node)]
    return [
        (id(part), index)
        if _derives_from(part, "flax.nnx.", "Param") and _is_number(leaf)
        else None
        for part in jax.tree.leaves(node, is_leaf=_is_variable)
        for index, leaf in enumerate(jax.tree.leaves(part))
    ]


def split_start(x0: Tree) -> tuple[list[Any], int, Skeleton]:
    """Return the arrays of `x0` with its parameters first, their number, and its skeleton."""
    leaves, structure = jax.tree.flatten(x0)
    if isinstance(x0, ARRAY_TYPES) and x0.dtype.kind in "fciu":
        return leaves, 1, Skeleton(structure, (0,), ())
    marks = [x for node in jax.tree.leaves(x0, is_leaf=_is_model) for x in _parameter_marks(node)]
    params = {mark: leaf for mark, leaf in zip(marks, leaves, strict=True) if mark is not None}
    if not params:
        raise ValueError(
            "x0 must hold at least one number or array to optimize (in Flax, an nnx.Param), but "
            f"is {x0!r}."
        )
    arrays = [float(leaf) if isinstance(leaf, int) else leaf for leaf in params.values()]
    places = {mark: index for index, mark in enumerate(params)}
    slots, statics = [], []
    for mark, leaf in zip(marks, leaves, strict=True):
        is_own_data = mark is None and isinstance(leaf, ARRAY_TYPES) and is_data(leaf)
        slots.append(len(arrays) if is_own_data else places.get(mark))
        if is_own_data:
            arrays.append(leaf)
        elif mark is None:
            statics.append((type(leaf), leaf))
    return arrays, len(params), Skeleton(structure, tuple(slots), tuple(statics))


def as_float(leaf: jax.Array) -> jax.Array:
    """Return the array as floats or complex numbers, with a dtype that is not weak."""
    return leaf.astype(leaf.dtype if jnp.issubdtype(leaf.dtype, jnp.inexact) else float)
