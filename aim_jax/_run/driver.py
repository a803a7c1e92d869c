"""The driver of a plain call: it cuts a batch into chunks, and shares them among threads."""

import dataclasses
import functools
import math
import threading
from collections.abc import Iterable
from concurrent.futures import CancelledError, Future, as_completed, wait
from typing import Any

import jax
import numpy as np
from jax.experimental.layout import Format
from jax.sharding import Sharding
from jax.typing import ArrayLike

from aim_jax._base import internals, threads
from aim_jax._base.internals import ShapedArray
from aim_jax._base.packing import Packing
from aim_jax._base.trees import Tree
from aim_jax._cpu import cores
from aim_jax._descent.problem import SplitInputs
from aim_jax._results.fit import Result
from aim_jax._run import devices, limits, schedule
from aim_jax._run.feed import Cuts
from aim_jax._run.launches import NEVER, ChunkRun, Launcher
from aim_jax._run.plan import split_inputs
from aim_jax._run.progress import Progress
from aim_jax._run.schedule import Schedule
from aim_jax._run.solver import Solver, programs_of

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


def _formats(arrays: list[Any]) -> tuple[Format | None, ...]:
    """Return how each array lies in memory, or None if JAX may lay it out as it likes."""
    return tuple(x.format if getattr(x, "committed", False) else None for x in arrays)


def _types(
    solver: Solver,
    chosen: Schedule,
    numbers: list[ArrayLike],
    sharding: Sharding | None,
    formats: tuple[Format | None, ...],
) -> tuple[object, ...]:
    """Return the types of a launch's rows, shared inputs, numbers and orders."""

    def of(kinds: list[ShapedArray | None], *lead: int | None) -> list[object]:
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


def _on_device(arrays: list[Any], least_bytes: int, sharding: Sharding | None) -> list[Any]:
    """Return the arrays with NumPy's large ones sent once, for all the launches."""
    is_due = (isinstance(x, np.ndarray) and x.nbytes > least_bytes for x in arrays)
    return [jax.device_put(x, sharding) if y else x for x, y in zip(arrays, is_due, strict=True)]


@dataclasses.dataclass(frozen=True)
class Driver:
    """The solve of one problem, or of a batch that is not empty."""

    launcher: Launcher
    cuts: Cuts
    num_threads: int
    size: int  # the problems that were given, before any padding for the devices
    inputs: SplitInputs
    numbers: list[ArrayLike]
    sharding: Sharding | None  # that of the one device to which the arrays are committed
    is_on_host: bool  # whether NumPy joins the chunks' results
    progress: Progress | None
    # A solve that may pause keeps every chunk by its start. Any other lets go of one as it ends.
    kept: dict[int, ChunkRun] | None
    trips: dict[int, int] = dataclasses.field(default_factory=dict)

    def _chunk(self, start: int) -> ChunkRun:
        if self.kept and start in self.kept:
            return self.kept[start]
        launcher, chosen, cuts = self.launcher, self.launcher.schedule, self.cuts
        types = launcher.solver.types.mapped
        rows = cuts.read(self.inputs.mapped, types, start, chosen.has_full_width())
        if launcher.types and not chosen.is_cpu:
            rows = _on_device(rows, 0, self.sharding)
        inputs = rows, self.inputs.shared, self.numbers
        run = ChunkRun(launcher, inputs, cuts.count(start), self.trips, self.progress)
        return run if self.kept is None else self.kept.setdefault(start, run)

    def _solution(self, parts: Iterable[tuple[int, Tree]]) -> Result:
        """Return the whole batch's solution, from each chunk's start and results."""
        join = self.cuts.join_on_host if self.is_on_host else self.cuts.join_on_device
        results, history = join(parts)
        solution = self.launcher.results.unpack(results)._replace(history=history)
        if self.cuts.placement:
            return devices.without_padding(solution, self.size, self.cuts.placement)
        if self.is_on_host and self.launcher.is_frequent and self.sharding is None:
            return _from_host(solution)
        return jax.device_put(solution, self.sharding) if self.is_on_host else solution

    def has_ended(self) -> bool:
        """Return whether every problem has ended, or the solve cannot pause."""
        return self.kept is None or len(self.cuts.starts()) == sum(
            run.has_ended for run in self.kept.values()
        )

    def advance(self, until: int = NEVER, stop: threading.Event | None = None) -> Result:
        """Return the `Solution` or `Fit` once each problem has ended, or has made `until` steps.

        Another thread may set `stop`, which raises `CancelledError` here.
        """
        stop, starts = stop or threading.Event(), self.cuts.starts()

        def advance_chunk(start: int) -> tuple[int, Tree]:
            if stop.is_set():
                raise CancelledError
            return start, self._chunk(start).advance(min(until, NEVER), stop)

        futures: list[Future[tuple[int, Tree]]] = []
        try:
            if self.num_threads == 1:
                return self._solution(map(advance_chunk, starts))
            jobs = (functools.partial(advance_chunk, start) for start in starts)
            # Chunks are taken as they end, so that an error in one need not wait for the others.
            ended = as_completed(futures := threads.begin(jobs, self.num_threads))
            if self.kept is None:
                futures = []  # so that each chunk's results are freed once they are joined
            return self._solution(future.result() for future in ended)
        finally:
            stop.set()
            wait(futures)  # a chunk that is kept must be at rest before the next call takes it up
            if self.progress and self.has_ended():
                self.progress.finish()


def begin(
    solver: Solver,
    arrays: list[ArrayLike],
    numbers: list[ArrayLike],
    is_cpu: bool,
    max_threads: int | None,
    is_jitted: bool,
    may_pause: bool = False,
) -> Driver:
    """Return the driver of a call, whose programs have begun to compile if they are new.

    `is_jitted` says that the user jitted the objective.
    """
    plan, placement = solver.plan, solver.plan.placement
    is_together = not (placement or solver.trace.has_mesh) and devices.is_concrete(arrays + numbers)
    sharding = devices.committed_sharding(arrays) if is_together else None
    inputs = split_inputs(plan, arrays, devices.rows_first)
    inputs, size = inputs._replace(shared=solver.narrowed(inputs.shared)), inputs.size()
    num_devices = placement.num_devices() if placement else 1
    if placement:
        inputs = devices.spread(inputs._replace(mapped=solver.narrowed(inputs.mapped)), placement)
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
    formats = _formats(inputs.merge() if cuts.is_whole() else inputs.shared) if is_together else ()

    def make() -> Launcher:
        like = solver.problem.like_solution(solver.like)
        types = _types(solver, chosen, numbers, sharding, formats) if is_together else None
        results = Packing(like) if is_on_host else Packing(like, 0)
        launcher = Launcher(solver, chosen, results, types, is_jitted)
        launcher.compile_ahead()
        return launcher

    key = chosen, is_together, sharding, formats, is_jitted, *map(internals.plain_type, numbers)
    launcher = programs_of(solver).get_or_make(key, make)
    if is_together:
        least_bytes = SMALL_BYTES if is_cpu else 0
        inputs = inputs._replace(shared=_on_device(inputs.shared, least_bytes, sharding))
    return Driver(
        launcher,
        cuts,
        num_threads,
        size or 1,
        inputs,
        numbers,
        sharding,
        is_on_host,
        progress=Progress(size) if plan.progress else None,
        kept={} if may_pause else None,
    )
