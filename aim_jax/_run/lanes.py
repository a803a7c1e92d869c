"""Mapping the solve over a batch in lanes, with the slots that want a stage gathered into blocks.

Regrouping them for each stage keeps a slow problem from holding up the others.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from aim_jax._base import trees
from aim_jax._base.packing import Packing
from aim_jax._descent.method import MAX_COUNT, Method
from aim_jax._descent.problem import Problem, SplitInputs
from aim_jax._descent.state import RUNNING
from aim_jax._run.block import Block
from aim_jax._run.history import Recorder
from aim_jax._run.schedule import Schedule
from aim_jax._run.single import SingleSolve, stages_of
from aim_jax._run.slots import ENDED, FREE, FRESH, Codes, Queue, Slots, queue_for, wants

NOWHERE = 2**31 - 1  # past the end of any array, so that writes to it are dropped
STRAGGLER_RATIO = (
    4  # a block stops when one lane in this many is running, unless it is the only one
)
TAIL_ITERATIONS = 32  # the most iterations of the last block between its problems' stopping tests


def _scatter(whole: Any, places: Array, part: Any) -> Any:
    return jax.tree.map(lambda x, new: x.at[places].set(new, mode="drop"), whole, part)


@dataclasses.dataclass(frozen=True)
class InLanes:
    """Runs the stages on gathered blocks of slots. `inputs.mapped` has a row for each slot.

    Its methods `solve`, `advance` and `finish` match those of `InTurn` and `AtFullWidth`.
    """

    problem: Problem
    method: Method
    inputs: SplitInputs
    packing: Packing
    schedule: Schedule

    def _block(self, rows: list[Any]) -> Block:
        inputs = SplitInputs(rows, self.inputs.shared)
        return Block(self.problem, self.method, inputs, self.schedule.is_cpu)

    def solve(self, recorder: Recorder, count: Any = MAX_COUNT) -> Any:
        """Solve the first `count` problems, and return solutions with a row for each slot."""
        like, size, axes = self.packing.like, self.schedule.slots, trees.varying_axes(self.inputs)
        order = jnp.arange(size, dtype="int32")
        status = jnp.where(order < count, FRESH, jnp.int32(FREE))
        first = Slots(
            trees.blank_rows(self.packing.shapes(), size), status, recorder.blank(like, size)
        )
        last = self.run_to_end(trees.vary(first, axes), recorder, may_start=True)
        everyone = Queue(order, jnp.minimum(count, jnp.int32(size)))
        blank = trees.vary(trees.blank_rows(self.problem.like_solution(like), size), axes)
        return self.finish(last, everyone, blank, lambda x: x)._replace(history=last.history)

    def run_to_end(self, slots: Slots, recorder: Recorder, may_start: bool) -> Slots:
        """Take every slot through the stages that it wants, in rounds."""

        def run_round(now: Slots) -> Slots:
            num_ended = wants(now.status, ENDED).sum()
            for code in stages_of(self.packing.like):
                now = self.run_stage(code, now, queue_for(now.status, code), MAX_COUNT, may_start)
            if recorder.progress:
                recorder.progress.report(wants(now.status, ENDED).sum() - num_ended)
            return now

        return trees.while_loop(lambda now: jnp.any(now.status < ENDED), run_round, slots)

    def advance(self, codes: Codes, slots: Slots, queue: Queue, max_evals: Array) -> Slots:
        """Run one stage on the queue's problems: one stopping test, or about `max_evals` in all."""
        (code,) = codes
        max_iterations = self.schedule.iterations_for(max_evals, queue.length)
        return self.run_stage(code, slots, queue, max_iterations, may_start=True)

    def finish(
        self, slots: Slots, queue: Queue, results: Any, convert: Callable[[Any], Any]
    ) -> Any:
        """Write the `convert`ed solution of each of the queue's slots into its row of `results`."""

        def visit(block: Block, chosen: Array, places: Array, results: Any) -> Any:
            states = self.packing.unpack([x[chosen] for x in slots.states])
            return _scatter(results, places, convert(block.each(SingleSolve.finish, states)))

        return self._each_block(ENDED, queue, visit, results)

    def run_stage(
        self, code: int, slots: Slots, queue: Queue, max_iterations: Any, may_start: bool
    ) -> Slots:
        """Run one stage on the queue's slots. Only if it `may_start` can some be `FRESH`."""
        is_last_block = queue.length < self.schedule.lanes
        least = jnp.where(is_last_block, 0, self.schedule.lanes // STRAGGLER_RATIO)
        if len(stages_of(self.packing.like)) > 1:
            # The slowest problem sets the time, and it may be one that is waiting for a test.
            max_iterations = jnp.minimum(
                max_iterations, jnp.where(is_last_block, TAIL_ITERATIONS, MAX_COUNT)
            )

        def keep_going(running: Array, iterations: Array, _: Array) -> Array:
            return (running > least) & (iterations < max_iterations)

        def visit(block: Block, chosen: Array, places: Array, now: Slots) -> Slots:
            packed = [x[chosen] for x in now.states]
            if code == RUNNING and may_start:
                packed = block.start(now.status[chosen], packed, self.packing)
            before = self.packing.unpack(packed), now.history
            if code == RUNNING:
                after, history = block.descend(before, places, keep_going)
            else:
                after, history = block.run_test(code, before, places)
            new = self.packing.pack(after), after.status
            states, status = _scatter((now.states, now.status), places, new)
            return Slots(states, status, history)

        return self._each_block(code, queue, visit, slots)

    def _each_block(self, code: int, queue: Queue, visit: Callable[..., Any], carry: Any) -> Any:
        """Fold `visit(block, its slots, where to write them, carry)` over the queue's blocks."""
        lanes = self.schedule.lanes_for(code)
        flat = self.inputs.mapped
        if not self.schedule.is_cpu:
            # A TPU pads the last two axes of an array that it gathers from to 8 x 128.
            flat = jax.tree.map(lambda x: x.reshape(len(x), -1) if x.size else x, flat)

        def next_block(now: tuple[Array, Any]) -> tuple[Array, Any]:
            # Spare lanes repeat a real problem, so that the objective sees no made-up point.
            ranks = now[0] + jnp.arange(lanes, dtype="int32")
            chosen = queue.order[jnp.minimum(ranks, queue.length - 1)]
            places = jnp.where(ranks < queue.length, chosen, NOWHERE)
            rows = jax.tree.map(
                lambda x, like: x.at[chosen].get(mode="clip").reshape(lanes, *like.shape[1:]),
                flat,
                self.inputs.mapped,
            )
            return now[0] + lanes, visit(self._block(rows), chosen, places, now[1])

        first = jnp.int32(0), carry
        return trees.while_loop(lambda now: now[0] < queue.length, next_block, first)[1]
