"""Reading a traced function: what identifies it, and what it costs."""

import weakref
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from aim_jax._base import internals
from aim_jax._base.internals import Atom, Graph, literal, type_of

_known: weakref.WeakKeyDictionary[Hashable, Hashable] = weakref.WeakKeyDictionary()


def of_value(value: object) -> Hashable:
    """Return a hashable key that is equal only for equal values. It looks inside jaxprs."""
    if graph := value if isinstance(value, Graph) else internals.as_graph(value):
        return fingerprint(graph), of_value(graph.constants)
    if isinstance(value, tuple | list):
        return tuple(of_value(each) for each in value)
    if internals.is_tracer(value):
        return object()
    if isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key):
        return value.dtype, of_value(jax.random.key_data(value))
    if isinstance(value, jax.Array | np.ndarray | np.generic | float | complex):
        array = np.asarray(value)
        return array.dtype, array.shape, array.tobytes()
    try:
        hash(value)
    except TypeError:
        return object()  # it may have changed, so it matches nothing
    return (type(value), value)  # type: ignore[return-value]  # a callback matches only itself


def is_number(operand: Atom) -> bool:
    """Return whether this is a float literal in the trace."""
    if literal(operand) is None:
        return False
    kind = type_of(operand)
    return not kind.shape and jnp.issubdtype(kind.dtype, jnp.inexact)


def fingerprint(graph: Graph, with_numbers: bool = True) -> Hashable:
    """Return a key that is equal only for traces that compute the same from their inputs.

    Without `with_numbers`, they may differ in the float literals of their outermost equations.
    """
    if with_numbers and graph.key in _known:
        return _known[graph.key]
    names = {var: index for index, var in enumerate(graph.inputs)}
    parts: list[Hashable] = [tuple(map(type_of, names))]

    def read(var: Any, is_shown: bool = True) -> Hashable:
        if (value := literal(var)) is None:
            return names[var]
        return type_of(var), (of_value(value) if is_shown or not is_number(var) else None)

    for eqn in graph.equations():
        kind, settings = eqn.identity()
        parts.append((kind, of_value(settings), tuple(read(x, with_numbers) for x in eqn.operands)))
        for var in eqn.results:
            names[var] = (len(parts), len(names))  # type: ignore[assignment]
    found = (*parts, tuple(map(read, graph.outputs)))
    return _known.setdefault(graph.key, found) if with_numbers else found


class Cost(NamedTuple):
    """The work and the memory of the part of a function that differs from problem to problem."""

    operations: int
    total_bytes: int
    largest_bytes: int


def cost(graph: Graph, varies: Sequence[bool] | None = None) -> Cost:
    """Estimate the cost of what depends on the inputs that vary.

    `varies` has a flag for each constant and input. By default, all are set.
    """
    marks = varies or [True] * len(graph.inputs)
    varying = {var for var, flag in zip(graph.inputs, marks, strict=True) if flag}
    operations = total = largest = 0
    for eqn in graph.equations():
        flags = [literal(var) is None and var in varying for var in eqn.operands]
        if not any(flags):
            continue
        varying.update(eqn.results)
        arrays = [kind for kind in map(type_of, eqn.results) if hasattr(kind, "dtype")]
        sizes = [kind.size * kind.dtype.itemsize for kind in arrays]
        own = Cost(sum(x.size for x in arrays) * eqn.num_terms(), sum(sizes), max(sizes, default=0))
        inner = [cost(x, flags if len(x.inputs) == len(flags) else None) for x in eqn.graphs()]
        repeats = eqn.num_turns()
        operations += max(own.operations, repeats * sum(x.operations for x in inner))
        total += max(own.total_bytes, repeats * sum(x.total_bytes for x in inner))
        largest = max(largest, own.largest_bytes, *(x.largest_bytes for x in inner))
    return Cost(operations, total, largest)
