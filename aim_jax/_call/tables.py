"""Arguments that hold an array without being one, such as a pandas Series or a DataArray."""

from collections.abc import Callable

import jax

from aim_jax._base.leaves import ARRAY_TYPES
from aim_jax._call.curves import as_array


def _is_table(leaf: object) -> bool:
    return hasattr(leaf, "__array__") and not isinstance(leaf, ARRAY_TYPES)


def _unwrapped(leaf: object) -> object:
    try:
        return as_array("args", leaf) if _is_table(leaf) else leaf
    except (TypeError, ValueError):  # it does not hold numbers
        return leaf


def usable(
    args: tuple[object, ...], try_out: Callable[[tuple[object, ...]], object]
) -> tuple[object, ...]:
    """Return `args`, with its tables as arrays if `try_out(args)` fails on them as they are.

    A function may want a table's labels or its own methods, and only running it can tell.
    """
    if not any(map(_is_table, jax.tree.leaves(args))):
        return args
    try:
        try_out(args)
    except (TypeError, ValueError):
        return jax.tree.map(_unwrapped, args)
    return args
