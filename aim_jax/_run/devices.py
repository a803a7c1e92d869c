"""Spreading a batch over devices, each of which runs its own loop."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec

from aim_jax._base.internals import CONFIG, is_eager
from aim_jax._descent.problem import Split
from aim_jax._results.solution import Solution


class Placement(NamedTuple):
    mesh: Any
    axes: tuple[Any, ...]  # the mesh axes that split the batch

    def num_devices(self) -> int:
        return math.prod(self.mesh.shape[name] for name in self.axes)

    def manual_axes(self) -> set[Any]:
        return set(self.mesh.axis_names if self.is_explicit() else self.axes)

    def is_explicit(self) -> bool:
        return all(kind == AxisType.Explicit for kind in self.mesh.axis_types)

    def inside(self) -> Any:
        """The mesh as each device's own program sees it."""
        manual = dict.fromkeys(self.manual_axes(), AxisType.Manual)
        return self.mesh.abstract_mesh.update_axis_types(manual)

    def local_share(self) -> float:
        """Of the batch, on this host."""
        return len(self.mesh.local_devices) / self.mesh.size if isinstance(self.mesh, Mesh) else 1


def _where_it_lies(array: Any, axis: int) -> Placement | None:
    if not isinstance(array, jax.Array):
        return None
    sharding = (jax.typeof(array) if isinstance(array, jax.core.Tracer) else array).sharding
    if not isinstance(sharding, NamedSharding):
        return None
    names = (*sharding.spec, *[None] * array.ndim)[axis]
    if names is None:
        return None
    return Placement(sharding.mesh, names if isinstance(names, tuple) else (names,))


def find_placement(devices: Any, arrays: Sequence[Any], axes: Any) -> Placement | None:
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
        return Placement(Mesh(np.array(devices), ("problems",)), ("problems",))
    raise TypeError(
        f"devices must be a list, such as jax.local_devices(), or a Mesh; got {devices!r}."
    )


def _devices_of(array: Any) -> tuple[Any, ...] | None:
    """None for an array that JAX may put anywhere."""
    if (
        not isinstance(array, jax.Array)
        or isinstance(array, jax.core.Tracer)
        or not array.committed
    ):
        return None
    sharding = array.sharding
    return tuple(
        sharding.mesh.devices.flat if isinstance(sharding, NamedSharding) else sharding.device_set
    )


def _default_platform() -> str:
    default = CONFIG.jax_default_device
    return getattr(default, "platform", default) or jax.default_backend()


def is_at_hand(arrays: Sequence[Any], platform: str | None = None) -> bool:
    """Whether work on these runs now, on one CPU device, and not as a part of another program."""
    for x in arrays:
        if isinstance(x, jax.core.Tracer):
            return False
        if isinstance(x, jax.Array) and [device.platform for device in x.devices()] != ["cpu"]:
            return False
    return (platform or _default_platform()) == "cpu" and is_eager()


def fits_numpy(array: Any) -> bool:
    """Whether NumPy can work on it instead, which compiles nothing. It cannot hold random keys."""
    return isinstance(array.dtype, np.dtype) and is_at_hand([array])


def bring_together(
    arrays: list[Any], axes: Sequence[Any], placement: Placement | None
) -> tuple[list[Any], str]:
    """Move each array to where the batch, or else the largest array, lies. Names the platform."""
    homes, axes = list(map(_devices_of, arrays)), [*axes, *[None] * (len(arrays) - len(axes))]
    if placement and isinstance(placement.mesh, Mesh):
        home, target = (
            tuple(placement.mesh.devices.flat),
            NamedSharding(placement.mesh, PartitionSpec()),
        )
    elif any(homes):
        ranks = [
            (i is not None, len(at), x.size) if at else ()
            for x, i, at in zip(arrays, axes, homes, strict=True)
        ]
        leader = ranks.index(max(ranks))
        home, target = homes[leader] or (), arrays[leader].sharding
        if isinstance(target, NamedSharding):
            target = NamedSharding(target.mesh, PartitionSpec())
    else:
        return arrays, _default_platform()
    moved = [
        x if at in (None, home) else jax.device_put(x, target)
        for x, at in zip(arrays, homes, strict=True)
    ]
    return moved, home[0].platform


def spread(
    solve_locally: Callable[[Split, Any], Solution], placement: Placement, inputs: Split, rest: Any
) -> Solution:
    """Give each device an equal run of the problems, and all of `rest`."""
    mesh, axes = placement
    size = len(jax.tree.leaves(inputs.mapped)[0])
    padding = -size % placement.num_devices()
    by_problem, everywhere = PartitionSpec(axes), PartitionSpec()
    is_explicit = placement.is_explicit()

    def place(tree: Any, spec: PartitionSpec) -> Any:
        return jax.sharding.reshard(tree, NamedSharding(mesh, spec)) if is_explicit else tree

    mapped = inputs.mapped
    if padding:  # with copies of a real problem, so that no derivative meets a NaN
        mapped = jax.tree.map(lambda x: jnp.concatenate([x, *[x[-1:]] * padding]), mapped)
    solution = jax.shard_map(
        solve_locally,
        mesh=mesh,
        in_specs=(Split(by_problem, everywhere), everywhere),  # type: ignore[arg-type]
        out_specs=by_problem,
        axis_names=placement.manual_axes(),
        check_vma=False,
    )(Split(place(mapped, by_problem), place(inputs.shared, everywhere)), rest)
    return jax.tree.map(lambda x: x[:size], place(solution, everywhere)) if padding else solution
