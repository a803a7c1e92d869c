"""Reading a traced function: what identifies it, and what it costs."""

import math
import weakref
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from aim_jax._base import internals

_known: weakref.WeakKeyDictionary[Any, Hashable] = weakref.WeakKeyDictionary()


def replay(jaxpr: Any, inputs: Sequence[Any], apply: Callable[..., list[Any]]) -> list[Any]:
    """Evaluate a jaxpr with `apply(eqn, inputs)`. Its constants come first among the inputs."""
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], inputs, strict=True))

    def read(var: Any) -> Any:
        return var.val if isinstance(var, core.Literal) else values[var]

    for eqn in jaxpr.eqns:
        values.update(zip(eqn.outvars, apply(eqn, list(map(read, eqn.invars))), strict=True))
    return list(map(read, jaxpr.outvars))


def interpret(traced: Any, inputs: Sequence[Any], apply: Callable[..., list[Any]]) -> list[Any]:
    """Replay a closed jaxpr, with its jitted calls opened up."""

    def opening(eqn: Any, given: list[Any]) -> list[Any]:
        is_call = eqn.primitive.name == internals.CALL
        return interpret(eqn.params["jaxpr"], given, apply) if is_call else apply(eqn, given)

    return replay(traced.jaxpr, [*traced.consts, *inputs], opening)


def contains(jaxpr: Any, is_sought: Callable[[Any], Any]) -> bool:
    """Return whether `is_sought` holds for any equation, at any depth."""
    return any(
        is_sought(eqn) or any(contains(inner, is_sought) for inner in internals.inner_jaxprs(eqn))
        for eqn in jaxpr.eqns
    )


def forget_copies(traced: Any) -> bool:
    """Apply `internals.forget_copy` to a closed jaxpr's constants, and say if any had a copy."""
    literals = [x.val for eqn in traced.eqns for x in eqn.invars if isinstance(x, core.Literal)]
    return any(list(map(internals.forget_copy, [*traced.consts, *literals])))


def of_value(value: Any) -> Hashable:
    """Return a hashable key that is equal only for equal values. It looks inside jaxprs."""
    if isinstance(value, core.Jaxpr | core.ClosedJaxpr):
        consts = of_value(tuple(getattr(value, "consts", ())))
        return fingerprint(getattr(value, "jaxpr", value)), consts
    if isinstance(value, tuple | list):
        return tuple(of_value(each) for each in value)
    if isinstance(value, jax.core.Tracer):
        return object()
    if isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key):
        return value.dtype, of_value(jax.random.key_data(value))
    if isinstance(value, jax.Array | np.ndarray | np.generic | float | complex):
        array = np.asarray(value)
        return array.dtype, array.shape, array.tobytes()
    try:
        hash(value)
    except TypeError:
        return object()  # it may have changed, so it matches nothing
    return (type(value), value)  # type: ignore[return-value]  # a callback matches only itself


def _is_inexact(array: Any) -> bool:
    return jnp.issubdtype(jax.typeof(array).dtype, jnp.inexact)


def is_number(var: Any) -> bool:
    """Return whether this is a float literal in the trace."""
    return isinstance(var, core.Literal) and np.ndim(var.val) == 0 and _is_inexact(var.val)


def fingerprint(jaxpr: Any, with_numbers: bool = True) -> Hashable:
    """Return a key that is equal only for traces that compute the same from their inputs.

    Without `with_numbers`, they may differ in the float literals of their outermost equations.
    """
    if with_numbers and jaxpr in _known:
        return _known[jaxpr]
    names = {var: index for index, var in enumerate([*jaxpr.constvars, *jaxpr.invars])}
    parts: list[Hashable] = [tuple(var.aval for var in names)]

    def read(var: Any, is_shown: bool = True) -> Hashable:
        if not isinstance(var, core.Literal):
            return names[var]
        return var.aval, (of_value(var.val) if is_shown or not is_number(var) else None)

    for eqn in jaxpr.eqns:
        is_rule = eqn.primitive.name in internals.RULES
        settings = of_value(eqn.params["call_jaxpr"] if is_rule else sorted(eqn.params.items()))
        operands = tuple(read(x, with_numbers) for x in eqn.invars)
        parts.append((eqn.primitive, settings, internals.context_of(eqn), operands))
        for var in eqn.outvars:
            names[var] = (len(parts), len(names))  # type: ignore[assignment]
    found = (*parts, tuple(map(read, jaxpr.outvars)))
    return _known.setdefault(jaxpr, found) if with_numbers else found


class Cost(NamedTuple):
    """The work and the memory of the part of a function that differs from problem to problem."""

    operations: int
    total_bytes: int
    largest_bytes: int


def cost(jaxpr: Any, varies: Sequence[bool] | None = None) -> Cost:
    """Estimate the cost of what depends on the inputs that vary.

    `varies` has a flag for each constant and input. By default, all are set.
    """
    inputs = [*jaxpr.constvars, *jaxpr.invars]
    varying = {
        var for var, flag in zip(inputs, varies or [True] * len(inputs), strict=True) if flag
    }
    operations = total = largest = 0
    for eqn in jaxpr.eqns:
        flags = [not isinstance(var, core.Literal) and var in varying for var in eqn.invars]
        if not any(flags):
            continue
        varying.update(eqn.outvars)
        arrays = [var.aval for var in eqn.outvars if hasattr(var.aval, "dtype")]
        sizes = [aval.size * aval.dtype.itemsize for aval in arrays]
        own = Cost(sum(aval.size for aval in arrays), sum(sizes), max(sizes, default=0))
        if eqn.primitive.name == "dot_general":
            summed = eqn.params["dimension_numbers"][0][0]
            length = math.prod(eqn.invars[0].aval.shape[axis] for axis in summed)
            own = own._replace(operations=own.operations * length)
        inner = [
            cost(each, flags if len(each.constvars) + len(each.invars) == len(flags) else None)
            for each in internals.inner_jaxprs(eqn)
        ]
        repeats = eqn.params.get("length", 1) if eqn.primitive.name == internals.SCAN else 1
        operations += max(own.operations, repeats * sum(x.operations for x in inner))
        total += max(own.total_bytes, repeats * sum(x.total_bytes for x in inner))
        largest = max(largest, own.largest_bytes, *(x.largest_bytes for x in inner))
    return Cost(operations, total, largest)
