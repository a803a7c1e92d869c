"""A `Solution` or a `Fit` as text and as HTML."""

import html
import itertools
import math
from typing import Any

import jax
import numpy as np
from jax.typing import ArrayLike

from aim_jax._base.annotations import Data
from aim_jax._base.internals import is_tracer
from aim_jax._results.status import Status

MAX_LEAVES = 8  # shown for each of params and aux
MAX_ENTRIES = 8  # shown for each leaf
MAX_ERRORS = 24  # parameters of a fit, each shown with its error
STRONG, MAX_CORRELATIONS = 0.9, 6

FLOAT32_ADVICE = (
    "This ran in float32 or less (about 7 digits), and JAX narrows float64 data unless x64 is "
    'on. For more, call jax.config.update("jax_enable_x64", True) at start-up and pass float64.'
)


def _is_concrete(leaf: object) -> bool:
    return isinstance(leaf, np.ndarray | np.generic) or (
        isinstance(leaf, jax.Array)
        and not is_tracer(leaf)
        and (leaf.is_fully_addressable or leaf.is_fully_replicated)
    )


def _describe_leaf(leaf: Data) -> str:
    if not hasattr(leaf, "shape"):
        return repr(leaf)
    if (
        _is_concrete(leaf)
        and leaf.size <= MAX_ENTRIES
        and jax.numpy.issubdtype(leaf.dtype, np.number)
    ):
        return " ".join(np.array2string(np.asarray(leaf), precision=6).split())
    return f"{leaf.dtype}{list(leaf.shape)}"


def _tree_rows(name: str, tree: object) -> list[tuple[str, str]]:
    leaves = jax.tree.leaves_with_path(tree)
    rows = [
        (name + jax.tree_util.keystr(path), _describe_leaf(x)) for path, x in leaves[:MAX_LEAVES]
    ]
    if len(leaves) > MAX_LEAVES:
        rows.append((name, f"and {len(leaves) - MAX_LEAVES} more leaves"))
    return rows


def _spread(numbers: ArrayLike, spec: str) -> str:
    """Format one number, or the median and the range of many."""
    numbers = np.asarray(numbers, float)
    if numbers.ndim == 0:
        return format(float(numbers), spec)
    finite = numbers[np.isfinite(numbers)]
    if finite.size == 0:
        return "none finite"
    return f"median {np.median(finite):{spec}}, from {finite.min():{spec}} to {finite.max():{spec}}"


def _with_error(value: np.ndarray, error: np.ndarray) -> str:
    """Format a value and its error, to the second digit of the error."""
    if np.iscomplexobj(value):
        return f"({_with_error(value.real, error.real)}) + ({_with_error(value.imag, error.imag)})j"
    if error == 0:
        return f"{value:.6g} +/- 0"
    is_sized = 0 < error < np.inf and 0 < abs(value) < np.inf
    digits = np.floor(np.log10(abs(value))) - np.floor(np.log10(error)) + 2 if is_sized else 6
    return f"{value:#.{int(np.clip(digits, 2, 16))}g} +/- {error:#.2g}".replace(". ", " ").rstrip(
        "."
    )


def _over_fits(values: np.ndarray, errors: np.ndarray) -> str:
    """Format one parameter over a batch, as its median value and median error."""
    is_known = np.isfinite(errors)
    if not is_known.any():
        return f"{_spread(values.real, '.6g')}; no finite error"
    text = "median " + _with_error(np.median(values[is_known]), np.median(errors[is_known]))
    return text + (f"; no finite error in {np.sum(~is_known):,}" if not is_known.all() else "")


def _correlation_rows(fit: Any, names: list[str]) -> list[tuple[str, str]]:
    """Return rows for the strongest correlations. For a batch, they are medians."""
    if not _is_concrete(fit.covariance) or fit.covariance.shape[-2:] != (len(names),) * 2:
        return []
    covariance = np.asarray(fit.covariance).reshape(-1, len(names), len(names))[:10_000]
    with np.errstate(all="ignore"):
        errors = np.sqrt(np.diagonal(covariance, axis1=1, axis2=2))
        every = covariance / errors[:, None] / errors[:, :, None]
    found = []
    for i, j in itertools.combinations(range(len(names)), 2):
        known = every[np.isfinite(every[:, i, j]), i, j]
        if known.size and abs(typical := np.median(known)) >= STRONG:
            found.append((typical, f"{typical:+.3f} between {names[i]} and {names[j]}"))
    found.sort(key=lambda pair: -abs(pair[0]))
    return [("correlation", text) for _, text in found[:MAX_CORRELATIONS]]


def _fit_rows(fit: Any) -> list[tuple[str, str]]:
    """Return a row for each parameter, or no rows if the numbers cannot be read."""
    leaves, errors = jax.tree.leaves_with_path(fit.params), jax.tree.leaves(fit.stderr)
    if len(leaves) != len(errors) or not _is_concrete(fit.status) or fit.status.dtype.kind != "i":
        return []
    rows: list[tuple[str, str]] = []
    count, rank = 0, fit.status.ndim
    for (path, leaf), error in zip(leaves, errors, strict=True):
        # What did not move stands in both trees.
        if not _is_concrete(leaf) or leaf is error or error.dtype.kind not in "fc":
            continue
        leaf, error = (np.asarray(x, np.promote_types(error.dtype, float)) for x in (leaf, error))
        count += math.prod(leaf.shape[rank:])
        for index in itertools.islice(np.ndindex(leaf.shape[rank:]), MAX_ERRORS - len(rows)):
            name = "params" + jax.tree_util.keystr(path) + (str(list(index)) if index else "")
            pair = leaf[(..., *index)], error[(..., *index)]
            rows.append((name, _over_fits(*pair) if rank else _with_error(*pair)))
    if count > len(rows):
        return [*rows, ("params", f"and {count - len(rows):,} more")]
    return rows + _correlation_rows(fit, [name for name, _ in rows])


def _summary(solution: Any) -> tuple[str, list[tuple[str, str]]]:
    """Return a title, and the `(name, text)` rows to show."""
    formats = {"value": ".8g", "grad_norm": ".2e"}
    formats |= dict.fromkeys(("num_steps", "num_evals", "num_hvps"), ",.0f")
    kind, errors = type(solution).__name__, getattr(solution, "stderr", None)
    trees = _fit_rows(solution) if errors is not None else []
    trees = (trees or _tree_rows("params", solution.params)) + _tree_rows("aux", solution.aux)
    numbers = {name: getattr(solution, name) for name in ("status", *formats)}
    # Traced, spread over hosts, or mapped to something else, as by jax.tree.map.
    if not all(map(_is_concrete, numbers.values())) or solution.status.dtype.kind != "i":
        return kind, [(name, _describe_leaf(x)) for name, x in numbers.items()] + trees

    status = np.asarray(solution.status)
    counts = {each: int(np.sum(status == each)) for each in Status if np.any(status == each)}
    if status.ndim == 0:
        title, rows = kind, [("status", str(each)) for each in counts]
    else:
        title = f"{kind} of {status.size:,} problems"
        title += f" ({' x '.join(map(str, status.shape))})" if status.ndim > 1 else ""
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
