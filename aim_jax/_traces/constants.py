"""Which entries of a traced function are the same whatever the parameters.

A datum of zero pins `x / c` to zero, so `(x / c) ** h` is smooth in c and h although JAX's rules
give 0 times inf there. A masked residual is pinned likewise, and one that underflows is not.

Only products and the like pin an entry by its value. Through any other equation, what stays pinned
is measured: each entry that varies gets a NaN tangent, and forward mode shows where those reach.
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
from jax.custom_derivatives import SymbolicZero, zero_from_primal

from aim_jax._base import graphs, internals
from aim_jax._base.annotations import Flag
from aim_jax._base.graphs import Apply
from aim_jax._base.internals import Equation, Graph
from aim_jax._traces import rules

ROOTS = frozenset({"pow", "sqrt", "rsqrt", "cbrt", "log"})  # not smooth where their operand is zero


@dataclasses.dataclass(frozen=True)
class _Varying:
    """A value that depends on the parameters, except in the entries that are pinned."""

    value: Array
    is_pinned: Flag = False  # a flag for each entry, or False for all
    may_be_infinite: bool = False  # whether a pinned entry may be infinite


def _value(x: Any) -> Any:
    return x.value if isinstance(x, _Varying) else x


def _pinned(x: object) -> Flag:
    return x.is_pinned if isinstance(x, _Varying) else True


def _join(combine: Callable[..., Any], decisive: bool, flags: Sequence[Flag]) -> Flag:
    """Combine flags with `and` or `or`. Python's own booleans add nothing to the trace."""
    if any(flag is decisive for flag in flags):
        return decisive
    unknown = [flag for flag in flags if not isinstance(flag, bool)]
    return functools.reduce(combine, unknown) if unknown else not decisive


_all = functools.partial(_join, operator.and_, False)
_any = functools.partial(_join, operator.or_, True)


def _pinned_at(x: Any, *sizes: float) -> Flag:
    """Return where `x` is pinned with one of these magnitudes."""
    value = _value(x)
    if _pinned(x) is False or not jnp.issubdtype(jnp.result_type(value), jnp.floating):
        return False
    if not isinstance(value, jax.Array) and np.ndim(value) == 0:
        return bool(abs(np.asarray(value)) in sizes)
    return _all([_pinned(x), _any([abs(value) == size for size in sizes])])


def _is_wild(x: object) -> bool:
    return getattr(x, "may_be_infinite", False)


def _is_inexact(x: object) -> bool:
    return jnp.issubdtype(jax.typeof(_value(x)).dtype, jnp.inexact)


def _mark(x: _Varying) -> Array:
    """Return a tangent that is zero where `x` is pinned, and NaN elsewhere."""
    return jnp.where(x.is_pinned, jnp.zeros_like(x.value), jnp.full_like(x.value, jnp.nan))


def _unmarked(mark: Array) -> Flag:
    return mark.dtype != jax.dtypes.float0 and mark == 0


def _with_marks(eqn: Equation, given: list[Any]) -> tuple[list[Any], list[Any]]:
    """Return an equation's outputs, and which of their entries no varying input reaches."""
    moving = {k: x for k, x in enumerate(given) if isinstance(x, _Varying) and _is_inexact(x)}

    def function(new: dict[int, Array]) -> list[Array]:
        return eqn.bind([new.get(k, _value(x)) for k, x in enumerate(given)])

    values, marks = ({k: part(x) for k, x in moving.items()} for part in (_value, _mark))
    outputs, reached = jax.jvp(function, (values,), (marks,))
    return outputs, list(map(_unmarked, reached))


def _is_opaque(eqn: Equation) -> bool:
    """Return whether forward mode through this equation is dear, or not to be had."""
    is_library = eqn.name.startswith(
        (internals.PRODUCT, *internals.CALLBACKS, *internals.LIBRARIES)
    )
    return is_library or eqn.has_effects() or rules.is_final(eqn)


def _measured(eqn: Equation, given: list[Any]) -> list[Any]:
    """Return where each output of any equation is pinned."""
    nowhere = [False] * len(eqn.results)
    if all(_pinned(x) is False for x in given if _is_inexact(x)) or graphs.holds(eqn, _is_opaque):
        return nowhere
    still = [
        _Varying(lax.stop_gradient(x.value), x.is_pinned) if isinstance(x, _Varying) else x
        for x in given
    ]
    try:
        return _with_marks(eqn, still)[1]
    except Exception:  # a primitive need not have a derivative
        return nowhere


def _pinned_product(eqn: Equation, given: list[Any]) -> Flag:
    """Return where a matrix product has no term in which a varying entry meets more than a zero."""

    def ones_unless(flags: Flag, x: object) -> Array:
        return jnp.where(flags, jnp.zeros_like(_value(x)), jnp.ones_like(_value(x)))

    varies = [ones_unless(_pinned(x), x) for x in given]
    counts = [ones_unless(_pinned_at(x, 0), x) for x in given]
    terms = {0: [varies[0], counts[1]], 1: [counts[0], varies[1]]}
    return _all([eqn.bind(terms[k])[0] == 0 for k, x in enumerate(given) if _pinned(x) is not True])


def _pinned_elementwise(name: str, given: list[Any]) -> Flag:
    absorbing = {"mul": given, "div": given, "pow": given[:1]}.get(name, ())
    reasons = [_all(list(map(_pinned, given))), *(_pinned_at(x, 0, np.inf) for x in absorbing)]
    if name in ("add", "sub"):
        reasons += [_pinned_at(x, np.inf) for x in given if _is_wild(x)]
    return _any(reasons)


def _poles(eqn: Equation, given: list[Any]) -> list[Any]:
    """Return the inputs at whose zeros the equation is not smooth."""
    if eqn.name in ROOTS or (eqn.exponent() or 0) < 0:
        return given[:1]
    return given[1:] if eqn.name == "div" else []


def _cut(is_singular: Flag, x: Array, shape: tuple[int, ...]) -> Array:
    x = jnp.broadcast_to(x, shape)
    return jnp.where(is_singular, lax.stop_gradient(x), x)


@dataclasses.dataclass(frozen=True)
class _Follower:
    """Evaluates equations with `bind`, and cuts off derivatives that are pinned at a pole."""

    bind: Apply
    # Following a matrix product costs as much again, which is too much for every evaluation.
    follows_sums_of_products: bool

    def run(self, graph: Graph, inputs: Sequence[Any]) -> list[Any]:
        return graphs.interpret(graph, inputs, self.apply)

    def apply(self, eqn: Equation, given: list[Any]) -> list[Any]:
        if not any(isinstance(x, _Varying) for x in given):
            return self.bind(eqn, given)
        if graphs.is_special_function(eqn):
            return list(map(_Varying, eqn.bind(list(map(_value, given)))))
        if eqn.name in internals.BODIES and (found := self._entered(eqn, given)):
            return found
        if eqn.name in internals.ELEMENTWISE and eqn.name != "select_n":
            return [self._elementwise(eqn, given)]
        if eqn.name != internals.PRODUCT:
            flags = _measured(eqn, given)
        elif all(_pinned(x) is False for x in given):
            flags = [False]
        else:
            is_followed = self.follows_sums_of_products or eqn.num_terms() == 1
            flags = [is_followed and _pinned_product(eqn, given)]
        outputs, is_wild = self.bind(eqn, list(map(_value, given))), any(map(_is_wild, given))
        if is_wild and eqn.name not in internals.LINEAR:
            pairs = zip(flags, outputs, strict=True)
            outputs = [x if flag is False else _cut(flag, x, x.shape) for flag, x in pairs]
        return [_Varying(x, flag, is_wild) for x, flag in zip(outputs, flags, strict=True)]

    def _elementwise(self, eqn: Equation, given: list[Any]) -> _Varying:
        values, is_pinned = list(map(_value, given)), _pinned_elementwise(eqn.name, given)
        wild = list(filter(_is_wild, given))
        is_singular: Flag = False
        if is_pinned is not False:
            reasons = [_pinned_at(x, 0) for x in _poles(eqn, given)]
            is_singular = _all([is_pinned, _any(reasons + [_pinned_at(x, np.inf) for x in wild])])
        if is_singular is False:
            return _Varying(self.bind(eqn, values)[0], is_pinned, bool(wild))
        cut = functools.partial(_cut, is_singular, shape=internals.type_of(eqn.results[0]).shape)
        return _Varying(cut(self.bind(eqn, list(map(cut, values)))[0]), is_pinned, True)

    def _entered(self, eqn: Equation, given: list[Any]) -> list[Any] | None:
        """Apply a loop or a branch, or return None if no mark reaches one of its bodies.

        Each body gets a derivative rule that follows it, so JAX carries the marks around the loop.
        """
        unreached, is_wild = set(), any(map(_is_wild, given))

        def marking(body: Graph) -> Callable[..., list[Array]]:
            def rule(primals: Sequence[Any], marks: Sequence[Any]) -> tuple[list[Any], list[Any]]:
                nonlocal is_wild
                unreached.discard(body.key)
                inputs = [
                    x if isinstance(mark, SymbolicZero) else _Varying(x, _unmarked(mark), is_wild)
                    for x, mark in zip(primals, marks, strict=True)
                ]
                outputs = self.run(body, inputs)
                is_wild |= any(map(_is_wild, outputs))
                values = [jnp.asarray(_value(x)) for x in outputs]
                return values, [
                    _mark(x)
                    if isinstance(x, _Varying) and _is_inexact(x)
                    else zero_from_primal(value, symbolic_zeros=True)
                    for x, value in zip(outputs, values, strict=True)
                ]

            unreached.add(body.key)
            function = jax.custom_jvp(lambda *inputs: body(*inputs))
            function.defjvp(rule, symbolic_zeros=True)
            return function

        if eqn.has_effects():
            return None
        outputs, flags = _with_marks(eqn.with_bodies(marking), given)
        found = [_Varying(x, flag, is_wild) for x, flag in zip(outputs, flags, strict=True)]
        return None if unreached else found


def _with_params(inputs: Sequence[Any], num_params: int) -> list[Any]:
    return [*map(_Varying, inputs[:num_params]), *inputs[num_params:]]


def cut_at_poles(graph: Graph, inputs: Sequence[Any], num_params: int, bind: Apply) -> list[Array]:
    """Return a graph's outputs, with no derivative where a datum pins them at a pole.

    The parameters come first among the inputs. `bind` applies one equation.
    """
    return list(map(_value, _Follower(bind, False).run(graph, _with_params(inputs, num_params))))


def where_pinned(graph: Graph, inputs: Sequence[Any], num_params: int) -> list[Flag]:
    """Return where each of a graph's outputs is pinned."""
    outputs = _Follower(Equation.bind, True).run(graph, _with_params(inputs, num_params))
    return list(map(_pinned, outputs))
