"""Batches of curve fits at default settings, with error bars, beside the peers."""

import functools
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optimistix
import scipy.optimize

import aim_jax
from benchmarks import batches, verdicts, workloads
from benchmarks.measure import print_table, race

SIZE, LOOPED = 8192, 200  # the loop over curve_fit is timed on a sample
# Curves written for either array module, since curve_fit is far faster on plain NumPy.
CURVES: dict[str, Callable[..., Any]] = {
    "low-pass filter": lambda xp, p, t: p[0] / xp.sqrt(1 + (t * p[0] * p[1]) ** 2),
    "saturation": lambda xp, p, t: p[0] * t / (1 + p[1] * t) + p[2],
    "decay": lambda xp, p, t: p[0] * xp.exp(-p[1] * t) + p[2],
    "two lifetimes": lambda xp, p, t: p[0] * xp.exp(-t / p[1]) + p[2] * xp.exp(-t / p[3]),
    "power law": lambda xp, p, t: p[0] * t ** p[1] + p[2],
}


def _peak(xp: Any, p: Any, t: Any) -> Any:
    return p[0] * xp.exp(-0.5 * ((t - p[1]) / p[2]) ** 2) + p[3]


def _batches() -> Iterator[tuple[str, Any, Any, Any, Any]]:
    _, starts, (observed,) = workloads.peak_batch(SIZE)
    yield "peak", _peak, np.linspace(-5, 5, 64), starts, observed
    for name, curve in CURVES.items():
        _, starts, (times, observed, _), _ = verdicts.draw(verdicts.FAMILIES[name], SIZE, float)
        yield name, curve, times, starts, observed


def _row(
    curve: Any, times: np.ndarray, starts: Any, observed: Any
) -> tuple[list[float], list[str]]:
    def residuals(p: Any, seen: Any) -> Any:
        return curve(jnp, p, grid) - seen

    def by_optimistix(solver: Any, problem: Any) -> Any:
        steps = batches.MAX_EVALS
        return optimistix.least_squares(
            residuals, solver, *problem, max_steps=steps, throw=False
        ).value

    def looped() -> Any:
        def model(t: Any, *p: Any) -> Any:
            return curve(np, p, t)

        with warnings.catch_warnings(action="ignore"):
            return [
                scipy.optimize.curve_fit(model, times, y, p, maxfev=10**4)[0] for p, y in sample
            ]

    grid = jnp.array(times.copy())  # JAX would reuse its float32 copy of `times` in float64
    sample = list(zip(np.asarray(starts)[:LOOPED], np.asarray(observed), strict=False))
    batch = jax.tree.map(lambda x: jnp.asarray(np.asarray(x)), (starts, observed))
    tolerance, theirs = 1e-8 if batch[0].dtype == "float64" else 1e-4, {}
    for kind in (optimistix.LevenbergMarquardt, optimistix.BFGS):
        one = functools.partial(by_optimistix, kind(rtol=tolerance, atol=tolerance))
        theirs |= batches.every_way(kind.__name__, one, batch)
    trial = race(theirs, rounds=1)
    names = [
        batches.fastest(trial, (x for x in theirs if kind in x)) for kind in ("BFGS", "Levenberg")
    ]
    plain = functools.partial(aim_jax.least_squares, residuals, in_axes=0)
    ours = [functools.partial(call, batch[0], batch[1:]) for call in (plain, jax.jit(plain))]
    contestants = dict(enumerate([*ours, *map(theirs.get, names), looped]))
    us, in_jit, bfgs, marquardt, loop = race(contestants, rounds=5).values()
    best, them = min(zip(names, (bfgs, marquardt), strict=True), key=lambda x: x[1].seconds)
    reached = jnp.sum(jax.vmap(residuals)(them.result, batch[1]) ** 2, axis=1) / 2
    notes = [
        f"{SIZE / us.seconds:,.0f}",
        f"{us.result.num_evals.mean():.1f}",
        f"{us.result.converged.mean():.1%}",
        f"{best}: {jnp.mean(reached <= 1.001 * us.result.value):.1%}",
    ]
    others = them.seconds, marquardt.seconds, loop.seconds / LOOPED * SIZE
    return [them.seconds / in_jit.seconds, *(x / us.seconds for x in others)], notes


def run() -> None:
    problems = list(_batches())
    for dtype in ("float32", "float64"):
        with jax.enable_x64(dtype == "float64"):
            rows = {name: _row(*rest) for name, *rest in problems}
        header = ["", "fits a second", "evaluations", "converged", "the peer, and as good as ours"]
        print_table(f"Fits in {dtype}", header, ([name, *row[1]] for name, row in rows.items()))
        ratios = {name: row[0] for name, row in rows.items()}
        header = ["", "Optimistix, with us in jit", "Optimistix", "its LM", "curve_fit"]
        batches.print_ratios("Their time over ours", header, ratios)
