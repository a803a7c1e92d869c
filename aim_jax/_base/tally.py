"""Counting how often some work runs inside a user's function, through its loops and branches."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jax.ad_checkpoint import checkpoint_name

from aim_jax._base import graphs, internals, trees
from aim_jax._base.annotations import Value
from aim_jax._base.internals import Equation, Graph
from aim_jax._base.trees import Tree

LABEL = "aim_jax.tally"


def _is_mark(eqn: Equation) -> bool:
    return eqn.label() == LABEL


def _run(graph: Graph, inputs: list[Array]) -> tuple[list[Array], Array]:
    """Return the graph's outputs, and how many marks it has passed."""
    counts = []

    def apply(eqn: Equation, given: list[Array]) -> list[Array]:
        if not graphs.holds(eqn, _is_mark):
            return eqn.bind(given)
        outputs, count = (given, given[0].size) if _is_mark(eqn) else eqn.bind_summing(given, _run)
        counts.append(count)
        return outputs

    return graphs.interpret(graph, inputs, apply), jnp.asarray(sum(counts), "int32")


class Tally:
    """A count of the times that `add` runs."""

    def __init__(self) -> None:
        self._calls = 0

    def add(self, operand: Tree) -> None:
        """Count one piece of work on `operand`, or under `vmap` one for each lane of that."""
        self._calls += 1
        checkpoint_name(trees.max_abs(operand), LABEL)  # nothing uses it, so it is never computed

    def during(self, function: Callable[[], Value]) -> tuple[Value, Array | int]:
        """Return `function()`, and how often `add` runs in it."""
        if internals.runs_as_python():
            before = self._calls
            return function(), self._calls - before
        graph, like = internals.traced(function)
        outputs, count = _run(graph, [])
        return jax.tree.unflatten(jax.tree.structure(like), outputs), count
