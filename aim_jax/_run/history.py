"""Recording a row for each step."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array, lax

from aim_jax._base import trees
from aim_jax._base.layout import Layout
from aim_jax._descent.state import State
from aim_jax._results.solution import History
from aim_jax._run.progress import Progress


@dataclasses.dataclass(frozen=True)
class Recorder:
    """What a solve records or shows as it goes: a history and a progress bar."""

    num_rows: int | None = None  # the history's length, or None for no history
    layout: Layout | None = None  # that of the iterates, if the history holds them
    progress: Progress | None = None

    def _row(self, before: State, after: State) -> History:
        return History(
            *after.reported(),
            jnp.where(before.num_evals == 0, 0, before.search.step_size),
            after.num_evals,
            # The products for the next direction belong to the next step.
            before.num_hvps,
            self.layout and self.layout.split(after.point.params),
        )

    def num_bytes(self, state: State) -> int:
        """Return the size of one problem's history."""
        row = jax.eval_shape(self._row, state, state)
        return (self.num_rows or 0) * trees.num_bytes(row)

    def blank(self, state: State, *batch: int) -> History | None:
        """Return an unwritten history for a `batch` of states like `state`, if one is kept."""
        if self.num_rows is None:
            return None
        shape = (*batch, self.num_rows)
        row = jax.eval_shape(self._row, state, state)

        def blank(leaf: jax.ShapeDtypeStruct) -> Array:
            mark = jnp.asarray(-1 if leaf.dtype == "int32" else jnp.nan, leaf.dtype)
            return lax.broadcast(trees.zeros_of(leaf) + mark, shape)

        return jax.tree.map(blank, row)

    def record(self, history: History, before: State, after: State, *problems: Array) -> History:
        """Write the history's row for an iteration that took a step.

        In a batch, `problems` says whose history each lane writes.
        """
        is_new = (after.num_steps > before.num_steps) | (before.num_evals == 0)
        index = (*problems, jnp.where(is_new, after.num_steps, history.value.shape[-1]))

        def write(rows: Array, new: Array) -> Array:
            if not trees.is_explicitly_sharded(rows):
                return rows.at[index].set(new, mode="drop")
            # JAX cannot tell how a scatter is sharded. A lone problem needs none.
            old = lax.dynamic_index_in_dim(rows, after.num_steps, keepdims=False)
            new = jnp.where(is_new, new, old)
            return lax.dynamic_update_index_in_dim(rows, new, after.num_steps, 0)

        return jax.tree.map(write, history, self._row(before, after))
