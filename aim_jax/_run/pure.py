"""A whole solve as one pure program, as `jit`, derivatives, histories and several devices need."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from aim_jax._base import trees
from aim_jax._descent.method import Method
from aim_jax._descent.problem import SplitInputs
from aim_jax._run import devices, implicit, limits, schedule
from aim_jax._run.history import Recorder
from aim_jax._run.lanes import InLanes
from aim_jax._run.plan import split_inputs
from aim_jax._run.progress import Progress
from aim_jax._run.schedule import Schedule
from aim_jax._run.single import SingleSolve
from aim_jax._run.solver import Solver
from aim_jax._run.turns import InTurn
from aim_jax._run.wide import AtFullWidth


def mapping(
    solver: Solver, method: Method, inputs: SplitInputs, chosen: Schedule
) -> InTurn | InLanes | AtFullWidth:
    """Return the object that maps the solve over `inputs` in the way that the schedule names."""
    parts = solver.problem_for(chosen), method, inputs, chosen.packing(solver.like)
    if not chosen.lanes:
        return InTurn(*parts)
    return AtFullWidth(*parts, chosen) if chosen.has_full_width else InLanes(*parts, chosen)


def _blank_solutions(solver: Solver, recorder: Recorder, size: int) -> Any:
    blank = trees.blank_rows(solver.problem.like_solution(solver.like), size)
    return blank._replace(history=recorder.blank(solver.like, size))


def _solve_batch(
    solver: Solver, method: Method, recorder: Recorder, inputs: SplitInputs, chosen: Schedule
) -> Any:
    """Return the solution of every problem, using the memory of one chunk of slots."""
    size = inputs.size() or 0

    def over(rows: list[Any]) -> Any:
        return mapping(solver, method, SplitInputs(rows, inputs.shared), chosen)

    if not chosen.lanes or size == chosen.slots:
        return over(inputs.mapped).solve(recorder)

    def solve_chunk(now: tuple[Any, Any]) -> tuple[Any, Any]:
        # Chunks are counted from the batch's end. The one that would overhang its start is moved
        # in and goes first, so that the next overwrites the rows of the slots that it leaves free.
        index, solutions = now
        stop = size - (num_chunks - 1 - index) * chosen.slots
        start = jnp.maximum(stop - chosen.slots, 0)
        read = functools.partial(lax.dynamic_slice_in_dim, slice_size=chosen.slots)
        found = over(jax.tree.map(lambda x: read(x, start), inputs.mapped)).solve(
            recorder, stop - start
        )
        write = functools.partial(lax.dynamic_update_slice_in_dim, start_index=start, axis=0)
        return index + 1, jax.tree.map(write, solutions, found)

    num_chunks = math.ceil(size / chosen.slots)
    first = trees.vary(_blank_solutions(solver, recorder, size), trees.varying_axes(inputs))
    return trees.count_loop(num_chunks, solve_chunk, first)


def solve(solver: Solver, targets: tuple[bool, ...], arrays: list[Any], numbers: list[Any]) -> Any:
    """Return the `Solution` or `Fit`, with its implicit derivative.

    `targets` has an entry for each kind of device that the program may be lowered for, which is
    True for a CPU. The first is the likeliest, and is held to the limits on memory.
    """
    plan, inputs = solver.plan, split_inputs(solver.plan, arrays)
    size = inputs.size()
    placement = plan.placement if size else None
    num_devices = placement.num_devices() if placement else 1
    each = math.ceil((size or 1) / num_devices)
    schedules = {x: schedule.for_pure(solver.footprint, x, plan.lanes, each) for x in targets}
    needs = solver.needs(size or 1, num_devices * schedules[targets[0]].slots)
    limits.check(needs)
    progress = Progress(size) if plan.progress else None
    recorder = Recorder(plan.num_rows, plan.with_params, progress)

    def run(inputs: SplitInputs, numbers: list[Any]) -> Any:
        method = solver.method(numbers)
        if size is None:
            return SingleSolve(solver.problem, method, inputs.shared, recorder).solve()
        if size == 0:
            return _blank_solutions(solver, recorder, 0)
        solve_batch = functools.partial(_solve_batch, solver, method, recorder, inputs)
        return devices.by_target(schedules, solve_batch)

    lanes = {
        x: min(plan.lanes or schedule.default_lanes(solver.footprint, x), each) for x in targets
    }
    differentiable = implicit.differentiable(solver.problem, run, lanes)
    if placement:
        solution = devices.spread(differentiable, placement, inputs, numbers)
    else:
        solution = differentiable(inputs, numbers)
    if progress:
        progress.close(after=solution.status.sum())
    return solution._replace(status=limits.guard(needs, solution.status))
