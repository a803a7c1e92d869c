"""A traced function, as a `Graph` of `Equation`s."""

import math
import operator
from collections.abc import Callable, Collection, Hashable, Iterator, Sequence
from pathlib import Path
from typing import Any

import jax
from jax.extend import core, source_info_util
from jax.extend.core import primitives
from jax.interpreters import partial_eval

from aim_jax._base.internals.names import (
    BODIES,
    BRANCH,
    CALL,
    EXCHANGES,
    LABEL,
    LINEAR_SOLVE,
    LOOP,
    PRODUCT,
    RULES,
    SCAN,
)
from aim_jax._base.internals.state import CONFIG

SOURCES = Path(jax.__file__).parent


def type_of(variable: Any) -> Any:
    """Return the type of an operand or a result of an `Equation`."""
    return variable.aval


def is_ref(variable: Any) -> bool:
    return isinstance(variable.aval, jax.ref.AbstractRef)


def literal(operand: Any) -> Any:
    """Return the value of an operand that is written in the program, or else None."""
    return operand.val if isinstance(operand, core.Literal) else None


class Equation:
    """One use of a primitive. Its `operands` and `results` are opaque variables."""

    __slots__ = ("_eqn", "name", "operands", "results")

    def __init__(self, eqn: Any) -> None:
        self._eqn, self.name = eqn, eqn.primitive.name
        self.operands, self.results = eqn.invars, eqn.outvars

    def bind(self, inputs: Sequence[Any]) -> list[Any]:
        """Apply it to new inputs."""
        eqn = self._eqn
        with source_info_util.user_context(eqn.source_info.traceback), eqn.ctx.manager:
            outputs = eqn.primitive.bind(*inputs, **eqn.primitive.get_bind_params(eqn.params))
        return outputs if eqn.primitive.multiple_results else [outputs]

    def identity(self) -> tuple[Hashable, Any]:
        """Return its primitive with the context that it was traced in, and its settings.

        JAX wraps a custom rule afresh in each trace, so of such a call only the body is returned.
        """
        eqn = self._eqn
        settings = eqn.params["call_jaxpr"] if self.name in RULES else sorted(eqn.params.items())
        return (eqn.primitive, eqn.ctx), settings

    def settings(self) -> list[Any]:
        return jax.tree.leaves(self._eqn.params)

    def has_effects(self) -> bool:
        return bool(self._eqn.effects)

    def graphs(self) -> Iterator["Graph"]:
        """Yield the functions that it holds, such as the body of a loop."""
        return filter(None, map(as_graph, self.settings()))

    def callee(self) -> "Graph | None":
        """Return the function of a jitted call, or None for any other equation."""
        return Graph(self._eqn.params["jaxpr"]) if self.name == CALL else None

    def is_from_scipy(self) -> bool:
        """Return whether it calls a jitted function of `jax.scipy`."""
        path = self.name == CALL and self._eqn.params["jaxpr"].jaxpr.debug_info.func_filename
        return bool(path) and Path(path).is_relative_to(SOURCES) and "scipy" in Path(path).parts

    def exponent(self) -> int | None:
        return self._eqn.params["y"] if self.name == "integer_pow" else None

    def summed_axes(self) -> tuple[int, ...] | None:
        return self._eqn.params["axes"] if self.name == "reduce_sum" else None

    def device_axes(self) -> tuple[Any, ...]:
        """Return the names of the axes along which one of the `EXCHANGES` works."""
        axes = self._eqn.params.get("axes") or self._eqn.params["axis_name"]
        return tuple(x for x in jax.tree.leaves(axes) if not isinstance(x, int))

    def label(self) -> str | None:
        """Return the name that `checkpoint_name` gives, or None for any other equation."""
        return self._eqn.params["name"] if self.name == LABEL else None

    def num_terms(self) -> int:
        """Return how many terms a matrix product sums for each entry, or else 1."""
        summed = self._eqn.params["dimension_numbers"][0][0] if self.name == PRODUCT else ()
        return math.prod(self.operands[0].aval.shape[axis] for axis in summed)

    def num_turns(self) -> int:
        """Return the length of a scan, or else 1."""
        return self._eqn.params["length"] if self.name == SCAN else 1

    def with_bodies(self, change: Callable[["Graph"], Callable[..., Any] | None]) -> "Equation":
        """Return it with each of its `BODIES` traced from `change(body)`, unless that is None."""

        def changed(old: Any) -> Any:
            if isinstance(old, tuple):
                return tuple(map(changed, old))
            if (function := change(body := Graph(old))) is None:
                return old
            new = jax.make_jaxpr(function)(*body.input_types())
            return new if isinstance(old, core.ClosedJaxpr) else _opened(new)

        key, params = BODIES[self.name], self._eqn.params
        return Equation(self._eqn.replace(params=params | {key: changed(params[key])}))

    def bind_summing(
        self, inputs: list[Any], run: Callable[["Graph", list[Any]], tuple[list[Any], Any]]
    ) -> tuple[list[Any], Any]:
        """Apply a loop, a branch or a call, with `run(graph, inputs)` for each function it runs.

        That returns the function's outputs and a count. This returns the outputs and their sum.
        """
        params, zero = self._eqn.params, jax.numpy.int32(0)
        if self.name == BRANCH:
            branches = [lambda given, x=x: run(Graph(x), given) for x in params["branches"]]
            return jax.lax.switch(inputs[0], branches, inputs[1:])
        if self.name == SCAN:
            groups = params["ft_in"].unpack() if "ft_in" in params else None
            sizes = map(len, groups[:2]) if groups else (params["num_consts"], params["num_carry"])
            constants, first, rows = _split(inputs, *sizes)

            def step(carry: list[Any], row: list[Any]) -> tuple[list[Any], Any]:
                outputs, count = run(Graph(params["jaxpr"]), constants + carry + row)
                return outputs[: len(first)], (outputs[len(first) :], count)

            options = {key: params[key] for key in ("length", "reverse", "unroll")}
            last, (stacked, counts) = jax.lax.scan(step, first, rows, **options)
            return last + stacked, counts.sum(dtype="int32")
        if self.name == LOOP:
            for_test, for_body, first = _split(
                inputs, params["cond_nconsts"], params["body_nconsts"]
            )

            def tested(carry: list[Any], total: Any) -> tuple[list[Any], Any, Any]:
                (goes_on,), count = run(Graph(params["cond_jaxpr"]), for_test + carry)
                return carry, total + count, goes_on

            def turn(now: tuple[list[Any], Any, Any]) -> tuple[list[Any], Any, Any]:
                carry, count = run(Graph(params["body_jaxpr"]), for_body + now[0])
                return tested(carry, now[1] + count)

            return jax.lax.while_loop(lambda now: now[2].any(), turn, tested(first, zero))[:2]
        if self.name == LINEAR_SOLVE:
            _, _, constants, _, rhs = _split(inputs, *params["const_lengths"])
            return run(Graph(params["jaxprs"].solve), constants + rhs)
        return run(next(self.graphs()), inputs)


def _split(items: list[Any], *sizes: int) -> Iterator[list[Any]]:
    """Yield runs of these sizes, and then the rest."""
    for size in sizes:
        yield items[:size]
        items = items[size:]
    yield items


def _opened(jaxpr: Any) -> Any:
    """Return the bare jaxpr. Before jax 0.12, one with constants was a wrapper around that."""
    return jaxpr if isinstance(jaxpr, core.Jaxpr) else jaxpr.jaxpr


class Graph:
    """A traced function, with the `constants` that it closes over.

    `inputs` are the variables of those constants and then of the arguments. Graphs of one trace
    have the same `key`.
    """

    def __init__(self, jaxpr: Any) -> None:
        self.key, self.constants = _opened(jaxpr), list(getattr(jaxpr, "consts", ()))
        self.inputs, self.outputs = [*self.key.constvars, *self.key.invars], self.key.outvars

    def equations(self) -> Iterator[Equation]:
        return map(Equation, self.key.eqns)

    def input_types(self) -> list[Any]:
        """Return the types of the arguments."""
        return [x.aval for x in self.key.invars]

    def __call__(self, *inputs: Any) -> list[Any]:
        return core.jaxpr_as_fun(core.ClosedJaxpr(self.key, self.constants))(*inputs)

    def pruned(self) -> "Graph":
        """Return it without the equations that nothing needs. It must have no constants."""
        return Graph(partial_eval.dce_jaxpr(self.key, [True] * len(self.outputs), True)[0])

    def with_settings_changed(self, change: Callable[[str, Any], Any]) -> "Graph":
        """Return it with `change(name, value)` for each setting of an equation, at any depth."""

        def changed(eqn: Any) -> Any:
            return _with_params(eqn, {name: change(name, x) for name, x in eqn.params.items()})

        return self._rewritten(changed, ())

    def with_wrapped(self, is_wrapped: Callable[[Equation], bool], wrapper: Any) -> "Graph":
        """Return it with the primitive `wrapper` for each equation that `is_wrapped`.

        The wrapper's one setting is `call`, the `Equation` that it replaces. Inner ones go first.
        """

        def wrapped(eqn: Any) -> Any:
            if not is_wrapped(Equation(eqn)):
                return eqn
            return eqn.replace(primitive=wrapper, params={"call": Equation(eqn)})

        return self._rewritten(wrapped, ())

    def with_plain_checkpoints(self) -> "Graph":
        """Return it with the checkpoints and labels of `jax_remat3` as the older primitives.

        The newer ones hide their bodies, and cannot be transposed.
        """

        def plain(eqn: Any) -> Any:
            new = eqn.params.get("_prim")
            if type(new).__name__ == "CheckpointName":
                return eqn.replace(primitive=primitives.name_p, params={"name": new.name})
            if type(new).__name__ != "RematTraced":
                return eqn
            body = Graph(new.jaxpr).with_plain_checkpoints().key
            params = {"jaxpr": body, "differentiated": False, "policy": new.policy}
            params["prevent_cse"] = getattr(new, "prevent_cse", True)
            return eqn.replace(primitive=primitives.remat_p, params=params)

        return self._rewritten(plain, ())

    def with_scalar_tests(self) -> "Graph":
        """Return it with one test for all the lanes of each batched loop, as `checkify` needs.

        JAX lowers such a loop in this way anyway.
        """
        return self._rewritten(_with_scalar_test, (LINEAR_SOLVE, "shard_map"))

    def _rewritten(self, change: Callable[[Any], Any], skipped: Collection[str]) -> "Graph":
        """Return it with `change(eqn)` for each equation, except inside those that are `skipped`.

        A graph in which nothing changes is returned itself.
        """
        known: dict[int, Any] = {}  # so that a jaxpr with several callers is still lowered once

        def of_equation(eqn: Any) -> Any:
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

        new = of_value(self.key)
        return self if new is self.key else Graph(core.ClosedJaxpr(new, self.constants))


def _with_params(eqn: Any, params: dict[str, Any]) -> Any:
    is_same = all(params[name] is value for name, value in eqn.params.items())
    return eqn if is_same else eqn.replace(params=params)


def _with_scalar_test(eqn: Any) -> Any:
    """Return a batched loop as one that goes on while any lane does, and any other as it is."""
    if eqn.primitive.name != LOOP or not eqn.params["cond_jaxpr"].out_avals[0].shape:
        return eqn
    test, body = Graph(eqn.params["cond_jaxpr"]), Graph(eqn.params["body_jaxpr"])
    sizes = eqn.params["cond_nconsts"], eqn.params["body_nconsts"]

    def turn(*inputs: Any) -> list[Any]:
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


def _along(flags: Any, array: Any) -> Any:
    """Return the flags, which are those of the array's leading axes, for each of its entries."""
    sharding = jax.typeof(array).sharding
    given = {} if sharding.mesh.empty else {"out_sharding": sharding}
    return jax.lax.broadcast_in_dim(flags, array.shape, range(flags.ndim), **given)


def exchanges(eqn: Equation) -> Iterator[Equation]:
    """Yield this equation and those inside it, if they exchange numbers between devices."""
    if eqn.name.startswith(EXCHANGES):
        yield eqn
    for graph in eqn.graphs():
        for inner in graph.equations():
            yield from exchanges(inner)


def checkpointed(function: Callable[..., Any]) -> Callable[..., Any]:
    """Return `jax.checkpoint(function)`, in a form that a derivative's own rule may use."""

    def run(*arguments: Any) -> Any:
        graph, like = traced(lambda: jax.checkpoint(function, prevent_cse=False)(*arguments))
        return jax.tree.unflatten(jax.tree.structure(like), graph())

    return run


def as_graph(value: Any) -> Graph | None:
    """Return a setting of an equation as a graph, or None if it is not a function."""
    return Graph(value) if isinstance(value, core.Jaxpr | core.ClosedJaxpr) else None


def traced(function: Callable[..., Any], *arguments: Any) -> tuple[Graph, Any]:
    """Return the graph of `function` on arguments of these types, and the shapes of its outputs."""
    jaxpr, outputs = jax.make_jaxpr(function, return_shape=True)(*arguments)
    graph = Graph(jaxpr)
    return graph.with_plain_checkpoints() if CONFIG.jax_remat3 else graph, outputs
