"""The stages of one problem's solve, which every route and every device runs.

A problem descends until it seems done. The certificate then ends nearly all problems, and the full
test examines the rest. Either may send a problem back to the descent. A problem's status is the
code of the stage that it needs next.
"""

import dataclasses
import functools
from collections.abc import Callable

import jax
from jax import Array
from jax.typing import ArrayLike

from aim_jax._descent import iteration, state
from aim_jax._descent.method import Method
from aim_jax._descent.objective import Objective
from aim_jax._descent.problem import Problem
from aim_jax._descent.state import CERTIFYING, RUNNING, TESTING, State
from aim_jax._errors import covariance
from aim_jax._results.fit import Fit, Result
from aim_jax._verdict import certificate, full_test


def _objective(problem: Problem, inputs: list[Array], now: State) -> Objective:
    objective = problem.rescaled(now.residual_scale).objective(inputs)
    return dataclasses.replace(objective, inset=now.inset)


def _iterate(method: Method, objective: Objective, before: State) -> State:
    trial = objective.evaluate_trial(iteration.ask(before, objective.feasible))
    return iteration.tell(method, objective, before, *trial)


def _finish(problem: Problem, inputs: list[Array], last: State) -> Result:
    """Return the `Solution`, or the `Fit` of a sum of squares or a likelihood."""
    solution = state.finish(last)
    if not problem.form.has_errors():
        return solution._replace(params=problem.layout.split(solution.params))
    objective = _objective(problem, inputs, last)
    matrix, stderr = covariance.estimate(objective, solution, problem.is_fixed(inputs))
    params, stderr = (problem.layout.split(x) for x in (solution.params, stderr))
    return Fit(*solution._replace(params=params), matrix, stderr)


def codes_of(first: State) -> tuple[int, ...]:
    """Return the codes of the stages that a problem with this first state may need, in order."""
    if first.stopping is None:
        return (RUNNING,)
    if first.stopping.certificate_round is None:
        return RUNNING, TESTING
    return RUNNING, CERTIFYING, TESTING


class Stages:
    """Functions of the method's numbers, one problem's inputs and, but for `start`, its state.

    They are jitted, so each is traced once, for however many devices and widths it is mapped.

    Attributes:
        start: returns the state before the first evaluation.
        advance: for each code, returns the state after one iteration, or after one stopping test.
        finish: returns the `Solution` or the `Fit`.
    """

    def __init__(self, problem: Problem, method_of: Callable[[list[ArrayLike]], Method]) -> None:
        # The tests and the errors hold most copies of the objective, which may share their code.
        # The descent keeps its own, from which the compiler can hoist what does not change.
        shared = problem.with_shared_call()

        def advance(
            stage: Callable[[Method, Objective, State], State],
            numbers: list[ArrayLike],
            inputs: list[Array],
            before: State,
        ) -> State:
            own = problem if stage is _iterate else shared
            return stage(method_of(numbers), _objective(own, inputs, before), before)

        stages = {RUNNING: _iterate, CERTIFYING: certificate.certify, TESTING: full_test.examine}
        self.start = jax.jit(lambda numbers, inputs: problem.start(method_of(numbers), inputs))
        self.advance = {code: jax.jit(functools.partial(advance, x)) for code, x in stages.items()}
        self.finish = jax.jit(lambda _, inputs, last: _finish(shared, inputs, last))
