"""`python -m benchmarks.hard_starts`: fits from far away, beside SciPy's `trf`.

Each parameter starts a random factor from its truth. A fit is solved if its value is within a
millionth of the one that SciPy reaches from the truth.
"""

import argparse
import warnings
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import aim_jax
from benchmarks import measure, mgh
from benchmarks.verdicts import FAMILIES, Family

TIGHT = dict.fromkeys(("ftol", "xtol", "gtol"), 1e-15) | {"max_nfev": 3000}
NOISE = 1e-3  # of the curve's spread


def _family(curve: Any, low: float, high: float, *typical: float) -> Family:
    return Family(curve, np.linspace(low, high, 30), typical)


SHARED = "low-pass filter", "saturation", "two lifetimes", "Arrhenius", "logistic growth"
CURVES = {name: FAMILIES[name] for name in SHARED} | {
    "charging": _family(lambda p, t: -p[0] * jnp.expm1(-p[1] * t), 1, 12, 340, 0.4),
    "viscosity": _family(lambda p, t: p[0] * jnp.exp(p[1] / (t - p[2])), 280, 370, 0.02, 900, -60),
    "Gompertz": _family(lambda p, t: p[0] * jnp.exp(-jnp.exp(p[1] - p[2] * t)), 0, 20, 800, 3, 0.5),
    "rational": _family(
        lambda p, t: (p[0] + p[1] * t) / (1 + p[2] * t + p[3] * t**2), 0, 5, 0.3, 2, 0.4, 0.7
    ),
    "rise and fall": _family(
        lambda p, t: p[0] + p[1] * jnp.exp(-p[2] * t) + p[3] * jnp.exp(-p[4] * t),
        *(0, 50, 1, 6, 0.08, -5, 0.3),
    ),
    "shifted power": _family(lambda p, t: p[0] * (t + p[1]) ** -p[2], 1, 30, 700, 12, 1.3),
}


def _trf(residuals: Any, start: np.ndarray, *args: Any) -> Any:
    function, jacobian = residuals
    try:
        with warnings.catch_warnings(action="ignore"):
            return scipy.optimize.least_squares(
                lambda p: np.array(function(p, *args)),
                start,
                lambda p: np.array(jacobian(p, *args)),
                **TIGHT,
            )
    except (ValueError, np.linalg.LinAlgError):  # at a start that is not finite
        return scipy.optimize.OptimizeResult(cost=np.inf, nfev=1)


def _row(residuals: Any, starts: np.ndarray, least: float, has_peer: bool) -> list[Any]:
    def flat(p: Any) -> Any:
        return jnp.hstack(jax.tree.leaves(residuals(p)))

    fit = aim_jax.least_squares(residuals, starts, in_axes=0)
    compiled = jax.jit(flat), jax.jit(jax.jacfwd(flat))
    theirs = [_trf(compiled, start) for start in starts] if has_peer else []
    is_solved = fit.value <= least
    return [
        len(starts),
        int(np.sum(is_solved & fit.converged)),
        sum(x.cost <= least for x in theirs),
        int(np.median(fit.num_evals)),
        int(np.median([x.nfev for x in theirs] or [0])),
    ]


def rows(size: int, factor: float, seed: int, has_peer: bool = True) -> Iterator[list[Any]]:
    rng, total = np.random.default_rng(seed), np.zeros(3, int)
    for name, (curve, times, typical, *_) in CURVES.items():
        clean = np.asarray(curve(np.array(typical, float), times))
        seen = clean + NOISE * clean.std() * rng.normal(size=clean.shape)

        def residuals(p: Any, curve: Any = curve, times: Any = times, seen: Any = seen) -> Any:
            return curve(p, times) - seen

        least = _trf((residuals, jax.jacfwd(residuals)), np.array(typical, float)).cost
        starts = typical * factor ** rng.uniform(-1, 1, (size, len(typical)))
        row = _row(residuals, starts, least * (1 + 1e-6), has_peer)
        total += row[:3]
        yield [name, *row]
    yield ["all curves", *total, "", ""]
    total = np.zeros(3, int)
    for function, start, least in mgh.PROBLEMS.values():
        starts = np.outer([1.0, 10, 100], start)
        total += _row(function, starts, least / 2 * (1 + 1e-5) + 1e-18, has_peer)[:3]
    yield ["More, Garbow and Hillstrom, from 1, 10 and 100 times the start", *total, "", ""]


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.hard_starts", description=__doc__)
    parser.add_argument("--size", type=int, default=40, help="starts for each curve")
    parser.add_argument("--factor", type=float, default=30, help="the furthest start")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    measure.set_up()
    header = ["curve", "starts", "solved", "by trf", "median evaluations", "of trf"]
    measure.print_table("Hard starts", header, rows(options.size, options.factor, options.seed))


if __name__ == "__main__":
    main()
