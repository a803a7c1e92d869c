"""Mapping a small function over the problems of a batch, before or after their solve."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from aim_jax._base import internals, precision, trees
from aim_jax._base.annotations import Value
from aim_jax._base.leaves import native, type_of
from aim_jax._descent.problem import SplitInputs
from aim_jax._run import devices, meshes
from aim_jax._run.block import Block, over_blocks
from aim_jax._run.feed import Cuts
from aim_jax._run.schedule import ACCELERATOR_LANES, CHUNK_BYTES, CHUNK_ROWS, SMALL_BATCH
from aim_jax._traces import tracing

Row = TypeVar("Row")


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def _over_chunk(
    trace: tracing.Trace, size: int, lanes: int, inputs: SplitInputs, count: Array
) -> list[Array]:
    """Return the trace's outputs for the first `count` of a chunk's `size` rows."""

    def of_one(rows: list[Array | None]) -> list[Array]:
        return trace.plain(*SplitInputs(rows, inputs.shared).merge())

    def visit(block: Block) -> list[Array]:
        of_all = jax.vmap(of_one, axis_size=lanes) if lanes > 1 else of_one
        return of_all(block.read(inputs.mapped))

    blank = trees.blank_rows(jax.tree.leaves(trace.outputs), size)
    return precision.where_needed(lambda: over_blocks(visit, lanes, count, blank))


def over_rows(function: Callable[[Row], Value], rows: Row, size: int | None) -> Value:
    """Map `function` over the `size` rows of a pytree, or just call it if `size` is None.

    The function is traced each time. Concrete rows are read a chunk at a time, and give NumPy
    arrays.
    """
    leaves, structure = jax.tree.flatten(rows)

    def directly() -> Value:
        whole = jax.tree.map(lambda x: jnp.asarray(native(x)), rows)
        if size is None:
            return function(whole)
        # `vmap` wants all its arguments sharded alike.
        placement = devices.find_placement(None, leaves, [0] * len(leaves))
        whole = placement.place(whole, placement.axes) if placement else whole
        return jax.vmap(function, axis_size=size)(whole)

    if size == 0 or not devices.is_concrete(leaves) or internals.CONFIG.jax_disable_jit:
        return directly()
    held = [np.asarray(x) if devices.fits_numpy(x) else x for x in leaves]
    held = [x[None] if size is None else x for x in held]
    types = [type_of(x, x.shape[1:]) for x in held]
    trace, constants = tracing.trace(
        lambda row: function(jax.tree.unflatten(structure, row)), types, 0
    )
    if not (trace.suits_numpy() and devices.is_concrete(constants)):
        return directly()

    inputs, platform = devices.bring_together(held + constants, [0] * len(held), None)
    sources, shared = inputs[: len(held)], [None] * len(held) + inputs[len(held) :]
    length = 1 if size is None else CHUNK_ROWS if platform == "cpu" else ACCELERATOR_LANES
    length = min(max(CHUNK_BYTES // max(trees.num_bytes((types, trace.outputs)), 1), 1), length)
    cuts, lanes = Cuts(size or 1, length, length), SMALL_BATCH if platform == "cpu" else length

    def of_chunk(start: int) -> list[Array]:
        rows = cuts.read(sources, types, start, False) + [None] * len(constants)
        count = np.int32(cuts.count(start))
        return _over_chunk(trace, length, min(lanes, length), SplitInputs(rows, shared), count)

    with internals.own_transfers():
        found = cuts.join_on_host((start, of_chunk(start)) for start in cuts.starts())
    found = [x[0, ...] for x in found] if size is None else found
    return jax.tree.unflatten(jax.tree.structure(trace.outputs), found)


def reshaped(tree: Value, rank: int, lead: Sequence[int]) -> Value:
    """Return the tree with the first `rank` axes of each array reshaped to `lead`.

    Arrays on a CPU are reshaped by NumPy, which compiles nothing.
    """

    def reshape(x: Any) -> Any:
        if not hasattr(x, "shape"):
            return x
        shape = (*lead, *x.shape[rank:])
        if not (isinstance(x, jax.Array) and devices.fits_numpy(x)):
            return meshes.reshape_batch(x, shape, len(lead))
        if x.shape == shape:
            return x
        with internals.own_transfers():
            return jax.device_put(np.asarray(x).reshape(shape), x.sharding if x.committed else None)

    return jax.tree.map(reshape, tree)
