"""Least-squares fits whose parameters differ by orders of magnitude: `python -m benchmarks.fits`.

A fit counts as solved when its value is within 0.1% of what Levenberg-Marquardt, started from
it in float64, can reach. A claim of convergence at an unsolved fit is false.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import aim_jax
from benchmarks import measure, peers
from benchmarks.workloads import Workload


class Model(NamedTuple):
    curve: Callable[..., Any]
    span: tuple[float, float]
    typical: tuple[float, ...]


MODELS = {
    "saturation": Model(lambda p, t: p[0] * t / (1 + p[1] * t) + p[2], (0, 3e4), (4e-2, 2e-4, 30)),
    "decay": Model(lambda p, t: p[0] * jnp.exp(-p[1] * t) + p[2], (0, 2e-5), (3e4, 2e5, 50)),
    "Arrhenius": Model(lambda p, t: p[0] * jnp.exp(-p[1] / t), (300, 900), (2e4, 3e3)),
    "power law": Model(lambda p, t: p[0] * t ** p[1] + p[2], (10, 1e4), (3e-5, 1.5, 2)),
    "cubic": Model(lambda p, t: jnp.polyval(p, t), (0, 1e3), (2e-8, -3e-5, 2e-2, 5)),
    "line shape": Model(
        lambda p, t: p[0] / (1 + ((t - p[1]) / p[2]) ** 2) + p[3] * t,
        (0, 1e-3),
        (5e3, 5e-4, 2e-4, 1e6),
    ),
    "growth": Model(lambda p, t: p[0] / (1 + p[1] * jnp.exp(-p[2] * t)), (0, 2e3), (1e6, 80, 5e-3)),
}
NUM_POINTS = 40


def _residuals(model: Model, params: Any, observed: Any) -> Any:
    return model.curve(params, jnp.linspace(*model.span, NUM_POINTS, dtype=params.dtype)) - observed


def batch(model: Model, size: int, dtype: Any) -> Workload:
    """Truths within 20% of the typical parameters, starts within a factor of 2, and 2% noise."""
    rng, shape = np.random.default_rng(0), (size, len(model.typical))
    truths = jnp.asarray(model.typical * rng.uniform(0.8, 1.2, shape))
    clean = np.asarray(jax.vmap(lambda p: _residuals(model, p, 0))(truths))
    observed = clean + 0.02 * clean.std() * rng.normal(size=clean.shape)
    starts = model.typical * 2 ** rng.uniform(-1, 1, shape)
    return Workload(
        lambda params, observed: jnp.sum(_residuals(model, params, observed) ** 2),
        jnp.asarray(starts, dtype),
        (jnp.asarray(observed, dtype),),
    )


def are_solved(model: Model, params: Any, observed: Any) -> np.ndarray:
    residuals = jax.jit(lambda p, y: _residuals(model, p, y))
    jacobian = jax.jit(jax.jacfwd(residuals))

    def is_solved(start: np.ndarray, y: np.ndarray) -> bool:
        value = np.sum(np.square(residuals(start, y)))
        if not np.isfinite(value):
            return False
        best = scipy.optimize.least_squares(
            residuals, start, jacobian, method="lm", x_scale="jac", args=(y,)
        )
        return bool(value <= 1.001 * 2 * best.cost)

    return np.array(list(map(is_solved, np.asarray(params, float), np.asarray(observed, float))))


def _rows(size: int) -> Iterator[list[Any]]:
    for name, model in MODELS.items():
        for dtype in ("float32", "float64"):
            fun, x0, args = batch(model, size, dtype)
            ours = aim_jax.solve(fun, x0, args, in_axes=0)
            solved = are_solved(model, ours.params, *args)
            theirs, _ = jax.lax.map(
                lambda one, f=fun: peers.optax_lbfgs(f, *one, 0, 2000), (x0, args)
            )
            claims = int(ours.converged.sum()), int((ours.converged & ~solved).sum())
            evals = int(np.median(ours.num_evals))
            yield [
                name,
                dtype,
                solved.sum(),
                *claims,
                evals,
                are_solved(model, theirs, *args).sum(),
            ]


if __name__ == "__main__":
    measure.set_up()
    header = ["model", "dtype", "solved", "claimed", "falsely", "median evaluations"]
    measure.print_table("100 fits each", [*header, "optax.lbfgs solves in 2,000"], _rows(100))
