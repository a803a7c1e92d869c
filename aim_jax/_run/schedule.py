"""Choosing how a batch is mapped, from the device, the trace, the batch's size and `lanes=`."""

import math
from typing import NamedTuple

from aim_jax._base.packing import Packing, stacked_scalars
from aim_jax._descent.state import CERTIFYING, RUNNING, State

# The lanes' data, state and intermediates should stay near a core's cache, or fill an accelerator.
CPU_BYTES, CPU_LANES, CPU_MAX_LANES = 2**20, 64, 128
ACCELERATOR_BYTES, ACCELERATOR_LANES = 2**29, 2**16
# A large shared argument is read once for all lanes, which repays lanes that miss the cache.
SHARED_BYTES_FACTOR = 4
# A stopping test takes an evaluation's memory for each unknown, and may have this many times more.
HESSIAN_FACTOR = 4
# A CPU's chunk stays within a core's cache if that leaves it enough rows to repay its launches.
CACHED_BYTES, CHUNK_BYTES, LEAST_ROWS, CHUNK_ROWS = 2**19, 2**23, 256, 1024
# Stragglers are gathered into blocks this many times narrower than the full width. Under the
# default test they are few and slow, since a curve with no signal can take many times the usual
# evaluations.
NARROWING, NARROWING_WITH_TESTS = 64, 256
SMALL_BATCH = 16  # a CPU in lanes has a narrower program for up to this many problems


class Footprint(NamedTuple):
    """The memory and the kind of one problem of a batch, which decide its schedule."""

    held_bytes: int  # its own inputs, its state and its history
    scratch_bytes: int  # the intermediates of one evaluation
    hessian_bytes: int  # those of the products that a stopping test takes at once
    shared_bytes: int  # the inputs that all problems share
    has_tests: bool  # it ends by the default stopping test, not by `gtol`
    is_quick_in_turn: bool  # whether a CPU is quicker descending one problem after another
    is_long: bool  # whether its trace has many equations


class Schedule(NamedTuple):
    """The widths of the blocks in which a chunk runs. A width of 1 takes the problems in turn."""

    is_cpu: bool
    size: int | None = None  # the rows of a chunk, or None if each problem is solved alone
    descent: tuple[int, ...] = (1,)  # a second width is for the stragglers that the first leaves
    lanes: int = 1  # for the certificate and the errors
    full_test: int = 1
    is_one_kernel: bool = False  # a CPU runs all the loops of a problem in turn as one kernel

    def widths(self, code: int) -> tuple[int, ...]:
        """Return the widths at which the stage with this code runs, in order."""
        if code == CERTIFYING:
            return (self.lanes, *self.descent[1:]) if self.is_whole(self.lanes) else (self.lanes,)
        return self.descent if code == RUNNING else (self.full_test,)

    def is_whole(self, width: int) -> bool:
        """Return whether a block of this width is all of the chunk, or a lone problem."""
        return self.size is None or 1 < self.size == width

    def is_in_turn(self) -> bool:
        """Return whether each row of a chunk passes through the stages alone."""
        return self.size is not None and self.descent == (1,)

    def has_full_width(self) -> bool:
        """Return whether every row of the chunk is evaluated, so that none may be made up."""
        return self.is_whole(self.descent[0])

    def packing(self, like: State) -> Packing:
        """Return how a chunk holds a tree. At full width, the compiler lays out each leaf.

        A lone problem's scalars are stacked to save kernels, unless it has only one anyway.
        """
        if self.size is None:
            return Packing(like, 0) if self.is_one_kernel else stacked_scalars(like)
        return Packing(like, 0) if self.has_full_width() else Packing(like)


def _fitting(budget: int, each: int, most: int) -> int:
    """Return about how many items of `each` bytes fit the budget, as a power of two."""
    return min(2 ** max(round(math.log2(budget / max(each, 1))), 0), most)


def _budget(footprint: Footprint, is_cpu: bool, factor: int = 1) -> int:
    shared = SHARED_BYTES_FACTOR * footprint.shared_bytes
    return max(factor * CPU_BYTES, shared) if is_cpu else factor * ACCELERATOR_BYTES


def default_lanes(footprint: Footprint, is_cpu: bool) -> int:
    """Return how many problems to evaluate at once, if the caller does not say."""
    each = footprint.held_bytes + footprint.scratch_bytes
    return _fitting(_budget(footprint, is_cpu), each, CPU_LANES if is_cpu else ACCELERATOR_LANES)


def alone(footprint: Footprint, is_cpu: bool) -> Schedule:
    """Return the schedule of a lone problem.

    One that fills the cache keeps its kernels apart, so that XLA can share them among the cores. So
    does a long trace, since the time to compile a kernel grows faster than its length.
    """
    is_small = default_lanes(footprint, is_cpu) > 1 and not footprint.is_long
    return Schedule(is_cpu, is_one_kernel=is_cpu and is_small and footprint.is_quick_in_turn)


def choose(
    footprint: Footprint, is_cpu: bool, given_lanes: int | None, size: int, is_exact: bool
) -> Schedule:
    """Return the schedule for a batch of `size`.

    Unless it `is_exact`, it has rows to spare, so that batches of many sizes share its programs.
    """
    lanes = given_lanes or default_lanes(footprint, is_cpu)
    most = _fitting(_budget(footprint, is_cpu, HESSIAN_FACTOR), footprint.hessian_bytes, lanes)
    if lanes > (CPU_MAX_LANES if is_cpu else 1):
        narrow = max(lanes // (NARROWING_WITH_TESTS if footprint.has_tests else NARROWING), 1)
        if is_exact:  # a last chunk that was half empty would all be left to narrow blocks
            rows = math.ceil(size / math.ceil(size / lanes))
        else:  # below this least size, a device waits on its launches, and spare lanes are free
            rows = min(max(2 ** math.ceil(math.log2(size)), lanes // NARROWING), lanes)
        descent = (rows, narrow) if rows > 4 * narrow else (rows,)
        most = lanes if given_lanes and is_cpu else most
        # The lanes of a full test wait for the one that scans longest, so its blocks are halved.
        full_test = min(math.ceil(narrow / 2), most, rows)
        return Schedule(is_cpu, rows, descent, min(most, rows), full_test)
    is_in_turn = lanes == 1 or (given_lanes is None and footprint.is_quick_in_turn)
    if is_in_turn and is_exact:  # each problem is solved alone, which compiles the fewest kernels
        return alone(footprint, is_cpu)
    rows = min(max(CACHED_BYTES // footprint.held_bytes, LEAST_ROWS), CHUNK_ROWS)
    rows = max(min(rows, CHUNK_BYTES // footprint.held_bytes), lanes)
    if is_in_turn:
        return alone(footprint, is_cpu)._replace(size=rows)
    if is_exact or size <= SMALL_BATCH:
        rows = min(rows, size if is_exact else SMALL_BATCH)
    tests = min(most, rows, CPU_LANES // 2)
    return Schedule(is_cpu, rows, (min(lanes, rows),), tests, min(tests, SMALL_BATCH))
