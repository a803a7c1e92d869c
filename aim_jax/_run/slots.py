"""The problems of a batch that are under way. Each has a slot, which holds its state."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from aim_jax._descent.state import RUNNING
from aim_jax._results.solution import History

# A slot's status is that of its `State`, or says that it is yet to start, or holds no problem.
FRESH, FREE = -4, 2**31 - 1
ENDED = 0  # the code of the last stage, which every problem with a `Status` wants

Codes = tuple[int, ...]  # the codes of several stages


class Slots(NamedTuple):
    """The states of the problems that are under way. Every array has a row for each slot."""

    states: list[Array]  # packed
    status: Array
    history: History | None = None


class Queue(NamedTuple):
    """The slots that a stage is to visit, which are the first `length` in `order`."""

    order: Array
    length: Array


def wants(status: Any, code: int) -> Any:
    """Return which slots need the stage with this code. `status` may be NumPy's or JAX's."""
    if code == ENDED:
        return (status >= ENDED) & (status != FREE)
    return (status == code) | (status == FRESH) if code == RUNNING else status == code


def queue_for(status: Array, code: int) -> Queue:
    """The queue of all the slots that want the stage with this code."""
    is_wanted = wants(status, code)
    counts, slots = jnp.cumsum(is_wanted, dtype="int32"), jnp.arange(len(status), dtype="int32")
    # `jnp.nonzero` gives the same with twice the kernels.
    order = slots.at[jnp.where(is_wanted, counts - 1, len(slots))].set(slots, mode="drop")
    return Queue(order, counts[-1])
