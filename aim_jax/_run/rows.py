"""Mapping a small function over the problems of a batch, before or after their solve."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from aim_jax._base import internals, trees
from aim_jax._base.leaves import native, type_of
from aim_jax._base.packing import Packing
from aim_jax._cpu import compiler
from aim_jax._descent.problem import SplitInputs
from aim_jax._descent.state import RUNNING
from aim_jax._run import devices, host
from aim_jax._run.schedule import SIZE_STEP, Schedule, rounded_up
from aim_jax._run.slots import ENDED, FRESH, Codes, Queue, Slots
from aim_jax._traces import tracing

CHUNK_BYTES, CPU_MAX_SLOTS = 2**22, 1024

_drivers = tracing.LruCache()


def _driver(trace: tracing.Trace, num_mapped: int, plan: Schedule, sharding: Any) -> host.Driver:
    """Return a host driver that evaluates the trace on each row, in one stage with no state."""
    types, lanes = trace.input_types(), plan.lanes

    def run(_: Any, inputs: SplitInputs, __: Any, slots: Slots, queue: Queue, ___: Any) -> Any:
        def one(rows: list[Any]) -> list[Any]:
            return jax.core.eval_jaxpr(
                trace.plain.jaxpr, (), *SplitInputs(rows, inputs.shared).merge()
            )

        def next_block(index: Any, results: list[Any]) -> list[Any]:
            # Spare lanes repeat the last problem, so that the function sees nothing made up.
            chosen = queue.order[jnp.minimum(index * lanes + jnp.arange(lanes), queue.length - 1)]
            found = jax.vmap(one, axis_size=lanes)(inputs.rows(chosen))
            return [x.at[chosen].set(new) for x, new in zip(results, found, strict=True)]

        blank = [jnp.zeros((plan.slots, *x.shape), x.dtype) for x in jax.tree.leaves(trace.outputs)]
        results = jax.lax.fori_loop(0, (queue.length + lanes - 1) // lanes, next_block, blank)
        return slots._replace(status=jnp.where(slots.status == FRESH, ENDED, slots.status)), results

    programs: dict[Codes, Any] = {(RUNNING, ENDED): compiler.options() if plan.is_cpu else {}}
    work = host.Work(run, programs, Packing((), 0), Packing(trace.outputs, 0))
    return host.Driver(work, plan, _parted(types, num_mapped), [], sharding)


def _parted(inputs: list[Any], num_mapped: int) -> SplitInputs:
    """Return the inputs with the first `num_mapped` as mapped, and the rest as shared."""
    gaps = [None] * len(inputs)
    return SplitInputs(
        inputs[:num_mapped] + gaps[num_mapped:], gaps[:num_mapped] + inputs[num_mapped:]
    )


def over_rows(function: Callable[[Any], Any], rows: Any, size: int | None) -> Any:
    """Map `function` over the `size` rows of a pytree, or just call it if `size` is None.

    The function is traced each time. Concrete rows go through the host driver, and give NumPy
    arrays.
    """
    leaves, structure = jax.tree.flatten(rows)

    def directly() -> Any:
        whole = jax.tree.map(lambda x: jnp.asarray(native(x)), rows)
        return function(whole) if size is None else jax.vmap(function, axis_size=size)(whole)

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
    is_cpu, sharding = platform == "cpu", devices.committed_sharding(inputs)
    slots = max(CHUNK_BYTES // max(trees.num_bytes((types, trace.outputs)), 1), 1)
    slots = 1 if size is None else min(slots, CPU_MAX_SLOTS if is_cpu else rounded_up(size))
    plan = Schedule(slots, min(slots, SIZE_STEP) if is_cpu else slots, False, is_cpu)
    driver = _drivers.get_or_make(
        (trace, plan, sharding), lambda: _driver(trace, len(held), plan, sharding)
    )
    with internals.own_transfers():
        found = driver(_parted(inputs, len(held)), [], size or 1)
    return jax.tree.map(lambda x: x[0, ...], found) if size is None else found


def reshaped(tree: Any, rank: int, lead: Sequence[int]) -> Any:
    """Return the tree with the first `rank` axes of each array reshaped to `lead`.

    Arrays on a CPU are reshaped by NumPy, which compiles nothing.
    """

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
