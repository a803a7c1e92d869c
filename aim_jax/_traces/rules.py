"""Telling apart traces that differ only in their custom rules of differentiation.

JAX wraps a rule afresh in each trace, so rules are known by the derivatives that they give.
"""

import functools
from collections.abc import Callable, Hashable, Sequence

import jax
import jax.numpy as jnp
from jax import Array

from aim_jax._base import graphs, internals
from aim_jax._base.internals import Equation, Graph

_Function = Callable[[list[Array]], list[Array]]
_Mode = Callable[[_Function, list[Array]], list[Array]]


def is_rule(eqn: Equation) -> bool:
    return eqn.name in internals.RULES


def is_final(eqn: Equation) -> bool:
    """Return whether this is a `custom_vjp`, which forward mode cannot go through."""
    return eqn.name == internals.REVERSE_RULE


def holders(graph: Graph) -> Sequence[Hashable] | None:
    """Return keys for the jitted calls that hold the custom rules, or None if one lies outside any.

    JAX caches a jitted call with its rules, so such calls identify them.
    """
    found = []
    for eqn in graph.equations():
        if graphs.holds(eqn, is_rule):
            if (inner := eqn.callee()) is None:
                return None
            found.append(inner.key)
    return found


def _reverse(function: _Function, point: list[Array]) -> list[Array]:
    outputs, pull_back = jax.vjp(function, point)
    return pull_back(outputs)[0]


def _forward(function: _Function, point: list[Array]) -> list[Array]:
    return jax.jvp(function, (point,), (point,))[1]


def derivatives(plain: Graph, moving: Sequence[int], order: int) -> list[Graph]:
    """Return the traces of the derivatives in the `moving` inputs, up to `order` if they exist."""

    def derivative(modes: Sequence[_Mode], *inputs: Array) -> list[Array]:
        def function(point: list[Array]) -> list[Array]:
            new = dict(zip(moving, point, strict=True))
            given = [new.get(index, x) for index, x in enumerate(inputs)]
            outputs = map(jnp.asarray, plain(*given))
            return [x for x in outputs if jnp.issubdtype(x.dtype, jnp.inexact)]

        nested = functools.reduce(lambda f, mode: functools.partial(mode, f), modes, function)
        return nested([inputs[index] for index in moving])

    def attempt(modes: Sequence[_Mode]) -> Graph | None:
        try:
            return internals.traced(functools.partial(derivative, modes), *plain.input_types())[0]
        except Exception:  # a rule need not serve every mode
            return None

    modes: list[_Mode] = [_reverse]
    found = [attempt(modes) or attempt(modes := [_forward])]
    while found[-1] and len(found) < order and not graphs.contains(found[-1], is_final):
        found.append(attempt(modes := [*modes, _forward]))
    return [traced for traced in found if traced]
