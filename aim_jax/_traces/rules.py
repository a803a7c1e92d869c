"""Telling apart traces that differ only in their custom rules of differentiation.

JAX wraps a rule afresh in each trace, so rules are known by the derivatives that they give.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp

from aim_jax._base import internals
from aim_jax._traces import jaxprs

_Function = Callable[[list[Any]], list[Any]]


def is_rule(eqn: Any) -> bool:
    return eqn.primitive.name in internals.RULES


def _is_final(eqn: Any) -> bool:
    """Return whether this is a `custom_vjp`, which forward mode cannot go through."""
    return eqn.primitive.name == internals.REVERSE_RULE


def holders(jaxpr: Any) -> list[Any] | None:
    """Return the jitted calls that hold the custom rules, or None if some rule lies outside any.

    JAX caches a jitted call with its rules, so such calls identify them.
    """
    found = []
    for eqn in jaxpr.eqns:
        if is_rule(eqn) or any(jaxprs.contains(x, is_rule) for x in internals.inner_jaxprs(eqn)):
            if eqn.primitive.name != internals.CALL:
                return None
            found.append(eqn.params["jaxpr"].jaxpr)
    return found


def _reverse(function: _Function, point: list[Any]) -> list[Any]:
    outputs, pull_back = jax.vjp(function, point)
    return pull_back(outputs)[0]


def _forward(function: _Function, point: list[Any]) -> list[Any]:
    return jax.jvp(function, (point,), (point,))[1]


def derivatives(plain: Any, moving: Sequence[int], order: int) -> list[Any]:
    """Return the traces of the derivatives in the `moving` inputs, up to `order` if they exist."""

    def derivative(modes: list[Any], *inputs: Any) -> list[Any]:
        def function(point: list[Any]) -> list[Any]:
            new = dict(zip(moving, point, strict=True))
            given = [new.get(index, x) for index, x in enumerate(inputs)]
            outputs = map(jnp.asarray, jax.core.eval_jaxpr(plain.jaxpr, (), *given))
            return [x for x in outputs if jnp.issubdtype(x.dtype, jnp.inexact)]

        nested = functools.reduce(lambda f, mode: functools.partial(mode, f), modes, function)
        return nested([inputs[index] for index in moving])

    def attempt(modes: list[Any]) -> Any:
        try:
            return jax.make_jaxpr(functools.partial(derivative, modes))(*plain.in_avals)
        except Exception:  # a rule need not serve every mode
            return None

    modes = [_reverse]
    found = [attempt(modes) or attempt(modes := [_forward])]
    while found[-1] and len(found) < order and not jaxprs.contains(found[-1].jaxpr, _is_final):
        found.append(attempt(modes := [*modes, _forward]))
    return [traced for traced in found if traced]
