"""A solve as stages for the host driver, which compiles the full test only if it is needed."""

import functools
from typing import Any

import jax

from aim_jax._base import internals, trees
from aim_jax._base.packing import Packing
from aim_jax._cpu import compiler
from aim_jax._descent.problem import SplitInputs
from aim_jax._descent.state import TESTING
from aim_jax._run import devices, host, limits, pure, schedule, threads
from aim_jax._run.plan import split_inputs
from aim_jax._run.progress import Progress
from aim_jax._run.schedule import Schedule
from aim_jax._run.slots import ENDED, Codes, Queue, Slots
from aim_jax._run.solver import Solver
from aim_jax._traces.tracing import LruCache

# These turn the trace's count of operations into a guess at the time, until that is measured.
ITERATION_OPERATIONS = 200  # the solver's own share of an iteration
LOOP_TURNS = 1000  # the assumed length of a loop whose length is not known
CALL_OPERATIONS = 2**24  # a CPU makes this many well within the time that Ctrl-C may wait
# A thread or a call pays off once an iteration of its problems takes this many.
SHARE_OPERATIONS = 2**15


def _programs(solver: Solver, chosen: Schedule, is_jitted: bool) -> dict[Codes, dict[str, Any]]:
    """The stages of each program, and the compiler's options for it.

    Stages that are apart compile side by side, for the soonest first answer. Joined, they spare
    the host its turns between them. That pays for a batch of minima, which goes back and forth
    between two stages, and for one problem whose function `is_jitted`, which will be called often.
    """
    quick = tuple(code for code in (*solver.stages, ENDED) if code != TESTING)
    is_joined = is_jitted if solver.plan.axes is None else not solver.plan.form.has_errors()
    groups = [quick] if is_joined and not chosen.lanes else [(code,) for code in quick]
    if TESTING in solver.stages:
        groups.append((TESTING,))
    return dict.fromkeys(groups, solver.cpu_options(not chosen.lanes) if chosen.is_cpu else {})


def _run_stages(
    solver: Solver,
    chosen: Schedule,
    results: Packing,
    codes: Codes,
    inputs: SplitInputs,
    numbers: list[Any],
    slots: Slots,
    queue: Queue,
    max_evals: Any,
) -> tuple[Slots, Any]:
    """Run the stages of one program, as `host.Work.run` describes."""
    mapping = pure.mapping(solver, solver.method(numbers), inputs, chosen)
    if stages := tuple(code for code in codes if code != ENDED):
        slots = mapping.advance(stages, slots, queue, max_evals)
    if ENDED not in codes:
        return slots, None
    if solver.plan.axes is None:
        # The program's outputs can be the user's own arrays, so they are not packed.
        found = mapping.finish(slots, queue, trees.blank_rows(results.like, 1), lambda x: x)
        return slots, jax.tree.map(lambda rows: rows[0], found)
    blank = trees.blank_rows(results.shapes(), chosen.slots)
    return slots, mapping.finish(slots, queue, blank, results.pack)


class Staged:
    """Solves one kind of call through the host driver."""

    def __init__(self, solver: Solver) -> None:
        self._solver, self._drivers = solver, LruCache()
        operations = solver.cost.operations * (LOOP_TURNS if solver.trace.has_loop() else 1)
        self._operations = operations + ITERATION_OPERATIONS
        self._can_share_cores = compiler.can_share_cores(solver.trace)

    def _least_share(self, chosen: Schedule) -> int:
        """The fewest problems that repay a thread or a call."""
        return max(SHARE_OPERATIONS // self._operations, chosen.width())

    def _num_threads(self, chosen: Schedule, size: int, max_threads: int | None) -> int:
        """Return how many threads a batch of `size` repays, up to `max_threads`."""
        num_shares = size // self._least_share(chosen)
        if not chosen.is_cpu or num_shares < 2:
            return 1
        cores = threads.available_cores()
        most = min(int(max_threads or cores), num_shares)
        return most if self._can_share_cores else max(min(most, cores - 1), 1)

    def _driver(
        self, chosen: Schedule, numbers: list[Any], sharding: Any, is_jitted: bool
    ) -> host.Driver:
        def make() -> host.Driver:
            solver = self._solver
            results = chosen.packing(solver.problem.like_solution(solver.like))
            work = host.Work(
                run=functools.partial(_run_stages, solver, chosen, results),
                programs=_programs(solver, chosen, is_jitted),
                states=chosen.packing(solver.like),
                results=results,
                first_evals=max(CALL_OPERATIONS // self._operations, 1),
                least_share=self._least_share(chosen),
            )
            return host.Driver(work, chosen, solver.types, numbers, sharding)

        key = chosen, sharding, is_jitted, *map(internals.plain_type, numbers)
        return self._drivers.get_or_make(key, make)

    def solve_one(
        self, arrays: list[Any], numbers: list[Any], is_cpu: bool, is_jitted: bool
    ) -> Any:
        """The `Solution` or `Fit` of a single problem, as a batch of one that is taken in turn."""
        chosen, sharding = Schedule(1, 0, False, is_cpu), devices.committed_sharding(arrays)
        inputs = SplitInputs(self._solver.types.mapped, self._solver.narrowed(arrays))
        return self._driver(chosen, numbers, sharding, is_jitted).run_one(inputs, numbers)

    def solve_batch(
        self, arrays: list[Any], numbers: list[Any], is_cpu: bool, max_threads: int | None
    ) -> Any:
        """The `Solution` or `Fit` of a batch that is not empty."""
        solver, sharding = self._solver, devices.committed_sharding(arrays)
        inputs = split_inputs(solver.plan, arrays, devices.rows_first)
        inputs, size = inputs._replace(shared=solver.narrowed(inputs.shared)), inputs.size() or 0
        chosen = schedule.for_host(solver.footprint, is_cpu, solver.plan.lanes, size)
        count = self._num_threads(chosen, size, max_threads)
        limits.check(solver.needs(size, count * chosen.slots))
        driver = self._driver(chosen, numbers, sharding, is_jitted=False)
        progress = Progress(size) if solver.plan.progress else None
        try:
            found = driver(inputs, numbers, size, count, progress.advance if progress else None)
        finally:
            if progress:
                progress.finish()
        return jax.device_put(found, sharding)
