"""Tracing a user's function into a `Trace`, which equals any other that computes the same thing.

What the function closes over becomes arguments, so new data needs no new program.
"""

import collections
import dataclasses
import functools
import itertools
import threading
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from aim_jax._run import jaxprs, quotients

CACHE_SIZE = 32  # of each cache; it bounds the memory held for calls that never come back


class Recent:
    """A dictionary that keeps its most recently used entries, safely across threads."""

    def __init__(self) -> None:
        self._entries: collections.OrderedDict[Hashable, Any] = collections.OrderedDict()
        self._lock = threading.Lock()

    def get(self, key: Hashable) -> Any:
        with self._lock:
            found = self._entries.get(key)
            if found is not None:
                self._entries.move_to_end(key)
            return found

    def put(self, key: Hashable, value: Any) -> Any:
        with self._lock:
            self._entries[key] = value
            if len(self._entries) > CACHE_SIZE:
                self._entries.popitem(last=False)
        return value


@dataclasses.dataclass(frozen=True, eq=False)
class Trace:
    """Equal traces are one object, so it is its own key."""

    jaxpr: Any
    outputs: Any  # their shapes, in the function's own structure

    def varying_axes(self) -> set[Any]:
        """Those of an enclosing `shard_map` along which the first output differs."""
        return set(self.jaxpr.outvars[0].aval.manual_axis_type.varying)

    def has_plain_outputs(self) -> bool:
        """Whether NumPy can hold them, as it cannot hold random keys."""
        return all(isinstance(var.aval.dtype, np.dtype) for var in self.jaxpr.outvars)

    def __call__(self, inputs: Sequence[Any], constants: Sequence[Any]) -> Any:
        results = jax.core.eval_jaxpr(self.jaxpr, (), *constants, *inputs)
        return jax.tree.unflatten(jax.tree.structure(self.outputs), map(jnp.asarray, results))


@dataclasses.dataclass(frozen=True)
class _Known:
    trace: Trace
    numbers: list[bytes | None]  # its floats; None for those that have become arguments


_traces = Recent()


def _hides_constants(eqn: Any) -> bool:
    inner = eqn.params["jaxpr"] if eqn.primitive.name == "jit" else None
    return inner is not None and bool(inner.consts or any(map(_hides_constants, inner.eqns)))


def _inline(closed: Any, inputs: Sequence[Any]) -> list[Any]:
    """Evaluate with jitted closures opened up."""

    def apply(eqn: Any, given: list[Any]) -> list[Any]:
        is_closure = _hides_constants(eqn)
        return _inline(eqn.params["jaxpr"], given) if is_closure else jaxprs.bind(eqn, given)

    return jaxprs.replay(closed.jaxpr, [*closed.consts, *inputs], apply)


def _with_arguments(jaxpr: Any, numbers: dict[int, Any], types: Sequence[Any]) -> Any:
    """The jaxpr to solve with: its constants, and these floats by their order, are arguments."""

    def replay(constants: list[Any], values: list[Any], inputs: list[Any]) -> list[Any]:
        order, new = itertools.count(), dict(zip(numbers, values, strict=True))

        def apply(eqn: Any, given: list[Any]) -> list[Any]:
            pairs = zip(eqn.invars, given, strict=True)
            given = [new.get(next(order), x) if jaxprs.is_number(var) else x for var, x in pairs]
            return quotients.apply(eqn, given)

        return jaxprs.replay(jaxpr, [*constants, *inputs], apply)

    constants = [var.aval for var in jaxpr.constvars]
    return jax.make_jaxpr(replay)(constants, [x.aval for x in numbers.values()], list(types)).jaxpr


def _own_copy(constant: Any) -> Any:
    """While its narrowed copy of a NumPy array lives, JAX reuses that even after x64 is on."""
    if isinstance(constant, np.ndarray):
        with jax.ensure_compile_time_eval():
            return jnp.array(constant)
    return constant


def trace(function: Callable[..., Any], types: Sequence[Any]) -> tuple[Trace, list[Any]]:
    """Trace `function(inputs)`. Returns the trace, and the constants to call it with.

    Floats stay written in the program, where the compiler can fold them, until two traces are
    seen to differ in them. From then on those floats are arguments too.
    """
    traced, outputs = jax.make_jaxpr(lambda x: function(x), return_shape=True)(list(types))
    if any(map(_hides_constants, traced.eqns)):
        traced = jax.make_jaxpr(functools.partial(_inline, traced))(list(types))
    literals = [var for eqn in traced.eqns for var in eqn.invars if jaxprs.is_number(var)]
    numbers: list[Any] = [np.asarray(var.val, var.aval.dtype).tobytes() for var in literals]

    key = jaxprs.fingerprint(traced.jaxpr, with_numbers=False), jax.tree.structure(outputs)
    known = _traces.get(key)
    if known is not None:
        numbers = [x if x == old else None for x, old in zip(numbers, known.numbers, strict=True)]
    changing = {index: var for index, var in enumerate(literals) if numbers[index] is None}
    if known is None or known.numbers != numbers:
        jaxpr = _with_arguments(traced.jaxpr, changing, types)
        known = _traces.put(key, _Known(Trace(jaxpr, outputs), numbers))
    return known.trace, [*map(_own_copy, traced.consts), *(x.val for x in changing.values())]
