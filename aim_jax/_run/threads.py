"""Sharing a batch among the cores of one CPU device.

Each thread keeps lanes of its own, and takes problems from a common queue a run at a time. Its
lanes stay live between runs, so a slow problem holds up nothing but its own lane.
"""

import contextlib
import functools
import math
import os
import threading
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np

from aim_jax._base.checks import CONFIG
from aim_jax._results.solution import Solution
from aim_jax._run.batch import EMPTY, Lanes

RUN_LANES = 4  # a run is at most this many times the lanes, so that its call costs little
FIRST_TRIPS = 8  # in one call; the number then doubles or halves to take about CALL_SECONDS
CALL_SECONDS = 0.05  # Ctrl-C waits for the calls in hand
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


class _Queue:
    def __init__(self, size: int, num_lanes: int, num_threads: int) -> None:
        self._size, self._num_lanes, self._num_threads = size, num_lanes, num_threads
        self._following, self._lock = 0, threading.Lock()

    def take(self, is_first: bool) -> tuple[int, int, bool]:
        """A run of problems, and whether it is the last. Runs shorten towards the end."""
        with self._lock:
            share = (self._size - self._following) // (2 * self._num_threads)
            length = min(max(share, self._num_lanes // 2, 1), RUN_LANES * self._num_lanes)
            start = self._following
            self._following = min(start + (self._num_lanes if is_first else length), self._size)
            return start, self._following, self._following == self._size


def blank(like: Lanes) -> Lanes:
    """Empty lanes, made on the host to spare a compilation."""
    lanes = jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), like)
    return jax.device_put(lanes._replace(problems=lanes.problems + EMPTY))


def room(num_lanes: int) -> int:
    """The most problems that one call can finish."""
    return (RUN_LANES + 1) * num_lanes


def run(
    advance: Callable[..., Any],
    lanes: Any,
    size: int,
    num_threads: int,
    report: Callable[[int], None],
) -> Solution:
    """`advance(lanes, [following, stop, drains, trips])` is the compiled `Batch.advance`."""
    queue, abort = _Queue(size, len(lanes.problems), num_threads), threading.Event()
    errors: list[BaseException] = []
    results: list[np.ndarray] = []
    structures: list[Any] = []
    lock = threading.Lock()
    contexts = (
        (jax.enable_x64, CONFIG.jax_enable_x64),
        (jax.default_matmul_precision, CONFIG.jax_default_matmul_precision),
        (jax.default_device, CONFIG.jax_default_device),
    )

    def keep(solutions: Solution, finished: np.ndarray) -> None:
        leaves, structure = jax.tree.flatten(solutions)
        with lock:
            if not results:
                results.extend(np.empty((size, *x.shape[1:]), x.dtype) for x in leaves)
                structures.append(structure)
        for every, new in zip(results, leaves, strict=True):
            every[finished] = np.asarray(new)[: len(finished)]
        report(len(finished))

    def work(lanes: Any, following: int, stop: int, is_last: bool) -> None:
        trips = FIRST_TRIPS
        while not abort.is_set():
            began = time.perf_counter()
            orders = np.array([following, stop, is_last, trips], np.int32)
            lanes, solutions, finished, counts = advance(lanes, orders)
            following, num_finished = np.asarray(counts).tolist()
            pace = CALL_SECONDS / max(time.perf_counter() - began, 1e-6)
            trips = int(np.clip(trips * min(pace, 8), 1, 2**20))
            if num_finished:
                keep(solutions, np.asarray(finished)[:num_finished])
            if following == stop and not is_last:
                following, stop, is_last = queue.take(False)
            elif following == stop and np.all(np.asarray(lanes.problems) == EMPTY):
                return

    def work_aside(*first: Any) -> None:
        try:
            with contextlib.ExitStack() as stack:
                for context, value in contexts:
                    stack.enter_context(context(value))
                work(lanes, *first)
        except BaseException as error:
            errors.append(error)
            abort.set()

    firsts = [queue.take(True) for _ in range(num_threads)]
    helpers = [threading.Thread(target=work_aside, args=first) for first in firsts[1:]]
    try:
        for helper in helpers:
            helper.start()
        work(lanes, *firsts[0])
        for helper in helpers:
            helper.join()
    finally:
        abort.set()
        for helper in filter(threading.Thread.is_alive, helpers):
            helper.join()
    if errors:
        raise errors[0]
    return structures[0].unflatten(results)
