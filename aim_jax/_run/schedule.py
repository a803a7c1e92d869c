"""Choosing how a batch is mapped, from the device, the trace, the batch's size and `lanes=`."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from aim_jax._base.packing import Packing, stacked_scalars
from aim_jax._descent.state import CERTIFYING, TESTING

# The lanes' data, state and intermediates should stay near a core's cache, or fill an accelerator.
# A fit gets half the lanes, since a curve with no signal runs on almost alone.
CPU_BYTES, CPU_MAX_LANES = 2**20, 128
ACCELERATOR_BYTES, ACCELERATOR_MAX_LANES = 2**29, 2**16
SIMD_LANES = 8
# A large shared argument is read once for all lanes, which repays lanes that miss the cache.
SHARED_BYTES_FACTOR = 4
# Stragglers are gathered into blocks this many times narrower than the full width. Under the
# default test they are few and slow, since a curve with no signal can take many times the usual
# evaluations.
NARROWING, NARROWING_WITH_TESTS = 64, 256
# Under `vmap`, a Hessian takes an evaluation's memory for each unknown. Above this, it is looped.
CPU_HESSIAN_BYTES, FULL_WIDTH_HESSIAN_BYTES = 2**23, 2**31
SIZE_STEP = 16  # the host driver has a program for each power of this, so that few lanes are spare


class Footprint(NamedTuple):
    """The memory and the kind of one problem of a batch, which decide its schedule."""

    held_bytes: int  # its own inputs and its state
    scratch_bytes: int  # the intermediates of one evaluation
    shared_bytes: int  # the inputs that all problems share
    is_fit: bool
    has_tests: bool  # it ends by the default stopping test, not by `gtol`
    is_quick_in_turn: bool  # whether a CPU is quicker taking the problems in turn


class Capacity(NamedTuple):
    """The most that a CPU keeps under way at once."""

    num_bytes: int
    blocks: int
    slots_in_turn: int


# The host driver refills its slots, and wants them near the cache. A pure program does not, so it
# wants enough of them that the wait for the last straggler is a small share.
HOSTED, PURE = Capacity(2**23, 16, 1024), Capacity(2**26, 64, 1)


class Schedule(NamedTuple):
    """How a batch is mapped. A block is the problems that one `vmap` evaluates together."""

    slots: int  # problems that are under way at once
    lanes: int  # the width of a gathered block, or 0 to take the problems in turn
    has_full_width: bool  # a stage that most slots want runs on them all
    is_cpu: bool

    def packing(self, like: Any) -> Packing:
        """Return how the slots hold a tree. At full width, the compiler lays out each leaf."""
        if self.slots == 1 and not self.lanes:
            return stacked_scalars(like)
        return Packing(like, 0) if self.has_full_width else Packing(like)

    def width(self) -> int:
        """The most problems that are evaluated at once."""
        return self.slots if self.has_full_width else max(self.lanes, 1)

    def can_hold(self, hessian_bytes: int) -> bool:
        """Return whether every lane may take `hessian_bytes`, for all its products at once."""
        most = FULL_WIDTH_HESSIAN_BYTES if self.has_full_width else CPU_HESSIAN_BYTES
        return self.width() * hessian_bytes <= most

    def iterations_for(self, max_evals: Array, num_problems: Array) -> Array:
        """Return the iterations in which `num_problems` make about `max_evals` in all."""
        return jnp.maximum(max_evals // jnp.maximum(num_problems, self.lanes), 1)

    def lanes_for(self, code: int) -> int:
        """Return the lanes of a gathered block in this stage.

        A stopping test takes more of a CPU's cache than an iteration, so it gets fewer.
        """
        share = 1 if self.has_full_width else {CERTIFYING: 2, TESTING: 4}.get(code, 1)
        return max(self.lanes // share, min(self.lanes, 16), 1)


def default_lanes(footprint: Footprint, is_cpu: bool) -> int:
    """How many problems to evaluate at once, if the caller does not say."""

    def within(budget: int, most: int) -> int:
        each = footprint.held_bytes + footprint.scratch_bytes
        return min(2 ** max(round(math.log2(budget / each)), 0), most)

    if not is_cpu:
        return within(ACCELERATOR_BYTES, ACCELERATOR_MAX_LANES)
    budget = max(CPU_BYTES, SHARED_BYTES_FACTOR * footprint.shared_bytes)
    lanes = within(budget, CPU_MAX_LANES // (1 + footprint.is_fit))
    # Rows that lie a large power of two apart compete for the same few sets of the cache.
    return lanes - SIMD_LANES * (lanes >= 16 * SIMD_LANES)


def _choose(
    footprint: Footprint, is_cpu: bool, given_lanes: int | None, size: int, capacity: Capacity
) -> Schedule:
    """Return the schedule for a batch of `size`: in turn, in a CPU's blocks, or at full width."""
    lanes = given_lanes or default_lanes(footprint, is_cpu)
    num_held = max(capacity.num_bytes // footprint.held_bytes, 1)
    if given_lanes is None and (lanes == 1 or (is_cpu and footprint.is_quick_in_turn)):
        return Schedule(min(num_held, capacity.slots_in_turn), 0, False, is_cpu)
    if is_cpu and lanes <= CPU_MAX_LANES:
        blocks = min(max(num_held // lanes, 1), capacity.blocks) if lanes < size else 1
        return Schedule(blocks * min(lanes, size), min(lanes, size), False, is_cpu)
    slots = min(lanes, size)
    narrow = max(lanes // (NARROWING_WITH_TESTS if footprint.has_tests else NARROWING), 1)
    return Schedule(slots, narrow if slots > 4 * narrow else slots, True, is_cpu)


def rounded_up(size: int) -> int:
    """Return the least power of `SIZE_STEP` that is at least `size`."""
    rounded = SIZE_STEP
    while rounded < size:
        rounded *= SIZE_STEP
    return rounded


def for_host(footprint: Footprint, is_cpu: bool, lanes: int | None, size: int) -> Schedule:
    """The host driver's schedule, which batches of many sizes share."""
    # Slots are refilled, so the caller's lanes can be all the problems that are under way.
    capacity = HOSTED._replace(blocks=1) if lanes else HOSTED
    return _choose(footprint, is_cpu, lanes, rounded_up(size), capacity)


def for_pure(footprint: Footprint, is_cpu: bool, lanes: int | None, size: int) -> Schedule:
    """A pure program's schedule, which takes the batch one chunk of slots at a time."""
    found = _choose(footprint, is_cpu, lanes, size, PURE)
    slots = min(found.slots, size)
    if found.has_full_width:  # a last chunk that was half empty would all be left to narrow blocks
        slots = math.ceil(size / math.ceil(size / slots))
    return found._replace(slots=slots, lanes=min(found.lanes, slots))
