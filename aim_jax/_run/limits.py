"""How many lanes a batch gets, and refusing what would not fit in memory."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
from jax import Array

from aim_jax._base.checks import check_memory

# The lanes' data, state and intermediates should stay near a core's cache, or fill an accelerator.
CPU_BYTES, CPU_MAX_LANES = 2**21, 256
ACCELERATOR_BYTES, ACCELERATOR_MAX_LANES = 2**29, 2**16
SIMD_LANES = 8
# A large shared argument is read once for all lanes, which repays lanes that miss the cache.
SHARED_BYTES_FACTOR = 4


def default_lanes(lane_bytes: int, shared_bytes: int, platform: str) -> int:
    def within(budget: int, most: int) -> int:
        return min(2 ** max(round(math.log2(budget / lane_bytes)), 0), most)

    if platform != "cpu":
        return within(ACCELERATOR_BYTES, ACCELERATOR_MAX_LANES)
    lanes = within(max(CPU_BYTES, SHARED_BYTES_FACTOR * shared_bytes), CPU_MAX_LANES)
    # Rows that lie a large power of two apart compete for the same few sets of the cache.
    return lanes - SIMD_LANES if lanes >= 16 * SIMD_LANES else lanes


class Need(NamedTuple):
    what: str
    num_bytes: int
    remedy: str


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
