"""A call's `bounds`, `l1` and `fixed`, as further arrays of its problems."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from aim_jax._base import prefixes
from aim_jax._base.leaves import Skeleton
from aim_jax._base.trees import Tree
from aim_jax._call.record import Call
from aim_jax._descent.problem import Split
from aim_jax._run.devices import fits_numpy
from aim_jax._run.rows import over_rows


def _over_problems(call: Call, function: Any) -> tuple[Any, int | None]:
    """A function of `*args`, and the batch axis of what it gives."""
    pairs = list(zip(call.arrays, call.every_axis(), strict=True))[call.num_in_start :]
    shared = [x if axis is None else None for x, axis in pairs]
    if all(axis is None for _, axis in pairs):
        return function(*call.rest.fill(shared)[1]), None

    def in_front(x: Any, axis: int) -> Any:
        return np.moveaxis(np.asarray(x), axis, 0) if fits_numpy(x) else jnp.moveaxis(x, axis, 0)

    def of_rows(rows: list[Any]) -> Any:
        return function(*call.rest.fill(Split(rows, shared).merge())[1])

    mapped = [None if axis is None else in_front(x, axis) for x, axis in pairs]
    return over_rows(of_rows, mapped, call.size()), 0


def added(call: Call, x0: Tree, root: str, bounds: Any, l1: Any, fixed: Any) -> Call:
    """With (lower, upper, l1, fixed) for each parameter.

    What a function gives counts as traced: a bad value fails its own problem, not the call.
    """
    types = call.types()[: call.num_params]
    kinds = [types[x] if x is not None and x < len(types) else None for x in call.start.slots]
    given = (*prefixes.as_sides(bounds), l1)

    def lay_out(index: int, side: Any) -> tuple[list[Any], int | None]:
        if not prefixes.is_function(side):
            return prefixes.by_leaf(index, side, x0, root, kinds), None
        return _over_problems(
            call, lambda *args: prefixes.by_leaf(index, side(*args), x0, root, kinds)
        )

    columns, axes = zip(*map(lay_out, range(3), given), strict=True)
    for name, *triple in zip(prefixes.leaf_names(x0, root), *columns, strict=True):
        pairs = zip(triple, given, strict=True)
        prefixes.check_values(name, [None if prefixes.is_function(by) else x for x, by in pairs])
    marks = prefixes.fixed_by_leaf(fixed, x0, root, kinds)
    rows = call.start.select(list(zip(*columns, marks, strict=True)))[: len(types)]
    own_axes = [i for row in rows for x, i in zip(row, (*axes, None), strict=True) if x is not None]
    own, structure = jax.tree.flatten(rows)
    slots = tuple(range(len(call.arrays), len(call.arrays) + len(own)))
    return call.with_arrays(own, own_axes)._replace(sides=Skeleton(structure, slots, ()))
