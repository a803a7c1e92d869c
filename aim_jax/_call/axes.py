"""Reading and checking `in_axes`."""

from typing import Any

import jax
import jax.numpy as jnp

from aim_jax._base.leaves import ARRAY_TYPES, is_data
from aim_jax._base.trees import Tree


def _is_sparse(node: object) -> bool:
    return type(node).__module__.startswith("jax.experimental.sparse") and hasattr(node, "n_batch")


def _one_of(matrices: Any, axis: int | None) -> Any:
    """Return a batch of sparse matrices with the shape of one of them, and the buffers of all."""
    if axis is None:
        return matrices
    if not isinstance(axis, int) or not 0 <= axis < matrices.n_batch:
        raise ValueError(
            f"in_axes maps a sparse matrix over axis {axis}, but it has {matrices.n_batch} batch "
            "axes. Build it with n_batch=1, or give it None in in_axes."
        )
    buffers, settings = matrices.tree_flatten()
    shape, count = matrices.shape, matrices.n_batch
    buffers = [jnp.broadcast_to(x, shape[:count] + x.shape[count:]) for x in buffers]
    return matrices.tree_unflatten(settings | {"shape": shape[:axis] + shape[axis + 1 :]}, buffers)


def _is_unmappable(node: object) -> bool:
    """Return whether this is a list, range or table of numbers, which JAX cannot map over."""
    if isinstance(node, list):
        items = jax.tree.leaves(node)
        return bool(items) and all(isinstance(x, int | float | complex) for x in items)
    return isinstance(node, range) or (
        hasattr(node, "__array__") and not isinstance(node, ARRAY_TYPES)
    )


def _refuse_lists(axes: list[int | None], x0: Tree, args: tuple[object, ...]) -> None:
    position = 0
    for path, node in jax.tree.leaves_with_path((x0, args), is_leaf=_is_unmappable):
        own, position = position, position + len(jax.tree.leaves(node))
        if _is_unmappable(node) and any(axis is not None for axis in axes[own:position]):
            raise TypeError(
                f"in_axes maps {_name(path)}, which is a {type(node).__name__}, not an array. Pass "
                "it through numpy.asarray, or give it None in in_axes if the problems share it."
            )


def _name(path: jax.tree_util.KeyPath) -> str:
    return ("x0" if path[0].idx == 0 else "args") + jax.tree_util.keystr(path[1:])


def batch_axes(
    in_axes: object, x0: Tree, args: tuple[object, ...]
) -> tuple[list[int | None], tuple[object, ...]]:
    """Return the batch axis of each leaf of `(x0, args)`, and `args` as one problem sees them.

    Single numbers, and other leaves that are not arrays, are shared.
    """
    prefix = tuple(in_axes) if isinstance(in_axes, list) else in_axes
    axes: list[int | None] = []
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

    _refuse_lists(axes, x0, args)
    if any(map(_is_sparse, jax.tree.leaves(args, is_leaf=_is_sparse))):
        remaining = iter(axes[len(jax.tree.leaves(x0)) :])

        def unbatch(node: object) -> object:
            own = [next(remaining) for _ in jax.tree.leaves(node)]
            return _one_of(node, own[0]) if _is_sparse(node) else node

        args = jax.tree.map(unbatch, args, is_leaf=_is_sparse)

    sizes: dict[int, str] = {}
    for position, (path, leaf) in enumerate(jax.tree.leaves_with_path((x0, args))):
        axis = axes[position]
        if axis is not None and (isinstance(axis, bool) or not isinstance(axis, int)):
            raise TypeError(f"in_axes must hold integers and None, but holds {axis!r}.")
        if axis is None or not (isinstance(leaf, ARRAY_TYPES) and is_data(leaf)):
            axes[position] = None
            continue
        name = _name(path)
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
    return axes, args
