"""`maximum_likelihood` and `profile`, against iminuit and closed forms."""

import iminuit
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import aim_jax
from aim_jax import maximum_likelihood, profile
from tests.helpers import assert_close
from tests.verdict.test_fits import noise

BOX, EACH = (np.array([-np.inf, 1e-3]), None), (None, 0)
SAMPLES = 3 + 2 * noise((2000, 30))


def normal(p, x):
    return jnp.sum(((x - p[0]) / p[1]) ** 2 / 2 + jnp.log(p[1]))


def by_minuit(nll, start, args, limits):
    compiled = jax.jit(nll)
    minuit = iminuit.Minuit(lambda p: float(compiled(p, *args)), np.array(start))
    minuit.errordef, minuit.limits, minuit.tol, minuit.strategy = 0.5, limits, 1e-5, 2
    minuit.migrad().hesse().minos()
    offsets = np.array([(x.lower, x.upper) for x in minuit.merrors.values()]).T
    return np.array(minuit.values), np.array(minuit.errors), offsets


@pytest.mark.mostly_slow
def test_errors_and_intervals_match_minuit_and_cover_the_truth(dtype):
    fits = maximum_likelihood(normal, np.ones(2), (SAMPLES,), bounds=BOX, in_axes=EACH)
    assert_close(fits.stderr, SAMPLES.std(1)[:, None] / np.sqrt([30, 60]), rtol=1e-4)
    lower, upper = profile(normal, fits, (SAMPLES,), bounds=BOX, in_axes=EACH)
    assert_close(
        np.mean((lower < np.array([3, 2])) & (upper > np.array([3, 2])), 0), 0.68, atol=0.035
    )
    with jax.enable_x64(True):
        best, errors, offsets = by_minuit(normal, [3.0, 2], (SAMPLES[0],), [None, (1e-3, None)])
    assert_close(fits.stderr[0], errors, rtol=0.01)
    assert_close(np.array([lower[0], upper[0]]) - best, offsets, rtol=0.005)


@pytest.mark.slow
def test_one_fit_under_jit_at_another_level():
    fit = maximum_likelihood(normal, np.ones(2), (SAMPLES[0],), bounds=BOX)
    lower, upper = jax.jit(lambda fit, x: profile(normal, fit, (x,), 0.95, BOX))(fit, SAMPLES[0])
    half = SAMPLES[0].std() * np.sqrt(np.expm1(3.841459 / 30))
    assert_close(
        (lower[0], upper[0]), tuple(SAMPLES[0].mean() + half * np.array([-1, 1])), rtol=1e-4
    )


def on_and_off(p, counts):
    means = jnp.stack([p["signal"] + p["background"], 3 * p["background"]])
    return jnp.sum(means - counts * jnp.log(means))


@pytest.mark.slow
@pytest.mark.parametrize("unit", [1, 1e-9, 1e9])
def test_near_a_bound_and_on_it(unit):
    nll = lambda p, counts, unit: on_and_off(jax.tree.map(lambda x: x / unit, p), counts)
    counts, start = np.array([[5.0, 12], [3, 12]]), {"signal": 1.0 * unit, "background": 3.0 * unit}
    options = {"bounds": (0, None), "in_axes": (None, (0, None))}
    fits = maximum_likelihood(nll, start, (counts, float(unit)), **options)
    lower, upper = profile(nll, fits, (counts, float(unit)), **options)
    assert not lower["signal"].any() and np.isnan(fits.stderr["signal"][1])
    for k in range(2):
        others = lambda b, k=k: on_and_off(
            {"signal": upper["signal"][k] / unit, "background": b}, counts[k]
        )
        least = scipy.optimize.minimize_scalar(others, bounds=(0.1, 20)).fun
        assert_close(least - fits.value[k], 0.5, rtol=0.005)


@pytest.mark.slow
def test_a_side_that_never_closes_and_a_lower_minimum():
    levelling = lambda x: 0.3 * jnp.expm1(-x) ** 2
    lower, upper = profile(levelling, maximum_likelihood(levelling, 0.3))
    assert upper == np.inf
    assert_close(lower, -np.log1p(np.sqrt(0.5 / 0.3)), rtol=1e-3)
    wells = lambda x: 0.2 * (x**2 - 1) ** 2 + 0.2 * x
    lower, upper = profile(wells, maximum_likelihood(wells, 1.0))
    assert np.isnan(lower) and np.isfinite(upper)


@pytest.mark.slow
def test_a_cube_of_curves_with_unknown_noise_and_a_fixed_parameter():
    t, line = np.linspace(0, 1, 12), lambda p, t: p[0] * t + p[1]
    y = 2 * t + 1 + 0.1 * noise((2, 3, 12))
    y[1, 2] = np.nan
    fits = aim_jax.fit_curves(line, np.ones(2), t, y, fixed=[False, True])
    nll = lambda p, y: len(y) / 2 * jnp.log(jnp.sum((line(p, t) - y) ** 2))
    lower, upper = profile(nll, fits, (y,), in_axes=EACH)
    half = np.sqrt(2 * fits.value[0] * np.expm1(1 / 12) / (t @ t))
    assert_close(upper[0, :, 0] - fits.params[0, :, 0], half, rtol=1e-3)
    assert np.all(lower[0, :, 1] == 1) and np.isnan(lower[1, 2]).all()
    with pytest.raises(ValueError, match="Pass the in_axes of the fit"):
        profile(nll, fits, (y,))
    with pytest.raises(ValueError, match="level must be a probability"):
        profile(nll, fits, (y,), 95, in_axes=EACH)


def test_errors_on_uncentred_years_in_float32(x64_off):
    design = np.c_[np.arange(2000.0, 2025), np.ones(25), np.zeros(25)]
    y = 0.3 * design[:, 0] - 590 + noise(25)
    fit = maximum_likelihood(lambda p: jnp.sum((design @ p - y) ** 2) / 2, np.zeros(3))
    want = np.sqrt(np.diag(np.linalg.inv(design[:, :2].T @ design[:, :2])))
    assert_close(fit.stderr[:2], want, rtol=0.005)
    assert fit.stderr[2] == np.inf
