"""What the devices of an enclosing `pmap` or `shard_map` share.

A loop whose length depends on one device's numbers must not wait for the others, or they deadlock.
"""

import contextlib
from collections.abc import Hashable, Iterable

from jax import lax

from aim_jax._base import internals, trees
from aim_jax._base.internals import Graph, ShapedArray


def exchanged_axes(graph: Graph) -> set[Hashable]:
    """Return the enclosing axes along which the graph's devices exchange numbers."""
    found = set()
    inner = (eqn for eqn in graph.walk() if eqn.is_exchange())
    for axis in {axis for eqn in inner for axis in eqn.device_axes()}:
        with contextlib.suppress(NameError):  # the axis is that of its own `shard_map`
            if lax.axis_size(axis) > 1:
                found.add(axis)
    return found


def typed(axes: Iterable[Hashable]) -> set[Hashable]:
    """Return those of the axes along which an array's type tells whether it differs.

    It does not under `pmap`, or with `check_vma=False`.
    """
    return {axis for axis in axes if trees.varying_axes(lax.axis_index(axis))}


def agreeing(types: Iterable[ShapedArray], axes: set[Hashable]) -> set[Hashable]:
    """Return those of the axes along which arrays of these types are known not to differ."""
    return typed(axes).difference(*map(internals.varying_axes, types))


def named(axes: set[Hashable]) -> str:
    """Return the axes as the user would pass them to `pmean`."""
    return repr(next(iter(axes)) if len(axes) == 1 else tuple(sorted(axes, key=str)))
