"""Running one problem's trips until it ends."""

from typing import Any

from aim_jax import _iterate, _tree
from aim_jax._history import Watch, record
from aim_jax._iterate import RUNNING, Method, State
from aim_jax._problem import Problem
from aim_jax._solution import History, Solution


def run(problem: Problem, method: Method, inputs: list[Any], watch: Watch) -> Solution:
    objective = problem.objective(inputs)

    def trip(carry: tuple[State, History | None]) -> tuple[State, History | None]:
        before, history = carry
        state = _iterate.tell(method, objective, before, *objective.evaluate(_iterate.ask(before)))
        if watch.progress:
            watch.progress.report(state.num_steps - before.num_steps, state.grad_norm)
        return state, history and record(history, before, state)

    state = problem.start(method, inputs)
    state, history = _tree.while_loop(
        lambda carry: carry[0].status == RUNNING, trip, (state, watch.blank_history(state))
    )
    return _iterate.finish(state)._replace(history=history)
