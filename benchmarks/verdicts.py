"""`python -m benchmarks.verdicts`: is "converged" true, on fits as people write them?

Each answer is judged by polishing it with SciPy's Levenberg-Marquardt in float64, on the numbers
that the solver was given. It is right if that lowers the value by under 0.1%, plus what it costs
to round the polished parameters to the dtype. The dtype holds an answer if that cost is under 1%.
"""

import argparse
import functools
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optimistix
import scipy.optimize

import aim_jax
from benchmarks import measure

TOLERANCE, HELD_BELOW = 1e-3, 1e-2


class Family(NamedTuple):
    curve: Callable[..., Any]
    times: np.ndarray
    typical: tuple[float, ...]
    start: tuple[float, ...] | None = None  # by default, within a factor of 2 of the typical
    spread: Any = 0.2  # of the truths, relative to the typical


def _span(low: float, high: float) -> np.ndarray:
    return np.linspace(low, high, 40)


def _gaussian(p: Any, t: Any) -> Any:
    return p[0] * jnp.exp(-0.5 * ((t - p[1]) / p[2]) ** 2)


def _two_decays(p: Any, t: Any) -> Any:
    return p[0] * jnp.exp(-t / p[1]) + p[2] * jnp.exp(-t / p[3])


FAMILIES = {
    "trend in Unix time": Family(jnp.polyval, 1.7e9 + _span(0, 3e4), (1e-3, -1.7e6), (1, 1), 1e-6),
    "parabola in years": Family(
        jnp.polyval, _span(1960, 2020), (0.013, -50.16, 48688), (0, 0, 0), 1e-5
    ),
    "growth in years": Family(
        lambda p, t: p[0] * jnp.exp(p[1] * t), _span(1950, 2020), (3e-8, 0.02), (1e-7, 0.019), 0.01
    ),
    "cubic": Family(jnp.polyval, _span(0, 1e3), (2e-8, -3e-5, 2e-2, 5)),
    "faint line": Family(
        _gaussian, _span(6553, 6573), (4e-14, 6563, 1.5), (2e-14, 6562, 2), (0.2, 1e-4, 0.2)
    ),
    "pulse in Unix time": Family(
        _gaussian,
        1.7e9 + _span(0, 864e2),
        (5, 1.70004e9, 8e3),
        (3, 1.700045e9, 1e4),
        (0.2, 2e-6, 0.2),
    ),
    "diode": Family(
        lambda p, t: p[0] * jnp.expm1(t / (0.02585 * p[1])),
        _span(0.5, 0.7),
        (2e-14, 1.05),
        (1e-14, 1),
        (0.2, 0.02),
    ),
    "low-pass filter": Family(
        lambda p, t: p[0] / jnp.sqrt(1 + (t * p[0] * p[1]) ** 2),
        np.logspace(4, 8, 40),
        (236, 4.7e-9),
    ),
    "saturation": Family(
        lambda p, t: p[0] * t / (1 + p[1] * t) + p[2], _span(0, 3e4), (4e-2, 2e-4, 30)
    ),
    "decay": Family(lambda p, t: p[0] * jnp.exp(-p[1] * t) + p[2], _span(0, 2e-5), (3e4, 2e5, 50)),
    "two lifetimes": Family(_two_decays, np.geomspace(1e-10, 1e-7, 40), (8e3, 1e-9, 3e3, 2e-8)),
    "Arrhenius": Family(lambda p, t: p[0] * jnp.exp(-p[1] / t), _span(300, 900), (2e4, 3e3)),
    "power law": Family(lambda p, t: p[0] * t ** p[1] + p[2], _span(10, 1e4), (3e-5, 1.5, 2)),
    "line shape": Family(
        lambda p, t: p[0] / (1 + ((t - p[1]) / p[2]) ** 2) + p[3] * t,
        _span(0, 1e-3),
        (5e3, 5e-4, 2e-4, 1e6),
    ),
    "logistic growth": Family(
        lambda p, t: p[0] / (1 + p[1] * jnp.exp(-p[2] * t)), _span(0, 2e3), (1e6, 80, 5e-3)
    ),
    "dose and response": Family(
        lambda p, t: p[0] + p[1] / (1 + (p[2] / t) ** p[3]),
        np.logspace(-11, -5, 40),
        (120, 4e3, 3e-8, 1.1),
    ),
}


class Fits(NamedTuple):
    residuals: Callable[..., Any]  # (params, times, observed, error)
    starts: np.ndarray
    args: tuple[np.ndarray, np.ndarray, np.ndarray]
    bounds: tuple[np.ndarray, np.ndarray] | None

    def misfit(self, params: Any, *args: Any) -> Any:
        return jnp.sum(self.residuals(params, *args) ** 2)


IN_AXES = (0, (None, 0, None))


@functools.cache
def _residuals(curve: Callable[..., Any]) -> Callable[..., Any]:
    return jax.jit(lambda p, times, observed, error: (curve(p, times) - observed) / error)


def _box(kind: str, truths: np.ndarray, starts: np.ndarray) -> Any:
    """A loose box holds every start with room to spare. A tight one cuts off many truths."""
    if kind == "tight":
        return np.quantile(truths, [0.15, 0.85], axis=0)
    every = np.vstack([truths, starts])
    return every.min(0) - 10 * abs(every).max(0), every.max(0) + 10 * abs(every).max(0)


def draw(family: Family, size: int, dtype: Any, seed: int = 0, box: str | None = None) -> Fits:
    """Noise is 2% of the curve's spread. Needs x64 on."""
    rng, shape = np.random.default_rng(seed), (size, len(family.typical))
    truths = family.typical * (1 + family.spread * rng.uniform(-1, 1, shape))
    clean = np.asarray(jax.vmap(family.curve, (0, None))(truths, family.times))
    error = 0.02 * np.median(clean.std(axis=1))
    observed = clean + error * rng.normal(size=clean.shape)
    starts = family.typical * 2 ** rng.uniform(-1, 1, shape)
    starts = starts if family.start is None else np.tile(family.start, (size, 1))
    args = tuple(np.asarray(x, dtype) for x in (family.times, observed, error))
    bounds = None
    if box:
        lower, upper = np.asarray(_box(box, truths, starts), dtype)
        bounds = lower, np.maximum(upper, np.nextafter(lower, np.inf))
    return Fits(_residuals(family.curve), starts.astype(dtype), args, bounds)


def judge(fits: Fits, answers: Any) -> tuple[np.ndarray, np.ndarray]:
    """For each fit, whether the answer is right, and whether the dtype holds the true one."""
    jacobian, eps = jax.jit(jax.jacfwd(fits.residuals)), np.finfo(fits.starts.dtype).eps
    times, observed, error = (np.asarray(x, float) for x in fits.args)
    options = (
        {"method": "lm"} if fits.bounds is None else {"bounds": np.asarray(fits.bounds, float)}
    )

    def one(answer: np.ndarray, seen: np.ndarray) -> tuple[bool, bool]:
        args = times, seen, error
        value = np.sum(np.square(fits.residuals(answer, *args)))
        if not (np.isfinite(value) and np.isfinite(jacobian(answer, *args)).all()):
            return False, True
        with warnings.catch_warnings(action="ignore"):
            best = scipy.optimize.least_squares(
                lambda p: np.array(fits.residuals(p, *args)),
                answer,
                lambda p: np.array(jacobian(p, *args)),
                x_scale="jac",
                **dict.fromkeys(("ftol", "xtol", "gtol"), 1e-14),
                **options,
            )
            least, rounding = 2 * best.cost, np.sum((best.jac * (eps * best.x)) ** 2)
        return value <= (1 + TOLERANCE) * least + rounding, rounding < HELD_BELOW * least

    return tuple(np.array(list(map(one, np.asarray(answers, float), observed))).T)


def _ours(fits: Fits) -> tuple[Any, Any]:
    solution = aim_jax.solve(
        fits.misfit, fits.starts, fits.args, in_axes=IN_AXES, bounds=fits.bounds
    )
    return solution.params, solution.converged


def _our_least_squares(fits: Fits) -> tuple[Any, Any]:
    fit = aim_jax.least_squares(*fits[:3], in_axes=IN_AXES, bounds=fits.bounds)
    return fit.params, fit.converged


def _optimistix(fits: Fits) -> tuple[Any, Any]:
    tolerance = 1e-4 if fits.starts.dtype == "float32" else 1e-8
    solver = optimistix.BFGS(rtol=tolerance, atol=tolerance)

    def one(start: Any, args: Any) -> Any:
        solution = optimistix.minimise(
            lambda p, args: fits.misfit(p, *args), solver, start, args, max_steps=4000, throw=False
        )
        return solution.value, solution.result == optimistix.RESULTS.successful

    return jax.jit(jax.vmap(one, IN_AXES))(fits.starts, fits.args)


def _scipy(fits: Fits) -> tuple[Any, Any]:
    evaluate, (times, observed, error) = jax.jit(jax.value_and_grad(fits.misfit)), fits.args

    def one(start: Any, seen: Any) -> Any:
        def fun(p: Any) -> Any:
            value, grad = evaluate(p.astype(start.dtype), times, seen, error)
            return float(value), np.asarray(grad, float)

        with warnings.catch_warnings(action="ignore"):
            return scipy.optimize.minimize(fun, start.astype(float), jac=True, method="BFGS")

    results = list(map(one, fits.starts, observed))
    return [x.x for x in results], [x.success for x in results]


OURS = {"solve": _ours, "least_squares": _our_least_squares}
SOLVERS = OURS | {"Optimistix BFGS": _optimistix, "SciPy BFGS": _scipy}


def tally(solver: Callable[[Fits], Any], fits: Fits) -> np.ndarray:
    """Right and claimed; missed, though the dtype holds the answer; and falsely claimed."""
    with jax.enable_x64(fits.starts.dtype == "float64"):
        answers, claimed = map(np.asarray, solver(fits))
    right, holds = judge(fits, answers)
    return np.sum([right & claimed, holds & ~claimed, claimed & ~right], axis=1)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.verdicts", description=__doc__)
    parser.add_argument("--solvers", nargs="+", choices=SOLVERS)
    parser.add_argument("--box", choices=["loose", "tight"], help="bounds, which the peers lack")
    parser.add_argument("--size", type=int, default=100, help="fits in each family")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    options.solvers = options.solvers or list(OURS if options.box else SOLVERS)
    measure.set_up()

    def rows(dtype: str) -> Any:
        total = 0
        for name, family in FAMILIES.items():
            fits = draw(family, options.size, dtype, options.seed, options.box)
            counts = np.array([tally(SOLVERS[solver], fits) for solver in options.solvers])
            total += counts
            yield [name, *(" / ".join(map(str, each)) for each in counts)]
            jax.clear_caches()
        yield ["all", *(" / ".join(map(str, each)) for each in total)]

    for dtype in ("float32", "float64"):
        title = f"{dtype}: right / missed / falsely claimed"
        measure.print_table(title, ["family", *options.solvers], rows(dtype))


if __name__ == "__main__":
    main()
