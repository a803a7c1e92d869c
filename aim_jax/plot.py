"""Pictures of a solve. Needs the `plot` extra."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from aim_jax._base.checks import check_choice, import_extra
from aim_jax._results.solution import Solution

__all__ = ["convergence", "path"]

_Solutions = Solution | Mapping[str, Solution] | Sequence[Solution]

_X_LABELS = {"steps": "steps", "evals": "evaluations and Hessian products"}
_Y_LABELS = {"grad_norm": "gradient norm", "value": "value", "step_size": "step size"}
_MAX_CURVES = 100  # of one batch
_GRID = 160  # points along each side of the contour plot
_MARGIN = 0.2  # around the paths, as a share of their extent


def _axes(ax: Any) -> Any:
    pyplot = import_extra("matplotlib.pyplot", "plot", "aim_jax.plot")
    return pyplot.subplots(layout="constrained")[1] if ax is None else ax


def _runs(solutions: _Solutions) -> list[tuple[str | None, list[Any]]]:
    """For each solution, its label and each of its problems' histories, without the padding."""
    labelled: list[tuple[str | None, Solution]]
    if isinstance(solutions, Solution):
        labelled = [(None, solutions)]
    elif isinstance(solutions, Mapping):
        labelled = list(solutions.items())
    else:
        labelled = [(f"solution {index}", each) for index, each in enumerate(solutions)]
    runs = []
    for label, solution in labelled:
        if solution.history is None:
            raise ValueError('Nothing to plot: solve with history=True, or "params" for a path.')
        history, steps = jax.tree.map(np.asarray, (solution.history, solution.num_steps))
        cuts = [(*index, slice(steps[index] + 1)) for index in np.ndindex(steps.shape)]
        rows = [jax.tree.map(lambda x, cut=cut: x[cut], history) for cut in cuts[:_MAX_CURVES]]
        runs.append((label, rows))
    return runs


def _draw(ax: Any, label: str | None, curves: list[Any], **style: Any) -> None:
    for curve in curves:
        (line,) = ax.plot(*curve, label=label, alpha=1 if len(curves) == 1 else 0.4, **style)
        label, style["color"] = None, line.get_color()
    if ax.get_legend_handles_labels()[0]:
        ax.legend()


def convergence(
    solutions: _Solutions, *, x: str = "steps", y: str = "grad_norm", ax: Any = None
) -> Any:
    """Draw a curve for each solution, and return the matplotlib axes.

    Args:
        solutions: one solved with `history=True`, a list, or a dict from labels to them. Of a
            batch, the first 100 problems are drawn.
        x: "steps", or "evals" for evaluations plus Hessian products.
        y: "grad_norm", "value" or "step_size".
        ax: the axes to draw on; new ones by default.
    """
    check_choice("x", x, _X_LABELS)
    check_choice("y", y, _Y_LABELS)
    runs, ax = _runs(solutions), _axes(ax)
    for label, rows in runs:
        costs = [
            np.arange(len(row.value)) if x == "steps" else row.num_evals + row.num_hvps
            for row in rows
        ]
        _draw(ax, label, [(cost, getattr(row, y)) for cost, row in zip(costs, rows, strict=True)])
    heights = np.concatenate([line.get_ydata() for line in ax.lines] or [[]])
    if np.any(heights > 0) and not np.any(heights < 0):
        ax.set_yscale("log", nonpositive="mask")
    ax.set(xlabel=_X_LABELS[x], ylabel=_Y_LABELS[y])
    ax.grid(alpha=0.3)
    return ax


def _coordinates(row: Any) -> np.ndarray:
    if row.params is None:
        raise ValueError('A path needs the iterates: solve with history="params".')
    points = np.hstack([leaf.reshape(len(leaf), -1) for leaf in jax.tree.leaves(row.params)])
    if points.shape[1] != 2 or np.iscomplexobj(points):
        raise ValueError(
            f"A path needs two real unknowns, but there are {points.shape[1]} of {points.dtype}. "
            "Use aim_jax.plot.convergence."
        )
    return points.T


def path(
    fun: Callable[..., Any],
    solutions: _Solutions,
    args: tuple[Any, ...] = (),
    *,
    limits: Any = None,
    ax: Any = None,
) -> Any:
    """Draw the iterates of two-unknown problems over the contours of `fun`; return the axes.

    Args:
        fun, args: as given to `solve`, for one problem.
        solutions: as in `convergence`, solved with `history="params"`.
        limits: `((left, right), (bottom, top))`; by default a little more than the paths.
        ax: the axes to draw on; new ones by default.
    """
    runs = _runs(solutions)
    paths = [(label, [_coordinates(row) for row in rows]) for label, rows in runs]
    ax = _axes(ax)
    if limits is None:
        points = np.hstack([curve for _, curves in paths for curve in curves])
        extent = np.ptp(points, axis=1)
        margin = np.where(extent > 0, _MARGIN * extent, 1)
        limits = np.stack([points.min(axis=1) - margin, points.max(axis=1) + margin], axis=1)
    flat, unravel = ravel_pytree(jax.tree.map(lambda x: x[0], runs[0][1][0].params))
    grid = np.meshgrid(*(np.linspace(low, high, _GRID) for low, high in limits))
    nodes = jnp.asarray(np.stack(grid, axis=-1).reshape(-1, 2), flat.dtype)
    values = jax.jit(jax.vmap(lambda node: jax.tree.leaves(fun(unravel(node), *args))[0]))(nodes)
    heights = np.ma.masked_invalid(np.asarray(values, float).reshape(_GRID, _GRID))
    # Quantiles, crowded near the bottom, show a narrow valley as well as a bowl.
    levels = np.unique(np.quantile(heights.compressed(), np.linspace(0.04, 0.99, 16) ** 2))
    ax.contour(*grid, heights, levels, colors="0.75", linewidths=0.7, linestyles="solid")
    for label, curves in paths:
        _draw(ax, label, curves, marker=".", markersize=5, linewidth=1.2)
        for curve in curves:
            ax.scatter(*curve[:, 0], marker="o", color="black", s=25, zorder=3)
            ax.scatter(*curve[:, -1], marker="*", color="black", s=80, zorder=3)
    ax.set(xlim=limits[0], ylim=limits[1], xlabel="first unknown", ylabel="second unknown")
    return ax
