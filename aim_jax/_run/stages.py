"""The stages of a solve, for one problem or a block of lanes.

A problem descends until it seems done. The certificate then ends nearly all, and the careful test
examines the rest. Either may send a problem back to descend. Its status says which it wants.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from aim_jax._base import trees
from aim_jax._base.flat import num_reals
from aim_jax._descent import state, trip
from aim_jax._descent.method import Method
from aim_jax._descent.objective import Objective
from aim_jax._descent.problem import Problem, Split
from aim_jax._descent.state import CERTIFYING, RUNNING, TESTING, State
from aim_jax._errors import covariance
from aim_jax._results.fit import Fit
from aim_jax._results.solution import History
from aim_jax._run.history import Watch, record
from aim_jax._run.packing import Packing
from aim_jax._traces.simd import map_last
from aim_jax._traces.sums import as_products
from aim_jax._verdict import careful, certificate
from aim_jax.inertia._dense import UNROLL_LIMIT

FUSED_OPERANDS = 8  # XLA computes up to this many scalars, stacked, in one kernel
# On an accelerator each turn of an open-ended loop waits for the host, and a counted loop does not.
ACCELERATOR_TRIPS = 16
VERDICTS = {CERTIFYING: certificate.certify, TESTING: careful.examine}

Carry = tuple[State, History | None]


def wanted_verdicts(first: State) -> tuple[int, ...]:
    """Those that such a problem can come to want."""
    if first.evidence is None:
        return ()
    return (TESTING,) if first.evidence.round is None else (CERTIFYING, TESTING)


@dataclasses.dataclass(frozen=True)
class One:
    """One problem."""

    problem: Problem
    method: Method
    inputs: list[Any]
    watch: Watch = Watch()

    def objective(self, magnifier: Array | None) -> Objective:
        return self.problem.magnified(magnifier).objective(self.inputs)

    def start(self) -> State:
        return self.problem.start(self.method, self.inputs)

    def judge(self, code: int, before: State) -> State:
        return VERDICTS[code](self.method, self.objective(before.magnifier), before)

    def finish(self, last: State) -> Any:
        """A `Solution`, or a `Fit` for a sum of squares or a likelihood."""
        solution = state.finish(last)
        if not self.problem.form.has_errors():
            return solution._replace(params=self.problem.outer(solution.params))
        objective, is_fixed = self.objective(last.magnifier), self.problem.is_fixed(self.inputs)
        matrix, stderr = covariance.estimate(objective, solution, is_fixed)
        params, stderr = (self.problem.outer(x) for x in (solution.params, stderr))
        return Fit(*solution._replace(params=params), matrix, stderr)

    def repeat(self, code: int, carry: Carry) -> Carry:
        """Run the stage that has this code for as long as the problem wants it."""
        packing, objective = (
            Packing(carry[0], 1, FUSED_OPERANDS),
            self.objective(carry[0].magnifier),
        )

        def advance(now: tuple[Any, History | None]) -> tuple[Any, History | None]:
            before, history = packing.unpack(now[0]), now[1]
            if code == RUNNING:
                trial = objective.evaluate_trial(trip.ask(before, objective.feasible))
                after = trip.tell(self.method, objective, before, *trial)
            else:
                after = self.judge(code, before)
            if self.watch.progress:
                self.watch.progress.report(after.num_steps - before.num_steps, after.reported()[1])
            return packing.pack(after), history and record(history, before, after)

        first = packing.pack(carry[0]), carry[1]
        last = trees.while_loop(lambda now: packing.unpack(now[0]).status == code, advance, first)
        return packing.unpack(last[0]), last[1]

    def play(self, codes: tuple[int, ...], carry: Carry) -> Carry:
        """Until the problem has ended, or wants some other stage."""

        def each_in_turn(carry: Carry) -> Carry:
            for code in codes:
                carry = self.repeat(code, carry)
            return carry

        def is_wanted(now: Carry) -> Array:
            return (now[0].status < 0) & (now[0].status >= min(codes))

        if len(codes) == 1:
            return each_in_turn(carry)
        return trees.while_loop(is_wanted, each_in_turn, carry)


@dataclasses.dataclass(frozen=True)
class Block:
    """Several problems, one to a lane. Their states have a leading axis."""

    problem: Problem
    method: Method
    inputs: Split
    platform: str

    def _one(self, rows: list[Any]) -> One:
        return One(self.problem, self.method, Split(rows, self.inputs.shared).merge())

    def each(self, function: Callable[..., Any], *mapped: Any) -> Any:
        """`function(one, *rest)` in each lane."""
        over_lanes = jax.vmap(lambda rows, *rest: function(self._one(rows), *rest))
        run = as_products(over_lanes) if self.platform == "cpu" else over_lanes
        return run(self.inputs.mapped, *mapped)

    def descend(self, carry: Carry, problems: Array, least: Array, most_trips: Array) -> Carry:
        """Make trips until only `least` lanes are running. `problems` are the history's rows."""
        states, rows = carry[0], self.inputs.mapped
        # With short vectors and no branches, SIMD should run across the lanes.
        is_short = num_reals(states.direction) <= UNROLL_LIMIT * len(problems)
        axis = -1 if self.method.term.ignores_zero_steps and is_short else 0
        each_lane = map_last if axis else jax.vmap

        def inward(tree: Any) -> Any:
            return jax.tree.map(lambda x: jnp.moveaxis(x, 0, axis), tree)

        def outward(tree: Any) -> Any:
            return jax.tree.map(lambda x: jnp.moveaxis(x, axis, 0), tree)

        def evaluate(one: One, params: Any, magnifier: Array | None) -> Any:
            return one.objective(magnifier).evaluate_trial(params)

        def tell(rows: list[Any], box: Any, before: State, *trial: Any) -> State:
            objective = self._one(rows).objective(before.magnifier)
            objective = dataclasses.replace(objective, feasible=box)
            return trip.tell(self.method, objective, before, *trial)

        boxes = inward(jax.vmap(lambda rows: self._one(rows).objective(None).feasible)(rows))

        def advance(now: tuple[State, Any, Array]) -> tuple[State, Any, Array]:
            before, history, count = now
            params = each_lane(trip.ask)(before, boxes)
            trial, *rest = inward(self.each(evaluate, outward(params), states.magnifier))
            trial = trial._replace(params=params)
            after = each_lane(tell)(inward(rows), boxes, before, trial, *rest)
            history = history and record(history, *outward((before, after)), problems)
            return after._replace(magnifier=before.magnifier), history, count + 1

        def advance_far(now: Any) -> Any:
            return lax.fori_loop(0, ACCELERATOR_TRIPS, lambda _, now: advance(now), now)

        last, history, _ = trees.while_loop(
            lambda now: (jnp.sum(now[0].status == RUNNING) > least) & (now[2] < most_trips),
            advance if self.platform == "cpu" else advance_far,
            (inward(states), carry[1], jnp.int32(0)),
        )
        return outward(last), history
