"""The two batches, ours and the peer's. Each gives a tuple of results, and last its evaluations."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optimistix

import aim_jax
from benchmarks import spots

SIZE = 65_536
GTOL = 1.0  # of the sum of squares: about 1e-4 of the first gradient, and in float32's reach
TOLERANCE, MAX_EVALS = 1e-4, 300  # of Optimistix
GRIDS, START = tuple(map(np.float32, spots.grids(7))), np.float32(spots.START)


class Contest(NamedTuple):
    ours: Callable[[Any], Any]
    theirs: Callable[[Any], Any]


def images(size: int = SIZE, has_blanks: bool = False) -> np.ndarray:
    return np.float32(spots.images(size, has_blanks=has_blanks))


def residuals(p: Any, y: Any) -> Any:
    return spots.spot(p, GRIDS) - y


def misfit(p: Any, y: Any) -> Any:
    return jnp.sum(residuals(p, y) ** 2)


def our_minima(y: Any, **options: Any) -> Any:
    found = aim_jax.solve(misfit, START, (y,), in_axes=(None, 0), gtol=GTOL, **options)
    return found, found.num_evals


def their_minimum(y: Any) -> Any:
    """By its own stopping test. Held to `GTOL`, its search stalls on a few, and the batch waits."""
    solver, start = optimistix.BFGS(TOLERANCE, TOLERANCE), jnp.asarray(START)
    found = optimistix.minimise(misfit, solver, start, y, max_steps=MAX_EVALS, throw=False)
    return found.value, found.stats["num_steps"]


def our_fits(y: Any) -> Any:
    found = aim_jax.least_squares(residuals, START, (y,), in_axes=(None, 0))
    return found, found.num_evals


def their_fit(y: Any) -> Any:
    solver, start = optimistix.LevenbergMarquardt(TOLERANCE, TOLERANCE), jnp.asarray(START)
    found = optimistix.least_squares(residuals, solver, start, y, max_steps=MAX_EVALS, throw=False)
    return found.value, found.stats["num_steps"]


FITS = Contest(our_fits, jax.vmap(their_fit))
CONTESTS = {
    "to a tolerance": Contest(our_minima, jax.vmap(their_minimum)),
    "fits, ours with errors": FITS,
}
