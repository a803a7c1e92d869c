"""Running one problem's trips until it ends."""

from typing import Any

from aim_jax._base import trees
from aim_jax._iteration import trip
from aim_jax._iteration.method import Method
from aim_jax._iteration.trip import RUNNING, State
from aim_jax._results.solution import History, Solution
from aim_jax._run.history import Watch, record
from aim_jax._run.problem import Problem


def run(problem: Problem, method: Method, inputs: list[Any], watch: Watch) -> Solution:
    objective = problem.objective(inputs)

    def one_trip(carry: tuple[State, History | None]) -> tuple[State, History | None]:
        before, history = carry
        state = trip.tell(method, objective, before, *objective.evaluate(trip.ask(before)))
        if watch.progress:
            watch.progress.report(state.num_steps - before.num_steps, state.grad_norm)
        return state, history and record(history, before, state)

    state = problem.start(method, inputs)
    state, history = trees.while_loop(
        lambda carry: carry[0].status == RUNNING, one_trip, (state, watch.blank_history(state))
    )
    return trip.finish(state)._replace(history=history)
