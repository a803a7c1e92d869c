"""Running the stages on a chunk of problems, or on a lone one.

The problems that want a stage are taken a block at a time, so a slow one holds up no other. While
most of them want it, an accelerator takes the whole chunk as one block. Nothing is then gathered or
packed, so its compiler is free to put the batch's axis last.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from aim_jax._base import trees
from aim_jax._base.annotations import Value
from aim_jax._base.packing import Packing
from aim_jax._cpu.sums import as_products
from aim_jax._descent.problem import SplitInputs
from aim_jax._descent.state import CERTIFYING, RUNNING, TESTING, State
from aim_jax._results.fit import Result
from aim_jax._results.solution import History
from aim_jax._run.block import Block, first_wanted, over_blocks
from aim_jax._run.history import Recorder
from aim_jax._run.schedule import Schedule
from aim_jax._run.stages import Stages, codes_of

EMPTY = 2**31 - 1  # the status of a row that holds no problem
PAUSED = -4  # added to the status of a problem that has made its steps, so that no stage wants it
TRIPS = {RUNNING: 1, CERTIFYING: 8, TESTING: 128}  # what each stage counts for, in iterations
STRAGGLER_RATIO = 4  # a block is regrouped once only one lane in this many is running
MOST_WASTE = 2  # the full width is kept only while it makes this many times the work needed
FEW_LEFT = 32  # it also needs over one problem in this many to want the stage


class Chunk(NamedTuple):
    """Problems that are under way. In a batch, every array has a row for each."""

    states: list[Array]  # packed
    status: Array
    history: History | None


# A chunk, and the trips that its loops may still make. Those are a float, so they can be infinite.
Work = tuple[Chunk, Array]


class _Loop(NamedTuple):
    """Some work on a chunk, which goes on for as long as it is due."""

    is_due: Callable[[Work], Array]
    run: Callable[[Work], Work]


def _in_rounds(loops: list[_Loop]) -> _Loop:
    """Return the loop that runs these in order, for as long as any is due."""

    def is_due(now: Work) -> Array:
        return functools.reduce(jnp.logical_or, (loop.is_due(now) for loop in loops))

    def each(now: Work) -> Work:
        for loop in loops:
            now = loop.run(now)
        return now

    rounds = _Loop(is_due, functools.partial(trees.while_loop, is_due, each))
    return rounds if loops[1:] else loops[0]


@dataclasses.dataclass(frozen=True)
class Mapping:
    """The stages, mapped over the first `count` rows of `inputs.mapped` as the schedule says.

    A problem pauses once it has made `until` steps, unless that is None.
    """

    stages: Stages
    like: State  # the shapes of one problem's state
    schedule: Schedule
    recorder: Recorder
    inputs: SplitInputs
    numbers: list[ArrayLike]
    count: Array | int = 1
    until: Array | None = None

    def start(self) -> Chunk:
        """Return the chunk before any evaluation."""
        size, packing = self.schedule.size, self.schedule.packing(self.like)
        states = self._once_each(self.stages.start, self.schedule.descent[0], packing, lambda _: ())
        if size is None:
            return Chunk(states, packing.unpack(states).status, self.recorder.blank(self.like))
        status = jnp.where(jnp.arange(size) < self.count, jnp.int32(RUNNING), EMPTY)
        chunk = Chunk(states, status, self.recorder.blank(self.like, size))
        return trees.vary(chunk, trees.varying_axes(self.inputs))

    def resume(self, chunk: Chunk) -> Chunk:
        """Return the chunk with only those problems paused that have made `until` steps."""
        packing = self.schedule.packing(self.like)
        states = packing.unpack(chunk.states)
        status = jnp.where(chunk.status < PAUSED, chunk.status - PAUSED, chunk.status)
        states = self._paused(states._replace(status=status))
        if self.schedule.size is None:  # a batch's stages read the chunk's status instead
            chunk = chunk._replace(states=packing.pack(states))
        return chunk._replace(status=states.status)

    def advance(self, codes: tuple[int, ...], work: Work) -> Work:
        """Run these stages for as long as any is due, and a trip is left."""
        if self.schedule.is_in_turn():
            return self._in_turn(codes, work)
        pairs = [(code, width) for code in codes for width in self.schedule.widths(code)]
        whole = [self._whole(code) for code, x in pairs if self.schedule.is_whole(x)]
        blocks = [self._in_blocks(code, x) for code, x in pairs if not self.schedule.is_whole(x)]
        loops = [_in_rounds(whole)] if whole else []
        if blocks:
            loops.append(self._packed(_in_rounds(blocks)))
        return _in_rounds(loops).run(trees.vary(work, trees.varying_axes(work)))

    def finish(self, chunk: Chunk, results: Packing) -> list[Array]:
        """Return the solutions without their histories, packed as `results`."""
        unpack, width = self.schedule.packing(self.like).unpack, self.schedule.lanes

        def states_of(block: Block) -> tuple[State]:
            states = unpack(block.read(chunk.states))
            return (states._replace(status=jnp.maximum(states.status, RUNNING)),)

        return self._once_each(self.stages.finish, width, results, states_of)

    def solve(self, like_solution: Result) -> Result:
        """Return the solutions, from the start to the end."""
        chunk, _ = self.advance(codes_of(self.like), (self.start(), jnp.float32(jnp.inf)))
        results = Packing(like_solution, 0)
        return results.unpack(self.finish(chunk, results))._replace(history=chunk.history)

    def _paused(self, states: State) -> State:
        if self.until is None:
            return states
        status = states.status
        is_due = (status > PAUSED) & (status < 0) & (states.num_steps >= self.until)
        return states._replace(status=jnp.where(is_due, status + PAUSED, status))

    def _over(self, block: Block, stage: Callable[..., Value]) -> Callable[..., Value]:
        """Return the stage as a function of the block's states."""
        rows = block.read(self.inputs.mapped)

        def of_one(rows: list[Array | None], *state: State) -> Value:
            return stage(self.numbers, SplitInputs(rows, self.inputs.shared).merge(), *state)

        if self.schedule.size is None or (block.rows is not None and not block.rows.ndim):
            return functools.partial(of_one, rows)
        is_hot = self.schedule.is_cpu and stage is self.stages.advance[RUNNING]
        return functools.partial(
            as_products(jax.vmap(of_one)) if is_hot else jax.vmap(of_one), rows
        )

    def _once_each(
        self,
        stage: Callable[..., object],
        width: int,
        packing: Packing,
        states_of: Callable[[Block], tuple[State, ...]],
    ) -> list[Array]:
        """Return the stage's result for every problem, packed."""

        def visit(block: Block) -> list[Array]:
            return packing.pack(self._over(block, stage)(*states_of(block)))

        size = self.schedule.size
        if size is None or self.schedule.is_whole(width):
            return visit(Block())
        blank = trees.blank_rows(packing.shapes(), size)
        return over_blocks(
            visit, width, self.count, trees.vary(blank, trees.varying_axes(self.inputs))
        )

    def _in_turn(self, codes: tuple[int, ...], work: Work) -> Work:
        """Take one row after another as far as these stages go, while a trip is left."""
        schedule, packed = self.schedule._replace(size=None), Packing(self.like)
        held = schedule.packing(self.like)

        def next_row(now: tuple[Array, Work]) -> tuple[Array, Work]:
            row, (chunk, trips) = now
            block = Block(row, row)
            inputs = self.inputs._replace(mapped=block.read(self.inputs.mapped))
            alone, own = (
                dataclasses.replace(self, schedule=schedule, inputs=inputs),
                block.read(chunk),
            )
            state = packed.unpack(own.states)._replace(status=own.status)
            own, trips = alone.advance(codes, (own._replace(states=held.pack(state)), trips))
            own = own._replace(states=packed.pack(held.unpack(own.states)))
            return row + 1, (block.write(chunk, own), trips)

        def goes_on(now: tuple[Array, Work]) -> Array:
            return (now[0] < self.count) & (now[1][1] > 0)

        return trees.while_loop(goes_on, next_row, (jnp.int32(0), work))[1]

    def _whole(self, code: int) -> _Loop:
        """Return the loop of one stage on the whole chunk, which leaves stragglers to blocks."""
        held = self.schedule.packing(self.like)

        def is_worthwhile(states: State) -> Array:
            is_wanted = states.status == code
            if len(self.schedule.widths(code)) == 1:
                return is_wanted.any()
            are_many = is_wanted.sum() > self.count // FEW_LEFT
            if code != RUNNING:
                return are_many
            # Rows that hold no problem make no evaluation, and are not counted as waste.
            evals = states.num_evals.astype("float32") + is_wanted
            made = self.count * jnp.max(jnp.where(is_wanted, evals, 0))
            return are_many & (made <= MOST_WASTE * evals.sum())

        def is_due(now: Work) -> Array:
            states = held.unpack(now[0].states)._replace(status=now[0].status)
            return is_worthwhile(states) & (now[1] > 0)

        return _Loop(is_due, lambda now: self._run_block(code, Block(), held, now, is_worthwhile))

    def _in_blocks(self, code: int, width: int) -> _Loop:
        """Return the loop of one stage in blocks of this width, on packed states."""

        def is_due(now: Work) -> Array:
            status = now[0].status
            fewest: Array | int = 0
            if code == TESTING and width > 1:
                # A full test is dear, so one that cannot fill its block lets the descent catch up.
                fewest = jnp.minimum(jnp.sum(status == RUNNING), width - 1)
            return (jnp.sum(status == code) > fewest) & (now[1] > 0)

        def next_block(now: Work) -> Work:
            wanted = now[0].status == code
            # A block that leaves no problem waiting has none to be regrouped with.
            least = jnp.where(wanted.sum() > width, width // STRAGGLER_RATIO, 0)
            keep_going = (lambda x: jnp.sum(x.status == code) > least) if code == RUNNING else None
            block = first_wanted(wanted, width)
            return self._run_block(code, block, Packing(self.like), now, keep_going)

        return _Loop(is_due, functools.partial(trees.while_loop, is_due, next_block))

    def _packed(self, loop: _Loop) -> _Loop:
        """Return the loop with the states packed for it, since each array costs a gather."""
        held, packed = self.schedule.packing(self.like), Packing(self.like)

        def repacked(now: Work, old: Packing, new: Packing) -> Work:
            return now[0]._replace(states=new.pack(old.unpack(now[0].states))), now[1]

        def run(now: Work) -> Work:
            return repacked(loop.run(repacked(now, held, packed)), packed, held)

        if not self.schedule.has_full_width():
            return loop
        return _Loop(loop.is_due, lambda now: lax.cond(loop.is_due(now), run, lambda x: x, now))

    def _run_block(
        self,
        code: int,
        block: Block,
        packing: Packing,
        work: Work,
        keep_going: Callable[[State], Array] | None,
    ) -> Work:
        """Run the stage on one block while it should `keep_going`, or just once if that is None."""
        (chunk, trips), size = work, self.schedule.size
        stage = self._over(block, self.stages.advance[code])
        places = () if size is None else (jnp.arange(size) if block.rows is None else block.places,)
        # A lone problem's state stays as it is held. In a block, the compiler lays out each leaf.
        carried = packing if size is None else Packing(self.like, 0)

        def trip(
            now: tuple[list[Array], History | None, Array],
        ) -> tuple[list[Array], History | None, Array]:
            before, history = carried.unpack(now[0]), now[1]
            after = stage(before)._replace(residual_scale=before.residual_scale)
            if code != RUNNING and size is not None and block.rows is None:
                after = jax.vmap(trees.where)(before.status == code, after, before)
            if self.recorder.progress and size is None:
                steps = after.num_steps - before.num_steps
                self.recorder.progress.report(steps, after.reported()[1])
            history = history and self.recorder.record(history, before, after, *places)
            return carried.pack(self._paused(after)), history, now[2] - TRIPS[code]

        states = block.read(chunk.states)
        if size is not None:
            states = carried.pack(packing.unpack(states)._replace(status=block.read(chunk.status)))
        first = states, chunk.history, trips
        if keep_going is None:
            states, history, trips = trip(first)
        else:
            states, history, trips = trees.while_loop(
                lambda now: keep_going(carried.unpack(now[0])) & (now[2] > 0), trip, first
            )
        last = carried.unpack(states)
        new = states if size is None else packing.pack(last), last.status
        states, status = block.write(chunk[:2], new)
        after = Chunk(states, status, history)
        if self.recorder.progress and size is not None:
            self.recorder.progress.report(jnp.sum(chunk.status < 0) - jnp.sum(after.status < 0))
        return after, trips
