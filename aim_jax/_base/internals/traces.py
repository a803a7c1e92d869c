"""Tracing a function into a `Graph`."""

from collections.abc import Callable
from typing import Any

import jax

from aim_jax._base.annotations import Value
from aim_jax._base.internals.graph import Graph
from aim_jax._base.internals.rewrites import with_plain_checkpoints
from aim_jax._base.internals.state import CONFIG


def traced(function: Callable[..., object], *arguments: object) -> tuple[Graph, Any]:
    """Return the graph of `function` on arguments of these types, and the shapes of its outputs."""
    jaxpr, outputs = jax.make_jaxpr(function, return_shape=True)(*arguments)
    graph = Graph(jaxpr)
    return with_plain_checkpoints(graph) if CONFIG.jax_remat3 else graph, outputs


def checkpointed(function: Callable[..., Value]) -> Callable[..., Value]:
    """Return `jax.checkpoint(function)`, in a form that a derivative's own rule may use."""

    def run(*arguments: object) -> Value:
        graph, like = traced(lambda: jax.checkpoint(function, prevent_cse=False)(*arguments))
        return jax.tree.unflatten(jax.tree.structure(like), graph())

    return run
