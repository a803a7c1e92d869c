"""A block of problems that move in step, one to each lane of a `vmap`."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from aim_jax._base import trees
from aim_jax._base.flat import num_reals
from aim_jax._base.packing import Packing
from aim_jax._cpu.simd import map_last
from aim_jax._cpu.sums import as_products
from aim_jax._descent import trip
from aim_jax._descent.method import Method
from aim_jax._descent.problem import Problem, Split
from aim_jax._descent.state import RUNNING, State
from aim_jax._run.history import record
from aim_jax._run.one import Carry, One
from aim_jax._run.slots import FREE, FRESH
from aim_jax.inertia._dense import UNROLL_LIMIT

# From the lanes that are running, the trips so far, and the sum of the running lanes over those.
KeepGoing = Callable[[Array, Array, Array], Array]


@dataclasses.dataclass(frozen=True)
class Block:
    """`inputs.mapped` and the states have a row for each lane."""

    problem: Problem
    method: Method
    inputs: Split
    is_cpu: bool

    def _one(self, rows: list[Any]) -> One:
        return One(self.problem, self.method, Split(rows, self.inputs.shared).merge())

    def each(self, function: Callable[..., Any], *mapped: Any) -> Any:
        """`function(one, *rest)` in each lane."""
        over_lanes = jax.vmap(lambda rows, *rest: function(self._one(rows), *rest))
        return (as_products(over_lanes) if self.is_cpu else over_lanes)(self.inputs.mapped, *mapped)

    def start(self, status: Array, packed: list[Array], packing: Packing) -> list[Array]:
        """The packed states, with the first state in each lane whose slot is `FRESH`.

        A free slot starts with them, so that its lane sees no made-up point.
        """
        is_new = (status == FRESH) | (status == FREE)

        def start() -> list[Array]:
            states = jax.vmap(trees.where)(is_new, packing.pack(self.each(One.start)), packed)
            return trees.vary(states, trees.varying_axes(packed))

        return lax.cond(jnp.any(status == FRESH), start, lambda: packed)

    def judge(
        self, code: int, carry: Carry, history_rows: Array, is_wanted: Array | None = None
    ) -> Carry:
        """Give one verdict in every lane, or in those where it `is_wanted`."""
        before, history = carry
        after = self.each(lambda one, state: one.advance(code, state), before)
        if is_wanted is not None:
            after = jax.vmap(trees.where)(is_wanted, after, before)
        return after, history and record(history, before, after, history_rows)

    def descend(self, carry: Carry, history_rows: Array, keep_going: KeepGoing) -> Carry:
        """Make trips in every lane while `keep_going`. A lane that has stopped stays as it is."""
        states, rows = carry[0], self.inputs.mapped
        # With short vectors and no branches, a CPU's SIMD should run across the lanes.
        is_short = num_reals(states.direction) <= UNROLL_LIMIT * len(history_rows)
        axis = -1 if self.is_cpu and self.method.term.ignores_zero_steps and is_short else 0
        each_lane = map_last if axis else jax.vmap

        def inward(tree: Any) -> Any:
            return jax.tree.map(lambda x: jnp.moveaxis(x, 0, axis), tree)

        def outward(tree: Any) -> Any:
            return jax.tree.map(lambda x: jnp.moveaxis(x, axis, 0), tree)

        def evaluate(one: One, params: Any, magnifier: Array | None, inset: Any) -> Any:
            return one.objective(magnifier, inset).evaluate_trial(params)

        def tell(rows: list[Any], box: Any, before: State, *trial: Any) -> State:
            objective = self._one(rows).objective(before.magnifier, before.inset)
            objective = dataclasses.replace(objective, feasible=box)
            return trip.tell(self.method, objective, before, *trial)

        boxes = inward(jax.vmap(lambda rows: self._one(rows).objective(None).feasible)(rows))

        def num_running(now: State) -> Array:
            return jnp.sum(now.status == RUNNING, dtype="int32")

        def advance(now: tuple[State, Any, Array, Array, Array]) -> Any:
            before, history, running, trips, needed = now
            params = each_lane(trip.ask)(before, boxes)
            given = outward(params), states.magnifier, outward(before.inset)
            trial, *rest = inward(self.each(evaluate, *given))
            trial = trial._replace(params=params)
            after = each_lane(tell)(inward(rows), boxes, before, trial, *rest)
            history = history and record(history, *outward((before, after)), history_rows)
            after = after._replace(magnifier=before.magnifier)
            return after, history, num_running(after), trips + 1, needed + running

        first = inward(states), carry[1], num_running(states), jnp.int32(0), jnp.float32(0)
        last, history, *_ = trees.while_loop(lambda now: keep_going(*now[2:]), advance, first)
        return outward(last), history
