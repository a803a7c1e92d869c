"""Searching a traced function, and evaluating it one equation at a time."""

from collections.abc import Callable, Sequence
from typing import Any

from aim_jax._base.internals import Equation, Graph, literal

Apply = Callable[[Equation, list[Any]], list[Any]]


def replay(graph: Graph, inputs: Sequence[Any], apply: Apply) -> list[Any]:
    """Evaluate a graph with `apply(eqn, inputs)`. Its constants come first among the inputs."""
    values = dict(zip(graph.inputs, inputs, strict=True))

    def read(operand: Any) -> Any:
        return values[operand] if (value := literal(operand)) is None else value

    for eqn in graph.equations():
        values.update(zip(eqn.results, apply(eqn, list(map(read, eqn.operands))), strict=True))
    return list(map(read, graph.outputs))


def interpret(graph: Graph, inputs: Sequence[Any], apply: Apply) -> list[Any]:
    """Replay a graph on its own constants, with its jitted calls opened up."""

    def opening(eqn: Equation, given: list[Any]) -> list[Any]:
        return interpret(inner, given, apply) if (inner := eqn.callee()) else apply(eqn, given)

    return replay(graph, [*graph.constants, *inputs], opening)


def holds(eqn: Equation, is_sought: Callable[[Equation], Any]) -> bool:
    """Return whether this equation is sought, or any inside it."""
    return bool(is_sought(eqn)) or any(contains(inner, is_sought) for inner in eqn.graphs())


def contains(graph: Graph, is_sought: Callable[[Equation], Any]) -> bool:
    """Return whether `is_sought` holds for any equation, at any depth."""
    return any(holds(eqn, is_sought) for eqn in graph.equations())
