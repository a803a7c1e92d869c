"""Reading `bounds`, `l1` and `fixed`, which are given as pytree prefixes of the parameters.

A side is one of the lower bound, the upper bound, the L1 weights and the fixed marks. Where a
function takes an `index`, that is the side's position in `NAMES`. `root` is the name of the
parameters in error messages.
"""

import numbers
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeGuard

import jax
import numpy as np
from jax.typing import ArrayLike

from aim_jax._base.flat import flatten_weights
from aim_jax._base.internals import is_tracer
from aim_jax._base.leaves import split_start
from aim_jax._base.trees import Tree, scalar_dtype

NAMES = "The lower bound", "The upper bound", "l1", "fixed"
_ABSENT = -np.inf, np.inf, 0.0, 0.0
_NUMBERS = (numbers.Number, np.ndarray, np.generic, jax.Array)


def is_function(given: object) -> TypeGuard[Callable[..., object]]:
    """Return whether `given` is a function. A module can be called too, but it is a pytree."""
    is_leaf = jax.tree_util.all_leaves([given])
    return callable(given) and (is_leaf or isinstance(given, jax.tree_util.Partial))


def _is_interval(item: object) -> bool:
    """Return whether this could be one parameter's (low, high) in SciPy's list of bounds."""
    if not (isinstance(item, list | tuple) and len(item) == 2):
        return False
    return all(x is None or (isinstance(x, _NUMBERS) and not getattr(x, "ndim", 0)) for x in item)


def as_pair(bounds: Any) -> tuple[object, object]:
    """Return `(lower, upper)` from None, a pair or SciPy's `Bounds`."""
    if bounds is None:
        return None, None
    if hasattr(bounds, "lb") and hasattr(bounds, "ub"):  # SciPy's Bounds, whose numbers are 1-D
        return tuple(x.reshape(()) if x.size == 1 else x for x in (bounds.lb, bounds.ub))
    is_pair = isinstance(bounds, Sequence | np.ndarray | jax.Array) and len(bounds) == 2
    if not is_pair or (isinstance(bounds, list) and all(map(_is_interval, bounds))):
        raise TypeError(
            "bounds must be one pair (lower, upper), each side None, a number or shaped like the "
            "parameters. For SciPy's list of pairs, such as [(0, 1), (2, 3)], write "
            "([0, 2], [1, 3]), which is tuple(zip(*pairs)), or pass a scipy.optimize.Bounds."
        )
    return bounds[0], bounds[1]


def as_sides(bounds: object) -> tuple[object, object]:
    """Return `(lower, upper)` as `as_pair` does. A function for both becomes one for each."""
    if not is_function(bounds):
        return as_pair(bounds)
    return lambda *args: as_pair(bounds(*args))[0], lambda *args: as_pair(bounds(*args))[1]


def _children(node: object) -> tuple[list[Any], Any]:
    return jax.tree.flatten_with_path(node, is_leaf=lambda child: child is not node)


def _spread(index: int, given: Any, node: Tree, path: str) -> Iterator[object]:
    """Yield the part of the prefix `given` that applies to each leaf of `node`."""
    is_row = isinstance(node, list | tuple) and all(isinstance(x, _NUMBERS) for x in node)
    if is_row and getattr(given, "shape", ()) == (len(node),) and not any(map(np.ndim, node)):
        given = list(given)  # an array, for a start that is a list of numbers
    if given is None or node is None or isinstance(given, _NUMBERS):
        yield from [given] * len(jax.tree.leaves(node))
    elif jax.tree_util.all_leaves([node]):
        yield given
    else:
        (parts, kind), (children, structure) = _children(given), _children(node)
        are_lists = isinstance(given, list | tuple) and isinstance(node, list | tuple)
        if len(parts) != len(children) or (kind != structure and not are_lists):
            raise ValueError(
                f"{NAMES[index]} does not match {path}: it has {kind}, for {structure}. Give it "
                "the same structure, with None for the parts that are free."
            )
        for (_, part), (key, child) in zip(parts, children, strict=True):
            yield from _spread(index, part, child, path + jax.tree_util.keystr(key))


def _as_array(index: int, given: object, name: str) -> Any:
    if isinstance(given, list | tuple):
        given = jax.tree.map(
            lambda x: _ABSENT[index] if x is None else x, given, is_leaf=lambda x: x is None
        )
        if any(map(is_tracer, jax.tree.leaves(given))):
            return jax.numpy.asarray(given)
    array = given if isinstance(given, jax.Array) else np.asarray(given)
    if array.dtype.kind not in "biufV":
        raise TypeError(f"{NAMES[index]} of {name} must be None or real numbers, not {given!r}.")
    return array if isinstance(given, jax.Array) else array.astype(float)


def by_leaf(index: int, given: object, x0: Tree, root: str, types: Sequence[Any]) -> list[Any]:
    """Return one side as an array or None for each leaf of `x0`.

    `types` has the type of each leaf, or None for a leaf that is not a parameter.
    """
    found: list[Any] = []
    for item, name, kind in zip(
        _spread(index, given, x0, root), leaf_names(x0, root), types, strict=True
    ):
        if item is None or kind is None:
            found.append(None)
            continue
        array = _as_array(index, item, name)
        if kind.dtype.kind == "c":
            raise TypeError(
                f"{name} is complex, so it cannot be bounded, fixed or under l1. Give it None, or "
                "make its real and imaginary parts two parameters."
            )
        pairs = zip(array.shape[::-1], kind.shape[::-1], strict=False)
        if array.ndim > len(kind.shape) or any(own not in (1, full) for own, full in pairs):
            raise ValueError(
                f"{NAMES[index]} of {name} has the shape {array.shape}, which does not broadcast "
                f"to {kind.shape}. For each problem of a batch to have its own, pass a function "
                "of *args."
            )
        found.append(array)
    return found


def fixed_by_leaf(fixed: object, x0: Tree, root: str, types: Sequence[Any]) -> list[Any]:
    """Return `fixed` as an array or None for each leaf, from booleans or from a dict's keys."""
    keys = [fixed] if isinstance(fixed, str) else fixed
    if isinstance(keys, list | tuple | set) and not keys:
        fixed = None
    elif isinstance(x0, dict) and isinstance(keys, list | tuple | set | dict):
        if unknown := [key for key in keys if key not in x0]:
            raise ValueError(f"fixed names {unknown}, but the keys of {root} are {list(x0)}.")
        marks = keys if isinstance(keys, dict) else dict.fromkeys(keys, True)
        children, structure = _children(x0)
        fixed = structure.unflatten(marks.get(path[0].key) for path, _ in children)
    if any(getattr(x, "dtype", type(x)) != np.dtype(bool) for x in jax.tree.leaves(fixed)):
        raise TypeError(
            f"fixed must hold booleans in the structure of {root}, or be a list of its keys if it "
            f"is a dict, but got {fixed!r}. The values come from {root}."
        )
    return by_leaf(3, fixed, x0, root, types)


def flat_box(bounds: object, params: Tree, args: tuple[object, ...]) -> list[jax.Array]:
    """Return one problem's lower and upper bounds, as flat vectors."""
    arrays, count, skeleton = split_start(params)
    kinds = [arrays[x] if x is not None and x < count else None for x in skeleton.slots]

    def flat(index: int, side: object) -> jax.Array:
        found = by_leaf(index, side(*args) if is_function(side) else side, params, "params", kinds)
        pairs = zip(skeleton.select(found), arrays[:count], strict=False)
        parts = [flatten_weights(_ABSENT[index] if x is None else x, like) for x, like in pairs]
        return jax.numpy.concatenate(parts).astype(scalar_dtype(arrays[:count]))

    return list(map(flat, range(2), as_sides(bounds)))


def leaf_names(x0: Tree, root: str) -> list[str]:
    return [root + jax.tree_util.keystr(path) for path, _ in jax.tree.leaves_with_path(x0)]


def check_values(name: str, side: Sequence[ArrayLike | None]) -> None:
    """Refuse invalid values in one leaf's `(lower, upper, l1)`. Tracers cannot be checked."""
    lower, upper, l1 = (
        np.asarray(absent if x is None or not is_readable(x) else x, float)
        for x, absent in zip(side, _ABSENT[:3], strict=True)
    )
    if np.isnan(lower).any() or np.isnan(upper).any():
        raise ValueError(f"A bound of {name} is NaN. For no bound, use None or an infinity.")
    if not np.all((lower <= upper) & (lower < np.inf) & (upper > -np.inf)):
        raise ValueError(
            f"The bounds of {name} leave it no value: lower must not exceed upper. Pass them as "
            "(lower, upper), not as a pair for each parameter."
        )
    if not np.all((l1 >= 0) & (l1 < np.inf)):
        raise ValueError(f"l1 of {name} must be finite and not negative. 0 spares an entry.")


def is_readable(array: object) -> bool:
    """Return whether this process can read the array's values now."""
    return not is_tracer(array) and getattr(array, "is_fully_addressable", True)
