"""`python -m benchmarks.traps`: verdicts in float32 where a valley is flat or a datum is zero."""

import warnings
from collections.abc import Callable, Iterator
from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy.optimize

import aim_jax
from benchmarks.measure import print_table

SIZE, LOWER = 200, 0.98  # a claim is false if float64 finds this share of its value


def three_decays(xp: Any, p: Any, t: Any) -> Any:
    return sum(p[k] * xp.exp(-p[k + 1] * t) for k in (0, 2, 4))


def _hill(xp: Any, p: Any, dose: Any) -> Any:
    return p[0] + (p[1] - p[0]) / (1 + (dose / p[2]) ** p[3])


def _beale(xp: Any, p: Any, powers: Any) -> Any:
    return p[0] - p[0] * xp.stack([p[1] ** int(n) for n in powers])


def _families() -> Iterator[tuple[str, Callable[..., Any], Any, Any, Any]]:
    """The name, the model, its x, the data and the starts."""
    rng = np.random.default_rng(0)

    def drawn(model: Any, x: Any, truths: Any, noise: Any) -> Any:
        return model(np, truths.T[..., None], x) + noise * rng.normal(size=(SIZE, len(x)))

    t, noise = np.linspace(0, 1.2, 30), 10 ** rng.uniform(-5, -2, (SIZE, 1))
    truths = np.array([0.2, 1, 0.9, 3, 1.5, 5]) * rng.uniform(0.8, 1.25, (SIZE, 6))
    y, starts = drawn(three_decays, t, truths, noise), truths * rng.uniform(0.6, 1.6, (SIZE, 6))
    yield "three exponentials, with rates near 1, 3 and 5", three_decays, t, y, starts
    truths = np.array([1, 0.5, 2, 0.8, 1, 1.2]) * rng.uniform(0.8, 1.25, (SIZE, 6))
    y, starts = drawn(three_decays, 5 * t, truths, noise), np.tile([1.0, 1, 1, 2, 1, 3], (SIZE, 1))
    yield "the same near 0.5, 0.8 and 1.2, from one far start", three_decays, 5 * t, y, starts
    y, starts = np.tile([1.5, 2.25, 2.625], (SIZE, 1)), rng.uniform(-4.5, 4.5, (SIZE, 2))
    yield "Beale's function", _beale, np.arange(1, 4), y, starts
    dose = np.repeat([0, *np.geomspace(1e-9, 1e-4, 8)], 3)
    truths = rng.uniform([0, 80, 1e-7, 0.5], [10, 120, 1e-6, 2], (SIZE, 4))
    y, starts = drawn(_hill, dose, truths, 2), np.tile([0, 90, 1e-6, 1], (SIZE, 1))
    yield "dose and response, from a dose of zero", _hill, dose, y, starts


def _row(name: str, model: Any, x: Any, y: Any, starts: Any) -> list[str]:
    y = y.astype("float32")

    def residuals(p: Any, seen: Any, xp: Any = jnp) -> Any:
        return model(xp, p, x) - seen

    def is_false(answer: np.ndarray, seen: np.ndarray) -> bool:
        def scaled(p: np.ndarray) -> np.ndarray:
            return residuals(p * answer, seen, np)

        tight = dict.fromkeys(("ftol", "xtol", "gtol"), 1e-15) | {"x_scale": 1.0, "max_nfev": 1500}
        least = scipy.optimize.least_squares(
            scaled, np.ones_like(answer), method="lm", **tight
        ).cost
        rounding = np.sum((np.finfo("float32").eps * seen) ** 2)
        return least + rounding < LOWER * np.sum(residuals(answer, seen, np) ** 2) / 2

    def cell(found: Any) -> str:
        claims = np.asarray(found.converged)
        with warnings.catch_warnings(action="ignore"):
            false = sum(map(is_false, np.asarray(found.params, float)[claims], y[claims]))
        return f"{claims.sum() - false} / {SIZE - claims.sum()} / {false}"

    fits = aim_jax.least_squares(residuals, starts, (y,), in_axes=0)
    minima = aim_jax.solve(lambda *a: jnp.sum(residuals(*a) ** 2), starts, (y,), in_axes=0)
    return [name, cell(fits), cell(minima)]


if __name__ == "__main__":
    title = "Right and claimed / not claimed / falsely claimed"
    print_table(title, ["", "least_squares", "solve"], (_row(*x) for x in _families()))
