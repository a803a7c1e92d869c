"""Running one problem's trips until it ends."""

from typing import Any

from aim_jax._base import trees
from aim_jax._iteration import convergence, trip
from aim_jax._iteration.method import Method
from aim_jax._iteration.state import RUNNING, TESTING, State
from aim_jax._results.solution import History, Solution
from aim_jax._run.history import Watch, record
from aim_jax._run.problem import Problem

_Carry = tuple[State, History | None]


def run(problem: Problem, method: Method, inputs: list[Any], watch: Watch) -> Solution:
    first = problem.start(method, inputs)
    objective = problem.magnified(first.magnifier).objective(inputs)

    def watched(before: State, state: State, history: History | None) -> _Carry:
        if watch.progress:
            watch.progress.report(state.num_steps - before.num_steps, state.reported()[1])
        return state, history and record(history, before, state)

    def one_trip(carry: _Carry) -> _Carry:
        before, history = carry
        trial = objective.evaluate_trial(trip.ask(before, objective.feasible))
        return watched(before, trip.tell(method, objective, before, *trial), history)

    def one_test(carry: _Carry) -> _Carry:
        before, history = carry
        return watched(before, convergence.examine(method, objective, before), history)

    def descend(carry: _Carry) -> _Carry:
        return trees.while_loop(lambda now: now[0].status == RUNNING, one_trip, carry)

    def descend_and_test(carry: _Carry) -> _Carry:
        return trees.while_loop(lambda now: now[0].status == TESTING, one_test, descend(carry))

    carry = first, watch.blank_history(first)
    if first.evidence is None:
        state, history = descend(carry)
    else:
        state, history = trees.while_loop(lambda now: now[0].status < 0, descend_and_test, carry)
    return problem.finish(state, inputs)._replace(history=history)
