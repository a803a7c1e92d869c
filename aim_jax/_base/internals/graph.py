"""A traced function, as a `Graph` of `Equation`s."""

import math
from collections.abc import Callable, Hashable, Iterator, Sequence
from pathlib import Path
from typing import Any

import jax
from jax import Array
from jax.core import ShapedArray
from jax.extend import core, source_info_util
from jax.interpreters import partial_eval

from aim_jax._base.annotations import Value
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

Atom = core.Var | core.Literal  # an operand or a result of an `Equation`
SOURCES = Path(jax.__file__).parent


def type_of(variable: Atom) -> Any:
    """Return the type of an operand or a result of an `Equation`."""
    return variable.aval


def is_ref(variable: Atom) -> bool:
    return isinstance(variable.aval, jax.ref.AbstractRef)


def literal(operand: Atom) -> Any:
    """Return the value of an operand that is written in the program, or else None."""
    return operand.val if isinstance(operand, core.Literal) else None


class Equation:
    """One use of a primitive. Its `operands` and `results` are opaque variables."""

    __slots__ = ("_eqn", "name", "operands", "results")

    def __init__(self, eqn: Any) -> None:
        self._eqn, self.name = eqn, eqn.primitive.name
        self.operands, self.results = eqn.invars, eqn.outvars

    def bind(self, inputs: Sequence[object]) -> list[Array]:
        """Apply it to new inputs."""
        eqn = self._eqn
        with source_info_util.user_context(eqn.source_info.traceback), eqn.ctx.manager:
            outputs = eqn.primitive.bind(*inputs, **eqn.primitive.get_bind_params(eqn.params))
        return outputs if eqn.primitive.multiple_results else [outputs]

    def identity(self) -> tuple[Hashable, object]:
        """Return its primitive with the context that it was traced in, and its settings.

        JAX wraps a custom rule afresh in each trace, so of such a call only the body is returned.
        """
        eqn = self._eqn
        settings = eqn.params["call_jaxpr"] if self.name in RULES else sorted(eqn.params.items())
        return (eqn.primitive, eqn.ctx), settings

    def settings(self) -> list[object]:
        return jax.tree.leaves(self._eqn.params)

    def has_effects(self) -> bool:
        return bool(self._eqn.effects)

    def graphs(self) -> Iterator["Graph"]:
        """Yield the functions that it holds, such as the body of a loop."""
        return filter(None, map(as_graph, self.settings()))

    def walk(self) -> Iterator["Equation"]:
        """Yield it, and every equation inside it."""
        yield self
        for graph in self.graphs():
            yield from graph.walk()

    def is_exchange(self) -> bool:
        """Return whether it exchanges numbers between devices."""
        return self.name.startswith(EXCHANGES)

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

    def device_axes(self) -> tuple[Hashable, ...]:
        """Return the names of the axes along which one of the `EXCHANGES` works."""
        axes = self._eqn.params.get("axes") or self._eqn.params["axis_name"]
        return tuple(x for x in jax.tree.leaves(axes) if not isinstance(x, int))

    def label(self) -> str | None:
        """Return the name that `checkpoint_name` gives, or None for any other equation."""
        return self._eqn.params["name"] if self.name == LABEL else None

    def summed_in_product(self) -> tuple[Sequence[int], Sequence[int]]:
        """Return the axes that a matrix product sums over, for each operand."""
        return self._eqn.params["dimension_numbers"][0]

    def precision(self) -> jax.lax.PrecisionLike:
        """Return the precision or the algorithm that was chosen for a matrix product."""
        return self._eqn.params["precision"]

    def num_vectors(self) -> list[int]:
        """Return how many vectors each operand of a matrix product has, apart from any batch."""
        triples = zip(self.operands, *self._eqn.params["dimension_numbers"], strict=True)
        return [
            math.prod(size for k, size in enumerate(x.aval.shape) if k not in (*summed, *batch))
            for x, summed, batch in triples
        ]

    def num_terms(self) -> int:
        """Return how many terms a matrix product sums for each entry, or else 1."""
        summed = self.summed_in_product()[0] if self.name == PRODUCT else ()
        return math.prod(self.operands[0].aval.shape[axis] for axis in summed)

    def num_turns(self) -> int:
        """Return the length of a scan, or else 1."""
        return self._eqn.params["length"] if self.name == SCAN else 1

    def with_bodies(self, change: Callable[["Graph"], Callable[..., object] | None]) -> "Equation":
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
        self, inputs: list[Array], run: Callable[["Graph", list[Array]], tuple[list[Array], Array]]
    ) -> tuple[list[Array], Array]:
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

            def step(carry: list[Array], row: list[Array]) -> tuple[list[Array], Any]:
                outputs, count = run(Graph(params["jaxpr"]), constants + carry + row)
                return outputs[: len(first)], (outputs[len(first) :], count)

            options = {key: params[key] for key in ("length", "reverse", "unroll")}
            last, (stacked, counts) = jax.lax.scan(step, first, rows, **options)
            return last + stacked, counts.sum(dtype="int32")
        if self.name == LOOP:
            for_test, for_body, first = _split(
                inputs, params["cond_nconsts"], params["body_nconsts"]
            )

            def tested(carry: list[Array], total: Array) -> tuple[list[Array], Array, Array]:
                (goes_on,), count = run(Graph(params["cond_jaxpr"]), for_test + carry)
                return carry, total + count, goes_on

            def turn(now: tuple[list[Array], Array, Array]) -> tuple[list[Array], Array, Array]:
                carry, count = run(Graph(params["body_jaxpr"]), for_body + now[0])
                return tested(carry, now[1] + count)

            return jax.lax.while_loop(lambda now: now[2].any(), turn, tested(first, zero))[:2]
        if self.name == LINEAR_SOLVE:
            _, _, constants, _, rhs = _split(inputs, *params["const_lengths"])
            return run(Graph(params["jaxprs"].solve), constants + rhs)
        return run(next(self.graphs()), inputs)


def _split(items: list[Value], *sizes: int) -> Iterator[list[Value]]:
    """Yield runs of these sizes, and then the rest."""
    for size in sizes:
        yield items[:size]
        items = items[size:]
    yield items


def _opened(jaxpr: Any) -> core.Jaxpr:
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

    def walk(self) -> Iterator[Equation]:
        """Yield its equations, at any depth."""
        for eqn in self.equations():
            yield from eqn.walk()

    def input_types(self) -> list[ShapedArray]:
        """Return the types of the arguments."""
        return list(map(type_of, self.key.invars))

    def __call__(self, *inputs: object) -> list[Array]:
        return core.jaxpr_as_fun(core.ClosedJaxpr(self.key, self.constants))(*inputs)

    def pruned(self) -> "Graph":
        """Return it without the equations that nothing needs. It must have no constants."""
        return Graph(partial_eval.dce_jaxpr(self.key, [True] * len(self.outputs), True)[0])


def as_graph(value: object) -> Graph | None:
    """Return a setting of an equation as a graph, or None if it is not a function."""
    return Graph(value) if isinstance(value, core.Jaxpr | core.ClosedJaxpr) else None
