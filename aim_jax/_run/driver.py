"""The driver of a plain call: it cuts a batch into chunks, and shares them among threads."""

import math
import threading
from concurrent.futures import ThreadPoolExecutor, as_completed
from typing import Any

import jax
import numpy as np

from aim_jax._base import internals
from aim_jax._base.packing import Packing
from aim_jax._cpu import cores
from aim_jax._run import devices, limits, schedule
from aim_jax._run.feed import Cuts
from aim_jax._run.launches import Launcher
from aim_jax._run.plan import split_inputs
from aim_jax._run.progress import Progress
from aim_jax._run.schedule import Schedule
from aim_jax._run.solver import Solver
from aim_jax._traces.tracing import LruCache

# One evaluation of a CPU's chunk takes between these numbers of operations, if it can. The least
# repays a thread. The most keeps short the launches that have no limit on their trips.
LEAST_OPERATIONS, MOST_OPERATIONS = 2**14, 2**23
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
            available = cores.available()
            num_threads = min(int(max_threads or available), num_shares)
            if not solver.can_share_cores:
                num_threads = max(min(num_threads, available - 1), 1)
    num_chunks = num_threads * math.ceil(size / most / num_threads)
    stride = math.ceil(size / num_chunks)
    return Cuts(size, stride, chosen.size or 1, solver.plan.placement), num_threads


def _types(solver: Solver, chosen: Schedule, numbers: list[Any], sharding: Any) -> tuple[Any, ...]:
    """Return the types of a launch's rows, shared inputs, numbers and orders."""

    def of(kind: Any, *lead: Any) -> Any:
        shape, is_weak = (*lead, *kind.shape), kind.weak_type
        return jax.ShapeDtypeStruct(shape, kind.dtype, weak_type=is_weak, sharding=sharding)

    rows = jax.tree.map(lambda kind: of(kind, chosen.size), solver.types.mapped)
    orders = jax.ShapeDtypeStruct((2,), "int32", sharding=sharding)
    return rows, jax.tree.map(of, solver.types.shared), jax.eval_shape(lambda: numbers), orders


def solve(
    solver: Solver,
    launchers: LruCache,
    arrays: list[Any],
    numbers: list[Any],
    is_cpu: bool,
    max_threads: int | None,
    is_jitted: bool,
) -> Any:
    """Return the `Solution` or `Fit` of one problem, or of a batch that is not empty."""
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
    limits.check(solver.needs(size or 1, num_devices * num_threads * cuts.rows))
    is_on_host = size is not None and is_cpu and is_together and solver.trace.suits_numpy()

    def make() -> Launcher:
        like = solver.problem.like_solution(solver.like)
        types = _types(solver, chosen, numbers, sharding) if is_together else None
        results = Packing(like) if is_on_host else Packing(like, 0)
        return Launcher(solver, chosen, results, types, is_jitted)

    def on_device(tree: Any, least_bytes: int) -> Any:
        """Return the tree with NumPy's large arrays sent once, for all the launches."""
        is_due = lambda x: is_together and isinstance(x, np.ndarray) and x.nbytes > least_bytes  # noqa: E731
        return [jax.device_put(x, sharding) if is_due(x) else x for x in tree]

    key = chosen, is_together, sharding, is_jitted, *map(internals.plain_type, numbers)
    launcher = launchers.get_or_make(key, make)
    shared = on_device(inputs.shared, SMALL_BYTES if is_cpu else 0)
    trips: dict[int, int] = {}
    stop = threading.Event()
    progress = Progress(size) if plan.progress else None

    def solve_chunk(start: int) -> tuple[int, Any]:
        rows = cuts.read(inputs.mapped, solver.types.mapped, start, chosen.has_full_width())
        given = rows if is_cpu else on_device(rows, 0), shared, numbers
        return start, launcher.solve(given, cuts.count(start), trips, progress, stop)

    pool = ThreadPoolExecutor(num_threads, "aim_jax")
    try:
        if num_threads == 1:
            parts: Any = map(solve_chunk, cuts.starts())
        else:
            # Chunks are taken as they end, so that an error in one need not wait for the others.
            job = internals.with_current_settings(solve_chunk)
            parts = (x.result() for x in as_completed(pool.submit(job, x) for x in cuts.starts()))
        results, history = (cuts.join_on_host if is_on_host else cuts.join_on_device)(parts)
    finally:
        stop.set()
        pool.shutdown(wait=False, cancel_futures=True)
        if progress:
            progress.finish()
    solution = launcher.results.unpack(results)._replace(history=history)
    if placement and size:
        return devices.without_padding(solution, size, placement)
    if is_on_host and is_jitted and sharding is None:
        return _from_host(solution)
    return jax.device_put(solution, sharding) if is_on_host else solution
