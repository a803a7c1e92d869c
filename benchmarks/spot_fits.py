"""What `fit_curves`, blanks, Poisson noise, likelihoods and profiles cost, warm."""

import functools
from typing import Any

import iminuit
import jax
import jax.numpy as jnp
import numpy as np

import aim_jax
from benchmarks import spots
from benchmarks.measure import print_table, race
from benchmarks.spots import START, spot

SIZE, LOOPED = 8192, 60  # the loop over iminuit is timed on a sample


def _curves(dtype: str) -> list[str]:
    grids, small = spots.grids(7), spots.grids(5)
    plain, blanks, counts = (
        spots.images(SIZE),
        spots.images(SIZE, 7, True),
        spots.images(SIZE, 7, False, True),
    )
    few = [spots.images(4 * SIZE, 5, is_poisson=flag) for flag in (False, True)]
    fit = functools.partial(aim_jax.fit_curves, spot, START)
    with jax.enable_x64(dtype == "float64"):
        timings = race(
            {
                "by hand": lambda: aim_jax.least_squares(
                    lambda p, y: spot(p, grids) - y, START, (plain,), in_axes=(None, 0)
                ),
                "fit_curves": lambda: fit(grids, plain),
                "blanks": lambda: fit(grids, blanks),
                "poisson": lambda: fit(grids, counts, noise="poisson"),
                "small": lambda: fit(small, few[0]),
                "small poisson": lambda: fit(small, few[1], noise="poisson"),
            },
            rounds=5,
        )
    hand, curves, blank, poisson, *rest = (x.seconds for x in timings.values())
    ratios = (f"{x:.2f}" for x in (curves / hand, blank / curves, poisson / curves))
    return [dtype, *ratios, *(f"{4 * SIZE / x:,.0f}" for x in rest)]


def run_curves() -> None:
    header = ["", "fit_curves over least_squares", "with one blank in fifty", "with Poisson noise"]
    header += ["5 x 5 spots a second", "with Poisson noise"]
    print_table("Spots: times as long", header, map(_curves, ("float32", "float64")))


def _weibull(p: Any, waits: Any, xp: Any = jnp) -> Any:
    logs = xp.log(waits / p[0])
    return xp.sum(xp.exp(p[1] * logs) - (p[1] - 1) * logs - xp.log(p[1] / p[0]))


def _peak_counts(p: Any, counts: Any, xp: Any = jnp) -> Any:
    mean = p[0] * xp.exp(-(((np.arange(40.0) - p[1]) / p[2]) ** 2) / 2) + p[3]
    return xp.sum(mean - counts * xp.log(mean))


def _likelihood(nll: Any, start: np.ndarray, data: np.ndarray) -> list[str]:
    def looped(has_profile: bool) -> Any:
        ends = []
        for row in data[:LOOPED]:
            minuit = iminuit.Minuit(
                functools.partial(lambda p, row: nll(p, row, np), row=row), start
            )
            minuit.errordef, minuit.limits = 0.5, (1e-3, None)
            minuit.migrad().hesse()
            ends.append([x.upper for x in minuit.minos().merrors.values()] if has_profile else [])
        return np.array(ends)

    def ours(has_profile: bool) -> Any:
        options = {"bounds": (1e-3, None), "in_axes": (None, 0)}
        fits = aim_jax.maximum_likelihood(nll, start, (data,), **options)
        return (
            aim_jax.profile(nll, fits, (data,), **options)[1] - fits.params if has_profile else fits
        )

    runs = {
        (run, flag): functools.partial(run, flag)
        for flag in (False, True)
        for run in (ours, looped)
    }
    fit, their_fit, both, their_both = race(runs, rounds=3).values()
    share = len(data) / LOOPED
    gap = np.max(abs(both.result[:LOOPED] / their_both.result - 1))
    ratios = (share * b.seconds / a.seconds for a, b in ((fit, their_fit), (both, their_both)))
    found = f"{np.isfinite(both.result).mean():.1%}"
    return [nll.__name__.strip("_"), *(f"{x:.0f}" for x in ratios), found, f"{gap:.1%}"]


def run_likelihoods() -> None:
    rng, size = np.random.default_rng(0), SIZE // 2
    mean = 30 * np.exp(-(((np.arange(40) - 20) / 3) ** 2) / 2) + 4
    problems = [
        (_weibull, np.ones(2), 2 * rng.weibull(1.5, (size, 50))),
        (_peak_counts, np.array([20, 19, 4, 3.0]), rng.poisson(mean, (size, 40)).astype(float)),
    ]
    header = ["", "fits with errors", "and with profiles", "ends found", "furthest from MINOS"]
    print_table(
        "Likelihoods: iminuit's time over ours", header, (_likelihood(*x) for x in problems)
    )
