"""Which entries of a traced function are the same whatever the parameters.

A datum of zero pins `x / c` to zero, so `(x / c) ** h` is smooth in c and h although JAX's rules
give 0 times inf there. A masked residual is pinned likewise, and one that underflows is not.
"""

import dataclasses
import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from aim_jax._base import internals
from aim_jax._traces import jaxprs

ROOTS = frozenset({"pow", "sqrt", "rsqrt", "cbrt", "log"})  # not smooth where their operand is zero


@dataclasses.dataclass(frozen=True)
class _Varying:
    """A value that depends on the parameters, except in the entries that are pinned."""

    value: Array
    is_pinned: Any = False  # a flag for each entry, or False for all
    may_be_infinite: bool = False  # whether a pinned entry may be infinite


def _value(x: Any) -> Any:
    return x.value if isinstance(x, _Varying) else x


def _pinned(x: Any) -> Any:
    return x.is_pinned if isinstance(x, _Varying) else True


def _join(combine: Callable[..., Any], decisive: bool, flags: Sequence[Any]) -> Any:
    """Combine flags with `and` or `or`. Python's own booleans add nothing to the trace."""
    if any(flag is decisive for flag in flags):
        return decisive
    unknown = [flag for flag in flags if not isinstance(flag, bool)]
    return functools.reduce(combine, unknown) if unknown else not decisive


_all = functools.partial(_join, operator.and_, False)
_any = functools.partial(_join, operator.or_, True)


def _pinned_at(x: Any, *sizes: float) -> Any:
    """Return where `x` is pinned with one of these magnitudes."""
    value = _value(x)
    if _pinned(x) is False or not jnp.issubdtype(jnp.result_type(value), jnp.floating):
        return False
    if not isinstance(value, jax.Array) and np.ndim(value) == 0:
        return bool(abs(np.asarray(value)) in sizes)
    return _all([_pinned(x), _any([abs(value) == size for size in sizes])])


def _pinned_output(eqn: Any, given: list[Any]) -> Any:
    """Return where an equation's output is pinned, from where its inputs are."""
    name, flags = eqn.primitive.name, list(map(_pinned, given))
    if all(flag is False for flag in flags):
        return False
    if name in internals.MOVES:
        full = (
            jnp.broadcast_to(f, jnp.shape(_value(x))) for f, x in zip(flags, given, strict=True)
        )
        return internals.bind(eqn, list(full))[0]
    if name == "select_n" and flags[0] is not False:
        cases = (jnp.broadcast_to(flag, eqn.outvars[0].aval.shape) for flag in flags[1:])
        return _all([flags[0], lax.select_n(_value(given[0]), *cases)])
    if name not in internals.ELEMENTWISE:
        return False
    absorbing = {"mul": given, "div": given, "pow": given[:1]}.get(name, ())
    reasons = [_all(flags), *(_pinned_at(x, 0, np.inf) for x in absorbing)]
    if name in ("add", "sub"):
        reasons += [_pinned_at(x, np.inf) for x in given if getattr(x, "may_be_infinite", False)]
    return _any(reasons)


def _apply(bind: Callable[..., Any], eqn: Any, given: list[Any]) -> list[Any]:
    """Apply one equation, and cut off the derivative wherever it is pinned at a singularity."""
    if not any(isinstance(x, _Varying) for x in given):
        return bind(eqn, given)
    name, values, is_pinned = (
        eqn.primitive.name,
        list(map(_value, given)),
        _pinned_output(eqn, given),
    )
    poles = given[:1] if name in ROOTS or (name == "integer_pow" and eqn.params["y"] < 0) else []
    poles = given[1:] if name == "div" else poles
    wild = [x for x in given if getattr(x, "may_be_infinite", False)]
    is_singular = False
    if name in internals.ELEMENTWISE and is_pinned is not False:
        reasons = [*(_pinned_at(x, 0) for x in poles), *(_pinned_at(x, np.inf) for x in wild)]
        is_singular = _all([is_pinned, _any(reasons)])
    if is_singular is False:
        return [_Varying(x, is_pinned, bool(wild)) for x in bind(eqn, values)]

    def cut(x: Array) -> Array:
        x = jnp.broadcast_to(x, eqn.outvars[0].aval.shape)
        return jnp.where(is_singular, lax.stop_gradient(x), x)

    (output,) = bind(eqn, list(map(cut, values)))
    return [_Varying(cut(output), is_pinned, True)]


def follow(
    traced: Any, inputs: Sequence[Any], moving: range, bind: Callable[..., Any] = internals.bind
) -> tuple[list[Any], list[Any]]:
    """Evaluate a jaxpr, and return its outputs and where each is pinned.

    The outputs have no derivative where a datum pins them at a pole. `moving` are the positions of
    the parameters among the inputs. Loops and branches are not entered.
    """
    marked = [_Varying(x) if index in moving else x for index, x in enumerate(inputs)]
    outputs = jaxprs.interpret(traced, marked, functools.partial(_apply, bind))
    return list(map(_value, outputs)), list(map(_pinned, outputs))
