"""Detecting when JAX's silent conversion of 64-bit data to 32 bits would spoil it."""

from collections.abc import Callable, Iterable
from typing import Any, TypeGuard

import numpy as np
from jax.typing import ArrayLike

from aim_jax._base.checks import warn_the_caller
from aim_jax._base.internals import CONFIG
from aim_jax._traces import closures

NOTICEABLE = 2.0**-11  # a move by this share of the data's spread gets a warning
SAMPLE = 4096  # this many entries show the rounding as well as all would
SAMPLED_PROBLEMS = 8  # the problems of a batch that are checked
X64_REMEDY = 'call jax.config.update("jax_enable_x64", True) at start-up'


def is_wide(array: object, kinds: str) -> TypeGuard[np.ndarray]:
    """Whether it is NumPy's, and has 64-bit numbers of one of these kinds."""
    if not isinstance(array, np.ndarray | np.generic):
        return False
    return array.dtype.kind in kinds and array.itemsize == 8


def wraps(array: object) -> TypeGuard[np.ndarray]:
    """Whether it holds integers that JAX would wrap around."""
    if CONFIG.jax_enable_x64 or not is_wide(array, "iu") or not array.size:
        return False
    limits = np.iinfo(f"{array.dtype.kind}4")
    return array.min() < limits.min or array.max() > limits.max


def refuse_wrapping(arrays: Iterable[ArrayLike], name_of: Callable[[object], str]) -> None:
    for array in filter(wraps, arrays):
        raise ValueError(
            f"{name_of(array)} holds {array.dtype} integers that do not fit in 32 bits, and "
            f"JAX would wrap them. Subtract an offset, cast them to float, or {X64_REMEDY}."
        )


def _sample(row: np.ndarray) -> np.ndarray:
    return row.flat[:: 1 + 2 * (row.size // (2 * SAMPLE))]


def _lost_share(array: ArrayLike, axis: int | None) -> float:
    """Return how far float32 moves a problem's numbers, as a share of their spread.

    For a batch it is the upper quartile, since a few numbers may lie close together by chance.
    """
    rows = np.asarray(array)[None] if axis is None else np.moveaxis(np.asarray(array), axis, 0)
    sample = np.array(list(map(_sample, rows[:: -(-len(rows) // SAMPLED_PROBLEMS)])), float)
    sample[~np.isfinite(sample)] = np.nan
    with np.errstate(all="ignore"):
        spreads = np.fmax.reduce(sample, axis=1) - np.fmin.reduce(sample, axis=1)
        moves = np.fmax.reduce(abs(sample.astype(np.float32) - sample), axis=1)
    shares = sorted(moves[spreads > 0] / spreads[spreads > 0])
    return float(shares[3 * (len(shares) - 1) // 4]) if shares else 0.0


def warn_of_rounding(
    arrays: Iterable[tuple[Any, int | None]], name_of: Callable[[object], str]
) -> None:
    """Warn if float32 moves any of these arrays noticeably. Each comes with its batch axis."""
    if CONFIG.jax_enable_x64:
        return
    blurred = [
        f"{name_of(array)} by {share:.2%} of its spread"
        for array, axis in arrays
        if array.size > 1 and (share := _lost_share(array, axis)) > NOTICEABLE
    ]
    if blurred:
        warn_the_caller(
            f"Rounding to float32 moves {', and '.join(blurred)}. Subtract an offset or change "
            f"the unit, or {X64_REMEDY}."
        )


def warn_of_rounded_constants(constants: Iterable[object], function: object) -> None:
    """Warn as `warn_of_rounding` does, of the arrays behind the constants of a function's trace.

    Those are looked for only if float32 is coarse beside a constant's spread.
    """
    for constant in constants:
        if not isinstance(constant, np.ndarray) or constant.dtype != "float32" or constant.size < 2:
            continue
        sample = _sample(np.asarray(constant))
        low, high = np.fmin.reduce(sample), np.fmax.reduce(sample)
        with np.errstate(all="ignore"):
            step = float(np.spacing(max(-low, high)))
            if low in (0, 1) or not step / 2 > NOTICEABLE * (high - low):  # masks are exact
                continue
        for array in closures.wide_arrays(function):
            # The function may use a slice, or one column of a table.
            if array.dtype.kind == "f" and array.size >= constant.size:
                array = np.asarray(array)
                part = array[(array >= float(low) - step / 2) & (array <= float(high) + step / 2)]
                if part.size >= len(sample) // 2:
                    warn_of_rounding([(part, None)], lambda _: "an array that the function reads")
