"""Where a call's arrays lie, and spreading a batch over devices, each with its own loop."""

import contextlib
import functools
import math
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import AbstractMesh, AxisType, Mesh, NamedSharding, PartitionSpec, Sharding
from jax.typing import ArrayLike

from aim_jax._base.annotations import Value
from aim_jax._base.internals import CONFIG, ShapedArray, is_eager, is_tracer, plain_type
from aim_jax._descent.problem import SplitInputs
from aim_jax._results.fit import Result

Choice = TypeVar("Choice")
Devices = Sequence[jax.Device] | Mesh | None  # as the option `devices` takes them


class Placement(NamedTuple):
    """The mesh over which a batch is spread."""

    mesh: Mesh | AbstractMesh
    axes: tuple[Hashable, ...]  # the mesh axes that split the batch

    def num_devices(self) -> int:
        return math.prod(self.mesh.shape[name] for name in self.axes)

    def manual_axes(self) -> set[Hashable]:
        return set(self.mesh.axis_names if self.is_explicit() else self.axes)

    def is_explicit(self) -> bool:
        return all(kind == AxisType.Explicit for kind in self.mesh.axis_types)

    def inside(self) -> Any:
        """Return the mesh as each device's own program sees it."""
        manual = dict.fromkeys(self.manual_axes(), AxisType.Manual)
        return self.mesh.abstract_mesh.update_axis_types(manual)

    def of_one_problem(self, types: list[ShapedArray]) -> list[ShapedArray]:
        """Return the types of one problem's inputs as a device's own program has them."""
        whole = NamedSharding(self.inside(), PartitionSpec())
        return [kind.update(sharding=whole) for kind in types]

    def place(self, tree: Value, *spec: object) -> Value:
        """Return the tree with this partition, on a mesh whose axes must be told."""
        sharding = NamedSharding(self.mesh, PartitionSpec(*spec))
        return jax.sharding.reshard(tree, sharding) if self.is_explicit() else tree

    def local_share(self) -> float:
        """Return the share of the batch that lies on this host."""
        return len(self.mesh.local_devices) / self.mesh.size if isinstance(self.mesh, Mesh) else 1


def inside(placement: Placement | None) -> Any:
    """Return the context in which to trace a device's own program."""
    if placement is None:
        return contextlib.nullcontext()
    return jax.sharding.use_abstract_mesh(placement.inside())


def named_sharding(array: object) -> NamedSharding | None:
    """Return an array's sharding on a mesh, as far as it can be seen."""
    if not isinstance(array, jax.Array):
        return None
    sharding = (jax.typeof(array) if is_tracer(array) else array).sharding
    return sharding if isinstance(sharding, NamedSharding) else None


def _where_it_lies(array: Any, axis: int) -> Placement | None:
    """Return the placement of an array that is sharded along `axis`, or else None."""
    sharding = named_sharding(array)
    names = sharding and (*sharding.spec, *[None] * array.ndim)[axis]
    if sharding is None or names is None:
        return None
    return Placement(sharding.mesh, names if isinstance(names, tuple) else (names,))


def find_placement(
    devices: object, arrays: Sequence[ArrayLike], axes: Sequence[int | None] | None
) -> Placement | None:
    """Return the placement that `devices` asks for, or that of a sharded batch, or None."""
    if axes is None:
        return None
    if devices is None:
        found = (_where_it_lies(x, i) for x, i in zip(arrays, axes, strict=True) if i is not None)
        return next(filter(None, found), None)
    if isinstance(devices, Mesh):
        return Placement(devices, devices.axis_names)
    if (
        isinstance(devices, Sequence)
        and devices
        and all(isinstance(x, jax.Device) for x in devices)
    ):
        # JAX does not let one program use two meshes of the same devices.
        known = (x.mesh for x in map(named_sharding, arrays) if x and isinstance(x.mesh, Mesh))
        same = (mesh for mesh in known if list(mesh.devices.flat) == list(devices))
        mesh = next(same, None) or Mesh(np.array(devices), ("problems",))
        return Placement(mesh, mesh.axis_names)
    raise TypeError(
        f"devices must be a list, such as jax.local_devices(), or a Mesh; got {devices!r}."
    )


def _devices_of(array: object) -> tuple[jax.Device, ...] | None:
    """Return the devices that an array is committed to, or None if JAX may put it anywhere."""
    if not isinstance(array, jax.Array) or is_tracer(array) or not array.committed:
        return None
    sharding = array.sharding
    return tuple(
        sharding.mesh.devices.flat if isinstance(sharding, NamedSharding) else sharding.device_set
    )


def _default_platform() -> str:
    default = CONFIG.jax_default_device
    return getattr(default, "platform", default) or jax.default_backend()


def is_traced(arrays: Sequence[ArrayLike]) -> bool:
    """Whether work on these becomes a part of another program, rather than running now."""
    return not is_eager() or any(map(is_tracer, arrays))


def is_concrete(arrays: Sequence[ArrayLike]) -> bool:
    """Whether work on these runs now, on one device, and on no mesh of it."""
    if is_traced(arrays):
        return False
    return all(
        x.sharding.num_devices == 1 and plain_type(x).sharding.mesh.empty
        for x in arrays
        if isinstance(x, jax.Array)
    )


def by_target(choices: dict[bool, Choice], run: Callable[[Choice], Value]) -> Value:
    """Return `run(choice)`, with the choice for the device that the program is lowered for.

    `choices` maps whether that device is a CPU to the choice. It has one entry if the device is
    known.
    """
    if len(set(choices.values())) == 1:
        return run(next(iter(choices.values())))
    return lax.platform_dependent(
        cpu=lambda: run(choices[True]), default=lambda: run(choices[False])
    )


def committed_sharding(arrays: Sequence[Any]) -> Sharding | None:
    """The sharding of the first array that is committed to a device, or else None."""
    return next((x.sharding for x in arrays if getattr(x, "committed", False)), None)


def fits_numpy(array: Any) -> bool:
    """Return whether NumPy can work on the array in place, which compiles nothing.

    NumPy cannot hold random keys.
    """
    if not (isinstance(array.dtype, np.dtype) and is_concrete([array])):
        return False
    return not isinstance(array, jax.Array) or next(iter(array.devices())).platform == "cpu"


def rows_first(array: Any, axis: int) -> Any:
    """The array with its batch axis in front, as a view for NumPy where that is possible."""
    if not fits_numpy(array):
        return jnp.moveaxis(array, axis, 0)
    return np.moveaxis(np.asarray(array), axis, 0) if axis else np.asarray(array)


def bring_together(
    arrays: list[Any], axes: Sequence[int | None], placement: Placement | None
) -> tuple[list[Any], str]:
    """Move each array to where the batch lies, or else to where the largest array does.

    Returns the arrays, and the name of that platform.
    """
    locations, axes = list(map(_devices_of, arrays)), [*axes, *[None] * (len(arrays) - len(axes))]
    if placement and isinstance(placement.mesh, Mesh):
        destination, target = (
            tuple(placement.mesh.devices.flat),
            NamedSharding(placement.mesh, PartitionSpec()),
        )
    elif any(locations):
        ranks = [
            (i is not None, len(at), x.size) if at else ()
            for x, i, at in zip(arrays, axes, locations, strict=True)
        ]
        leader = ranks.index(max(ranks))
        destination, target = locations[leader] or (), arrays[leader].sharding
        if isinstance(target, NamedSharding):
            target = NamedSharding(target.mesh, PartitionSpec())
    else:
        return arrays, _default_platform()
    moved = [
        x if at in (None, destination) else jax.device_put(x, target)
        for x, at in zip(arrays, locations, strict=True)
    ]
    return moved, destination[0].platform


def on_each_device(
    function: Callable[[Any, Any], tuple[Any, Any]], placement: Placement | None
) -> Callable[[Any, Any], tuple[Any, Any]]:
    """Return `function` as each device runs it, or as it is if there is no placement.

    It takes and returns a pair: the device's own rows, and what is the same on all devices.
    """
    if placement is None:
        return function
    specs = PartitionSpec(placement.axes), PartitionSpec()
    options: dict[str, Any] = {"axis_names": placement.manual_axes(), "check_vma": False}
    return jax.shard_map(function, mesh=placement.mesh, in_specs=specs, out_specs=specs, **options)


@functools.partial(jax.jit, static_argnums=1, inline=True)
def spread(inputs: SplitInputs, placement: Placement) -> SplitInputs:
    """Return the inputs with an equal share of the problems for each device."""
    mapped, padding = inputs.mapped, -(inputs.size() or 0) % placement.num_devices()
    if padding:  # with copies of a real problem, so that no derivative meets a NaN
        mapped = jax.tree.map(lambda x: jnp.concatenate([x, *[x[-1:]] * padding]), mapped)
    return SplitInputs(placement.place(mapped, placement.axes), placement.place(inputs.shared))


@functools.partial(jax.jit, static_argnums=(1, 2), inline=True)
def _first_rows(tree: Value, size: int, placement: Placement) -> Value:
    return jax.tree.map(lambda x: x[:size], placement.place(tree))


def without_padding(solution: Result, size: int, placement: Placement) -> Result:
    """Return the solution of a batch of `size`, without the problems that `spread` added."""
    return solution if len(solution.status) == size else _first_rows(solution, size, placement)
