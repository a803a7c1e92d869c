"""Batches on a mesh whose shardings are part of their types, where JAX must be told each one."""

import contextlib
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager

import jax
from jax import lax
from jax.sharding import PartitionSpec
from jax.typing import ArrayLike

from aim_jax._base.annotations import Data, Value
from aim_jax._base.internals import plain_type
from aim_jax._run.devices import Placement, find_placement, named_sharding
from aim_jax._run.plan import Plan


def mesh_of(arrays: Sequence[ArrayLike], plan: Plan) -> AbstractContextManager[object]:
    """Return a context that sets the explicit mesh on which any array lies, unless one is set.

    A batch with no placement needs it, so that the arrays which it makes lie on that mesh too, and
    can be written into each other.
    """
    arrays = arrays if plan.axes and not plan.placement else ()
    meshes = (plain_type(x).sharding.mesh for x in arrays if isinstance(x, jax.Array))
    mesh = next((x for x in meshes if x.explicit_axes), None)
    if mesh is None or not jax.sharding.get_abstract_mesh().empty:
        return contextlib.nullcontext()
    return jax.sharding.use_abstract_mesh(mesh)


def reshape_batch(array: Data, shape: tuple[int, ...], rank: int) -> Data:
    """Return the array in a shape whose first `rank` axes are a batch's.

    However it was sharded, its devices now share the first of those axes that they divide.
    """
    sharding = named_sharding(array)
    if sharding is None or not any(sharding.spec):
        return array.reshape(shape)
    placement = Placement(sharding.mesh, tuple(jax.tree.leaves(tuple(sharding.spec))))
    axes = [k for k, size in enumerate(shape[:rank]) if size % placement.num_devices() == 0]
    target = sharding.update(
        spec=PartitionSpec(*([*[None] * axes[0], placement.axes] if axes else []))
    )
    if placement.is_explicit():
        return lax.reshape(array, shape, out_sharding=target)
    return jax.device_put(array.reshape(shape), target)


def on_every_device(
    function: Callable[[list[ArrayLike]], Value],
    arrays: list[ArrayLike],
    axes: Sequence[int | None],
) -> Value:
    """Return `function(arrays)`, with each device holding the whole of an explicitly sharded batch.

    `axes` are the arrays' batch axes. The results lead with theirs, and are sharded as before.
    """
    found = find_placement(None, arrays, axes)
    if found is None or not found.is_explicit():
        return function(arrays)

    def gathered(array: ArrayLike, axis: int | None) -> ArrayLike:
        if axis is None or (sharding := named_sharding(array)) is None:
            return array
        spec = [None if k == axis else names for k, names in enumerate(sharding.spec)]
        return jax.sharding.reshard(array, sharding.update(spec=PartitionSpec(*spec)))

    return found.place(function(list(map(gathered, arrays, axes))), found.axes)


def mappable(function: Callable[..., Value]) -> Callable[..., Value]:
    """Return `function` in a form that `jax.vmap` can map over an explicitly sharded axis.

    JAX cannot do that to a loop that starts from constants.
    """

    def run(*arguments: object) -> Value:
        leaves, structure = jax.tree.flatten(arguments)
        if not any(jax.typeof(x).sharding.mesh.explicit_axes for x in leaves):
            return function(*arguments)

        def of_leaves(leaves: list[ArrayLike]) -> Value:
            return function(*jax.tree.unflatten(structure, leaves))

        def rule(
            _: int, are_mapped: list[list[bool]], leaves: list[ArrayLike]
        ) -> tuple[Value, Value]:
            axes = [0 if is_mapped else None for is_mapped in are_mapped[0]]
            found = on_every_device(mappable(jax.vmap(of_leaves, (axes,))), leaves, axes)
            return found, jax.tree.map(lambda _: True, found)

        wrapped = jax.custom_batching.custom_vmap(of_leaves)
        wrapped.def_vmap(rule)
        return wrapped(leaves)

    return run
