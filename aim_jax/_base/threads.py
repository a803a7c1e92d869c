"""Running work on other threads, under the caller's settings of JAX.

The standard pools refuse work once the main thread has ended, though another may still be solving.
"""

import collections
import contextlib
import threading
from collections.abc import Callable, Iterable
from concurrent.futures import Future

from aim_jax._base import internals
from aim_jax._base.annotations import Value


def begin(jobs: Iterable[Callable[[], Value]], num_threads: int = 1) -> list[Future[Value]]:
    """Start threads that take the jobs in order, and return a future for each job."""
    waiting = collections.deque((job, Future[Value]()) for job in jobs)
    futures = [future for _, future in waiting]

    def work() -> None:
        with contextlib.suppress(IndexError):
            while True:
                job, future = waiting.popleft()
                try:
                    future.set_result(job())
                except BaseException as error:
                    future.set_exception(error)

    for _ in range(num_threads):
        threading.Thread(target=internals.ThreadSettings().around(work), name="aim_jax").start()
    return futures
