"""Mapping the solve in lanes at full width, with a lane for every slot, as accelerators want.

No slot is gathered or packed while most of them want the same stage, so the compiler is free to
put the batch's axis last. Only the stragglers are handed to `InLanes`, in narrow blocks.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from aim_jax._base import trees
from aim_jax._base.packing import Packing
from aim_jax._descent.method import MAX_COUNT, Method
from aim_jax._descent.problem import Problem, SplitInputs
from aim_jax._descent.state import RUNNING
from aim_jax._run.block import Block
from aim_jax._run.history import Recorder
from aim_jax._run.lanes import InLanes
from aim_jax._run.schedule import Schedule
from aim_jax._run.single import SingleSolve, stages_of
from aim_jax._run.slots import ENDED, FREE, FRESH, Codes, Queue, Slots, wants

MOST_WASTE = 2  # a stage keeps the full width only while it makes this many times the work needed
FEW_LEFT = 32  # it also needs over one slot in this many to want it


@dataclasses.dataclass(frozen=True)
class AtFullWidth:
    """Runs the stages with a lane for every slot, each of which has a real problem's inputs.

    Its methods `solve`, `advance` and `finish` match those of `InTurn` and `InLanes`.
    """

    problem: Problem
    method: Method
    inputs: SplitInputs
    packing: Packing
    schedule: Schedule

    @property
    def _block(self) -> Block:
        return Block(self.problem, self.method, self.inputs, self.schedule.is_cpu)

    def _wide_stages(self) -> Codes:
        """Return the first two stages, which run at full width.

        After a certificate, few problems need the full test, so that runs only on gathered blocks.
        """
        return stages_of(self.packing.like)[:2]

    def solve(self, recorder: Recorder, count: Any = MAX_COUNT) -> Any:
        """Solve the first `count` problems, and return solutions with a row for each slot."""
        like, codes = self.packing.like, self._wide_stages()

        def is_worth_a_round(now: Slots) -> Array:
            return jnp.stack([self._is_worthwhile(jnp.sum(now.status == x)) for x in codes]).any()

        def run_round(now: Slots) -> Slots:
            for code in codes:
                now = self._run_stage(code, now, MAX_COUNT)
            return now

        states, history = (
            self._block.each(SingleSolve.start),
            recorder.blank(like, self.schedule.slots),
        )
        status = jnp.where(jnp.arange(self.schedule.slots) < count, states.status, FREE)
        slots = Slots(self.packing.pack(states), status, history)
        slots = trees.vary(slots, trees.varying_axes(self.inputs))
        if codes == (RUNNING,):
            slots = run_round(slots)
        else:
            slots = trees.while_loop(is_worth_a_round, run_round, slots)
        if recorder.progress:
            recorder.progress.report(wants(slots.status, ENDED).sum())
        if self.schedule.lanes < self.schedule.slots or codes != stages_of(like):
            is_left = jnp.any(slots.status < ENDED)
            slots = self._narrowed(
                is_left, slots, lambda x, now: x.run_to_end(now, recorder, False)
            )
        return self.finish(slots, None, None, lambda x: x)._replace(history=slots.history)

    def advance(self, codes: Codes, slots: Slots, queue: Queue, max_evals: Array) -> Slots:
        """Run one stage on all the slots that need it: one test, or about `max_evals` in all."""
        (code,) = codes
        max_iterations = self.schedule.iterations_for(max_evals, queue.length)
        is_wide = self._is_worthwhile(queue.length) & (code in self._wide_stages())
        if code == RUNNING:
            states = self._block.start(slots.status, slots.states, self.packing)
            slots = Slots(states, jnp.where(slots.status == FRESH, RUNNING, slots.status))
        if code in self._wide_stages():
            slots = self._run_stage(code, slots, max_iterations)
            if self.schedule.lanes == self.schedule.slots:
                return slots
        return self._narrowed(
            ~is_wide, slots, lambda x, now: x.run_stage(code, now, queue, max_iterations, False)
        )

    def finish(self, slots: Slots, _: Any, __: Any, convert: Callable[[Any], Any]) -> Any:
        """The `convert`ed solutions of all the slots, whether they have ended or not."""
        return convert(self._block.each(SingleSolve.finish, self.packing.unpack(slots.states)))

    def _is_worthwhile(
        self, num_wanting: Array, iterations: Any = 0, num_needed: Any = 0.0
    ) -> Array:
        """Return whether one more iteration at full width would waste little enough.

        `num_wanting` slots need it. The `iterations` so far made `num_needed` useful evaluations.
        """
        size, lanes = self.schedule.slots, self.schedule.lanes
        if lanes == size:
            return num_wanting > 0
        is_busy = (iterations + 1.0) * size <= MOST_WASTE * (num_needed + num_wanting)
        return is_busy & (num_wanting > size // FEW_LEFT)

    def _run_stage(self, code: int, slots: Slots, max_iterations: Any) -> Slots:
        """Run one stage at full width, for as long as that is worthwhile."""
        rows = jnp.arange(self.schedule.slots, dtype="int32")

        def keep_going(running: Array, iterations: Array, num_needed: Array) -> Array:
            return self._is_worthwhile(running, iterations, num_needed) & (
                iterations < max_iterations
            )

        def run(now: Slots) -> Slots:
            before = self.packing.unpack(now.states)._replace(status=now.status), now.history
            if code == RUNNING:
                after, history = self._block.descend(before, rows, keep_going)
            else:
                after, history = self._block.run_test(code, before, rows, now.status == code)
            return Slots(self.packing.pack(after), after.status, history)

        if code == RUNNING:
            return run(slots)
        return trees.while_loop(
            lambda now: self._is_worthwhile(jnp.sum(now.status == code)), run, slots
        )

    def _narrowed(
        self, is_needed: Array, slots: Slots, run: Callable[[InLanes, Slots], Slots]
    ) -> Slots:
        """Return `run(narrow lanes, packed slots)` if it `is_needed`, and otherwise `slots`."""
        packing = Packing(self.packing.like)
        narrow = InLanes(self.problem, self.method, self.inputs, packing, self.schedule)

        def repack(now: Slots, old: Packing, new: Packing) -> Slots:
            return now._replace(states=new.pack(old.unpack(now.states)))

        def regroup(now: Slots) -> Slots:
            return repack(run(narrow, repack(now, self.packing, packing)), packing, self.packing)

        return lax.cond(is_needed, regroup, lambda now: now, slots)
