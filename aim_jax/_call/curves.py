"""Curves as people hold them, read into arrays with one batch axis."""

import math
import numbers
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import PyTreeDef
from jax.typing import ArrayLike

from aim_jax._base.annotations import Data
from aim_jax._base.internals import is_tracer
from aim_jax._base.leaves import ARRAY_TYPES, native
from aim_jax._base.prefixes import is_readable
from aim_jax._base.trees import Tree
from aim_jax._call import narrowing
from aim_jax._call.readings import Reading
from aim_jax._run.rows import reshaped


class Curves(NamedTuple):
    x: Tree
    y: Any
    sigma: Any
    bounds: Any = None  # if they are given for each curve


def _is_row(node: Any) -> bool:
    """Return whether this holds only numbers, in a list of any depth or in a flat tuple."""
    items = jax.tree.leaves(node) if isinstance(node, list) else node
    is_filled = isinstance(node, list | tuple | range) and len(items) > 0
    return is_filled and all(isinstance(x, numbers.Number) or x is np.ma.masked for x in items)


def _with_nans(given: Any) -> np.ndarray:
    """Return an array, with NaN for what is masked or missing at any depth of lists."""
    if isinstance(given, list | tuple):
        is_flat = all(issubclass(kind, numbers.Number) for kind in set(map(type, given)))
        given = given if is_flat else list(map(_with_nans, given))
    elif isinstance(given, np.ma.MaskedArray) and given.dtype.kind in "biufcO":
        given = np.ma.filled(given if given.dtype.kind in "fc" else given.astype(float), np.nan)
    array = np.asarray(given)
    if array.dtype != object:
        return array
    # It holds None, or a missing value of pandas.
    is_pandas = hasattr(given, "to_numpy") and hasattr(given, "iloc")
    return given.to_numpy(float, na_value=np.nan) if is_pandas else array.astype(float)


def as_array(name: str, given: object) -> Data:
    """Return the data as an array of numbers, with NaN for masked points.

    Byte order and most integers are converted later, as each part is read.
    """
    if isinstance(given, jax.Array):
        return given
    if isinstance(given, list | tuple) and any(map(is_tracer, given)):
        return jnp.asarray(given)
    try:
        array = _with_nans(given)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"{name} must be an array of numbers. Pad curves of unequal length with NaN."
        ) from error
    if array.dtype.kind not in "biufcV":
        raise TypeError(
            f"{name} must hold numbers, not {array.dtype}. For dates, subtract the first and "
            'divide by numpy.timedelta64(1, "s").'
        )
    return array.astype(float) if narrowing.wraps(array) else array


def as_floats(tree: Tree) -> Tree:
    """Return the tree with its numeric arrays as floats of at least 32 bits.

    This comes before any arithmetic, because `-t` wraps if t is unsigned, and `t**2` may overflow.
    """

    def cast(leaf: object) -> object:
        if not isinstance(leaf, ARRAY_TYPES) or not jnp.issubdtype(leaf.dtype, jnp.number):
            return leaf
        if jnp.issubdtype(leaf.dtype, jnp.integer):
            return leaf.astype(jnp.result_type(float))
        return leaf.astype(jnp.promote_types(leaf.dtype, "float32"))

    return jax.tree.map(cast, tree)


def read_x(x: Tree) -> Tree:
    """Return `x` with its lists of numbers and its tables as arrays."""

    def read(node: object) -> object:
        if not (_is_row(node) or hasattr(node, "__array__")):
            return node
        return as_array("x", node)

    return jax.tree.map(read, x, is_leaf=_is_row)


def flattened(given: Curves, reading: Reading) -> tuple[Curves, Curves]:
    """Return the curves with their batch axes merged into one, and the `in_axes` for that."""
    (x, y, sigma, bounds), rank = given, reading.rank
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
        return jax.tree.map(native, Curves(x, y, sigma, bounds)), Curves(None, None, None)

    def own(leaf: Data) -> Data:
        return reshaped(leaf, len(lead), [math.prod(lead)])

    def is_own_x(leaf: ArrayLike) -> bool:
        return reading.has_own_x and np.shape(leaf) == y.shape

    x_axes = jax.tree.map(lambda leaf: 0 if is_own_x(leaf) else None, x)
    x = jax.tree.map(lambda leaf: own(leaf) if is_own_x(leaf) else native(leaf), x)
    is_own = np.ndim(sigma) > rank
    curves = Curves(x, own(y), own(sigma) if is_own else native(sigma), bounds)
    return curves, Curves(x_axes, 0, 0 if is_own else None, 0)


def warn_of_rounded_integers(x: Tree, axes: Tree) -> None:
    """Warn if converting the integers in `x` to floats loses digits. `axes` are its batch axes."""
    structure: PyTreeDef
    found, structure = jax.tree.flatten(x)
    marks = jax.tree.broadcast(axes, x, is_leaf=lambda axis: axis is None)
    pairs = zip(found, structure.flatten_up_to(marks), strict=True)
    integers = [
        (leaf, axis)
        for leaf, axis in pairs
        if isinstance(leaf, ARRAY_TYPES) and jnp.issubdtype(leaf.dtype, jnp.integer)
    ]
    narrowing.warn_of_rounding([x for x in integers if is_readable(x[0])], lambda _: "x")


def _least(array: Data) -> float:
    return np.fmin.reduce(np.asarray(array), axis=None) if array.size else np.nan


def may_have_gaps(array: object) -> bool:
    """Return whether an array holds a NaN, or is traced and so might."""
    if not isinstance(array, ARRAY_TYPES) or not jnp.issubdtype(array.dtype, jnp.inexact):
        return False
    return not is_readable(array) or bool(array.size and np.isnan(np.min(np.asarray(array))))


def check_values(given: Curves, is_poisson: bool) -> None:
    """Refuse negative counts, and a `sigma` that is not positive.

    Traced values cannot be checked, and a bad one ends its own curve `NONFINITE`.
    """
    _, y, sigma, _ = given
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


def refuse_gaps(given: Curves) -> None:
    """Refuse data that may hold a NaN, for `nan_policy="raise"`."""
    for name, tree in {"x": given.x, "y": given.y, "sigma": given.sigma}.items():
        for leaf in filter(may_have_gaps, jax.tree.leaves(tree)):
            cause = "holds NaN or masked points" if is_readable(leaf) else "is traced"
            raise ValueError(
                f'{name} {cause}, and nan_policy is "raise". Pass "omit" to skip such points, or '
                '"propagate" to fail their curves.'
            )
