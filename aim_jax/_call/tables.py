"""Arguments that hold an array without being one, such as a pandas Series or a DataArray."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax

from aim_jax._base.leaves import ARRAY_TYPES
from aim_jax._call.curves import as_array

Result = TypeVar("Result")


def _unwrapped(leaf: Any) -> Any:
    if isinstance(leaf, ARRAY_TYPES) or not hasattr(leaf, "__array__"):
        return leaf
    try:
        return as_array("args", leaf)
    except (TypeError, ValueError):  # it does not hold numbers
        return leaf


def with_usable_args(call: Callable[[tuple[Any, ...]], Result], args: tuple[Any, ...]) -> Result:
    """Return `call(args)`. If that fails, try again with tables converted to arrays.

    A table goes as it is first, because a function may want its labels or its own methods.
    """
    try:
        return call(args)
    except (TypeError, ValueError):
        given, structure = jax.tree.flatten(args)
        arrays = list(map(_unwrapped, given))
        if all(new is old for new, old in zip(arrays, given, strict=True)):
            raise
    return call(jax.tree.unflatten(structure, arrays))
