"""Fits as people write them, in their own units. Truths come from NumPy or a closed form."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from aim_jax import Status, solve
from benchmarks import verdicts


def noise(size, seed=0):
    return np.random.default_rng(seed).normal(size=size)


def polynomial_misfit(coefficients, t, y):
    return jnp.sum((jnp.polyval(coefficients, t) - y) ** 2)


def assert_fits(solution, want, rtol):
    assert solution.converged, Status(int(solution.status)).name
    np.testing.assert_allclose(solution.params, want, rtol=rtol)


# Narrow valleys and tiny parameters


@pytest.mark.parametrize("start", [1.0, 0.0])
def test_trend_against_unix_time(start):
    t, y = 1e9 + np.arange(5.0), np.array([1.0, 3.1, 4.9, 7.2, 8.8])
    got = solve(polynomial_misfit, jnp.full(2, start), (t, y))
    assert got.converged
    np.testing.assert_allclose(got.params[0], np.polyfit(t - t[0], y, 1)[0], rtol=1e-4)


def test_no_false_claim_among_a_hundred_such_trends():
    t = 1.7e9 + np.arange(30.0)
    y = 20 + 0.1 * (t - t[0]) + 0.2 * noise((100, 30))
    got = solve(polynomial_misfit, jnp.ones(2), (t, y), in_axes=(None, (None, 0)))
    assert got.converged.all()
    np.testing.assert_allclose(got.params[:, 0], np.polyfit(t - t[0], y.T, 1)[0], rtol=1e-3)


def test_parabola_against_calendar_years(dtype):
    t = np.arange(1960.0, 2021.0)
    y = 315 + 0.8 * (t - 1960) + 0.013 * (t - 1960) ** 2 + 0.5 * noise(61)
    got = solve(polynomial_misfit, jnp.zeros(3), (t, y))
    assert got.converged
    np.testing.assert_allclose(got.params[0], np.polyfit(t - 1990, y, 2)[0], rtol=0.02)


def spectral_line(p, wavelength):
    return p[0] * jnp.exp(-0.5 * ((wavelength - p[1]) / p[2]) ** 2)


def line_misfit(p, wavelength, flux, error):
    return jnp.sum(((spectral_line(p, wavelength) - flux) / error) ** 2)


def test_faint_spectral_line_in_cgs_units(dtype):
    wavelength, truth = np.linspace(6553, 6573, 80), np.array([4e-14, 6563.0, 1.5])
    flux = spectral_line(truth, wavelength) + 1e-16 * noise(80)
    got = solve(line_misfit, jnp.array([2e-14, 6562.0, 2.0]), (wavelength, flux, 1e-16))
    assert_fits(got, truth, 0.01)


def test_diode_in_amperes(dtype):
    volts = np.linspace(0.5, 0.7, 30)
    current = lambda p: p[0] * jnp.expm1(volts / (0.02585 * p[1]))
    seen = current(np.array([2e-14, 1.05])) * (1 + 0.001 * noise(30))
    got = solve(lambda p: jnp.sum((current(p) / seen - 1) ** 2), jnp.array([1e-14, 1.0]))
    assert_fits(got, [2e-14, 1.05], 0.02)


# Parameters far from the origin, or of very different sizes


@pytest.mark.mostly_slow
def test_lines_far_from_the_origin(dtype):
    wavelength, truth = np.linspace(6553, 6573, 80), np.array([4.0, 6563.0, 1.5])
    flux = spectral_line(truth, wavelength) + 0.1 * noise((200, 80))
    args, in_axes = (wavelength, flux, 0.1), (None, (None, 0, None))
    got = solve(line_misfit, jnp.array([3.0, 6562.5, 2.0]), args, in_axes=in_axes)
    np.testing.assert_allclose(got.params[:, 1], 6563, atol=0.1)
    assert got.converged.all(), f"{got.converged.sum()} of 200"


OMEGA = np.logspace(2, 7, 40)


def impedance(ohms, farads):
    return ohms / (1 + 1j * OMEGA * ohms * farads)


def circuit_misfit(p, seen):
    gap = impedance(p[0], p[1]) - seen
    return jnp.sum(gap.real**2 + gap.imag**2)


@pytest.mark.mostly_slow
def test_circuit_in_ohms_and_farads(dtype):
    seen = impedance(236.0, 4.7e-9) + 0.3 * (noise(40) + 1j * noise(40, 1))
    assert_fits(solve(circuit_misfit, jnp.array([100.0, 1e-8]), (seen,)), [236, 4.7e-9], 0.01)


@pytest.mark.slow
@pytest.mark.parametrize(("unknowns", "epoch"), [(50, 1.7e9), (400, 2000.0)])
def test_regression_on_many_raw_columns(unknowns, epoch):
    rng = np.random.default_rng(0)
    t = rng.uniform(0, 30, 2000)
    others = rng.normal(size=(2000, unknowns - 2))
    y = 20 + 0.1 * t + 0.1 * others @ rng.normal(size=unknowns - 2) + 0.2 * rng.normal(size=2000)
    least = np.linalg.lstsq(np.c_[t, np.ones(2000), others], y)[1][0]
    design = np.c_[epoch + t, np.ones(2000), others * 10 ** rng.uniform(-2, 2, unknowns - 2)]
    with jax.enable_x64(epoch > 1e6):
        got = solve(lambda w: jnp.sum((design @ w - y) ** 2), jnp.ones(unknowns))
        assert got.converged and got.value < 1.001 * least, (got.status, got.value / least)


# Flats


def test_a_step_does_not_land_on_a_flat():
    """A rate kept in (0, 100) by a sigmoid. Far out, the gradient underflows to zero."""
    for start in (-12.0, -10.0, -8.0, -6.0, -4.0):
        got = solve(lambda u: (100 * jax.nn.sigmoid(u) - 70) ** 2, start)
        assert_fits(got, np.log(70 / 30), 1e-3)


@pytest.mark.slow
def test_separable_classes_end_soon(dtype):
    """There is no minimiser. Any true status will do, at a modest cost."""
    features = noise((100, 3))
    signs = np.sign(features @ [1.0, -2.0, 0.5])
    got = solve(lambda w: jnp.sum(jax.nn.softplus(-signs * (features @ w))), jnp.zeros(3))
    assert got.value < 1e-6 and got.num_evals + got.num_hvps < 500


@pytest.mark.mostly_slow
@pytest.mark.parametrize(
    "name", ["growth in years", "power law", "two lifetimes", "pulse in Unix time"]
)
def test_float32_fits_are_right_when_polished_by_scipy(name):
    fits = verdicts.draw(verdicts.FAMILIES[name], 20, "float32", seed=1)
    assert list(verdicts.tally(verdicts.SOLVERS["solve"], fits)) == [20, 0, 0]


def test_a_wild_start_does_not_loosen_the_test():
    fits = verdicts.draw(verdicts.FAMILIES["power law"], 1500, "float32")
    is_wild = jax.vmap(fits.misfit, (0, *verdicts.IN_AXES[1]))(fits.starts, *fits.args) > 1e12
    times, observed, error = fits.args
    fits = fits._replace(starts=fits.starts[is_wild], args=(times, observed[is_wild], error))
    right, _, false = verdicts.tally(verdicts.SOLVERS["solve"], fits)
    assert right >= 20 and false == 0
