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
from aim_jax._descent import iteration
from aim_jax._descent.method import Method
from aim_jax._descent.problem import Problem, SplitInputs
from aim_jax._descent.state import RUNNING, State
from aim_jax._run.history import record
from aim_jax._run.single import Carry, SingleSolve
from aim_jax._run.slots import FREE, FRESH
from aim_jax.inertia._dense import UNROLL_LIMIT

# It takes the number of running lanes, the iterations so far, and the sum of the running lanes over
# those iterations.
KeepGoing = Callable[[Array, Array, Array], Array]


@dataclasses.dataclass(frozen=True)
class Block:
    """A block of problems. `inputs.mapped` and the states have a row for each lane."""

    problem: Problem
    method: Method
    inputs: SplitInputs
    is_cpu: bool

    def _one(self, rows: list[Any]) -> SingleSolve:
        return SingleSolve(self.problem, self.method, SplitInputs(rows, self.inputs.shared).merge())

    def each(self, function: Callable[..., Any], *mapped: Any) -> Any:
        """Return `function(solve, *rest)` for the `SingleSolve` of each lane."""
        over_lanes = jax.vmap(lambda rows, *rest: function(self._one(rows), *rest))
        return (as_products(over_lanes) if self.is_cpu else over_lanes)(self.inputs.mapped, *mapped)

    def start(self, status: Array, packed: list[Array], packing: Packing) -> list[Array]:
        """Return the packed states, with a first state in each lane whose slot is `FRESH`.

        A free slot is started too, so that its lane never evaluates a made-up point.
        """
        is_new = (status == FRESH) | (status == FREE)

        def start() -> list[Array]:
            states = jax.vmap(trees.where)(
                is_new, packing.pack(self.each(SingleSolve.start)), packed
            )
            return trees.vary(states, trees.varying_axes(packed))

        return lax.cond(jnp.any(status == FRESH), start, lambda: packed)

    def run_test(
        self, code: int, carry: Carry, history_rows: Array, is_wanted: Array | None = None
    ) -> Carry:
        """Run the stopping test with this code in every lane, or where it `is_wanted`."""
        before, history = carry
        after = self.each(lambda one, state: one.advance(code, state), before)
        if is_wanted is not None:
            after = jax.vmap(trees.where)(is_wanted, after, before)
        return after, history and record(history, before, after, history_rows)

    def descend(self, carry: Carry, history_rows: Array, keep_going: KeepGoing) -> Carry:
        """Iterate in every lane while `keep_going`. A lane that has stopped stays as it is."""
        states, rows = carry[0], self.inputs.mapped
        # With short vectors and no branches, a CPU's SIMD should run across the lanes.
        is_short = num_reals(states.direction) <= UNROLL_LIMIT * len(history_rows)
        axis = -1 if self.is_cpu and self.method.term.ignores_zero_steps and is_short else 0
        each_lane = map_last if axis else jax.vmap

        def inward(tree: Any) -> Any:
            return jax.tree.map(lambda x: jnp.moveaxis(x, 0, axis), tree)

        def outward(tree: Any) -> Any:
            return jax.tree.map(lambda x: jnp.moveaxis(x, axis, 0), tree)

        def evaluate(
            one: SingleSolve, params: Any, residual_scale: Array | None, inset: Any
        ) -> Any:
            return one.objective(residual_scale, inset).evaluate_trial(params)

        def tell(rows: list[Any], box: Any, before: State, *trial: Any) -> State:
            objective = self._one(rows).objective(before.residual_scale, before.inset)
            objective = dataclasses.replace(objective, feasible=box)
            return iteration.tell(self.method, objective, before, *trial)

        boxes = inward(jax.vmap(lambda rows: self._one(rows).objective(None).feasible)(rows))

        def num_running(now: State) -> Array:
            return jnp.sum(now.status == RUNNING, dtype="int32")

        def advance(now: tuple[State, Any, Array, Array, Array]) -> Any:
            before, history, running, iterations, needed = now
            params = each_lane(iteration.ask)(before, boxes)
            given = outward(params), states.residual_scale, outward(before.inset)
            trial, *rest = inward(self.each(evaluate, *given))
            trial = trial._replace(params=params)
            after = each_lane(tell)(inward(rows), boxes, before, trial, *rest)
            history = history and record(history, *outward((before, after)), history_rows)
            after = after._replace(residual_scale=before.residual_scale)
            return after, history, num_running(after), iterations + 1, needed + running

        first = inward(states), carry[1], num_running(states), jnp.int32(0), jnp.float32(0)
        last, history, *_ = trees.while_loop(lambda now: keep_going(*now[2:]), advance, first)
        return outward(last), history
