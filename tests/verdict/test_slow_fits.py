"""Fits that must cross a long, curved valley. Their least values come from SciPy."""

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

from aim_jax import least_squares, maximum_likelihood
from tests.verdict.test_fits import noise

pytestmark = pytest.mark.usual_compiler


def fitting(model, x, truth, sigma):
    """The residuals for noisy data, and their least value."""
    y = model(truth, x, np) + sigma * noise(len(x))
    tight = dict.fromkeys(("ftol", "xtol", "gtol"), 1e-15)
    best = scipy.optimize.least_squares(lambda p: model(p, x, np) - y, truth, method="lm", **tight)
    return lambda p: model(p, x, jnp) - y, best.cost


def rise_and_fall(p, t, xp):
    return p[0] + p[1] * xp.exp(-p[2] * t) + p[3] * xp.exp(-p[4] * t)


TWO_RATES = rise_and_fall, np.linspace(0, 300, 31), (0.4, 2.2, 1 / 70, -1.7, 1 / 40), 0.002
FAR = np.array([[a, 3 * a, b, -2 * a, 2 * b] for a in (30, 50, 100, 200) for b in (0.5, 1, 2)])


@pytest.mark.slow
def test_a_slow_fit_is_not_taken_for_a_blank_and_is_not_slow():
    residuals, least = fitting(*TWO_RATES)
    fits = least_squares(residuals, FAR, in_axes=0)
    assert fits.converged.all() and fits.value.max() < 1.0001 * least
    # With straight steps, the slowest takes 1,800.
    assert fits.num_evals.mean() < 200 and fits.num_evals.max() < 400


@pytest.mark.slow
def test_nor_is_a_slow_likelihood():
    residuals, least = fitting(*TWO_RATES)
    starts = np.array(
        [[0.408, a + 0.5, 0.0188 - 0.01 / a, -a, 0.0188 + 0.01 / a] for a in (90, 300)]
    )
    fits = maximum_likelihood(lambda p: jnp.sum(residuals(p) ** 2) / 8e-6, starts, in_axes=0)
    assert fits.converged.all() and fits.value.max() < 1.0001 * least / 4e-6


@pytest.mark.slow
def test_an_amplitude_may_shrink_by_forty_orders_on_the_way():
    thermistor = lambda p, t, xp: p[0] * xp.exp(p[1] / (t + p[2]))
    residuals, least = fitting(thermistor, np.arange(50.0, 130, 5), (0.0056, 6181, 345), 2.6)
    starts = np.array([2, 4e5, 2.5e4]) * 1.3 ** np.random.default_rng(0).uniform(-1, 1, (8, 3))
    fits = least_squares(residuals, starts, in_axes=0)
    assert fits.converged.all() and fits.value.max() < 1.0001 * least
    assert fits.num_evals.mean() < 1500  # with straight steps, 3,000


@pytest.mark.slow
@pytest.mark.parametrize("bounds", [None, (0, None)])
def test_a_curved_valley_in_float32(bounds, x64_off):
    thermistor = lambda p, t, xp: p[0] * xp.exp(p[1] / (t + p[2]))
    residuals, least = fitting(thermistor, np.arange(0.0, 300, 10), (0.0056, 6181, 345), 300)
    starts = np.array([0.02, 4e3, 250]) * 1.2 ** np.random.default_rng(0).uniform(-1, 1, (200, 3))
    fits = least_squares(residuals, starts, in_axes=0, bounds=bounds)
    # Rounding can leave a fit STALLED at the least value, so a rare one goes unclaimed.
    assert fits.converged.mean() >= 0.99 and fits.value.max() < 1.001 * least
