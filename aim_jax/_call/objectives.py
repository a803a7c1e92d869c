"""Tracing a call's objective, and keeping the trace of one that is jitted."""

import weakref
import zlib
from collections.abc import Callable, Hashable
from typing import NamedTuple

import numpy as np
from jax.typing import ArrayLike

from aim_jax._base import internals
from aim_jax._base.internals import is_tracer
from aim_jax._call import narrowing
from aim_jax._call.call import Call
from aim_jax._call.outputs import refuse_exchanges, refuse_refs
from aim_jax._run import devices, eager
from aim_jax._run.devices import Placement
from aim_jax._run.plan import Plan
from aim_jax._traces import tracing
from aim_jax._traces.tracing import LruCache, Trace

_of_jitted: weakref.WeakKeyDictionary[Callable[..., object], LruCache] = weakref.WeakKeyDictionary()


def _checksums(arrays: list[np.ndarray]) -> list[int]:
    return [zlib.crc32(x.tobytes()) for x in arrays]


class _Kept(NamedTuple):
    """A jitted function's trace, with the NumPy arrays that it closes over."""

    traced: tuple[Trace, list[ArrayLike]]
    arrays: list[np.ndarray]
    checksums: list[int]

    def is_current(self) -> bool:
        """Return whether none of those has been refilled."""
        return _checksums(self.arrays) == self.checksums


def trace(
    call: Call, placement: Placement | None, settings: Hashable
) -> tuple[Trace, list[ArrayLike]] | None:
    """Return the trace and its constants, or None if the objective cannot have this placement.

    Python code may read anything, so it is traced on every call, unless it is under `jax.jit`.
    """
    types, is_traced, known = call.types(), any(map(is_tracer, call.arrays)), None
    key = call.statics(), *types, is_traced, placement, settings, internals.is_eager()
    if (fun := call.jitted) is not None:
        known = _of_jitted.get(fun) or _of_jitted.setdefault(fun, LruCache())
        try:
            kept = known.get(key)
        except TypeError:  # an argument has no hash
            known = kept = None
        if kept is not None and kept.is_current():
            return kept.traced
        if kept is not None:
            # JAX's own programs may hold the old values or the new, so it must start again too.
            getattr(fun, "clear_cache", lambda: None)()
    arrays: list[np.ndarray] = []

    def check(graph: internals.Graph) -> None:
        refuse_refs(graph, devices.is_traced(call.arrays))
        refuse_exchanges(graph, call.num_params)
        narrowing.warn_of_rounded_constants(graph.constants, call.rest)
        arrays.extend(x for x in graph.constants if isinstance(x, np.ndarray))

    try:
        with devices.inside(placement):
            types = placement.of_one_problem(types) if placement else types
            found = tracing.trace(call.function, types, call.num_params, is_traced, settings, check)
    except NotImplementedError:
        if placement is None:
            raise
        # JAX lets no device's own program close over an array on a mesh with explicit axes.
        return None
    if known is not None and not any(map(is_tracer, found[1])):
        known.put(key, _Kept(found, arrays, _checksums(arrays)))
    return found


def try_out(call: Call, plan: Plan) -> None:
    """Raise the error that the objective would raise as its solve begins, if any."""
    with internals.own_transfers():
        if internals.CONFIG.jax_disable_jit and call.size() != 0:
            eager.evaluate_start(call.function, plan, call.arrays, 0, (False, False))
        else:
            trace(call, plan.placement, internals.settings())
