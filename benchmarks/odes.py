"""Residuals of models that integrate a differential equation with Diffrax."""

from typing import Any

import diffrax
import jax.numpy as jnp
import numpy as np
import scipy.integrate

TIMES, RATES = np.linspace(0.5, 8, 20), np.array([1.0, 0.4])
SEASONS, HERDS = np.linspace(0.5, 15, 30), np.array([10.0, 5.0])
TRUE_HABITS, HABITS = np.array([1.1, 0.4, 0.4, 0.1]), np.array([1.155, 0.38, 0.42, 0.097])


def chain(rates: Any, y: Any) -> Any:
    """The middle member of a chain of two reactions, with fixed steps and in forward mode."""
    term = diffrax.ODETerm(lambda _, c, k: jnp.stack([-k[0] * c[0], k[0] * c[0] - k[1] * c[1]]))
    options = {"saveat": diffrax.SaveAt(ts=TIMES), "adjoint": diffrax.ForwardMode()}
    start = jnp.array([1.0, 0])
    found = diffrax.diffeqsolve(term, diffrax.Tsit5(), 0, 8, 0.1, start, rates, **options)
    return found.ys[:, 1] - y


def chain_data() -> np.ndarray:
    return 1.25 * (np.exp(-0.3 * TIMES) - np.exp(-1.5 * TIMES)) + 0.01 * np.sin(9 * TIMES)


def _growth(herds: Any, p: Any) -> list[Any]:
    return [(p[0] - p[1] * herds[1]) * herds[0], (p[3] * herds[0] - p[2]) * herds[1]]


def lotka_volterra(habits: Any, y: Any) -> Any:
    """Prey and predators, with adaptive steps and the default adjoint, which is reverse mode."""
    term = diffrax.ODETerm(lambda _, herds, p: jnp.stack(_growth(herds, p)))
    options = {"saveat": diffrax.SaveAt(ts=SEASONS), "throw": False}
    options["stepsize_controller"] = diffrax.PIDController(1e-5, 1e-5)
    start = jnp.array(HERDS)
    return diffrax.diffeqsolve(term, diffrax.Tsit5(), 0, 15, 0.1, start, habits, **options).ys - y


def lotka_volterra_data() -> np.ndarray:
    clean = scipy.integrate.odeint(lambda x, _: _growth(x, TRUE_HABITS), HERDS, [0, *SEASONS])[1:]
    return clean + np.random.default_rng(0).normal(0, 0.2, clean.shape)
