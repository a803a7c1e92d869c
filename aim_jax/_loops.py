"""Running trips until the problems end: one problem, or a batch on refilled lanes."""

import dataclasses
import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from aim_jax import _history, _iterate, _tree
from aim_jax._iterate import RUNNING, Method, State
from aim_jax._problem import Problem, Split
from aim_jax._progress import Progress
from aim_jax._solution import History, Solution

TRIPS_PER_ROUND = 4  # between refills: fewer costs copying, more leaves lanes idle

# The lanes' data and state should fit a CPU core's cache, or keep an accelerator busy.
CPU_BYTES, CPU_LANES = 2**20, (1, 256)
ACCELERATOR_BYTES, ACCELERATOR_LANES = 2**29, (1, 2**16)


@dataclasses.dataclass(frozen=True)
class Watch:
    """What to keep or show along the way."""

    num_rows: int | None  # of the history
    with_params: bool
    progress: Progress | None

    def blank_history(self, state: State, *batch: int) -> History | None:
        if self.num_rows is None:
            return None
        return _history.allocate(state, (*batch, self.num_rows), self.with_params)


def run_one(problem: Problem, method: Method, inputs: list[Any], watch: Watch) -> Solution:
    objective = problem.objective(inputs)

    def advance(carry: tuple[State, History | None]) -> tuple[State, History | None]:
        before, history = carry
        state = _iterate.trip(method, objective, before)
        if watch.progress:
            watch.progress.report(state.num_steps - before.num_steps, state.grad_norm)
        return state, history and _history.record(history, before, state)

    state = problem.start(method, inputs)
    state, history = _tree.while_loop(
        lambda carry: carry[0].status == RUNNING, advance, (state, watch.blank_history(state))
    )
    return _iterate.finish(state)._replace(history=history)


def default_lanes(one_lane: Any) -> int:
    on_cpu = jax.default_backend() == "cpu"
    budget, (least, most) = (CPU_BYTES, CPU_LANES) if on_cpu else (ACCELERATOR_BYTES, ACCELERATOR_LANES)
    num_bytes = sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(one_lane))
    return min(max(2 ** round(math.log2(budget / num_bytes)), least), most)


class _Schedule(NamedTuple):
    states: State
    problems: Array  # which problem each lane holds; past the end for an idle lane
    num_started: Array
    solutions: Solution
    history: History | None


def run_batch(
    problem: Problem, method: Method, inputs: Split, watch: Watch, lanes: int | None
) -> Solution:
    """Keep `lanes` problems live. After each round, finished ones make way for waiting ones."""
    size = len(jax.tree.leaves(inputs.mapped)[0])

    def start(rows: list[Any]) -> State:
        return problem.start(method, Split(rows, inputs.shared).merge())

    def trip(state: State, rows: list[Any]) -> State:
        objective = problem.objective(Split(rows, inputs.shared).merge())
        return _iterate.trip(method, objective, state)

    def fetch(problems: Array) -> list[Any]:
        return jax.tree.map(lambda x: x.at[problems].get(mode="clip"), inputs.mapped)

    one_row = jax.tree.map(lambda x: jnp.zeros_like(x, shape=x.shape[1:]), inputs.mapped)
    one_state = start(one_row)
    history = watch.blank_history(one_state, size)
    solutions = jax.tree.map(
        lambda x: jnp.zeros_like(x, shape=(size, *x.shape)), _iterate.finish(one_state)
    )
    if size == 0:
        return solutions._replace(history=history)
    lanes = min(size, lanes or default_lanes((one_state, one_row)))

    def advance(
        schedule: _Schedule, rows: list[Any], _: Any, carry: tuple[State, History | None]
    ) -> tuple[State, History | None]:
        before, history = carry
        states = jax.vmap(trip)(before, rows)
        return states, history and _history.record(history, before, states, schedule.problems)

    def play_round(schedule: _Schedule) -> _Schedule:
        step = functools.partial(advance, schedule, fetch(schedule.problems))
        states, history = lax.fori_loop(
            0, TRIPS_PER_ROUND, step, (schedule.states, schedule.history)
        )
        ended = (states.status != RUNNING) & (schedule.problems < size)
        targets = jnp.where(ended, schedule.problems, size)
        solutions = jax.tree.map(
            lambda every, new: every.at[targets].set(new, mode="drop"),
            schedule.solutions,
            _iterate.finish(states),
        )
        ranks = jnp.cumsum(ended, dtype=jnp.int32)
        problems = jnp.where(ended, schedule.num_started + ranks - 1, schedule.problems)
        if lanes < size:
            fresh = jax.vmap(start)(fetch(problems))
            states = jax.vmap(_tree.where)(ended & (problems < size), fresh, states)
        if watch.progress:
            watch.progress.report(ranks[-1])
        return _Schedule(states, problems, schedule.num_started + ranks[-1], solutions, history)

    problems = jnp.arange(lanes, dtype=jnp.int32)
    first = _Schedule(
        jax.vmap(start)(fetch(problems)), problems, jnp.int32(lanes), solutions, history
    )
    last = _tree.while_loop(lambda now: jnp.any(now.problems < size), play_round, first)
    return last.solutions._replace(history=last.history)
