"""Searching a traced function, and evaluating it one equation at a time."""

from collections.abc import Callable, Sequence
from typing import Any

from aim_jax._base.internals import Equation, Graph, literal

Apply = Callable[[Equation, list[Any]], list[Any]]

SPECIAL_EQUATIONS = 100  # more than any function has that only combines a few others


def replay(graph: Graph, inputs: Sequence[Any], apply: Apply) -> list[Any]:
    """Evaluate a graph with `apply(eqn, inputs)`. Its constants come first among the inputs."""
    values = dict(zip(graph.inputs, inputs, strict=True))

    def read(operand: Any) -> Any:
        return values[operand] if (value := literal(operand)) is None else value

    for eqn in graph.equations():
        values.update(zip(eqn.results, apply(eqn, list(map(read, eqn.operands))), strict=True))
    return list(map(read, graph.outputs))


def is_special_function(eqn: Equation) -> bool:
    """Return whether this is one of the long functions of `jax.scipy`, such as `betaln`.

    Those guard their own poles and ranges, and a rewrite of their many cases takes minutes to
    compile. So they are kept whole, as are those that have a custom derivative.
    """
    inner = eqn.is_from_scipy() and eqn.callee()
    return bool(inner and not inner.constants and size(inner) > SPECIAL_EQUATIONS)


def size(graph: Graph) -> int:
    """Return how many equations it has, at any depth."""
    return sum(1 for _ in graph.walk())


def interpret(graph: Graph, inputs: Sequence[Any], apply: Apply) -> list[Any]:
    """Replay a graph on its own constants, with its jitted calls opened up."""

    def opening(eqn: Equation, given: list[Any]) -> list[Any]:
        inner = not is_special_function(eqn) and eqn.callee()
        return interpret(inner, given, apply) if inner else apply(eqn, given)

    return replay(graph, [*graph.constants, *inputs], opening)


def holds(eqn: Equation, is_sought: Callable[[Equation], object]) -> bool:
    """Return whether this equation is sought, or any inside it."""
    return any(map(is_sought, eqn.walk()))


def contains(graph: Graph, is_sought: Callable[[Equation], object]) -> bool:
    """Return whether `is_sought` holds for any equation, at any depth."""
    return any(map(is_sought, graph.walk()))
