"""Giving LAPACK one matrix at a time, on the versions of JAX where a batch of them can deadlock.

Before jaxlib 0.11.2, a call with a batch waits for tasks that it has put on XLA's thread pool. If
every thread of the pool is in such a call, they all wait for ever, and XLA may run several calls of
one program side by side. A call with one matrix puts nothing on the pool.

The calls are wrapped in a primitive, so that a later `vmap` or derivative cannot batch them again.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax import Array, lax
from jax.core import ShapedArray
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from aim_jax._base.internals.graph import Equation, Graph, type_of
from aim_jax._base.internals.names import FORWARD_RULE, LAPACK
from aim_jax._base.internals.rewrites import with_wrapped
from aim_jax._base.internals.traces import traced

CAN_DEADLOCK = jax.__version_info__ < (0, 11, 2)

_wrapper = Primitive("lapack_in_turn")
_wrapper.multiple_results = True


def _needs_wrapping(eqn: Equation) -> bool:
    """Return whether it calls LAPACK, or has a custom derivative that would make new calls."""
    is_rule = eqn.name == FORWARD_RULE and not eqn.has_effects()
    return eqn.name in LAPACK or (is_rule and any(x.name == _wrapper.name for x in eqn.walk()))


def in_turn(graph: Graph) -> Graph:
    """Return the graph in a form that cannot deadlock on a CPU."""
    return with_wrapped(graph, _needs_wrapping, _wrapper) if CAN_DEADLOCK else graph


def _rewritten(function: Callable[[], object]) -> list[Array]:
    return in_turn(traced(function)[0])()


def _for_each_matrix(*operands: Array, call: Equation) -> list[Array]:
    batch = max((x.shape for x in operands), key=len)[:-2]
    if call.name not in LAPACK or math.prod(batch) <= 1:
        return call.bind(operands)
    rows = [x.reshape(math.prod(batch), *x.shape[len(batch) :]) for x in operands]
    return [x.reshape(*batch, *x.shape[1:]) for x in lax.map(call.bind, rows)]


def _types(*operands: ShapedArray, call: Equation) -> list[ShapedArray]:
    return list(map(type_of, traced(call.bind, operands)[0].outputs))


def _of_some(
    call: Equation, operands: Sequence[object]
) -> Callable[[dict[int, Array]], list[Array]]:
    """Return the call as a function of some of its operands, by their positions."""
    return lambda some: call.bind([some.get(k, x) for k, x in enumerate(operands)])


def _batched(
    operands: Sequence[Array], axes: Sequence[int | None], call: Equation
) -> tuple[list[Array], list[int]]:
    results = _rewritten(lambda: jax.vmap(call.bind, (list(axes),))(list(operands)))
    return results, [0] * len(results)


def _jvp(
    operands: Sequence[Array], tangents: Sequence[Array | ad.Zero], call: Equation
) -> tuple[list[Array], list[Array]]:
    moves = {k: dx for k, dx in enumerate(tangents) if not isinstance(dx, ad.Zero)}
    at = {k: operands[k] for k in moves}
    both = _rewritten(lambda: jax.jvp(_of_some(call, operands), (at,), (moves,)))
    return both[: len(both) // 2], both[len(both) // 2 :]


def _transposed(
    cotangents: Sequence[Array | ad.Zero], *operands: Any, call: Equation
) -> list[Array | None]:
    linear = {k: x.aval for k, x in enumerate(operands) if ad.is_undefined_primal(x)}
    given = list(map(ad.instantiate_zeros, cotangents))
    found = _rewritten(lambda: jax.linear_transpose(_of_some(call, operands), linear)(given))
    return list(map(dict(zip(linear, found, strict=True)).get, range(len(operands))))


_wrapper.def_impl(_for_each_matrix)
_wrapper.def_abstract_eval(_types)
mlir.register_lowering(_wrapper, mlir.lower_fun(_for_each_matrix, multiple_results=True))
batching.primitive_batchers[_wrapper] = _batched
ad.primitive_jvps[_wrapper] = _jvp
ad.primitive_transposes[_wrapper] = _transposed
