"""Imports point upward in the list of layers, with no cycle."""

import ast
import graphlib
from pathlib import Path

import aim_jax

LAYERS = [
    {"_base"},
    {"_results"},
    {"inertia"},
    {"_step"},
    {"_optax"},
    {"_descent"},
    {"_verdict", "_errors", "_traces"},
    {"_derivatives", "_cpu"},
    {"_run"},
    {"_call"},
    {"_api", "_renamed"},
    {"problems", "plot", "xarray"},
    {"__init__"},
    {"__main__"},
]
ROOT = Path(aim_jax.__file__).parent


def source_of(name):
    path = ROOT.parent.joinpath(*name.split("."))
    return next((x for x in (path.with_suffix(".py"), path / "__init__.py") if x.exists()), None)


def imports(path):
    nodes = (x for x in ast.walk(ast.parse(path.read_text())) if isinstance(x, ast.ImportFrom))
    return {
        source_of(f"{node.module}.{alias.name}") or source_of(node.module)
        for node in nodes
        if node.module.startswith("aim_jax")
        for alias in node.names
    }


def layer(path):
    name = path.relative_to(ROOT).parts[0].removesuffix(".py")
    return name, next(rank for rank, names in enumerate(LAYERS) if name in names)


def test_imports_point_upward():
    graph = {path: imports(path) for path in ROOT.rglob("*.py")}
    graphlib.TopologicalSorter(graph).prepare()  # raises on a cycle
    for path, used in graph.items():
        for other in used:
            assert layer(other) == layer(path) or layer(other)[1] < layer(path)[1], (path, other)
