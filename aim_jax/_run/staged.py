"""A solve as stages for the host driver, which compiles the careful test only if it is wanted."""

from typing import Any

import jax

from aim_jax._base import trees
from aim_jax._cpu import compiler
from aim_jax._descent.problem import Split
from aim_jax._descent.state import TESTING
from aim_jax._run import host, limits, pure, schedule, threads
from aim_jax._run.progress import Progress
from aim_jax._run.schedule import Schedule
from aim_jax._run.slots import ENDED, Codes, Queue, Slots
from aim_jax._run.solver import Solver

# These turn the trace's count of operations into a guess at the time, until that is measured.
TRIP_OPERATIONS = 200  # the solver's own share of a trip
LOOP_TURNS = 1000  # of a loop whose length is not known
CALL_OPERATIONS = 2**24  # a CPU makes this many well within the time that Ctrl-C may wait
SHARE_OPERATIONS = 2**15  # one trip of each problem in a share, to repay a thread or a call


def schedule_for(solver: Solver, is_cpu: bool, size: int | None) -> Schedule:
    """The schedule for a batch of this size. A single problem is a batch of one, taken in turn."""
    if size is None:
        return Schedule(1, 0, False, is_cpu)
    return schedule.for_host(solver.demands, is_cpu, solver.plan.lanes, size)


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


class Staged:
    """The programs of one schedule, for arrays with one `sharding`."""

    def __init__(
        self, solver: Solver, chosen: Schedule, numbers: list[Any], sharding: Any, is_jitted: bool
    ) -> None:
        self._solver, self._schedule, self._sharding = solver, chosen, sharding
        self._results = chosen.packing(solver.problem.like_solution(solver.like))
        operations = solver.cost.operations * (LOOP_TURNS if solver.trace.has_loop() else 1)
        operations += TRIP_OPERATIONS
        self._least = max(SHARE_OPERATIONS // operations, chosen.width())
        self._can_share = compiler.can_share_cores(solver.trace)
        programs, states = _programs(solver, chosen, is_jitted), chosen.packing(solver.like)
        first_evals = max(CALL_OPERATIONS // operations, 1)
        work = host.Work(self._run, programs, states, self._results, first_evals, self._least)
        self._driver = host.Driver(work, chosen, solver.types, numbers, sharding)

    def _run(
        self, codes: Codes, inputs: Split, numbers: Any, slots: Slots, queue: Queue, max_evals: Any
    ) -> tuple[Slots, Any]:
        solver, size = self._solver, self._schedule.slots
        mapping = pure.mapping(solver, solver.method(numbers), inputs, self._schedule)
        if stages := tuple(code for code in codes if code != ENDED):
            slots = mapping.advance(stages, slots, queue, max_evals)
        if ENDED not in codes:
            return slots, None
        if solver.plan.axes is None:
            blank = trees.blank_rows(self._results.like, 1)
            found = mapping.finish(slots, queue, blank, lambda solution: solution)
            return slots, jax.tree.map(lambda rows: rows[0], found)
        blank = trees.blank_rows(self._results.shapes(), size)
        return slots, mapping.finish(slots, queue, blank, self._results.pack)

    def _num_threads(self, size: int, max_threads: int | None) -> int:
        if not self._schedule.is_cpu or size < 2 * self._least:
            return 1
        cores = threads.available_cores()
        most = min(int(max_threads or cores), size // self._least)
        return most if self._can_share else max(min(most, cores - 1), 1)

    def __call__(self, inputs: Split, numbers: list[Any], max_threads: int | None) -> Any:
        """The `Solution` or `Fit`."""
        inputs, size = inputs._replace(shared=self._solver.narrowed(inputs.shared)), inputs.size()
        if size is None:
            return self._driver.run_one(inputs, numbers)
        count = self._num_threads(size, max_threads)
        limits.check(self._solver.needs(size, min(count * self._schedule.slots, size)))
        progress = Progress(size) if self._solver.plan.progress else None
        try:
            found = self._driver(
                inputs, numbers, size, count, progress.advance if progress else None
            )
        finally:
            if progress:
                progress.finish()
        return jax.device_put(found, self._sharding)
