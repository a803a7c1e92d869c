"""The progress bar: the only code that calls back to the host."""

import functools
import threading
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from aim_jax._base.checks import import_extra


class Progress:
    """The bar of one solve. The running program opens and closes it, so it works in `jit`."""

    def __init__(self, total: int | None) -> None:
        tqdm = import_extra("tqdm.auto", "progress", "progress=True").tqdm
        unit = " steps" if total is None else " problems"
        self._open = functools.partial(tqdm, total=total, unit=unit, desc="solve")
        self._bar: Any = None
        self._is_finished = False
        self._lock = threading.Lock()  # devices report from their own threads

    def report(self, count: Array, grad_norm: Array | None = None) -> None:
        """Advance the bar by `count`, from inside a traced program."""
        jax.debug.callback(self.advance, count, grad_norm)

    def close(self, after: Array) -> None:
        """Close the bar once `after` has been computed."""
        jax.debug.callback(self._close_bar, after)

    def advance(self, count: Array | int, grad_norm: ArrayLike | None = None) -> None:
        """Advance the bar by `count`, on the host."""
        with self._lock:
            if self._is_finished:
                return
            if self._bar is None:
                self._bar = self._open()
            if grad_norm is not None:
                self._bar.set_postfix_str(f"grad_norm={np.asarray(grad_norm):.1e}", refresh=False)
            # Padding for the devices may add a few problems.
            remaining = np.inf if self._bar.total is None else self._bar.total - self._bar.n
            self._bar.update(int(min(int(count), remaining)))

    def finish(self) -> None:
        """Close the bar for good, though threads that were interrupted may still report."""
        self._is_finished = True
        self._close_bar()

    def _close_bar(self, _: Array | None = None) -> None:
        with self._lock:
            if self._bar is not None:
                self._bar.close()
            self._bar = None
