"""Gaussian spots on a square of pixels, as in localization microscopy."""

from typing import Any

import jax.numpy as jnp
import numpy as np

BLANKS = slice(None, None, 50)


def grids(side: int) -> Any:
    return tuple(np.meshgrid(*[np.arange(side) - (side - 1) / 2] * 2))


def spot(p: Any, x: Any, xp: Any = jnp) -> Any:
    return p[0] * xp.exp(-((x[0] - p[1]) ** 2 + (x[1] - p[2]) ** 2) / (2 * p[3] ** 2)) + p[4]


START = np.array([100, 0, 0, 1.2, 10])


def images(size: int, side: int = 7, has_blanks: bool = False, is_poisson: bool = False) -> Any:
    rng = np.random.default_rng(0)
    truths = rng.uniform([80, -0.5, -0.5, 0.9, 5], [200, 0.5, 0.5, 1.4, 15], (size, 5))
    if has_blanks:
        truths[BLANKS, 0] = 0
    means = spot(truths.T[..., None, None], grids(side), np)
    return rng.poisson(means).astype(float) if is_poisson else rng.normal(means, 4)
