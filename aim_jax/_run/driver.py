"""The driver of a plain call: it cuts a batch into chunks, and shares them among threads."""

import functools
import math
import threading
from collections.abc import Iterable
from concurrent.futures import CancelledError, Future, as_completed, wait
from typing import Any

import jax
import numpy as np

from aim_jax._base import internals, threads
from aim_jax._base.packing import Packing
from aim_jax._cpu import cores
from aim_jax._run import devices, limits, schedule
from aim_jax._run.feed import Cuts
from aim_jax._run.launches import NEVER, ChunkRun, Launcher
from aim_jax._run.plan import split_inputs
from aim_jax._run.progress import Progress
from aim_jax._run.schedule import Schedule
from aim_jax._run.solver import Solver
from aim_jax._traces.tracing import LruCache

# One evaluation of a CPU's chunk takes between these numbers of operations, if it can. The least
# repays a thread. The most keeps short the launches that have no limit on their trips.
LEAST_OPERATIONS, MOST_OPERATIONS = 2**16, 2**23
SMALL_BYTES = 2**16  # a CPU copies this much sooner than `jax.device_put` returns

# This takes NumPy's arrays in five times sooner than `jax.device_put`, but compiles for each size
# of batch. So it serves a jitted objective, which will be solved often.
_from_host = jax.jit(lambda solution: solution)


def _cuts(solver: Solver, chosen: Schedule, size: int, max_threads: int | None) -> tuple[Cuts, int]:
    """Return how to cut a batch of `size` evenly, and the number of threads that it repays."""
    most, width, num_threads = chosen.size or 1, chosen.descent[0], 1
    if chosen.is_cpu:
        most = min(max(MOST_OPERATIONS // solver.operations, width), most)
        num_shares = size // max(LEAST_OPERATIONS // solver.operations, width)
        if num_shares > 1:
            num_threads = min(int(max_threads or cores.available()), num_shares)
    num_chunks = num_threads * math.ceil(size / most / num_threads)
    stride = math.ceil(size / num_chunks)
    return Cuts(size, stride, chosen.size or 1, solver.plan.placement), num_threads


def _formats(arrays: list[Any]) -> tuple[Any, ...]:
    """Return how each array lies in memory, or None if JAX may lay it out as it likes."""
    return tuple(x.format if getattr(x, "committed", False) else None for x in arrays)


def _types(
    solver: Solver, chosen: Schedule, numbers: list[Any], sharding: Any, formats: tuple[Any, ...]
) -> tuple[Any, ...]:
    """Return the types of a launch's rows, shared inputs, numbers and orders."""

    def of(kinds: list[Any], *lead: Any) -> list[Any]:
        return [
            kind
            and jax.ShapeDtypeStruct(
                (*lead, *kind.shape), kind.dtype, weak_type=kind.weak_type, sharding=own or sharding
            )
            for kind, own in zip(kinds, formats, strict=True)
        ]

    orders = jax.ShapeDtypeStruct((3,), "int32", sharding=sharding)
    rows, shared = of(solver.types.mapped, chosen.size), of(solver.types.shared)
    return rows, shared, jax.eval_shape(lambda: numbers), orders


class Driver:
    """The solve of one problem, or of a batch that is not empty.

    One that `may_pause` keeps every chunk. Otherwise a chunk is let go as soon as it has ended.
    """

    def __init__(
        self,
        solver: Solver,
        launchers: LruCache,
        arrays: list[Any],
        numbers: list[Any],
        is_cpu: bool,
        max_threads: int | None,
        is_jitted: bool,
        may_pause: bool = False,
    ) -> None:
        plan, placement = solver.plan, solver.plan.placement
        is_together = not (placement or solver.trace.has_mesh)
        is_together = is_together and devices.is_concrete(arrays + numbers)
        sharding = devices.committed_sharding(arrays) if is_together else None
        inputs = split_inputs(plan, arrays, devices.rows_first)
        inputs, size = inputs._replace(shared=solver.narrowed(inputs.shared)), inputs.size()
        num_devices = placement.num_devices() if placement else 1
        if placement:
            inputs = inputs._replace(mapped=solver.narrowed(inputs.mapped))
            inputs = devices.spread(inputs, placement)
        each = math.ceil((size or 1) / num_devices)
        chosen = Schedule(is_cpu)
        if size is not None:
            chosen = schedule.choose(solver.footprint, is_cpu, plan.lanes, each, False)
        # Devices that communicate must be given their launches in one order, so by one thread.
        cuts, num_threads = _cuts(solver, chosen, each, max_threads if is_together else 1)
        num_chunks = len(cuts.starts()) if may_pause else num_threads
        limits.check(solver.needs(size or 1, num_devices * num_chunks * cuts.rows))
        is_on_host = size is not None and is_cpu and is_together and solver.trace.suits_numpy()
        # A launch reads the shared arrays where they lie, and a batch too if that is one chunk.
        in_place = inputs.merge() if cuts.is_whole() else inputs.shared
        formats = _formats(in_place) if is_together else ()

        def make() -> Launcher:
            like = solver.problem.like_solution(solver.like)
            types = _types(solver, chosen, numbers, sharding, formats) if is_together else None
            results = Packing(like) if is_on_host else Packing(like, 0)
            return Launcher(solver, chosen, results, types, is_jitted)

        key = chosen, is_together, sharding, formats, is_jitted, *map(internals.plain_type, numbers)
        self._launcher = launchers.get_or_make(key, make)
        self._chosen, self._cuts, self._num_threads, self._size = chosen, cuts, num_threads, size
        self._is_together, self._is_on_host, self._sharding = is_together, is_on_host, sharding
        self._is_jitted, self._may_pause = is_jitted, may_pause
        self._mapped, self._numbers = inputs.mapped, numbers
        self._shared = self._on_device(inputs.shared, SMALL_BYTES if is_cpu else 0)
        self._progress = Progress(size) if plan.progress else None
        self._trips: dict[int, int] = {}
        self._kept: dict[int, ChunkRun] = {}

    def _on_device(self, arrays: list[Any], least_bytes: int) -> list[Any]:
        """Return the arrays with NumPy's large ones sent once, for all the launches."""

        def is_due(x: Any) -> bool:
            return self._is_together and isinstance(x, np.ndarray) and x.nbytes > least_bytes

        return [jax.device_put(x, self._sharding) if is_due(x) else x for x in arrays]

    def _begin(self, start: int) -> ChunkRun:
        launcher, chosen, cuts = self._launcher, self._chosen, self._cuts
        rows = cuts.read(self._mapped, launcher.solver.types.mapped, start, chosen.has_full_width())
        inputs = rows if chosen.is_cpu else self._on_device(rows, 0), self._shared, self._numbers
        run = ChunkRun(launcher, inputs, cuts.count(start), self._trips, self._progress)
        if self._may_pause:
            self._kept[start] = run
        return run

    def _solution(self, parts: Iterable[tuple[int, Any]]) -> Any:
        """Return the whole batch's solution, from each chunk's start and results."""
        join = self._cuts.join_on_host if self._is_on_host else self._cuts.join_on_device
        results, history = join(parts)
        solution = self._launcher.results.unpack(results)._replace(history=history)
        if (placement := self._cuts.placement) and self._size:
            return devices.without_padding(solution, self._size, placement)
        if self._is_on_host and self._is_jitted and self._sharding is None:
            return _from_host(solution)
        return jax.device_put(solution, self._sharding) if self._is_on_host else solution

    def has_ended(self) -> bool:
        """Return whether every problem has ended, in a solve that may pause."""
        return sum(run.has_ended for run in self._kept.values()) == len(self._cuts.starts())

    def advance(self, until: int = NEVER, stop: threading.Event | None = None) -> Any:
        """Return the `Solution` or `Fit` once each problem has ended, or has made `until` steps.

        Another thread may set `stop`, which raises `CancelledError` here.
        """
        stop, starts = stop or threading.Event(), self._cuts.starts()

        def advance_chunk(start: int) -> tuple[int, Any]:
            if stop.is_set():
                raise CancelledError
            run = self._kept.get(start) or self._begin(start)
            return start, run.advance(min(until, NEVER), stop)

        futures: list[Future[Any]] = []
        try:
            if self._num_threads == 1:
                return self._solution(map(advance_chunk, starts))
            jobs = (functools.partial(advance_chunk, start) for start in starts)
            # Chunks are taken as they end, so that an error in one need not wait for the others.
            ended = as_completed(futures := threads.begin(jobs, self._num_threads))
            if not self._may_pause:
                futures = []  # so that each chunk's results are freed once they are joined
            return self._solution(future.result() for future in ended)
        finally:
            stop.set()
            wait(futures)  # a chunk that is kept must be at rest before the next call takes it up
            if self._progress and (not self._may_pause or self.has_ended()):
                self._progress.finish()
