"""Least-squares problems of More, Garbow and Hillstrom (1981) that need no table of data.

Each has its residuals, its standard start, and the least sum of squares that they report.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array


def _count(size: int) -> np.ndarray:
    return np.arange(1.0, size + 1)


def _helical_valley(x: Array) -> Any:
    turns = jnp.arctan(x[1] / x[0]) / (2 * np.pi) + jnp.where(x[0] < 0, 0.5, 0)
    return 10 * (x[2] - 10 * turns), 10 * (jnp.hypot(x[0], x[1]) - 1), x[2]


def _gulf(x: Array) -> Array:
    t = _count(99) / 100
    return jnp.exp(-(abs(25 + (-50 * np.log(t)) ** (2 / 3) - x[1]) ** x[2]) / x[0]) - t


def _box(x: Array) -> Array:
    t = _count(10) / 10
    return jnp.exp(-t * x[0]) - jnp.exp(-t * x[1]) - x[2] * (np.exp(-t) - np.exp(-10 * t))


def _powell_singular(x: Array) -> Any:
    a, b, c, d = x
    return a + 10 * b, 5**0.5 * (c - d), (b - 2 * c) ** 2, 10**0.5 * (a - d) ** 2


def _wood(x: Array) -> Any:
    a, b, c, d = x
    valleys = 10 * (b - a**2), 1 - a, 90**0.5 * (d - c**2), 1 - c
    return *valleys, 10**0.5 * (b + d - 2), (b - d) / 10**0.5


def _brown_dennis(x: Array) -> Array:
    t = _count(20) / 5
    return (x[0] + t * x[1] - np.exp(t)) ** 2 + (x[2] + x[3] * np.sin(t) - np.cos(t)) ** 2


def _watson(x: Array) -> Any:
    t, powers = _count(29) / 29, x[::-1]
    misfit = jnp.polyval(jnp.polyder(powers), t) - jnp.polyval(powers, t) ** 2 - 1
    return misfit, x[0], x[1] - x[0] ** 2 - 1


def _variably_dimensioned(x: Array) -> Any:
    total = _count(len(x)) @ (x - 1)
    return x - 1, total, total**2


PROBLEMS = {
    "Rosenbrock": (lambda x: (10 * (x[1] - x[0] ** 2), 1 - x[0]), [-1.2, 1], 0),
    "Freudenstein-Roth": (
        lambda x: (
            x[0] - 13 + ((5 - x[1]) * x[1] - 2) * x[1],
            x[0] - 29 + ((x[1] + 1) * x[1] - 14) * x[1],
        ),
        [0.5, -2],
        48.9842,
    ),
    "Powell badly scaled": (lambda x: (1e4 * x.prod() - 1, jnp.exp(-x).sum() - 1.0001), [0, 1], 0),
    "Brown badly scaled": (lambda x: (x[0] - 1e6, x[1] - 2e-6, x.prod() - 2), [1, 1], 0),
    "Beale": (
        lambda x: np.array([1.5, 2.25, 2.625]) - x[0] * (1 - jnp.cumprod(jnp.full(3, x[1]))),
        [1, 1],
        0,
    ),
    "Jennrich-Sampson": (
        lambda x: 2 + 2 * _count(10) - jnp.exp(_count(10) * x[0]) - jnp.exp(_count(10) * x[1]),
        [0.3, 0.4],
        124.362,
    ),
    "helical valley": (_helical_valley, [-1, 0, 0], 0),
    "Gulf": (_gulf, [5, 2.5, 0.15], 0),
    "Box": (_box, [0, 10, 20], 0),
    "Powell singular": (_powell_singular, [3, -1, 0, 1], 0),
    "Wood": (_wood, [-3, -1, -3, -1], 0),
    "Brown-Dennis": (_brown_dennis, [25, 5, -5, -1], 85822.2),
    "Watson": (_watson, [0] * 9, 1.39976e-6),
    "penalty I": (lambda x: (1e-5**0.5 * (x - 1), x @ x - 0.25), _count(10), 7.08765e-5),
    "variably dimensioned": (_variably_dimensioned, 1 - _count(20) / 20, 0),
}
