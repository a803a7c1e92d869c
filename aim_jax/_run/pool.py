"""The problems in hand, and taking those that want a stage through it, a block of lanes at a time.

Regrouping them for each stage is what keeps a slow problem from holding up the others.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from aim_jax._base import trees
from aim_jax._descent.method import Method
from aim_jax._descent.problem import Problem, Split
from aim_jax._descent.state import CERTIFYING, RUNNING, TESTING
from aim_jax._results.solution import History
from aim_jax._run.history import record
from aim_jax._run.packing import Packing
from aim_jax._run.stages import Block, One

FRESH, ENDED, FREE = -4, 0, 2**31 - 1  # a slot's status, besides those of a `State`
NOWHERE = 2**31 - 1  # past the end of any array, so that writes to it are dropped
LAGGARDS = 4  # a block stops when one lane in this many is running, unless it is the only one
PACKED_ENTRIES = 256  # a larger leaf is worth a kernel of its own


class Shape(NamedTuple):
    slots: int
    lanes: int  # of a block that descends

    def lanes_for(self, code: int) -> int:
        """Curvature takes more memory, and few problems want the careful test."""
        share = {CERTIFYING: 2, TESTING: 4}.get(code, 1)
        return max(self.lanes // share, min(self.lanes, 16))


class Slots(NamedTuple):
    states: list[Array]  # packed
    status: Array
    history: History | None = None  # by problem


def wants(status: Any, code: int) -> Any:
    """For NumPy's arrays too."""
    if code == ENDED:
        return (status >= ENDED) & (status != FREE)
    return (status == code) | (status == FRESH) if code == RUNNING else status == code


def _write(whole: Any, places: Array, part: Any) -> Any:
    return jax.tree.map(lambda x, new: x.at[places].set(new, mode="drop"), whole, part)


@dataclasses.dataclass(frozen=True)
class Pool:
    problem: Problem
    method: Method
    inputs: Split
    problems: Array | None  # each slot's row of the inputs, if that is not the slot's own number
    packing: Packing
    shape: Shape
    platform: str

    def _blocks(
        self, code: int, slots: Slots, queue: Any, visit: Callable[..., Any], carry: Any
    ) -> Any:
        """`queue` is the slots to visit and their number. By default, all that want the stage."""
        if queue is None:
            is_wanted = wants(slots.status, code)
            queue = jnp.nonzero(is_wanted, size=len(is_wanted))[0], is_wanted.sum(dtype="int32")
        (order, count), lanes = queue, self.shape.lanes_for(code)

        def next_block(now: tuple[Array, Any]) -> tuple[Array, Any]:
            # Spare lanes repeat a real problem, so that the objective sees no made-up point.
            ranks = now[0] + jnp.arange(lanes, dtype="int32")
            chosen = order[jnp.minimum(ranks, count - 1)]
            rows = chosen if self.problems is None else self.problems[chosen]
            inputs = Split(self.inputs.rows(rows), self.inputs.shared)
            block = Block(self.problem, self.method, inputs, self.platform)
            places, rows = (jnp.where(ranks < count, x, NOWHERE) for x in (chosen, rows))
            return now[0] + lanes, visit(block, chosen, places, rows, count, now[1])

        return trees.while_loop(lambda now: now[0] < count, next_block, (jnp.int32(0), carry))[1]

    def advance(self, code: int, slots: Slots, queue: Any = None, trips: Any = NOWHERE) -> Slots:
        """One stage: so many `trips` of the descent at most, or one verdict."""

        def visit(block: Block, chosen: Any, places: Any, rows: Any, count: Any, now: Slots) -> Any:
            packed = [x[chosen] for x in now.states]
            if code == RUNNING:
                packed = self._started(block, packed, now.status[chosen] == FRESH)
                least = jnp.where(count < len(chosen), 0, len(chosen) // LAGGARDS)
                first = self.packing.unpack(packed), now.history
                after, history = block.descend(first, rows, least, trips)
            else:
                before = self.packing.unpack(packed)
                after = block.each(lambda one, state: one.judge(code, state), before)
                history = now.history and record(now.history, before, after, rows)
            new = self.packing.pack(after), after.status
            states, status = _write((now.states, now.status), places, new)
            return Slots(states, status, history)

        return self._blocks(code, slots, queue, visit, slots)

    def _started(self, block: Block, packed: list[Array], is_fresh: Array) -> list[Array]:
        def start() -> list[Array]:
            new = jax.vmap(trees.where)(is_fresh, self.packing.pack(block.each(One.start)), packed)
            return trees.vary(new, trees.varying_axes(packed))

        return lax.cond(is_fresh.any(), start, lambda: packed)

    def finish(self, slots: Slots, queue: Any, results: Any, convert: Callable[..., Any]) -> Any:
        """Write the `convert`ed solutions of those that have ended into their rows of `results`."""

        def visit(block: Block, chosen: Any, _: Any, rows: Any, __: Any, results: Any) -> Any:
            states = self.packing.unpack([x[chosen] for x in slots.states])
            return _write(results, rows, convert(block.each(One.finish, states)))

        return self._blocks(ENDED, slots, queue, visit, results)
