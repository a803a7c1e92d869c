"""Sharing work among the cores of one CPU device."""

import contextlib
import functools
import math
import os
import queue
import threading
from collections.abc import Callable
from concurrent.futures import Future
from pathlib import Path
from typing import Any

from aim_jax._base import internals

CGROUPS = Path("/sys/fs/cgroup")


def _quota(folder: Path) -> float:
    """Return the CPU quota of the cgroup in this folder, in cores, or inf if it has none."""
    for names in (("cpu.max",), ("cpu.cfs_quota_us", "cpu.cfs_period_us")):
        with contextlib.suppress(OSError, ValueError):
            allowed, period = " ".join((folder / name).read_text() for name in names).split()
            return int(allowed) / int(period) if int(allowed) > 0 else math.inf
    return math.inf


@functools.cache
def _cgroup_cores() -> float:
    """The tightest quota on this process's group and those above it, in version 1 or 2."""
    groups = ["/"]
    with contextlib.suppress(OSError):
        groups += [x.split(":", 2)[2] for x in Path("/proc/self/cgroup").read_text().splitlines()]
    folders = {each for group in map(Path, groups) for each in (group, *group.parents)}
    return min(
        _quota(root / x.relative_to("/")) for root in (CGROUPS, CGROUPS / "cpu") for x in folders
    )


def available_cores() -> int:
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return max(math.ceil(min(allowed or 1, _cgroup_cores())), 1)


class Backlog:
    """The problems that no thread has taken yet. A thread takes at least `least` at a time."""

    def __init__(self, size: int, num_threads: int, least: int) -> None:
        self._size, self._num_threads, self._least = size, num_threads, least
        self._following, self._lock, self.is_aborted = 0, threading.Lock(), False

    def is_empty(self) -> bool:
        return self._following == self._size

    def take(self, num_free: int, num_held: int) -> tuple[int, int]:
        """Take a run of problems for a thread with `num_free` free and `num_held` occupied slots.

        Returns the run's start and stop. Runs shorten towards the end, so that the threads end
        together.
        """
        with self._lock:
            start = self._following
            fair = math.ceil((self._size - start + num_held) / self._num_threads)
            length = max(min(num_free, max(fair, self._least) - num_held), 0)
            self._following = min(start + length, self._size)
            return start, self._following


def _settle(future: Future[Any], function: Callable[..., Any], *args: Any) -> None:
    """Run `function(*args)`, and put its result or its exception in `future`."""
    try:
        future.set_result(function(*args))
    except BaseException as error:
        future.set_exception(error)


def in_background(function: Callable[[], Any]) -> Future[Any]:
    """Run `function` on a new thread, under this thread's JAX settings."""
    future: Future[Any] = Future()
    threading.Thread(
        target=_settle, args=(future, internals.with_current_settings(function))
    ).start()
    return future


class Compiler:
    """Traces programs on the calling thread, under its settings, and compiles them on others."""

    def __init__(self) -> None:
        self.known: dict[Any, Future[Any]] = {}
        self._lock = threading.RLock()

    def get(self, key: Any, lower: Callable[[], Any], options: dict[str, Any]) -> Future[Any]:
        with self._lock:
            if key not in self.known:
                self.known[key] = in_background(functools.partial(lower().compile, options))
        return self.known[key]


class ThreadTeam:
    """The calling thread and its helpers, for one call.

    Only the calling thread has the user's settings, so a helper asks it to do any tracing.
    """

    def __init__(self, backlog: Backlog) -> None:
        self._backlog, self._caller = backlog, threading.current_thread()
        self._requests: queue.SimpleQueue[Any] = queue.SimpleQueue()

    def on_caller(self, function: Callable[..., Any], *args: Any) -> Any:
        """Return `function(*args)`, run on the calling thread."""
        if threading.current_thread() is self._caller:
            return function(*args)
        future: Future[Any] = Future()
        self._requests.put((future, function, *args))
        return future.result()

    def serve(self, wait: bool = False) -> None:
        """On the calling thread, run what a helper has asked for. Elsewhere, do nothing."""
        is_due = threading.current_thread() is self._caller and (wait or not self._requests.empty())
        if is_due and (request := self._requests.get()):
            _settle(*request)
            if isinstance(error := request[0].exception(), KeyboardInterrupt):
                raise error

    def run(self, work: Callable[[], None], num_threads: int) -> None:
        """Run `work` on `num_threads` threads. An error or Ctrl-C in one stops them all."""

        def on_done(helper: Future[Any]) -> None:
            if helper.exception():
                self._backlog.is_aborted = True
            self._requests.put(None)

        def wait_for_helpers() -> None:
            while not all(helper.done() for helper in helpers):
                self.serve(wait=True)

        helpers: list[Future[Any]] = []
        try:
            for _ in range(num_threads - 1):
                helpers.append(in_background(work))
                helpers[-1].add_done_callback(on_done)
            work()
            wait_for_helpers()
        except BaseException:
            self._backlog.is_aborted = True
            wait_for_helpers()
            raise
        for helper in helpers:
            helper.result()
