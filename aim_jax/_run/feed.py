"""Reading a batch's inputs into the host driver's slots, so that no memory map is loaded whole."""

import math
from typing import Any

import jax
import numpy as np

from aim_jax._descent.problem import SplitInputs
from aim_jax._run.schedule import Schedule

ALIGNMENT = 64  # bytes; JAX reads an array that is so aligned without copying it
SMALL_BYTES = 2**16  # a CPU copies this much sooner than `jax.device_put` returns


def slot_types(types: SplitInputs, num_slots: int, sharding: Any) -> SplitInputs:
    """Return the types of a program's inputs, from those of one problem's."""

    def of(kind: Any, *lead: int) -> Any:
        shape, is_weak = (*lead, *kind.shape), kind.weak_type
        return jax.ShapeDtypeStruct(shape, kind.dtype, weak_type=is_weak, sharding=sharding)

    mapped = jax.tree.map(lambda kind: of(kind, num_slots), types.mapped)
    return SplitInputs(mapped, jax.tree.map(of, types.shared))


def shared_on_device(inputs: SplitInputs, schedule: Schedule, sharding: Any) -> list[Any]:
    """Return the shared inputs, with the large ones sent to the device once for all calls."""
    least = SMALL_BYTES if schedule.is_cpu else 0
    return [
        jax.device_put(x, sharding) if isinstance(x, np.ndarray) and x.nbytes > least else x
        for x in inputs.shared
    ]


def _aligned(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    size = math.prod(shape) * dtype.itemsize
    raw = np.empty(size + ALIGNMENT, np.uint8)
    start = -raw.ctypes.data % ALIGNMENT
    return raw[start : start + size].view(dtype).reshape(shape)


class InputReader:
    """Copies the inputs of problems into slots.

    `inputs.mapped` are NumPy's arrays, or lie on an accelerator. `like` has the slots' types.
    """

    def __init__(
        self, inputs: SplitInputs, like: SplitInputs, schedule: Schedule, sharding: Any
    ) -> None:
        self._sources, self._like = inputs.mapped, like.mapped
        self._schedule, self._sharding = schedule, sharding
        self._shared = shared_on_device(inputs, schedule, sharding)

    def buffers(self) -> list[Any]:
        """Return new host buffers for one thread's slots."""
        return [
            _aligned(like.shape, like.dtype) if isinstance(source, np.ndarray) else None
            for source, like in zip(self._sources, self._like, strict=True)
        ]

    def read(self, buffers: list[Any], problems: np.ndarray, new: np.ndarray) -> SplitInputs:
        """Return the inputs for a call, where slot k holds problem `problems[k]`.

        Only the slots in `new` are read afresh. They must hold consecutive problems.
        """
        size, first, last = self._schedule.slots, problems[new[0]], problems[new[-1]]
        slots = slice(new[0], new[-1] + 1) if new[-1] - new[0] == last - first else new

        def rows(source: Any, buffer: Any) -> Any:
            if source is None:
                return None
            if buffer is None:
                is_whole = len(new) == len(source) == size
                return source if is_whole else source[np.resize(problems, size)]
            buffer[slots] = source[first : last + 1]
            if self._schedule.has_full_width:
                buffer[len(problems) :] = source[last]  # so that no lane sees made-up data
            return buffer if self._schedule.is_cpu else jax.device_put(buffer, self._sharding)

        return SplitInputs(list(map(rows, self._sources, buffers)), self._shared)
