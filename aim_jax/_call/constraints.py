"""A call's `bounds`, `l1` and `fixed`, as further arrays of its problems."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from aim_jax._base import prefixes
from aim_jax._base.annotations import Value
from aim_jax._base.leaves import Skeleton
from aim_jax._base.trees import Tree
from aim_jax._call.call import Call
from aim_jax._descent.problem import SplitInputs
from aim_jax._run.devices import rows_first
from aim_jax._run.rows import over_rows


def _over_problems(call: Call, function: Callable[..., Value]) -> tuple[Value, int | None]:
    """Evaluate a function of `*args` for each problem. Returns that, and its batch axis."""
    pairs = list(zip(call.arrays, call.every_axis(), strict=True))[call.num_in_start :]
    shared = [x if axis is None else None for x, axis in pairs]

    def of_rows(rows: list[Array | None]) -> Value:
        own = SplitInputs(rows, shared).merge()
        try:
            return function(*call.rest.fill(own)[1])
        except jax.errors.TracerArrayConversionError:
            # NumPy's arrays go first as they are, but a traced index cannot be used on one.
            return function(*call.rest.fill(list(map(jnp.asarray, own)))[1])

    if all(axis is None for _, axis in pairs):
        return of_rows([None] * len(pairs)), None
    mapped = [None if axis is None else rows_first(x, axis) for x, axis in pairs]
    return over_rows(of_rows, mapped, call.size()), 0


def added(
    call: Call, x0: Tree, root: str, bounds: Tree, l1: Tree, fixed: Tree
) -> tuple[Call, Skeleton]:
    """Return the call with `(lower, upper, l1, fixed)` for each parameter, and their skeleton.

    What a function gives counts as traced, so a bad value fails its own problem and not the call.
    """
    types = call.types()[: call.num_params]
    kinds = [types[x] if x is not None and x < len(types) else None for x in call.start.slots]
    given = (*prefixes.as_sides(bounds), l1)

    def lay_out(index: int, side: object) -> list[ArrayLike | None]:
        return prefixes.by_leaf(index, side, x0, root, kinds)

    def of_args(*args: object) -> dict[int, list[ArrayLike | None]]:
        """Return the sides that are functions, evaluated and keyed by their index."""
        if prefixes.is_function(bounds):
            found = dict(enumerate(prefixes.as_pair(bounds(*args))))
        else:
            found = {k: x(*args) for k, x in enumerate(given[:2]) if prefixes.is_function(x)}
        found |= {2: l1(*args)} if prefixes.is_function(l1) else {}
        return {index: lay_out(index, side) for index, side in found.items()}

    has_function = any(map(prefixes.is_function, given))
    computed, axis = _over_problems(call, of_args) if has_function else ({}, None)
    columns = [computed[k] if k in computed else lay_out(k, x) for k, x in enumerate(given)]
    axes = [axis if index in computed else None for index in range(len(given))]
    for name, *triple in zip(prefixes.leaf_names(x0, root), *columns, strict=True):
        pairs = zip(triple, given, strict=True)
        prefixes.check_values(name, [None if prefixes.is_function(by) else x for x, by in pairs])
    marks = prefixes.fixed_by_leaf(fixed, x0, root, kinds)
    rows = call.start.select(list(zip(*columns, marks, strict=True)))[: len(types)]
    own_axes = [i for row in rows for x, i in zip(row, (*axes, None), strict=True) if x is not None]
    own, structure = jax.tree.flatten(rows)
    slots = tuple(range(len(call.arrays), len(call.arrays) + len(own)))
    return call.with_arrays(own, own_axes), Skeleton(structure, slots, ())
