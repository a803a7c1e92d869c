"""Mapping the solve over a batch in turn: one problem after another.

XLA's CPU compiler makes a small loop into one kernel, so there is no overhead for lanes to share.
Branches are real, and no problem waits for a slower one.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
from jax import Array, lax

from aim_jax._base import trees
from aim_jax._base.packing import Packing
from aim_jax._descent.method import MAX_COUNT, Method
from aim_jax._descent.problem import Problem, SplitInputs
from aim_jax._descent.state import CERTIFYING, RUNNING
from aim_jax._run.history import Recorder
from aim_jax._run.single import SingleSolve
from aim_jax._run.slots import FRESH, Codes, Queue, Slots


def _write(tree: Any, slot: Array, new: Any) -> Any:
    def write(rows: Array, row: Array) -> Array:
        return lax.dynamic_update_index_in_dim(rows, row, slot, 0, allow_negative_indices=False)

    return jax.tree.map(write, tree, new)


@dataclasses.dataclass(frozen=True)
class InTurn:
    """Runs the stages on one slot after another.

    `inputs.mapped` has a row for each slot, and `packing` says how a slot holds its state.
    """

    problem: Problem
    method: Method
    inputs: SplitInputs
    packing: Packing

    def _read(self, tree: Any, slot: Array) -> Any:
        def read(rows: Array) -> Array:
            row = lax.dynamic_index_in_dim(rows, slot, keepdims=False, allow_negative_indices=False)
            # XLA's CPU compiler would repeat the read in every kernel that uses the row. Those
            # would all seem as large as the slots, and the loop would not be made one kernel.
            is_read_once = self.problem.forms.is_cpu and len(rows) > 1
            return lax.optimization_barrier(row) if is_read_once else row

        return jax.tree.map(read, tree)

    def _one(self, rows: list[Any], recorder: Recorder = Recorder()) -> SingleSolve:  # noqa: B008
        inputs = SplitInputs(rows, self.inputs.shared).merge()
        return SingleSolve(self.problem, self.method, inputs, recorder, self.inputs.size() is None)

    def solve(self, recorder: Recorder) -> Any:
        """The solution of every problem."""

        def solve_one(rows: list[Any]) -> Any:
            solution = self._one(rows, dataclasses.replace(recorder, progress=None)).solve()
            if recorder.progress:
                recorder.progress.report((solution.status >= 0).astype("int32"))
            return solution

        return lax.map(solve_one, self.inputs.mapped)

    def advance(self, codes: Codes, slots: Slots, queue: Queue, max_evals: Array) -> Slots:
        """Run these stages on the queue's problems, until they have made `max_evals` in all."""

        def visit(now: tuple[Array, Array, Slots]) -> tuple[Array, Array, Slots]:
            rank, evals_left, slots = now
            slot = self._read(queue.order, rank)
            one = self._one(self._read(self.inputs.mapped, slot))
            packed = self._read(slots.states, slot)
            if RUNNING in codes:
                is_fresh = self._read(slots.status, slot) == FRESH
                packed = trees.where(is_fresh, self.packing.pack(one.start()), packed)
            first = self.packing.unpack(packed)
            limit = first.num_evals + lax.min(evals_left, MAX_COUNT + 1 - first.num_evals)
            if codes == (CERTIFYING,):  # it never follows itself, so it needs no loop
                last = one.advance(CERTIFYING, first)
            else:
                last, _ = one.run(codes, (first, None), limit)
            slots = _write(slots, slot, Slots(self.packing.pack(last), last.status))
            return rank + 1, limit - last.num_evals, slots

        first = queue.length * 0, max_evals, slots
        if len(slots.status) == 1:
            return visit(first)[2]
        return trees.while_loop(lambda now: (now[0] < queue.length) & (now[1] > 0), visit, first)[2]

    def finish(
        self, slots: Slots, queue: Queue, results: Any, convert: Callable[[Any], Any]
    ) -> Any:
        """Write the `convert`ed solution of each of the queue's slots into its row of `results`."""

        def visit(rank: Any, results: Any) -> Any:
            slot = self._read(queue.order, rank)
            last = self.packing.unpack(self._read(slots.states, slot))
            solution = self._one(self._read(self.inputs.mapped, slot)).finish(last)
            return _write(results, slot, convert(solution))

        if len(slots.status) == 1:
            return visit(0, results)
        return lax.fori_loop(0, queue.length, visit, results)
