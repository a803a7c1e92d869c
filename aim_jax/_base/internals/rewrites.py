"""Changing the equations of a graph, at any depth, without tracing it again."""

import operator
from collections.abc import Callable, Collection
from typing import Any

import jax
from jax import Array
from jax.extend import core
from jax.extend.core import primitives

from aim_jax._base.internals.graph import Equation, Graph, _opened, _split
from aim_jax._base.internals.names import CALL, LINEAR_SOLVE, LOOP


def with_settings_changed(graph: Graph, change: Callable[[str, object], object]) -> Graph:
    """Return the graph with `change(name, value)` for each setting of an equation, at any depth."""

    def changed(eqn: core.JaxprEqn) -> core.JaxprEqn:
        return _with_params(eqn, {name: change(name, x) for name, x in eqn.params.items()})

    return _rewritten(graph, changed, ())


def with_wrapped(
    graph: Graph, is_wrapped: Callable[[Equation], bool], wrapper: core.Primitive
) -> Graph:
    """Return the graph with the primitive `wrapper` for each equation that `is_wrapped`.

    The wrapper's one setting is `call`, the `Equation` that it replaces. Inner ones go first.
    """

    def wrapped(eqn: core.JaxprEqn) -> core.JaxprEqn:
        if not is_wrapped(Equation(eqn)):
            return eqn
        return eqn.replace(primitive=wrapper, params={"call": Equation(eqn)})

    return _rewritten(graph, wrapped, ())


def with_replaced(
    graph: Graph, change: Callable[[Equation], Callable[..., object] | None]
) -> Graph:
    """Return the graph with a call of `change(eqn)` for each equation, unless that is None."""

    def replaced(eqn: core.JaxprEqn) -> core.JaxprEqn:
        if (function := change(Equation(eqn))) is None:
            return eqn
        with eqn.ctx.manager:
            (call,) = jax.make_jaxpr(jax.jit(function))(*(x.aval for x in eqn.invars)).eqns
        return call.replace(invars=eqn.invars, outvars=eqn.outvars)

    return _rewritten(graph, replaced, ("shard_map",))


def with_late_inlining(graph: Graph, name: str) -> Graph:
    """Return the graph with XLA optimizing the jitted function of this name once for all calls."""

    hint = {"inline": jax.Inline.XLA_LATE}  # type: ignore[attr-defined]  # it came in jax 0.11

    def marked(eqn: core.JaxprEqn) -> core.JaxprEqn:
        is_its_call = eqn.primitive.name == CALL and eqn.params["name"] == name
        return _with_params(eqn, eqn.params | hint) if is_its_call else eqn

    return _rewritten(graph, marked, ())


def with_plain_checkpoints(graph: Graph) -> Graph:
    """Return the graph with the checkpoints and labels of `jax_remat3` as the older primitives.

    The newer ones hide their bodies, and cannot be transposed.
    """

    def plain(eqn: Any) -> core.JaxprEqn:
        new = eqn.params.get("_prim")
        if type(new).__name__ == "CheckpointName":
            return eqn.replace(primitive=primitives.name_p, params={"name": new.name})
        if type(new).__name__ != "RematTraced":
            return eqn
        body = with_plain_checkpoints(Graph(new.jaxpr)).key
        params = {"jaxpr": body, "differentiated": False, "policy": new.policy}
        params["prevent_cse"] = getattr(new, "prevent_cse", True)
        return eqn.replace(primitive=primitives.remat_p, params=params)

    return _rewritten(graph, plain, ())


def with_scalar_tests(graph: Graph) -> Graph:
    """Return the graph with one test for all the lanes of each batched loop, as `checkify` needs.

    JAX lowers such a loop in this way anyway.
    """
    return _rewritten(graph, _with_scalar_test, (LINEAR_SOLVE, "shard_map"))


def _rewritten(
    graph: Graph, change: Callable[[core.JaxprEqn], core.JaxprEqn], skipped: Collection[str]
) -> Graph:
    """Return the graph with `change(eqn)` for each equation, except inside the `skipped`.

    A graph in which nothing changes is returned itself.
    """
    known: dict[int, object] = {}  # so that a jaxpr with several callers is still lowered once

    def of_equation(eqn: core.JaxprEqn) -> core.JaxprEqn:
        if eqn.primitive.name in skipped:
            return eqn
        return change(_with_params(eqn, {name: of_value(x) for name, x in eqn.params.items()}))

    def of_jaxpr(old: Any) -> Any:
        if (bare := _opened(old)) is not old:
            return old if (new := of_value(bare)) is bare else old.replace(jaxpr=new)
        eqns = list(map(of_equation, old.eqns))
        return old if all(map(operator.is_, eqns, old.eqns)) else old.replace(eqns=eqns)

    def of_value(value: Any) -> Any:
        if isinstance(value, core.Jaxpr | core.ClosedJaxpr):
            if id(value) not in known:
                known[id(value)] = of_jaxpr(value)
            return known[id(value)]
        if not isinstance(value, tuple):
            return value
        parts = list(map(of_value, value))
        is_same = all(map(operator.is_, parts, value))
        return value if is_same else getattr(value, "_make", tuple)(parts)

    new = of_value(graph.key)
    return graph if new is graph.key else Graph(core.ClosedJaxpr(new, graph.constants))


def _with_params(eqn: core.JaxprEqn, params: dict[str, object]) -> core.JaxprEqn:
    is_same = all(params[name] is value for name, value in eqn.params.items())
    return eqn if is_same else eqn.replace(params=params)


def _with_scalar_test(eqn: core.JaxprEqn) -> core.JaxprEqn:
    """Return a batched loop as one that goes on while any lane does, and any other as it is."""
    if eqn.primitive.name != LOOP or not eqn.params["cond_jaxpr"].out_avals[0].shape:
        return eqn
    test, body = Graph(eqn.params["cond_jaxpr"]), Graph(eqn.params["body_jaxpr"])
    sizes = eqn.params["cond_nconsts"], eqn.params["body_nconsts"]

    def turn(*inputs: Array) -> list[Array]:
        for_test, for_body, carry = _split(list(inputs), *sizes)
        (goes_on,) = test(*for_test, *carry)
        return [
            jax.lax.select(_along(goes_on, old), new, old)
            for new, old in zip(body(*for_body, *carry), carry, strict=True)
        ]

    with eqn.ctx.manager:
        changes = {
            "cond_jaxpr": jax.make_jaxpr(lambda *x: test(*x)[0].any())(*test.input_types()),
            "body_jaxpr": jax.make_jaxpr(turn)(
                *test.input_types()[: sizes[0]], *body.input_types()
            ),
            "body_nconsts": sum(sizes),
        }
    return eqn.replace(invars=[*eqn.invars[: sizes[0]], *eqn.invars], params=eqn.params | changes)


def _along(flags: Array, array: Array) -> Array:
    """Return the flags, which are those of the array's leading axes, for each of its entries."""
    sharding = jax.typeof(array).sharding
    given = {} if sharding.mesh.empty else {"out_sharding": sharding}
    return jax.lax.broadcast_in_dim(flags, array.shape, range(flags.ndim), **given)
