"""With x64 off, JAX silently narrows 64-bit data. This says when that spoils it."""

import inspect
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from aim_jax._base.internals import CONFIG

NOTICEABLE = 2.0**-11  # of the data's spread
SAMPLE = 4096  # entries show the rounding as well as all would
X64_REMEDY = 'call jax.config.update("jax_enable_x64", True) at start-up'


def wraps(array: Any) -> bool:
    is_wide = isinstance(array, np.ndarray | np.generic) and array.dtype in (np.int64, np.uint64)
    if not is_wide or CONFIG.jax_enable_x64 or not array.size:
        return False
    limits = np.iinfo(f"{array.dtype.kind}4")
    return array.min() < limits.min or array.max() > limits.max


def _lost_share(array: Any) -> float:
    sample = np.asarray(array.flat[:: 1 + 2 * (array.size // (2 * SAMPLE))])
    sample = sample[np.isfinite(sample)]
    spread = np.ptp(sample) if sample.size else 0
    with np.errstate(over="ignore"):
        return float(abs(sample.astype(np.float32) - sample).max() / spread) if spread else 0.0


def _warn_the_caller(message: str) -> None:
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith("aim_jax."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)


def check(arrays: Sequence[tuple[Any, bool]], name_of: Callable[[Any], str]) -> None:
    """Each array comes with whether all problems share it."""
    if CONFIG.jax_enable_x64:
        return
    blurred = []
    for array, is_shared in arrays:
        if not isinstance(array, np.ndarray | np.generic) or array.itemsize != 8 or not array.size:
            continue
        if wraps(array):
            raise ValueError(
                f"{name_of(array)} holds {array.dtype} integers that do not fit in 32 bits, and "
                f"JAX would wrap them. Subtract an offset, cast them to float, or {X64_REMEDY}."
            )
        if array.dtype.kind == "f" and is_shared and (share := _lost_share(array)) > NOTICEABLE:
            blurred.append(f"{name_of(array)} by {share:.2%} of its spread")
    if blurred:
        _warn_the_caller(
            f"Rounding float64 to float32 moves {', and '.join(blurred)}. Subtract an offset or "
            f"change the unit, or {X64_REMEDY}."
        )
