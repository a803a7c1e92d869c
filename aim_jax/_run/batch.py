"""Running a batch on a working set of lanes, which are tested and refilled a group at a time."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from aim_jax._base import trees
from aim_jax._base.flat import num_reals
from aim_jax._base.trees import Tree
from aim_jax._iteration import convergence, trip
from aim_jax._iteration.method import Method
from aim_jax._iteration.objective import Objective
from aim_jax._iteration.state import RUNNING, TESTING, State
from aim_jax._results.solution import History, Solution
from aim_jax._run.history import Watch, record
from aim_jax._run.problem import Problem, Split
from aim_jax._run.simd import map_last
from aim_jax._run.sums import as_products
from aim_jax._step.feasible import Feasible
from aim_jax.inertia._dense import UNROLL_LIMIT

GROUPS = 4  # with fewer, lanes idle while their group fills; with more, serving costs more
SMALL_BATCH = 32  # problems that are served as one, for a part would take hardly less time
# On an accelerator each turn of an open-ended loop waits for the host, and a counted loop does not.
ACCELERATOR_TRIPS = 16
EMPTY = 2**31 - 1  # in place of a problem's index; past the end, so that writes to it are dropped


class Lanes(NamedTuple):
    states: State
    problems: Array  # which one each lane holds


class Schedule(NamedTuple):
    lanes: Lanes
    following: Array  # the next problem to start
    num_finished: Array
    solutions: Solution
    finished: Array | None  # the problem of each solution, if they are in order of finishing
    history: History | None
    trips_left: Array | None


@dataclasses.dataclass(frozen=True)
class Batch:
    problem: Problem
    method: Method
    inputs: Split
    watch: Watch
    num_lanes: int
    platform: str

    def _start(self, rows: list[Any]) -> State:
        return self.problem.start(self.method, Split(rows, self.inputs.shared).merge())

    def _objective(self, rows: list[Any], magnifier: Array | None = None) -> Objective:
        return self.problem.magnified(magnifier).objective(Split(rows, self.inputs.shared).merge())

    @property
    def _group(self) -> int:
        if (self.inputs.size() or 0) <= min(self.num_lanes, SMALL_BATCH):
            return self.num_lanes
        return -(-self.num_lanes // GROUPS)

    @property
    def _axis(self) -> int:
        """With short vectors and no branches, the states keep their lanes on the last axis."""
        is_short = num_reals(self.problem.x0(self._blank_inputs())) <= UNROLL_LIMIT
        return -1 if self.method.term.ignores_zero_steps and is_short else 0

    def _blank_inputs(self) -> list[Any]:
        return jax.eval_shape(lambda x: Split(x.blank_row(), x.shared).merge(), self.inputs)

    def _vmap(self, function: Callable[..., Any]) -> Callable[..., Any]:
        """For a function that calls the objective."""
        return as_products(jax.vmap(function)) if self.platform == "cpu" else jax.vmap(function)

    def _each_lane(self, function: Callable[..., Any]) -> Callable[..., Any]:
        return map_last(function) if self._axis else jax.vmap(function)

    def _to_lanes(self, tree: Tree) -> Tree:
        axis = self._axis
        return jax.tree.map(lambda x: jnp.moveaxis(x, 0, axis), tree)

    def _from_lanes(self, tree: Tree) -> Tree:
        axis = self._axis
        return jax.tree.map(lambda x: jnp.moveaxis(x, axis, 0), tree)

    def _take(self, tree: Tree, indices: Array) -> Tree:
        axis = self._axis
        return jax.tree.map(lambda x: x.take(indices, axis, mode="clip"), tree)

    def empty_lanes(self) -> Lanes:
        one = self._start(self.inputs.blank_row())
        states = jax.tree.map(lambda x: jnp.zeros_like(x, shape=(self.num_lanes, *x.shape)), one)
        return Lanes(self._to_lanes(states), jnp.full(self.num_lanes, EMPTY, jnp.int32))

    def schedule(self, lanes: Lanes, following: Any, room: int, trips: Any = None) -> Schedule:
        """With `room` for solutions. Given a number of `trips`, it may stop and be resumed."""
        one = self._start(self.inputs.blank_row())
        like = self._finish(one, self.inputs.blank_row())
        solutions = jax.tree.map(lambda x: jnp.zeros_like(x, shape=(room, *x.shape)), like)
        finished = None if trips is None else jnp.zeros(room, jnp.int32)
        history = self.watch.blank_history(one, room)
        return Schedule(lanes, following, jnp.int32(0), solutions, finished, history, trips)

    def _finish(self, state: State, rows: list[Any]) -> Solution:
        return self.problem.finish(state, Split(rows, self.inputs.shared).merge())

    def _trip(self, states: State, rows: list[Any], boxes: Feasible | None) -> State:
        def tell(rows: list[Any], box: Feasible | None, state: State, *rest: Any) -> State:
            objective = dataclasses.replace(self._objective(rows, state.magnifier), feasible=box)
            return trip.tell(self.method, objective, state, *rest)

        params = self._each_lane(trip.ask)(states, boxes)
        evaluate = self._vmap(lambda params, *own: self._objective(*own).evaluate_trial(params))
        trial, *rest = self._to_lanes(evaluate(self._from_lanes(params), rows, states.magnifier))
        trial = trial._replace(params=params)
        return self._each_lane(tell)(self._to_lanes(rows), boxes, states, trial, *rest)

    def _descend(self, schedule: Schedule, has_more: Array) -> Schedule:
        """Make trips until a whole group of lanes is waiting, or none is running."""
        problems = schedule.lanes.problems
        rows, is_wanted = self.inputs.rows(problems), has_more | (problems != EMPTY)
        boxes = self._to_lanes(jax.vmap(lambda rows: self._objective(rows).feasible)(rows))

        def keep_going(carry: tuple[State, Any, Any]) -> Array:
            is_running = carry[0].status == RUNNING
            has_work = (jnp.sum(is_wanted & ~is_running) < self._group) & is_running.any()
            return has_work if carry[2] is None else has_work & (carry[2] > 0)

        def advance(carry: tuple[State, Any, Any]) -> tuple[State, Any, Any]:
            before, history, trips_left = carry
            states = self._trip(before, rows, boxes)
            history = history and record(history, *self._from_lanes((before, states)), problems)
            return states, history, None if trips_left is None else trips_left - 1

        def advance_far(carry: Any) -> Any:
            return lax.fori_loop(0, ACCELERATOR_TRIPS, lambda _, carry: advance(carry), carry)

        states, history, trips_left = trees.while_loop(
            keep_going,
            advance if self.platform == "cpu" else advance_far,
            (schedule.lanes.states, schedule.history, schedule.trips_left),
        )
        return schedule._replace(
            lanes=Lanes(states, problems), history=history, trips_left=trips_left
        )

    def _test(self, states: State, problems: Array) -> State:
        def test(rows: list[Any], state: State) -> State:
            tested = convergence.examine(self.method, self._objective(rows, state.magnifier), state)
            return trees.where(state.status == TESTING, tested, state)

        def test_all() -> State:
            tested = self._vmap(test)(self.inputs.rows(problems), states)
            return trees.vary(tested, trees.varying_axes(states))

        return lax.cond(jnp.any(states.status == TESTING), test_all, lambda: states)

    def _serve(self, schedule: Schedule, stop: Any) -> Schedule:
        """Test a group of waiting lanes, and refill those that have ended."""
        lanes, history = schedule.lanes, schedule.history
        is_wanted = (schedule.following < stop) | (lanes.problems != EMPTY)
        is_waiting = is_wanted & (lanes.states.status != RUNNING)
        places = jnp.cumsum(is_waiting, dtype=jnp.int32) - 1
        order = jnp.arange(self._group, dtype=jnp.int32)
        chosen, is_real = jnp.sum(places[None] < order[:, None], axis=1), order <= places[-1]
        states, problems = self._from_lanes(self._take(lanes, chosen))
        problems = jnp.where(is_real, problems, EMPTY)
        if states.evidence is not None:
            before, states = states, self._test(states, problems)
            history = history and record(history, before, states, problems)

        is_free = is_real & (states.status >= 0)
        has_ended = is_free & (problems != EMPTY)
        counts = jnp.cumsum(has_ended, dtype=jnp.int32)
        targets = problems if schedule.finished is None else schedule.num_finished + counts - 1
        solutions, finished = jax.tree.map(
            lambda every, new: every.at[jnp.where(has_ended, targets, EMPTY)].set(new, mode="drop"),
            (schedule.solutions, schedule.finished),
            (
                jax.vmap(self._finish)(states, self.inputs.rows(problems)),
                None if schedule.finished is None else problems,
            ),
        )
        if self.watch.progress:
            self.watch.progress.report(counts[-1])

        offered = schedule.following + jnp.cumsum(is_free, dtype=jnp.int32) - 1
        is_new = is_free & (offered < stop)
        problems = jnp.where(is_new, offered, jnp.where(is_free, EMPTY, problems))
        refill = jax.vmap(lambda is_new, rows, old: trees.where(is_new, self._start(rows), old))
        states = refill(is_new, self.inputs.rows(problems), states)
        # A gather, because a scatter along the last axis is far slower.
        served = self._take(self._to_lanes(Lanes(states, problems)), places)
        lanes = self._each_lane(trees.where)(is_waiting & (places < self._group), served, lanes)
        return Schedule(
            lanes,
            schedule.following + is_new.sum(dtype=jnp.int32),
            schedule.num_finished + counts[-1],
            solutions,
            finished,
            history,
            None if schedule.trips_left is None else schedule.trips_left - 1,
        )

    def advance(self, schedule: Schedule, stop: Any, drains: Any) -> Schedule:
        """Start the problems before `stop`, and if it `drains`, finish all that the lanes hold."""

        def keep_going(now: Schedule) -> Array:
            has_work = (now.following < stop) | drains & jnp.any(now.lanes.problems != EMPTY)
            return has_work if now.trips_left is None else has_work & (now.trips_left > 0)

        def play_round(now: Schedule) -> Schedule:
            return self._serve(self._descend(now, now.following < stop), stop)

        return trees.while_loop(keep_going, play_round, schedule)

    def run(self) -> Solution:
        size = self.inputs.size() or 0
        schedule = self.schedule(self.empty_lanes(), jnp.int32(0), size)
        if size:
            schedule = self.advance(schedule, size, True)
        return schedule.solutions._replace(history=schedule.history)
