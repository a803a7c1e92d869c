"""Recording a row for each step."""

import math

import jax
import jax.numpy as jnp
from jax import Array

from aim_jax._checks import check_memory
from aim_jax._iterate import State
from aim_jax._solution import History


def _row(before: State, after: State, with_params: bool) -> History:
    return History(
        after.point.value,
        after.grad_norm,
        jnp.where(before.num_evals == 0, 0, before.search.step_size),
        after.num_evals,
        # The products for the next direction belong to the next step.
        before.num_hvps,
        after.point.params if with_params else None,
    )


def allocate(state: State, shape: tuple[int, ...], with_params: bool) -> History:
    """A blank history. `state` is one problem's, and `shape` ends in the number of rows."""
    row = jax.eval_shape(lambda state: _row(state, state, with_params), state)
    num_bytes = math.prod(shape) * sum(x.size * x.dtype.itemsize for x in jax.tree.leaves(row))
    check_memory(
        f"A history of {' x '.join(f'{size:,}' for size in shape)} rows",
        num_bytes,
        'Lower max_steps, solve fewer problems at once, or use history=True, not "params".',
    )
    return jax.tree.map(
        lambda x: jnp.full(shape + x.shape, -1 if x.dtype == jnp.int32 else jnp.nan, x.dtype), row
    )


def record(history: History, before: State, after: State, *problems: Array) -> History:
    """Write the row of a trip that took a step. For lanes, `problems` says whose they are."""
    is_new = (after.num_steps > before.num_steps) | (before.num_evals == 0)
    index = (*problems, jnp.where(is_new, after.num_steps, history.value.shape[-1]))
    row = _row(before, after, history.params is not None)
    return jax.tree.map(lambda rows, new: rows.at[index].set(new, mode="drop"), history, row)
