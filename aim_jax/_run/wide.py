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
from aim_jax._descent.problem import Problem, Split
from aim_jax._descent.state import RUNNING
from aim_jax._run.block import Block
from aim_jax._run.history import Watch
from aim_jax._run.lanes import InLanes
from aim_jax._run.one import One, stages_of
from aim_jax._run.schedule import Schedule
from aim_jax._run.slots import ENDED, FREE, FRESH, Codes, Queue, Slots, wants

MOST_WASTE = 2  # a stage keeps the full width only while it makes this many times the work needed
FEW_LEFT = 32  # and while over one slot in this many wants it


@dataclasses.dataclass(frozen=True)
class AtFullWidth:
    """Its public methods are those of `InTurn`. Every slot has a real problem's inputs."""

    problem: Problem
    method: Method
    inputs: Split
    packing: Packing
    schedule: Schedule

    @property
    def _block(self) -> Block:
        return Block(self.problem, self.method, self.inputs, self.schedule.is_cpu)

    def _wide_stages(self) -> Codes:
        """Few problems want the careful test after a certificate, so then it is only gathered."""
        return stages_of(self.packing.like)[:2]

    def solve(self, watch: Watch, count: Any = MAX_COUNT) -> Any:
        """The solutions, with a row for each slot. Only the first `count` problems are solved."""
        like, codes = self.packing.like, self._wide_stages()

        def is_worth_a_round(now: Slots) -> Array:
            return jnp.stack([self._is_worthwhile(jnp.sum(now.status == x)) for x in codes]).any()

        def play_round(now: Slots) -> Slots:
            for code in codes:
                now = self._run_stage(code, now, MAX_COUNT)
            return now

        states, history = self._block.each(One.start), watch.blank(like, self.schedule.slots)
        status = jnp.where(jnp.arange(self.schedule.slots) < count, states.status, FREE)
        slots = Slots(self.packing.pack(states), status, history)
        slots = trees.vary(slots, trees.varying_axes(self.inputs))
        if codes == (RUNNING,):
            slots = play_round(slots)
        else:
            slots = trees.while_loop(is_worth_a_round, play_round, slots)
        if watch.progress:
            watch.progress.report(wants(slots.status, ENDED).sum())
        if self.schedule.lanes < self.schedule.slots or codes != stages_of(like):
            is_left = jnp.any(slots.status < ENDED)
            slots = self._narrowed(is_left, slots, lambda x, now: x.run_to_end(now, watch, False))
        return self.finish(slots, None, None, lambda x: x)._replace(history=slots.history)

    def advance(self, codes: Codes, slots: Slots, queue: Queue, max_evals: Array) -> Slots:
        """Run one stage on all the slots that want it: one verdict, or about `max_evals` in all."""
        (code,) = codes
        max_trips = self.schedule.trips_for(max_evals, queue.length)
        is_wide = self._is_worthwhile(queue.length) & (code in self._wide_stages())
        if code == RUNNING:
            states = self._block.start(slots.status, slots.states, self.packing)
            slots = Slots(states, jnp.where(slots.status == FRESH, RUNNING, slots.status))
        if code in self._wide_stages():
            slots = self._run_stage(code, slots, max_trips)
            if self.schedule.lanes == self.schedule.slots:
                return slots
        return self._narrowed(
            ~is_wide, slots, lambda x, now: x.run_stage(code, now, queue, max_trips, False)
        )

    def finish(self, slots: Slots, _: Any, __: Any, convert: Callable[[Any], Any]) -> Any:
        """The `convert`ed solutions of all the slots, whether they have ended or not."""
        return convert(self._block.each(One.finish, self.packing.unpack(slots.states)))

    def _is_worthwhile(self, num_wanting: Array, trips: Any = 0, num_needed: Any = 0.0) -> Array:
        """Whether to make one more trip at full width, after so many made `num_needed` useful."""
        size, lanes = self.schedule.slots, self.schedule.lanes
        if lanes == size:
            return num_wanting > 0
        is_busy = (trips + 1.0) * size <= MOST_WASTE * (num_needed + num_wanting)
        return is_busy & (num_wanting > size // FEW_LEFT)

    def _run_stage(self, code: int, slots: Slots, max_trips: Any) -> Slots:
        """Run one stage at full width, for as long as that is worthwhile."""
        rows = jnp.arange(self.schedule.slots, dtype="int32")

        def keep_going(running: Array, trips: Array, num_needed: Array) -> Array:
            return self._is_worthwhile(running, trips, num_needed) & (trips < max_trips)

        def run(now: Slots) -> Slots:
            before = self.packing.unpack(now.states)._replace(status=now.status), now.history
            if code == RUNNING:
                after, history = self._block.descend(before, rows, keep_going)
            else:
                after, history = self._block.judge(code, before, rows, now.status == code)
            return Slots(self.packing.pack(after), after.status, history)

        if code == RUNNING:
            return run(slots)
        return trees.while_loop(
            lambda now: self._is_worthwhile(jnp.sum(now.status == code)), run, slots
        )

    def _narrowed(
        self, is_needed: Array, slots: Slots, run: Callable[[InLanes, Slots], Slots]
    ) -> Slots:
        """The slots after `run(narrow lanes, packed slots)`, which costs nothing unless needed."""
        packing = Packing(self.packing.like)
        narrow = InLanes(self.problem, self.method, self.inputs, packing, self.schedule)

        def repack(now: Slots, old: Packing, new: Packing) -> Slots:
            return now._replace(states=new.pack(old.unpack(now.states)))

        def regroup(now: Slots) -> Slots:
            return repack(run(narrow, repack(now, self.packing, packing)), packing, self.packing)

        return lax.cond(is_needed, regroup, lambda now: now, slots)
