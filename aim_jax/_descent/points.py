"""The residuals of one curve, with its missing points left out."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from aim_jax._base.annotations import Flag
from aim_jax._base.trees import Tree


class Points(NamedTuple):
    """The residuals of one curve, with the number of points that are not missing."""

    residuals: Array
    counts: Array | None  # for Poisson noise, where the residuals are the means
    number: Array


def fill_gaps_in_x(x: Tree, shape: tuple[int, ...]) -> tuple[Tree, Flag]:
    """Return `x` with its NaNs replaced, and which points of a curve of `shape` had one.

    Masking the residual is not enough, because a NaN in `x` would still spoil the derivatives.
    """
    leaves, structure = jax.tree.flatten(x)
    is_missing: Flag = False
    for index, leaf in enumerate(leaves):
        if not jnp.issubdtype(getattr(leaf, "dtype", bool), jnp.floating):
            continue
        spare = leaf.ndim - len(shape)
        is_last = leaf.shape[spare:] == shape
        if spare >= 0 and (is_last or leaf.shape[: len(shape)] == shape):
            others = tuple(range(spare) if is_last else range(len(shape), leaf.ndim))
            own = tuple(set(range(leaf.ndim)) - set(others))
            is_missing |= jnp.isnan(leaf).any(others)
            # The largest keeps padded times in order.
            leaves[index] = jnp.where(jnp.isnan(leaf), jnp.nanmax(leaf, own, keepdims=True), leaf)
    return jax.tree.unflatten(structure, leaves), is_missing


def filled(y: Array, is_missing: Array) -> Array:
    """Return `y` with each missing point set to the last known one, or else to the first."""
    index, is_missing = jnp.arange(y.size, dtype="int32"), is_missing.ravel()
    known = lax.cummax(jnp.where(is_missing, jnp.argmin(is_missing).astype("int32"), index))
    return jnp.ravel(y)[known].reshape(y.shape)


def compare(
    mean: Array, y: Array, sigma: Array | None, is_missing: Array, is_poisson: bool
) -> Points:
    """Return the residuals of the model's `mean` against `y`, which are zero for missing points.

    They are NaN for a curve with no point left, a negative count, or a `sigma` that is not
    positive.
    """
    number = jnp.sum(~is_missing, dtype="int32")
    if is_poisson:
        counts = jnp.where(is_missing & (number > 0), 0, jnp.where(y < 0, jnp.nan, y))
        counts = jnp.where(number > 0, counts, jnp.nan)
        return Points(
            jnp.where(is_missing, 0, mean.astype(jnp.result_type(mean, y))), counts, number
        )
    residuals = mean - jnp.where(is_missing, 0, y)
    if sigma is not None:
        residuals /= jnp.where(is_missing, 1, jnp.where(sigma > 0, sigma, jnp.nan))
    blank = jnp.where(number > 0, 0, jnp.nan).astype(residuals.dtype)
    parts = 2 if jnp.iscomplexobj(residuals) else 1
    return Points(jnp.where(is_missing, blank, residuals), None, parts * number)
