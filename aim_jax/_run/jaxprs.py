"""Reading a traced function: what identifies it, and what it costs."""

import math
import weakref
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core, source_info_util

# A custom rule is known by what it computes, down to the order that a Hessian of `solve` uses.
RULE_DEPTH = 3
_RULES = {"custom_jvp_call": 1, "custom_vjp_call": 2}  # and how much of that depth each one uses
_known: weakref.WeakKeyDictionary[Any, dict[int, Hashable]] = weakref.WeakKeyDictionary()


def bind(eqn: Any, inputs: Sequence[Any]) -> list[Any]:
    """Apply one equation to new inputs."""
    with source_info_util.user_context(eqn.source_info.traceback), eqn.ctx.manager:
        outputs = eqn.primitive.bind(*inputs, **eqn.primitive.get_bind_params(eqn.params))
    return outputs if eqn.primitive.multiple_results else [outputs]


def replay(jaxpr: Any, inputs: Sequence[Any], apply: Callable[..., list[Any]]) -> list[Any]:
    """Evaluate with `apply(eqn, inputs)`. The constants come first among the inputs."""
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], inputs, strict=True))

    def read(var: Any) -> Any:
        return var.val if isinstance(var, core.Literal) else values[var]

    for eqn in jaxpr.eqns:
        values.update(zip(eqn.outvars, apply(eqn, list(map(read, eqn.invars))), strict=True))
    return list(map(read, jaxpr.outvars))


def interpret(traced: Any, inputs: Sequence[Any], apply: Callable[..., list[Any]]) -> list[Any]:
    """Replay a closed jaxpr, with its jitted calls opened up."""

    def opening(eqn: Any, given: list[Any]) -> list[Any]:
        is_call = eqn.primitive.name == "jit"
        return interpret(eqn.params["jaxpr"], given, apply) if is_call else apply(eqn, given)

    return replay(traced.jaxpr, [*traced.consts, *inputs], opening)


def _open(jaxpr: Any) -> Any:
    return getattr(jaxpr, "jaxpr", jaxpr)


def _inside(eqn: Any) -> Iterator[Any]:
    for value in jax.tree.leaves(eqn.params):
        if isinstance(value, core.Jaxpr | core.ClosedJaxpr):
            yield _open(value)


def contains(jaxpr: Any, is_sought: Callable[[Any], Any]) -> bool:
    return any(
        is_sought(eqn) or any(contains(inner, is_sought) for inner in _inside(eqn))
        for eqn in jaxpr.eqns
    )


def _of_value(value: Any, depth: int) -> Hashable:
    if isinstance(value, core.Jaxpr | core.ClosedJaxpr):
        consts = _of_value(tuple(getattr(value, "consts", ())), depth)
        return fingerprint(_open(value), depth), consts
    if isinstance(value, tuple | list):
        return tuple(_of_value(each, depth) for each in value)
    if isinstance(value, jax.core.Tracer):
        return object()
    if isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key):
        return value.dtype, _of_value(jax.random.key_data(value), depth)
    if isinstance(value, jax.Array | np.ndarray | np.generic | float | complex):
        array = np.asarray(value)
        return array.dtype, array.shape, array.tobytes()
    try:
        hash(value)
    except TypeError:
        return object()  # it may have changed, so it matches nothing
    return (type(value), value)  # type: ignore[return-value]  # a callback matches only itself


def _of_rule(eqn: Any, depth: int) -> Hashable:
    """JAX wraps a rule afresh in each trace, so trace the derivative that the rule gives."""
    name = eqn.primitive.name
    primal = _of_value(eqn.params["call_jaxpr"], 0)
    if depth <= 0:
        return primal

    def derivative(*inputs: Any) -> Any:
        fixed, moving = inputs[: eqn.params["num_consts"]], inputs[eqn.params["num_consts"] :]
        outputs, pull_back = jax.vjp(lambda *moving: bind(eqn, (*fixed, *moving)), *moving)
        zero = [np.zeros(np.shape(x), jax.dtypes.float0) for x in outputs]
        weights = [x if _is_inexact(x) else z for x, z in zip(outputs, zero, strict=True)]
        return outputs, [x for x in pull_back(weights) if _is_inexact(x)]

    try:
        traced = jax.make_jaxpr(derivative)(*(var.aval for var in eqn.invars))
    except Exception as error:  # a rule need not be differentiable in turn
        return primal, type(error) if depth < RULE_DEPTH else object()
    return primal, _of_value(traced, depth - _RULES[name])


def _is_inexact(array: Any) -> bool:
    return jnp.issubdtype(jax.typeof(array).dtype, jnp.inexact)


def is_number(var: Any) -> bool:
    """A float written into the trace."""
    return isinstance(var, core.Literal) and np.ndim(var.val) == 0 and _is_inexact(var.val)


def fingerprint(jaxpr: Any, depth: int = RULE_DEPTH, with_numbers: bool = True) -> Hashable:
    """Equal only for traces that compute the same function of their inputs and constants.

    Without `with_numbers`, they may differ in the floats of their outermost equations.
    """
    known = _known.setdefault(jaxpr, {}) if with_numbers else {}
    if depth in known:
        return known[depth]
    names = {var: index for index, var in enumerate([*jaxpr.constvars, *jaxpr.invars])}
    parts: list[Hashable] = [tuple(var.aval for var in names)]

    def read(var: Any, is_shown: bool = True) -> Hashable:
        if not isinstance(var, core.Literal):
            return names[var]
        return var.aval, (_of_value(var.val, depth) if is_shown or not is_number(var) else None)

    for eqn in jaxpr.eqns:
        if eqn.primitive.name in _RULES:
            settings = _of_rule(eqn, depth)
        else:
            settings = _of_value(sorted(eqn.params.items()), depth)
        parts.append((eqn.primitive, settings, tuple(read(x, with_numbers) for x in eqn.invars)))
        for var in eqn.outvars:
            names[var] = (len(parts), len(names))  # type: ignore[assignment]
    known[depth] = (*parts, tuple(map(read, jaxpr.outvars)))
    return known[depth]


class Cost(NamedTuple):
    """Of the part of a function that differs from lane to lane."""

    operations: int
    total_bytes: int
    largest_bytes: int


def cost(jaxpr: Any, varies: Sequence[bool] | None = None) -> Cost:
    """`varies` has a flag for each constant and input; by default all are set."""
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
            for each in _inside(eqn)
        ]
        repeats = eqn.params.get("length", 1) if eqn.primitive.name == "scan" else 1
        operations += max(own.operations, repeats * sum(x.operations for x in inner))
        total += max(own.total_bytes, repeats * sum(x.total_bytes for x in inner))
        largest = max(largest, own.largest_bytes, *(x.largest_bytes for x in inner))
    return Cost(operations, total, largest)
