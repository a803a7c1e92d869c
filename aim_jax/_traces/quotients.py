"""Derivatives of quotients that stay in range wherever the quotients do.

JAX differentiates x / y through y^-2 and then y^-3, which leave float32's range for a y of 1e-13
or 1e13: a femtosecond, or the square of a wavelength. These rules go through dy / y instead, which
has no unit.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from aim_jax._base import graphs, internals
from aim_jax._base.internals import Equation, Graph


def _by_relative_change(
    function: Callable[[Array], Array], slope: Callable[[Array], Array | float]
) -> Callable[[Array], Array]:
    """Return `function` with the derivative x f'(x) dx / x. `slope` maps f(x) to x f'(x)."""
    wrapped = jax.custom_jvp(lambda x: function(x))

    @wrapped.defjvp
    def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
        value = wrapped(*primals)
        return value, slope(value) * (tangents[0] * _inverse_power(-1)(*primals))

    return wrapped


@functools.cache
def _inverse_power(y: int) -> Callable[[Array], Array]:
    return _by_relative_change(lambda x: lax.integer_pow(x, y), lambda value: y * value)


_log = _by_relative_change(lax.log, lambda _: 1)
_rsqrt = _by_relative_change(lax.rsqrt, lambda value: -0.5 * value)
_divide = jax.custom_jvp(lambda x, y: lax.div(x, y))


@functools.partial(_divide.defjvp, symbolic_zeros=True)
def _divide_jvp(primals: tuple[Array, Array], tangents: tuple[Any, Any]) -> tuple[Array, Array]:
    (x, y), (dx, dy) = primals, tangents
    value, inverse = _divide(x, y), _inverse_power(-1)(y)
    if isinstance(dy, SymbolicZero):
        return value, dx * inverse
    change = value * (-dy * inverse)
    return value, change if isinstance(dx, SymbolicZero) else dx * inverse + change


_RULES: dict[str, Callable[..., Array]] = {"div": _divide, "log": _log, "rsqrt": _rsqrt}


def _rule(eqn: Equation) -> Callable[..., Array] | None:
    """Return the replacement for an equation, or None if it needs none."""
    if (exponent := eqn.exponent()) is not None:
        return _inverse_power(exponent) if exponent < 0 else None
    rule = _RULES.get(eqn.name)
    if rule is None or internals.literal(eqn.operands[-1]) is not None:
        return None
    return rule if jnp.issubdtype(internals.type_of(eqn.results[0]).dtype, jnp.inexact) else None


def _rewritten(body: Graph) -> Callable[..., list[Array]] | None:
    if not graphs.contains(body, _rule):
        return None
    return lambda *inputs: graphs.replay(body, [*body.constants, *inputs], apply)


def apply(eqn: Equation, inputs: list[Array]) -> list[Array]:
    """Apply an equation, with these rules at every depth."""
    if rule := _rule(eqn):
        return [rule(*inputs)]
    is_entered = eqn.name in internals.BODIES and not graphs.is_special_function(eqn)
    return (eqn.with_bodies(_rewritten) if is_entered else eqn).bind(inputs)
