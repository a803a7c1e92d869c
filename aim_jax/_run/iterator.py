"""The iterator that `iterate` returns."""

import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

from aim_jax._base import internals
from aim_jax._results.solution import Solution

# It takes each problem to this many steps, unless the event is set first. It returns the solution
# so far, and whether that is the last.
Advance = Callable[[int, threading.Event], tuple[Solution, bool]]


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
        self._advance: Advance | None = internals.with_current_settings(advance)
        self._every, self._num_steps = every, 0
        # With one thread, a call waits until the one that was interrupted has come to rest.
        self._worker = ThreadPoolExecutor(1, "aim_jax iterate")

    def __iter__(self) -> "Solutions":
        return self

    def __next__(self) -> Solution:
        refuse_transformations()
        if self._advance is None:
            raise StopIteration
        until, stop = self._num_steps + self._every, threading.Event()
        try:
            solution, is_last = self._worker.submit(self._advance, until, stop).result()
        finally:
            stop.set()
        self._num_steps = until
        if is_last:
            self._advance = None  # this frees the states
            self._worker.shutdown()
        return solution
