"""The solve of one problem, which every route and every device runs.

A problem descends until it seems done. The certificate then ends nearly all problems, and the full
test examines the rest. Either may send a problem back to the descent. These are the stages, and a
problem's status is the code of the stage that it needs next.
"""

import dataclasses
from functools import partial
from typing import Any

from jax import Array

from aim_jax._base import trees
from aim_jax._base.packing import Packing, stacked_scalars
from aim_jax._descent import iteration, state
from aim_jax._descent.method import MAX_COUNT, Method
from aim_jax._descent.objective import Objective
from aim_jax._descent.problem import Problem
from aim_jax._descent.state import CERTIFYING, RUNNING, TESTING, State
from aim_jax._errors import covariance
from aim_jax._results.fit import Fit
from aim_jax._results.solution import History
from aim_jax._run.history import Recorder, record
from aim_jax._verdict import certificate, full_test

STOPPING_TESTS = {CERTIFYING: certificate.certify, TESTING: full_test.examine}

Carry = tuple[State, History | None]
Packed = tuple[list[Array], History | None]


def stages_of(first: State) -> tuple[int, ...]:
    """Return the codes of the stages that a problem with this first state may need, in order."""
    if first.stopping is None:
        return (RUNNING,)
    return (
        (RUNNING, TESTING)
        if first.stopping.certificate_round is None
        else (RUNNING, CERTIFYING, TESTING)
    )


@dataclasses.dataclass(frozen=True)
class SingleSolve:
    """One problem with its own inputs, and the stages of its solve."""

    problem: Problem
    method: Method
    inputs: list[Any]
    recorder: Recorder = Recorder()
    is_alone: bool = True  # False for a problem of a batch

    def objective(self, residual_scale: Array | None, inset: Any = None) -> Objective:
        objective = self.problem.rescaled(residual_scale).objective(self.inputs)
        return dataclasses.replace(objective, inset=inset)

    def start(self) -> State:
        return self.problem.start(self.method, self.inputs)

    def advance(self, code: int, before: State) -> State:
        """Return the state after one iteration of the descent, or after one stopping test."""
        objective = self.objective(before.residual_scale, before.inset)
        if code != RUNNING:
            return STOPPING_TESTS[code](self.method, objective, before)
        trial = objective.evaluate_trial(iteration.ask(before, objective.feasible))
        return iteration.tell(self.method, objective, before, *trial)

    def finish(self, last: State) -> Any:
        """Return the `Solution`, or the `Fit` of a sum of squares or a likelihood."""
        solution = state.finish(last)
        if not self.problem.form.has_errors():
            return solution._replace(params=self.problem.outer(solution.params))
        objective = self.objective(last.residual_scale, last.inset)
        is_fixed = self.problem.is_fixed(self.inputs)
        matrix, stderr = covariance.estimate(objective, solution, is_fixed)
        params, stderr = (self.problem.outer(x) for x in (solution.params, stderr))
        return Fit(*solution._replace(params=params), matrix, stderr)

    def run(self, codes: tuple[int, ...], carry: Carry, max_evals: Any = MAX_COUNT + 1) -> Carry:
        """Run these stages until the problem wants none of them, or has made `max_evals`."""
        packing = stacked_scalars(carry[0]) if self.is_alone else Packing(carry[0], 0)

        def wants(first: int, last: int, now: Packed) -> Array:
            current = packing.unpack(now[0])
            is_among = (first <= current.status) & (current.status <= last)
            return is_among & (current.num_evals < max_evals)

        def advance(code: int, now: Packed) -> Packed:
            before, history = packing.unpack(now[0]), now[1]
            after = self.advance(code, before)._replace(residual_scale=before.residual_scale)
            if self.recorder.progress:
                self.recorder.progress.report(
                    after.num_steps - before.num_steps, after.reported()[1]
                )
            return packing.pack(after), history and record(history, before, after)

        def each_stage(now: Packed) -> Packed:
            for code in codes:
                now = trees.while_loop(partial(wants, code, code), partial(advance, code), now)
            return now

        packed = packing.pack(carry[0]), carry[1]
        if len(codes) == 1:
            packed = each_stage(packed)
        else:
            packed = trees.while_loop(partial(wants, min(codes), max(codes)), each_stage, packed)
        return packing.unpack(packed[0]), packed[1]

    def solve(self) -> Any:
        """Run the whole solve, from the start to the `Solution` or `Fit`."""
        first = self.start()
        last, history = self.run(stages_of(first), (first, self.recorder.blank(first)))
        return self.finish(last)._replace(history=history)
