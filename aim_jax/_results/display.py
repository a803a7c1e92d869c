"""A `Solution` as text and as HTML."""

import html
from typing import Any

import jax
import numpy as np

from aim_jax._results.status import Status

MAX_LEAVES = 8  # shown for each of params and aux
MAX_ENTRIES = 8  # shown for each leaf

FLOAT32_ADVICE = (
    "This ran in float32 or less (about 7 digits), and JAX narrows float64 data unless x64 is "
    'on. For more, call jax.config.update("jax_enable_x64", True) at start-up and pass float64.'
)


def _is_concrete(leaf: Any) -> bool:
    return isinstance(leaf, np.ndarray | np.generic) or (
        isinstance(leaf, jax.Array)
        and not isinstance(leaf, jax.core.Tracer)
        and (leaf.is_fully_addressable or leaf.is_fully_replicated)
    )


def _describe_leaf(leaf: Any) -> str:
    if not hasattr(leaf, "shape"):
        return repr(leaf)
    if (
        _is_concrete(leaf)
        and leaf.size <= MAX_ENTRIES
        and jax.numpy.issubdtype(leaf.dtype, np.number)
    ):
        return " ".join(np.array2string(np.asarray(leaf), precision=6).split())
    return f"{leaf.dtype}{list(leaf.shape)}"


def _tree_rows(name: str, tree: Any) -> list[tuple[str, str]]:
    leaves = jax.tree.leaves_with_path(tree)
    rows = [
        (name + jax.tree_util.keystr(path), _describe_leaf(x)) for path, x in leaves[:MAX_LEAVES]
    ]
    if len(leaves) > MAX_LEAVES:
        rows.append((name, f"and {len(leaves) - MAX_LEAVES} more leaves"))
    return rows


def _spread(numbers: Any, spec: str) -> str:
    numbers = np.asarray(numbers, float)
    if numbers.ndim == 0:
        return format(float(numbers), spec)
    finite = numbers[np.isfinite(numbers)]
    if finite.size == 0:
        return "none finite"
    return f"median {np.median(finite):{spec}}, from {finite.min():{spec}} to {finite.max():{spec}}"


def _summary(solution: Any) -> tuple[str, list[tuple[str, str]]]:
    formats = {"value": ".8g", "grad_norm": ".2e"}
    formats |= dict.fromkeys(("num_steps", "num_evals", "num_hvps"), ",.0f")
    trees = _tree_rows("params", solution.params) + _tree_rows("aux", solution.aux)
    numbers = {name: getattr(solution, name) for name in ("status", *formats)}
    # Traced, spread over hosts, or mapped to something else, as by jax.tree.map.
    if not all(map(_is_concrete, numbers.values())) or solution.status.dtype.kind != "i":
        return "Solution", [(name, _describe_leaf(x)) for name, x in numbers.items()] + trees

    status = np.asarray(solution.status)
    counts = {each: int(np.sum(status == each)) for each in Status if np.any(status == each)}
    if status.ndim == 0:
        title, rows = "Solution", [("status", str(each)) for each in counts]
    else:
        title = f"Solution of {status.size:,} problems"
        rows = [("status", f"{count:,} {each!s}") for each, count in counts.items()]
    if Status.STALLED in counts and min(solution.grad_norm.itemsize, solution.value.itemsize) < 8:
        rows.append(("precision", FLOAT32_ADVICE))
    rows += [(name, _spread(numbers[name], spec)) for name, spec in formats.items()]
    return title, rows + trees


def as_text(solution: Any) -> str:
    title, rows = _summary(solution)
    width = max(len(name) for name, _ in rows)
    return "\n".join([title, *(f"  {name:<{width}}  {text}" for name, text in rows)])


def as_html(solution: Any) -> str:
    title, rows = _summary(solution)
    left = 'style="text-align: left"'
    body = "".join(
        f"<tr><th {left}>{html.escape(name)}</th><td {left}>{html.escape(text)}</td></tr>"
        for name, text in rows
    )
    return f"<table><caption {left}><b>{title}</b></caption>{body}</table>"
