"""Mapping a small function over the problems of a batch, before or after their solve."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from aim_jax._base import internals, trees
from aim_jax._run import devices
from aim_jax._traces import tracing

CHUNK_BYTES, MAX_CHUNK = 2**22, 512  # a fixed chunk serves any batch, and reads it as it goes

_programs = tracing.Recent()


def _program(trace: tracing.Trace, count: int) -> Callable[..., Any]:
    def aim_rows(rows: list[Any], constants: list[Any]) -> Any:
        def one(row: list[Any]) -> Any:
            return jax.core.eval_jaxpr(trace.plain.jaxpr, (), *row, *constants)

        return jax.vmap(one, axis_size=count)(rows)

    return jax.jit(aim_rows, compiler_options=internals.cpu_options())


def over_rows(function: Callable[[Any], Any], rows: Any, size: int | None) -> Any:
    """`jax.vmap` over `size` rows of a pytree, or a plain call for None. It is traced each time."""
    leaves, structure = jax.tree.flatten(rows)

    def directly() -> Any:
        if size is None:
            return function(jax.tree.map(jnp.asarray, rows))
        return jax.vmap(function, axis_size=size)(rows)

    is_plain = all(map(devices.fits_numpy, leaves)) and devices.is_at_hand([])
    if size == 0 or not is_plain or internals.CONFIG.jax_disable_jit:
        return directly()
    held = [np.asarray(x)[None] if size is None else np.asarray(x) for x in leaves]
    types = [jax.typeof(np.empty(x.shape[1:], x.dtype)) for x in held]
    trace, constants = tracing.trace(
        lambda row: function(jax.tree.unflatten(structure, row)), types, 0
    )
    if not (trace.is_plain() and devices.is_at_hand(constants)):
        return directly()

    row_bytes = trees.num_bytes((types, trace.outputs))
    count = 1 if size is None else min(max(CHUNK_BYTES // max(row_bytes, 1), 1), MAX_CHUNK)
    program = _programs.get_or_make((trace, count), lambda: _program(trace, count))
    results = [np.empty((size or 1, *x.shape), x.dtype) for x in jax.tree.leaves(trace.outputs)]
    with internals.own_transfers():
        for start in range(0, size or 1, count):
            # The last problem is repeated, so that the function sees nothing made up.
            chosen = np.minimum(np.arange(start, start + count), (size or 1) - 1)
            for whole, part in zip(
                results, program([x[chosen] for x in held], constants), strict=True
            ):
                whole[start : start + count] = np.asarray(part)[: len(whole) - start]
    found = [x[0, ...] for x in results] if size is None else results
    return jax.tree.unflatten(jax.tree.structure(trace.outputs), found)


def reshaped(tree: Any, rank: int, lead: Sequence[int]) -> Any:
    """With `lead` for the first `rank` axes of each array. Those at hand compile nothing."""

    def reshape(x: Any) -> Any:
        if not hasattr(x, "shape") or x.shape[:rank] == tuple(lead):
            return x
        shape = (*lead, *x.shape[rank:])
        if isinstance(x, jax.Array) and devices.fits_numpy(x):
            with internals.own_transfers():
                return jax.device_put(
                    np.asarray(x).reshape(shape), x.sharding if x.committed else None
                )
        return x.reshape(shape)

    return jax.tree.map(reshape, tree)
