"""How many lanes a batch gets, and refusing what would not fit in memory."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
from jax import Array

from aim_jax._base.checks import check_memory
from aim_jax._run.pool import Shape

# The lanes' data, state and intermediates should stay near a core's cache, or fill an accelerator.
CPU_BYTES, CPU_MAX_LANES = 2**20, 128  # half for fits, whose blank curves run on almost alone
ACCELERATOR_BYTES, ACCELERATOR_MAX_LANES = 2**29, 2**16
SIMD_LANES = 8
# A large shared argument is read once for all lanes, which repays lanes that miss the cache.
SHARED_BYTES_FACTOR = 4
POOL_BYTES, POOL_BLOCKS = 2**23, 16  # on a CPU; fewer blocks mean more turns of the host
FEW, MANY = 16, 2**31  # problems: a plain call has a program for up to each
REPEATS = 16  # calls of one small size in a row, which repay a program of their own


def pool_shape(
    size: int, lanes: int | None, held: int, scratch: int, shared: int, platform: str, is_fit: bool
) -> Shape:
    """The sizes in bytes are of what one problem holds and works in, and of what all share."""

    def within(budget: int, most: int) -> int:
        return min(2 ** max(round(math.log2(budget / (held + scratch))), 0), most)

    blocks = 1
    if lanes is None and platform != "cpu":
        lanes = within(ACCELERATOR_BYTES, ACCELERATOR_MAX_LANES)
    elif lanes is None:
        lanes = within(max(CPU_BYTES, SHARED_BYTES_FACTOR * shared), CPU_MAX_LANES // (1 + is_fit))
        # Rows that lie a large power of two apart compete for the same few sets of the cache.
        lanes -= SIMD_LANES * (lanes >= 16 * SIMD_LANES)
        blocks = min(max(POOL_BYTES // (lanes * held), 1), POOL_BLOCKS)
    return Shape(min(blocks * lanes, size), min(lanes, size))


class Need(NamedTuple):
    what: str
    num_bytes: int
    remedy: str


def needs(covariances: int, history: int, term: int) -> list[Need]:
    shorter = 'Lower max_steps, solve fewer problems at once, or use history=True, not "params".'
    leaner = "Lower lanes or the term's memory, pass dense=False, or use in_axes for jax.vmap."
    return [
        Need("The covariances", covariances, "Fit fewer problems at once."),
        Need("The history", history, shorter),
        Need("The term's memory for the problems in hand", term, leaner),
    ]


def check(needs: Sequence[Need], copies: int = 1) -> None:
    for need in needs:
        check_memory(need.what, copies * need.num_bytes, need.remedy)


def guard(needs: Sequence[Need], status: Array, copies: int = 1) -> Array:
    """`status`, unchanged. Each `vmap` around it checks the needs again for all its copies."""
    check(needs, copies)
    guarded = jax.custom_batching.custom_vmap(lambda status: status)
    guarded.def_vmap(
        lambda size, batched, status: (guard(needs, status, copies * size), batched[0])
    )
    return guarded(status)
