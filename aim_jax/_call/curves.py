"""Curves as people hold them, read into arrays with one batch axis."""

import math
import numbers
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from aim_jax._base.leaves import ARRAY_TYPES, is_data
from aim_jax._base.prefixes import is_readable
from aim_jax._base.trees import Tree
from aim_jax._call import narrowing
from aim_jax._run.rows import reshaped


class Curves(NamedTuple):
    x: Tree
    y: Any
    sigma: Any
    bounds: Any = None  # if they are given for each curve


def _is_row(node: Any) -> bool:
    """Numbers in a list, at any depth, or in a flat tuple."""
    items = jax.tree.leaves(node) if isinstance(node, list) else node
    is_filled = isinstance(node, list | tuple | range) and len(items) > 0
    return is_filled and all(isinstance(x, numbers.Number) for x in items)


def as_array(name: str, given: Any) -> Any:
    """Masked points become NaN. Most integers are left to be cast as they are read."""
    if isinstance(given, jax.Array):
        return given
    if isinstance(given, list | tuple) and any(isinstance(x, jax.core.Tracer) for x in given):
        return jnp.asarray(given)
    try:
        array = np.ma.asarray(given) if isinstance(given, np.ma.MaskedArray) else np.asarray(given)
        if array.dtype == object:  # None, or a missing value of pandas
            is_pandas = hasattr(given, "to_numpy") and hasattr(given, "iloc")
            array = given.to_numpy(float, na_value=np.nan) if is_pandas else array.astype(float)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"{name} must be an array of numbers. Pad curves of unequal length with NaN."
        ) from error
    if array.dtype.kind not in "biufcV":
        raise TypeError(
            f"{name} must hold numbers, not {array.dtype}. For dates, subtract the first and "
            'divide by numpy.timedelta64(1, "s").'
        )
    if isinstance(array, np.ma.MaskedArray):
        array = np.ma.filled(
            array.astype(array.dtype if array.dtype.kind in "fc" else float), np.nan
        )
    array = array.astype(array.dtype.newbyteorder("="), copy=False)
    return array.astype(float) if narrowing.wraps(array) else array


def as_floats(tree: Tree) -> Tree:
    """Before any arithmetic, for `-t` wraps if t is unsigned, and `t**2` may overflow."""

    def cast(leaf: Any) -> Any:
        if not isinstance(leaf, ARRAY_TYPES) or not jnp.issubdtype(leaf.dtype, jnp.number):
            return leaf
        if jnp.issubdtype(leaf.dtype, jnp.integer):
            return leaf.astype(jnp.result_type(float))
        return leaf.astype(jnp.promote_types(leaf.dtype, "float32"))

    return jax.tree.map(cast, tree)


def read_x(x: Tree) -> Tree:
    def read(node: Any) -> Any:
        if not (_is_row(node) or hasattr(node, "__array__")):
            return node
        return as_array("x", node)

    return jax.tree.map(read, x, is_leaf=_is_row)


def curve_rank(predict: Callable[[Any, Any], Any], x: Tree, y: Any, told: int | None) -> int:
    """How many of y's axes one curve has: the fewest for which `predict(x, y)` has their shape."""
    if y.ndim == 0 or y.shape[-1] == 0:
        raise ValueError(f"y has the shape {y.shape}: its last axis must hold a curve's points.")
    if told is not None and told not in range(1, y.ndim + 1):
        raise ValueError(f"curve_ndim must be from 1 to y's {y.ndim} axes, but got {told!r}.")
    leaves, structure = jax.tree.flatten(x)
    is_whole = [np.shape(leaf) == y.shape for leaf in leaves]
    ranks = list(range(1, y.ndim + 1))
    if isinstance(x, list | tuple) and all(is_whole) and len(leaves) in ranks:
        ranks.insert(0, len(leaves))  # one array for each axis, as `meshgrid` gives
    failure: Any = None

    def of_arrays(arrays: list[Any], y: Any) -> Any:
        own = [old if new is None else new for old, new in zip(leaves, arrays, strict=True)]
        return predict(jax.tree.unflatten(structure, own), y)

    for rank in ranks if told is None else [told]:
        shape = y.shape[-rank:]
        types = [
            jax.typeof(np.empty(shape, leaf.dtype) if whole else leaf) if is_data(leaf) else None
            for leaf, whole in zip(leaves, is_whole, strict=True)
        ]
        try:
            found = jax.eval_shape(of_arrays, types, jax.typeof(np.empty(shape, y.dtype)))
        except (TypeError, ValueError, IndexError) as error:
            failure = failure or error
            continue
        if getattr(found, "shape", None) in (shape, ()):
            return rank
        failure = ValueError(
            f"model(p0, x) has the shape {jax.tree.map(np.shape, found)}, but y has {y.shape}. One "
            "curve must lie along y's last axes: transpose y, or pass an x that matches them."
        )
    raise failure


def flattened(given: Curves, rank: int) -> tuple[Curves, Curves]:
    """With the batch's axes as one, and the `in_axes` for that."""
    x, y, sigma, bounds = given
    lead = y.shape[:-rank]
    if sigma is not None:
        pairs = zip(sigma.shape[::-1], y.shape[::-1], strict=False)
        if sigma.ndim > y.ndim or any(own not in (1, full) for own, full in pairs):
            raise ValueError(
                f"sigma has the shape {sigma.shape}, which does not broadcast to y's {y.shape}. "
                "Give one standard deviation for each point, or for each curve sigma[..., None]."
            )
        if sigma.ndim > rank:
            xp = jnp if isinstance(sigma, jax.Array) else np
            sigma = xp.broadcast_to(sigma, lead + sigma.shape[-rank:])
    if not lead:
        return Curves(x, y, sigma, bounds), Curves(None, None, None)

    def own(leaf: Any) -> Any:
        return reshaped(leaf, len(lead), [math.prod(lead)])

    x_axes = jax.tree.map(lambda leaf: 0 if np.shape(leaf) == y.shape else None, x)
    x = jax.tree.map(lambda leaf: own(leaf) if np.shape(leaf) == y.shape else leaf, x)
    is_own = np.ndim(sigma) > rank
    curves = Curves(x, own(y), own(sigma) if is_own else sigma, bounds)
    return curves, Curves(x_axes, 0, 0 if is_own else None, 0)


def _least(array: Any) -> Any:
    return np.fmin.reduce(np.asarray(array), axis=None) if array.size else np.nan


def may_have_gaps(array: Any) -> bool:
    if not isinstance(array, ARRAY_TYPES) or not jnp.issubdtype(array.dtype, jnp.inexact):
        return False
    return not is_readable(array) or bool(array.size and np.isnan(np.min(np.asarray(array))))


def check_values(given: Curves, is_poisson: bool, refuses_gaps: bool) -> None:
    """Traced values cannot be checked, and a bad one ends its own curve `NONFINITE`."""
    x, y, sigma, _ = given
    if is_poisson and is_readable(y) and _least(y) < 0:
        raise ValueError(
            f'With noise="poisson", y must hold counts, but it holds {_least(y)}. Leave the '
            'background in and model it, set bad points to NaN, or use noise="normal".'
        )
    is_suspect = sigma is not None and all(map(is_readable, (sigma, y))) and _least(sigma) <= 0
    if is_suspect and np.any((np.asarray(sigma) <= 0) & ~np.isnan(np.asarray(y))):
        raise ValueError(
            f"sigma must be positive, but holds {_least(sigma)}. Set it to NaN to skip a point. "
            'For counts with empty bins, use noise="poisson".'
        )
    for name, tree in {"x": x, "y": y, "sigma": sigma}.items() if refuses_gaps else ():
        for leaf in filter(may_have_gaps, jax.tree.leaves(tree)):
            cause = "holds NaN or masked points" if is_readable(leaf) else "is traced"
            raise ValueError(
                f'{name} {cause}, and nan_policy is "raise". Pass "omit" to skip such points, or '
                '"propagate" to fail their curves.'
            )
