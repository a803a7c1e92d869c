"""Running a batch on a working set of lanes, refilled as problems finish."""

import math
import os
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from aim_jax._base import trees
from aim_jax._base.flat import num_reals
from aim_jax._base.trees import Tree
from aim_jax._iteration import convergence, trip
from aim_jax._iteration.method import Method
from aim_jax._iteration.objective import Objective
from aim_jax._iteration.state import RUNNING, TESTING, State, finish
from aim_jax._results.solution import History, Solution
from aim_jax._run.history import Watch, record
from aim_jax._run.problem import Problem, Split
from aim_jax._run.simd import map_last
from aim_jax.inertia._dense import UNROLL_LIMIT

GROUPS = int(
    os.environ.get("GROUPS", 4)
)  # lanes are tested and refilled this share at a time: more leaves lanes idle

# The lanes' data and state should stay near a CPU's cache, or keep an accelerator busy.
CPU_BYTES, CPU_MAX_LANES = 2**22, 256
SPREAD_CPU_BYTES = 2**20  # for each of several CPU devices, since they share that cache
SIMD_LANES = 8
ACCELERATOR_BYTES, ACCELERATOR_MAX_LANES = 2**29, 2**16
# A large shared argument is read once for all lanes, which repays lanes that miss the cache.
SHARED_BYTES_FACTOR = 4


def default_lanes(one_lane: Tree, shared: Tree) -> int:
    def within(budget: int, most: int) -> int:
        return min(2 ** max(round(math.log2(budget / trees.num_bytes(one_lane))), 0), most)

    if jax.default_backend() != "cpu":
        return within(ACCELERATOR_BYTES, ACCELERATOR_MAX_LANES)
    mesh = jax.sharding.get_abstract_mesh()
    is_spread = any(mesh.shape[name] > 1 for name in mesh.manual_axes)
    budget = SPREAD_CPU_BYTES if is_spread else CPU_BYTES
    lanes = within(max(budget, SHARED_BYTES_FACTOR * trees.num_bytes(shared)), CPU_MAX_LANES)
    # Rows that lie a large power of two apart compete for the same few sets of the cache.
    return lanes - SIMD_LANES if lanes >= 16 * SIMD_LANES else lanes


class _Schedule(NamedTuple):
    states: State
    problems: Array  # which problem each lane holds; past the end for an idle lane
    num_started: Array
    solutions: Solution
    history: History | None


def run(
    problem: Problem, method: Method, inputs: Split, watch: Watch, lanes: int | None
) -> Solution:
    size = len(jax.tree.leaves(inputs.mapped)[0])

    def start(rows: list[Any]) -> State:
        return problem.start(method, Split(rows, inputs.shared).merge())

    def objective(rows: list[Any]) -> Objective:
        return problem.objective(Split(rows, inputs.shared).merge())

    def fetch(problems: Array) -> list[Any]:
        return jax.tree.map(lambda x: x.at[problems].get(mode="clip"), inputs.mapped)

    one_row = inputs.blank_row()
    one_state = start(one_row)
    history = watch.blank_history(one_state, size)
    solutions = jax.tree.map(lambda x: jnp.zeros_like(x, shape=(size, *x.shape)), finish(one_state))
    if size == 0:
        return solutions._replace(history=history)
    lanes = min(size, lanes or default_lanes((one_state, one_row), inputs.shared))

    # Short vectors and no branches: the states then keep their lanes on the last axis.
    is_simd = method.term.ignores_zero_steps and num_reals(one_state.direction) <= UNROLL_LIMIT
    each_lane, axis = (map_last, -1) if is_simd else (jax.vmap, 0)

    def to_lanes(tree: Tree) -> Tree:
        return jax.tree.map(lambda x: jnp.moveaxis(x, 0, axis), tree)

    def from_lanes(tree: Tree) -> Tree:
        return jax.tree.map(lambda x: jnp.moveaxis(x, axis, 0), tree)

    def one_trip(states: State, rows: list[Any]) -> State:
        params = each_lane(trip.ask)(states)
        evaluate = jax.vmap(lambda rows, params: objective(rows).evaluate(params))
        trial, aux = to_lanes(evaluate(rows, from_lanes(params)))
        tell = each_lane(lambda rows, *rest: trip.tell(method, objective(rows), *rest))
        return tell(to_lanes(rows), states, trial._replace(params=params), aux)

    group = -(-lanes // GROUPS)

    def is_waiting(schedule: _Schedule) -> Array:
        return (schedule.states.status != RUNNING) & (schedule.problems < size)

    def descend(schedule: _Schedule) -> _Schedule:
        """Make trips until a whole group of lanes is waiting, or none is running."""
        rows, problems = fetch(schedule.problems), schedule.problems

        def keep_going(now: _Schedule) -> Array:
            return (is_waiting(now).sum() < group) & jnp.any(now.states.status == RUNNING)

        def advance(now: _Schedule) -> _Schedule:
            states = one_trip(now.states, rows)
            history = now.history and record(
                now.history, *from_lanes((now.states, states)), problems
            )
            return now._replace(states=states, history=history)

        moving = schedule._replace(solutions=None)
        return trees.while_loop(keep_going, advance, moving)._replace(solutions=schedule.solutions)

    def serve(schedule: _Schedule) -> _Schedule:
        """Test a group of waiting lanes, and refill those that have ended."""
        (chosen,) = jnp.nonzero(is_waiting(schedule), size=group, fill_value=lanes)
        problems = schedule.problems.at[chosen].get(mode="fill", fill_value=size)
        states = from_lanes(
            jax.tree.map(lambda x: x.take(chosen, axis, mode="clip"), schedule.states)
        )
        history = schedule.history
        if states.evidence is not None:

            def test(rows: list[Any], state: State) -> State:
                tested = convergence.examine(method, objective(rows), state)
                return trees.where(state.status == TESTING, tested, state)

            before, states = states, jax.vmap(test)(fetch(problems), states)
            history = history and record(history, before, states, problems)

        ended = (states.status >= 0) & (problems < size)
        targets = jnp.where(ended, problems, size)
        solutions = jax.tree.map(
            lambda every, new: every.at[targets].set(new, mode="drop"),
            schedule.solutions,
            finish(states),
        )
        ranks = jnp.cumsum(ended, dtype=jnp.int32)
        problems = jnp.where(ended, schedule.num_started + ranks - 1, problems)
        if lanes < size:
            refill = jax.vmap(lambda is_new, rows, old: trees.where(is_new, start(rows), old))
            states = refill(ended & (problems < size), fetch(problems), states)
        if watch.progress:
            watch.progress.report(ranks[-1])

        # A gather, for a scatter along the last axis is far slower.
        place = jnp.cumsum(is_waiting(schedule), dtype=jnp.int32) - 1
        is_served = is_waiting(schedule) & (place < group)
        spread = jax.tree.map(
            lambda x: x.take(place, axis, mode="clip"), to_lanes((states, problems))
        )
        states, problems = each_lane(trees.where)(
            is_served, spread, (schedule.states, schedule.problems)
        )
        return _Schedule(states, problems, schedule.num_started + ranks[-1], solutions, history)

    problems = jnp.arange(lanes, dtype=jnp.int32)
    states = each_lane(start)(to_lanes(fetch(problems)))
    first = _Schedule(states, problems, jnp.int32(lanes), solutions, history)
    last = trees.while_loop(
        lambda now: jnp.any(now.problems < size), lambda now: serve(descend(now)), first
    )
    return last.solutions._replace(history=last.history)
