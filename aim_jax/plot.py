"""Pictures of a solve. Needs the `plot` extra."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from aim_jax._api.propagate import propagate
from aim_jax._base import prefixes
from aim_jax._base.checks import check_choice, import_extra
from aim_jax._call.curves import as_array, as_floats
from aim_jax._results.fit import Fit
from aim_jax._results.solution import Solution
from aim_jax._results.status import Status

__all__ = ["convergence", "fit", "path"]

_Result = Solution | Fit
_Solutions = _Result | Mapping[str, _Result] | Sequence[_Result]

_X_LABELS = {"steps": "steps", "evals": "evaluations and Hessian products"}
_Y_LABELS = {"grad_norm": "gradient norm", "value": "value", "step_size": "step size"}
_MAX_CURVES = 100  # the most that are drawn of one batch
_GRID = 160  # points along each side of the contour plot
_MARGIN = 0.2  # around the paths, as a share of their extent
_CURVE_POINTS = 400
_BAND_ERRORS = 1.96  # 95% of a normal distribution


def _axes(ax: Any, **layout: object) -> Any:
    pyplot = import_extra("matplotlib.pyplot", "plot", "aim_jax.plot")
    return pyplot.subplots(layout="constrained", **layout)[1] if ax is None else ax


def _runs(solutions: _Solutions) -> list[tuple[str | None, list[Any]]]:
    """Return each solution's label, and its problems' histories without their padding."""
    labelled: list[tuple[str | None, _Result]]
    if isinstance(solutions, Solution | Fit):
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


def _draw(ax: Any, label: str | None, curves: list[Any], **style: object) -> None:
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

    Example:
        >>> import aim_jax, jax.numpy as jnp
        >>> valley = lambda x: 10 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2
        >>> solution = aim_jax.solve(valley, jnp.zeros(2), history="params", gtol=1e-4)
        >>> aim_jax.plot.convergence(solution).get_ylabel()
        'gradient norm'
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
    args: tuple[object, ...] = (),
    *,
    bounds: object = None,
    limits: Any = None,
    ax: Any = None,
) -> Any:
    """Draw the iterates of two-unknown problems over the contours of `fun`; return the axes.

    Args:
        fun, args: as given to `solve`, for one problem.
        solutions: as in `convergence`, solved with `history="params"`.
        bounds: as given to `solve`. The box is drawn, and `fun` is not evaluated outside it.
        limits: `((left, right), (bottom, top))`; by default a little more than the paths.
        ax: the axes to draw on; new ones by default.

    Example:
        >>> import aim_jax, jax.numpy as jnp
        >>> valley = lambda x: 10 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2
        >>> solution = aim_jax.solve(valley, jnp.zeros(2), history="params", gtol=1e-4)
        >>> aim_jax.plot.path(valley, solution).get_xlabel()
        'first unknown'
    """
    runs = _runs(solutions)
    paths = [(label, [_coordinates(row) for row in rows]) for label, rows in runs]
    ax = _axes(ax)
    if limits is None:
        points = np.hstack([curve for _, curves in paths for curve in curves])
        extent = np.ptp(points, axis=1)
        margin = np.where(extent > 0, _MARGIN * extent, 1)
        limits = np.stack([points.min(axis=1) - margin, points.max(axis=1) + margin], axis=1)
    start = jax.tree.map(lambda x: x[0], runs[0][1][0].params)
    (flat, unravel), box = ravel_pytree(start), np.stack(prefixes.flat_box(bounds, start, args), 1)
    inside = np.clip(limits, box[:, :1], box[:, 1:])
    grid = np.meshgrid(*(np.linspace(low, high, _GRID) for low, high in inside))
    nodes = jnp.asarray(np.stack(grid, axis=-1).reshape(-1, 2), flat.dtype)
    values = jax.jit(jax.vmap(lambda node: jax.tree.leaves(fun(unravel(node), *args))[0]))(nodes)
    heights = np.ma.masked_invalid(np.asarray(values, float).reshape(_GRID, _GRID))
    # Quantiles, crowded near the bottom, show a narrow valley as well as a bowl.
    levels = np.unique(np.quantile(heights.compressed(), np.linspace(0.04, 0.99, 16) ** 2))
    ax.contour(*grid, heights, levels, colors="0.75", linewidths=0.7, linestyles="solid")
    if bounds is not None:
        # An open side is drawn beyond the picture.
        beyond = np.asarray(limits) + np.ptp(limits, axis=1)[:, None] * [-1, 1]
        across, up = np.clip(box, beyond[:, :1], beyond[:, 1:])
        ax.fill(across[[0, 1, 1, 0]], up[[0, 0, 1, 1]], fill=False, linestyle="--", color="black")
    for label, curves in paths:
        _draw(ax, label, curves, marker=".", markersize=5, linewidth=1.2)
        for curve in curves:
            ax.scatter(*curve[:, 0], marker="o", color="black", s=25, zorder=3)
            ax.scatter(*curve[:, -1], marker="*", color="black", s=80, zorder=3)
    ax.set(xlim=limits[0], ylim=limits[1], xlabel="first unknown", ylabel="second unknown")
    return ax


def _curve(model: Callable[..., Any], one: Fit, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The model at `x` and its standard error, which is NaN where it is not known."""

    def predict(params: Any) -> Any:
        return jnp.broadcast_to(model(params, x), x.shape)

    found = (predict(one.params), np.nan) if one.covariance is None else propagate(predict, one)
    if np.iscomplexobj(found[0]):
        raise TypeError("model must be real. Plot its real part, imaginary part or magnitude.")
    return np.asarray(found[0]), np.where(np.isfinite(found[1]), found[1], np.nan)


def fit(
    model: Callable[..., Any],
    result: Fit,
    x: Any,
    y: Any,
    *,
    index: int | tuple[int, ...] | None = None,
    yerr: Any = None,
    axes: Any = None,
) -> Any:
    """Draw the data, the fitted curve with its 95% confidence band, and the residuals below.

    The band is 1.96 standard errors of the curve. It is left out where they are not known.
    Returns the two matplotlib axes.

    Args:
        model: `model(params, x)` is the curve, without the data subtracted.
        result: from `fit_curves` or `least_squares`.
        x, y: the data, as vectors. For a batch they may have its leading axes too.
        index: which fit of a batch to draw.
        yerr: the standard deviations of `y`, drawn as error bars.
        axes: a pair to draw on; new ones by default.

    Example:
        >>> import aim_jax
        >>> line = lambda p, t: p[0] * t + p[1]
        >>> t, y = [0, 1, 2, 3], [0.9, 3.1, 5.1, 6.9]
        >>> result = aim_jax.fit_curves(line, [0.0, 0.0], t, y)
        >>> top, bottom = aim_jax.plot.fit(line, result, t, y)
        >>> bottom.get_ylabel()
        'data - fit'
    """
    if not isinstance(result, Fit):
        raise TypeError("plot.fit takes (model, result, x, y), with a Fit from fit_curves.")
    x, y = (as_floats(np.asarray(as_array(*pair))) for pair in (("x", x), ("y", y)))
    if index is not None:
        result = result.take(index)
        x, y, yerr = (np.asarray(a)[index] if np.ndim(a) > 1 else a for a in (x, y, yerr))
    if np.ndim(result.status):
        raise ValueError(f"This is a batch of {np.size(result.status)} fits: choose one by index.")
    if x.ndim != 1 or x.shape != y.shape:
        raise ValueError(f"x and y must be vectors of one length, not {x.shape} and {y.shape}.")
    # Through the data's own points, so that it is as smooth on a logarithmic axis.
    known = np.unique(x[np.isfinite(x)])
    places = np.linspace(0, len(known) - 1, max(_CURVE_POINTS, len(known)))
    dense = np.interp(places, np.arange(len(known)), known)
    curve, error = _curve(model, result, dense)

    top, bottom = _axes(axes, nrows=2, sharex=True, height_ratios=(3, 1))
    style = {"yerr": yerr, "fmt": ".", "color": "0.3", "elinewidth": 0.7}
    top.errorbar(x, y, label="data", **style)
    label = "fit" if result.converged else f"fit: {Status(int(result.status)).name}"
    (line,) = top.plot(dense, curve, label=label)
    if np.isfinite(error).any():
        edges = curve - _BAND_ERRORS * error, curve + _BAND_ERRORS * error
        top.fill_between(dense, *edges, color=line.get_color(), alpha=0.3, label="95% confidence")
    top.legend()
    bottom.errorbar(x, y - np.asarray(model(result.params, x)), **style)
    bottom.axhline(0, color=line.get_color())
    bottom.set(ylabel="data - fit")
    return top, bottom
