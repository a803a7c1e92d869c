"""The iterator that `iterate` returns."""

import functools
import threading
from collections.abc import Callable
from concurrent.futures import CancelledError

from aim_jax._base import internals, threads
from aim_jax._results.fit import Result

# It takes each problem to this many steps, unless the event is set first. It returns the solution
# so far, and whether that is the last.
Advance = Callable[[int, threading.Event], tuple[Result, bool]]


def refuse_transformations() -> None:
    if internals.is_transformed():
        raise TypeError(
            "iterate is a Python loop, so it cannot run under jit, grad or vmap. There, take steps "
            "with the optax optimizer aim_jax.aim(), or call solve."
        )


class Solutions:
    """A solve's solutions, `every` steps apart, under the settings of JAX in force as it is made.

    The work runs on a thread of its own, because Ctrl-C reaches only the main thread. There it
    could land just after a launch has consumed the old state, and lose the new one.
    """

    def __init__(self, advance: Advance, every: int) -> None:
        self._advance: Advance | None = internals.ThreadSettings().around(advance)
        self._every, self._num_steps = every, 0
        self._error: Exception | None = None
        self._working = threading.Lock()  # a call waits until an interrupted one has come to rest

    def __iter__(self) -> "Solutions":
        return self

    def _work(self, advance: Advance, until: int, stop: threading.Event) -> tuple[Result, bool]:
        with self._working:
            if self._error is not None:
                raise RuntimeError(
                    "This solve cannot go on, since its state was lost when it raised "
                    f"{type(self._error).__name__}. Call iterate again, from the params of the "
                    "last solution."
                ) from self._error
            try:
                return advance(until, stop)
            except CancelledError:
                raise
            except Exception as error:
                self._error = error
                raise

    def __next__(self) -> Result:
        refuse_transformations()
        if self._advance is None:
            raise StopIteration
        until, stop = self._num_steps + self._every, threading.Event()
        try:
            (work,) = threads.begin([functools.partial(self._work, self._advance, until, stop)])
            solution, is_last = work.result()
        finally:
            stop.set()
        self._num_steps = until
        if is_last:
            self._advance = None  # this frees the states
        return solution
