"""Spreading a batch over devices, each of which runs its own loop."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec

from aim_jax._results.solution import Solution
from aim_jax._run.problem import Split


class Placement(NamedTuple):
    mesh: Any
    axes: tuple[Any, ...]  # the mesh axes that split the batch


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


def find_placement(devices: Any, arrays: Sequence[Any], axes: Sequence[Any]) -> Placement | None:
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


def spread(
    solve_locally: Callable[[Split, Any], Solution], placement: Placement, inputs: Split, rest: Any
) -> Solution:
    """Give each device an equal run of the problems, and all of `rest`."""
    mesh, axes = placement
    size = len(jax.tree.leaves(inputs.mapped)[0])
    padding = -size % int(np.prod([mesh.shape[name] for name in axes]))
    by_problem, everywhere = PartitionSpec(axes), PartitionSpec()
    is_explicit = all(kind == AxisType.Explicit for kind in mesh.axis_types)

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
        axis_names=set(mesh.axis_names if is_explicit else axes),
        check_vma=False,
    )(Split(place(mapped, by_problem), place(inputs.shared, everywhere)), rest)
    return jax.tree.map(lambda x: x[:size], place(solution, everywhere)) if padding else solution
