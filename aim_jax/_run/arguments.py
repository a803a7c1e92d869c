"""Splitting a call into arrays, which are traced, and the rest, which keys the compilation."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from aim_jax._base.trees import Tree

ARRAY_TYPES = (jax.Array, np.ndarray, np.generic)


@dataclasses.dataclass(eq=False)
class _Unhashable:
    """A key that matches no other: the leaf is mutable, so a cached program could be stale."""

    leaf: Any


def _key(leaf: Any) -> tuple[type, Any]:
    try:
        hash(leaf)
    except TypeError:
        return _Unhashable, _Unhashable(leaf)
    return type(leaf), leaf  # with the type, because 1 == True


@dataclasses.dataclass(frozen=True)
class Skeleton:
    """A pytree without its arrays."""

    structure: Any
    statics: tuple[tuple[type, Any] | None, ...]  # None where an array goes

    def fill(self, arrays: Sequence[Any]) -> Tree:
        remaining = iter(arrays)
        return self.structure.unflatten(
            next(remaining) if key is None else key[1].leaf if key[0] is _Unhashable else key[1]
            for key in self.statics
        )

    def select(self, per_leaf: Sequence[Any]) -> list[Any]:
        """Those of one item per leaf that belong to the arrays."""
        return [item for item, key in zip(per_leaf, self.statics, strict=True) if key is None]


def is_data(leaf: Any) -> bool:
    """Arrays and floats are traced. Python integers are not, so that they can be shapes."""
    if isinstance(leaf, np.ndarray | np.generic):
        return leaf.dtype.kind not in "OSU"
    return isinstance(leaf, jax.Array | float | complex)


def split(tree: Tree, is_dynamic: Callable[[Any], bool] = is_data) -> tuple[list[Any], Skeleton]:
    leaves, structure = jax.tree.flatten(tree)
    statics = tuple(None if is_dynamic(leaf) else _key(leaf) for leaf in leaves)
    skeleton = Skeleton(structure, statics)
    return skeleton.select(leaves), skeleton


def _is_inexact_array(leaf: Any) -> bool:
    return isinstance(leaf, ARRAY_TYPES) and jnp.issubdtype(leaf.dtype, jnp.inexact)


def _is_number(leaf: Any) -> bool:
    if isinstance(leaf, ARRAY_TYPES):
        return jnp.issubdtype(leaf.dtype, jnp.number)
    return isinstance(leaf, int | float | complex) and not isinstance(leaf, bool)


def split_params(x0: Tree) -> tuple[list[Any], Skeleton]:
    """Every number is a parameter, except in Equinox modules, which keep settings in fields."""

    def is_module(node: Any) -> bool:
        return any(kind.__module__.startswith("equinox.") for kind in type(node).__mro__)

    flags = iter(
        (_is_inexact_array if is_module(node) else _is_number)(leaf)
        for node in jax.tree.leaves(x0, is_leaf=is_module)
        for leaf in jax.tree.leaves(node)
    )
    params, skeleton = split(x0, lambda _: next(flags))
    if not params:
        raise ValueError(f"x0 must hold at least one number or array to optimize, but is {x0!r}.")
    return [float(leaf) if isinstance(leaf, int) else leaf for leaf in params], skeleton


def as_float(leaf: jax.Array) -> jax.Array:
    """An inexact array with a firm dtype."""
    return leaf.astype(leaf.dtype if jnp.issubdtype(leaf.dtype, jnp.inexact) else float)


def batch_axes(in_axes: Any, x0: Tree, args: tuple[Any, ...]) -> list[int | None]:
    """The batch axis of each leaf of `(x0, args)`. Leaves that are not arrays are shared."""
    prefix = tuple(in_axes) if isinstance(in_axes, list) else in_axes
    axes: list[Any] = []
    try:
        jax.tree.map(
            lambda axis, subtree: axes.extend([axis] * len(jax.tree.leaves(subtree))),
            prefix,
            (x0, args),
            is_leaf=lambda axis: axis is None,
        )
    except ValueError as error:
        raise ValueError(
            f"in_axes={in_axes!r} does not match (x0, args), where args has {len(args)} items. "
            "Use 0 to map everything, or a pair such as (None, (None, 0)) for one start, a "
            "shared first argument and a batched second one."
        ) from error

    sizes: dict[int, str] = {}
    for position, (path, leaf) in enumerate(jax.tree.leaves_with_path((x0, args))):
        axis = axes[position]
        if axis is not None and (isinstance(axis, bool) or not isinstance(axis, int)):
            raise TypeError(f"in_axes must hold integers and None, but holds {axis!r}.")
        if axis is None or not (isinstance(leaf, ARRAY_TYPES) and is_data(leaf)):
            axes[position] = None
            continue
        name = ("x0" if path[0].idx == 0 else "args") + jax.tree_util.keystr(path[1:])
        if not -leaf.ndim <= axis < leaf.ndim:
            raise ValueError(
                f"in_axes maps {name} over axis {axis}, but its shape is {leaf.shape}. "
                "Give it None in in_axes if the problems share it."
            )
        axes[position] = axis % leaf.ndim
        sizes.setdefault(leaf.shape[axis], name)
    if not sizes:
        raise ValueError("in_axes maps no array. For one problem, leave in_axes=None.")
    if len(sizes) > 1:
        found = ", ".join(f"{name} has {size}" for size, name in sizes.items())
        raise ValueError(
            f"The batch sizes differ: {found}. Make them equal, or give shared arrays None in "
            "in_axes."
        )
    return axes
