"""A whole solve as one pure program, as `jit`, `vmap` and derivatives need."""

import dataclasses
import functools
import math

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from aim_jax._base import precision, trees
from aim_jax._descent.problem import SplitInputs
from aim_jax._results.fit import Result
from aim_jax._run import devices, implicit, limits, meshes, schedule
from aim_jax._run.block import over_blocks
from aim_jax._run.history import Recorder
from aim_jax._run.mapping import Mapping
from aim_jax._run.plan import split_inputs
from aim_jax._run.progress import Progress
from aim_jax._run.schedule import Schedule
from aim_jax._run.solver import Solver, programs_of


def _solve_chunks(
    solver: Solver,
    recorder: Recorder,
    inputs: SplitInputs,
    numbers: list[ArrayLike],
    chosen: Schedule,
) -> Result:
    """Return the solution of every problem, using the memory of one chunk."""
    size, like_solution = inputs.size(), solver.problem.like_solution(solver.like)

    def solve(
        rows: list[Array | None], count: Array | int, recorder: Recorder = recorder
    ) -> Result:
        given = recorder, SplitInputs(rows, inputs.shared), numbers, count
        return Mapping(solver.stages(None), solver.like, chosen, *given).solve(like_solution)

    def solve_alone(rows: list[Array | None]) -> Result:
        solution = solve(rows, 1, solver.recorder)
        if recorder.progress:
            recorder.progress.report((solution.status >= 0).astype("int32"))
        return solution

    if size is None or size == chosen.size:
        return solve(inputs.mapped, size or 1)
    blank = trees.blank_rows(like_solution, size)._replace(
        history=recorder.blank(solver.like, size)
    )
    blank = trees.vary(blank, trees.varying_axes(inputs))
    if size == 0:
        return blank
    if chosen.size is None:
        return over_blocks(lambda row: solve_alone(row.read(inputs.mapped)), 1, size, blank)
    length, num_chunks = chosen.size, math.ceil(size / chosen.size)

    def next_chunk(now: tuple[Array, Result]) -> tuple[Array, Result]:
        # Chunks are counted from the batch's end. The one that would overhang its start is moved
        # in and goes first, so that the next overwrites the rows that it leaves empty.
        index, solutions = now
        stop = size - (num_chunks - 1 - index) * length
        start = jnp.maximum(stop - length, 0)
        rows = jax.tree.map(lambda x: lax.dynamic_slice_in_dim(x, start, length), inputs.mapped)
        write = functools.partial(lax.dynamic_update_slice_in_dim, start_index=start, axis=0)
        return index + 1, jax.tree.map(write, solutions, solve(rows, stop - start))

    return trees.count_loop(num_chunks, next_chunk, blank)


def _solve(
    solver: Solver, is_cpu: bool, arrays: list[ArrayLike], numbers: list[ArrayLike]
) -> Result:
    plan, inputs = solver.plan, split_inputs(solver.plan, arrays)
    size = inputs.size()
    placement = plan.placement if size else None
    num_devices = placement.num_devices() if placement else 1
    each = math.ceil((size or 1) / num_devices)
    schedules = dict.fromkeys((True, False), schedule.alone(solver.footprint, is_cpu))
    lanes = {
        x: min(plan.lanes or schedule.default_lanes(solver.footprint, x), each) for x in schedules
    }
    if size:
        schedules = {x: schedule.choose(solver.footprint, x, plan.lanes, each, True) for x in lanes}
    needs = solver.needs(size or 1, num_devices * (schedules[is_cpu].size or 1))
    limits.check(needs)
    progress = Progress(size) if plan.progress else None
    recorder = dataclasses.replace(solver.recorder, progress=progress)

    def run(inputs: SplitInputs, numbers: list[ArrayLike]) -> Result:
        def on(chosen: Schedule) -> Result:
            solve = functools.partial(_solve_chunks, solver, recorder, inputs, numbers, chosen)
            target = chosen.is_cpu if size else None
            return precision.in_full(solve, target, has_lanes=True, for_cpu=solver.rewrite(chosen))

        return devices.by_target(schedules, on)

    def solve_own(
        rows: list[Array | None], common: tuple[list[Array | None], list[ArrayLike]]
    ) -> tuple[Result, None]:
        solve = implicit.differentiable(solver.problem, plan, meshes.mappable(run), lanes)
        return solve(SplitInputs(rows, common[0]), common[1]), None

    rows, shared = devices.spread(inputs, placement) if placement else inputs
    solution, _ = devices.on_each_device(solve_own, placement)(rows, (shared, numbers))
    if placement and size:
        solution = devices.without_padding(solution, size, placement)
    if progress:
        progress.close(after=solution.status.sum())
    return solution._replace(status=limits.guard(needs, solution.status))


def solve(
    solver: Solver, is_cpu: bool, arrays: list[ArrayLike], numbers: list[ArrayLike]
) -> Result:
    """Return the `Solution` or `Fit`, with its implicit derivative.

    The program may be lowered for any device, as `jax.export` does. `is_cpu` names the likeliest,
    which is held to the limits on memory.
    """
    program = functools.partial(_solve, solver, is_cpu)
    jitted = programs_of(solver).get_or_make(is_cpu, lambda: jax.jit(program))
    return jitted(solver.narrowed(arrays), numbers)
