"""How an array that is being traced was computed, as far back as its function's arguments."""

import math
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any

import jax
from jax import Array

from aim_jax._base.internals.graph import Equation
from aim_jax._base.internals.names import DEVICE_SUM, MARK_VARYING, MIXING


def _step(array: object) -> Any:
    """Return JAX's record of the step that made the array, or None if it has none."""
    return getattr(array, "parent", None)


def _ancestors(array: Array, is_followed: Callable[[Array], bool]) -> Iterator[Array]:
    """Yield the array, and what went into each one that `is_followed`."""
    waiting, seen = [array], {id(array)}
    while waiting:
        yield (array := waiting.pop())
        if _step(array) is not None and is_followed(array):
            new = {id(x): x for x in _step(array).in_tracers if id(x) not in seen}
            seen.update(new)
            waiting += new.values()


def _sums(array: Array) -> set[Hashable]:
    """Return the axes of devices over which the array's last step sums one that is as large."""
    found = Equation(_step(array)).walk() if _step(array) is not None else ()
    return {
        axis
        for eqn in found
        if eqn.name.startswith(DEVICE_SUM) and max(x.aval.size for x in eqn.operands) >= array.size
        for axis in eqn.device_axes()
    }


def summed_over(gradient: Array, params: Sequence[Array]) -> set[Hashable]:
    """Return the axes of devices over which this gradient in the `params` has been summed.

    A sum of the data does not count, nor one of the parameters, nor one within the model.
    """
    sources = set(map(id, params))

    def has_params(array: Array) -> bool:
        return any(id(x) in sources for x in _ancestors(array, lambda _: True))

    def is_gradient(array: Array) -> bool:
        return id(array) not in sources and array.size >= gradient.size

    def is_followed(array: Array) -> bool:
        return is_gradient(array) and _step(array).primitive.name not in MIXING and not _sums(array)

    sums = [x for x in _ancestors(gradient, is_followed) if is_gradient(x) and _sums(x)]
    return {axis for x in sums if has_params(x) or not has_params(gradient) for axis in _sums(x)}


def _is_made_by(array: object, prefix: str) -> bool:
    return _step(array) is not None and _step(array).primitive.name.startswith(prefix)


def _unmarked(array: object) -> Any:
    """Return the array as it was before it was marked as varying between devices."""
    return _unmarked(_step(array).in_tracers[0]) if _is_made_by(array, MARK_VARYING) else array


def is_mean(array: object, axes: set[Hashable]) -> bool:
    """Return whether the array is what `pmean` made, over these axes, of ones that differ."""
    if not _is_made_by(array := _unmarked(array), "div"):
        return False
    total, count = map(_unmarked, _step(array).in_tracers)
    if not _is_made_by(total, DEVICE_SUM) or _sums(total) != axes:
        return False
    # Where types show what varies, `jax.grad` has summed already, and `pmean` leaves that sum.
    is_idle = _is_made_by(_step(total).in_tracers[0], MARK_VARYING)
    return not is_idle and getattr(count.val, "val", 0) == math.prod(map(jax.lax.axis_size, axes))
