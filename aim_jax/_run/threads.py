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


class Queue:
    """The problems that no thread has taken yet."""

    def __init__(self, size: int, num_threads: int, lanes: int) -> None:
        self._size, self._num_threads, self._lanes = size, num_threads, lanes
        self._following, self._lock, self.abort = 0, threading.Lock(), threading.Event()

    def is_empty(self) -> bool:
        return self._following == self._size

    def take(self, room: int, held: int) -> tuple[int, int]:
        """A run of problems. Runs shorten towards the end, so that the threads end together."""
        with self._lock:
            start = self._following
            fair = (self._size - start + held) // self._num_threads
            length = max(min(room, max(fair, self._lanes) - held), 0)
            self._following = min(start + length, self._size)
            return start, self._following


def _settle(future: Future[Any], function: Callable[..., Any], *args: Any) -> None:
    try:
        future.set_result(function(*args))
    except BaseException as error:
        future.set_exception(error)


def aside(function: Callable[[], Any]) -> Future[Any]:
    future: Future[Any] = Future()
    threading.Thread(target=_settle, args=(future, internals.carried(function))).start()
    return future


class Compiler:
    """Traces on the calling thread, under its settings, and compiles aside while that goes on."""

    def __init__(self) -> None:
        self.known: dict[Any, Future[Any]] = {}
        self._lock = threading.RLock()

    def get(self, key: Any, lower: Callable[[], Any], options: dict[str, Any]) -> Future[Any]:
        with self._lock:
            if key not in self.known:
                self.known[key] = aside(functools.partial(lower().compile, options))
        return self.known[key]


def share(work: Callable[[Callable[..., Any]], None], count: int, abort: threading.Event) -> None:
    """Run `work(ask_caller)` on so many threads. `ask_caller(f, x)` is `f(x)`, on this one."""
    if count == 1:
        return work(lambda function, *args: function(*args))
    requests: queue.SimpleQueue[Any] = queue.SimpleQueue()

    def ask_caller(*call: Any) -> Any:
        future: Future[Any] = Future()
        requests.put((future, *call))
        return future.result()

    def serve(is_patient: bool) -> None:
        while not all(x.done() for x in workers):
            if request := requests.get():
                _settle(*request)
            elif not is_patient and any(x.done() and x.exception() for x in workers):
                return

    workers = [aside(functools.partial(work, ask_caller)) for _ in range(count)]
    for worker in workers:
        worker.add_done_callback(lambda _: requests.put(None))
    try:
        serve(is_patient=False)
    finally:
        abort.set()
        serve(is_patient=True)
    for worker in workers:
        worker.result()
    return None
