"""Points that look like a minimum and are not, and minima that derivatives stumble over."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from jax import lax

from aim_jax import Status, least_squares, solve
from benchmarks.traps import three_decays
from tests.helpers import assert_close
from tests.verdict.test_convergence import opaque
from tests.verdict.test_fits import noise

pytestmark = pytest.mark.usefixtures("x64_off")
T = np.linspace(0, 6, 30)
LINE = 2 * T + 0.3 + 0.01 * noise(30)


def with_frozen(p, index):
    """The third parameter starts on a plateau, and must still be brought back from it."""
    frozen = lax.switch(index, [lax.stop_gradient, jnp.floor, jnp.sign], p[0])
    return jnp.append(p[1] * T + frozen - LINE, jax.nn.sigmoid(p[2]) - 0.7)


@pytest.mark.slow
@pytest.mark.parametrize("function", ["solve", "least_squares"])
def test_an_entry_with_no_derivative_stays_where_it_is(function):
    for index, offset in enumerate((1.5, 1, 1)):
        call = np.array([1.5, 0.5, 900]), (np.int32(index),)
        squares = lambda *args: jnp.sum(with_frozen(*args) ** 2)
        got = solve(squares, *call) if function == "solve" else least_squares(with_frozen, *call)
        assert got.converged and got.params[0] == 1.5
        assert_close(got.params[1:], np.r_[T @ (LINE - offset) / (T @ T), np.log(7 / 3)], rtol=1e-3)


def test_differences_leave_a_frozen_entry_too():
    fun = opaque(lambda p: jnp.sum((p[1] * T + lax.stop_gradient(p[0]) - LINE) ** 2))
    got = solve(fun, np.array([1.5, 0.5]))
    assert got.converged and got.params[0] == 1.5


@pytest.mark.slow
@pytest.mark.parametrize("size", [3, 120])
def test_a_saddle_in_a_corner_is_left_and_a_minimum_there_is_kept(size):
    def fun(p, signs):
        return (p[0] * (signs @ p[1:3]) - 1) ** 2 + jnp.sum(p[3:] ** 2)

    for signs, side, least in [([-1, 1], 1, 0), ([1, -1], -1, 0), ([-1, -1], 1, 1)]:
        box = (0, np.inf) if side > 0 else (-np.inf, 0)
        got = solve(fun, np.zeros(size), (np.float32(signs),), bounds=box)
        assert got.converged and abs(got.value - least) < 1e-8, (signs, got)


CURVES = {
    "absorption from zeros": (
        lambda p, t, xp: p[0] * (xp.exp(-p[1] * t) - xp.exp(-p[2] * t)),
        *(2 * T, (8, 0.2, 1.5), (0, 0, 0)),
    ),
    "dose and response with a control": (
        lambda p, x, xp: p[0] + 9 / (1 + (x / p[1]) ** p[2]),
        *(np.r_[0, 0, np.geomspace(1e-9, 1e-4, 28)], (0.5, 2e-7, 0.7), (0.1, 1e-6, 1)),
    ),
    "diffusion from time zero": (
        lambda p, t, xp: p[0] * xp.exp(-xp.sqrt(p[1] * t)) + p[2],
        *(T, (5, 2, 1), (1, 1, 0.1)),
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", CURVES)
def test_fits_from_zero_match_curve_fit(name):
    model, x, truth, start = CURVES[name]
    y = model(truth, x, np) + 0.05 * noise(30)
    best, covariance = scipy.optimize.curve_fit(lambda x, *p: model(p, x, np), x, y, truth)
    residuals = lambda p, x, y: model(p, x, jnp) - y
    fit = least_squares(residuals, np.array(start, float), (x, y), bounds=(0, None))
    errors = np.sqrt(np.diag(covariance))
    assert fit.converged and np.all(abs(fit.params - best) < errors / 20)
    assert_close(fit.stderr, errors, rtol=0.01)


def test_a_hessian_that_is_nan_everywhere_is_no_stall():
    @jax.custom_jvp
    def slope(x):
        return x

    slope.defjvp(lambda x, dx: (x[0], jnp.nan * dx[0]))
    square = jax.custom_jvp(lambda x: x**2 / 2)
    square.defjvp(lambda x, dx: (x[0] ** 2 / 2, slope(x[0]) * dx[0]))
    got = solve(lambda p: jnp.sum(square(p[0] * jnp.exp(-p[1] * T) - 3 / (1 + T))), np.ones(2))
    best = scipy.optimize.least_squares(lambda p: p[0] * np.exp(-p[1] * T) - 3 / (1 + T), [1, 1])
    assert got.converged and got.num_evals < 300
    assert_close(got.params, best.x, rtol=1e-3)


@pytest.mark.slow
def test_errors_of_a_parabola_over_calendar_years_and_of_empty_bins():
    years = np.arange(2010.0, 2025)
    y = 390 + 2.2 * (years - 2010) + 0.02 * (years - 2010) ** 2 + 0.4 * noise(15)
    fit = least_squares(lambda p: jnp.polyval(p, years) - y, np.ones(3))
    assert fit.converged
    assert_close(fit.stderr[0], np.polyfit(years - 2017, y, 2, cov=True)[1][0, 0] ** 0.5, rtol=0.1)

    t, shape = np.arange(400.0), np.exp(-(((np.arange(400) - 200) / 4) ** 2))
    counts = np.random.default_rng(0).poisson(200 * shape)
    peak = lambda t, height, width, xp=np: height * xp.exp(-(((t - 200) / width) ** 2))
    fit = least_squares(lambda p: peak(t, *p, jnp) - counts, np.array([100.0, 5]))
    assert_close(fit.covariance, scipy.optimize.curve_fit(peak, t, counts, [100, 5])[1], rtol=1e-3)


@pytest.mark.slow
def test_what_float32_cannot_resolve_is_not_claimed():
    t, rng = np.float32(T / 5), np.random.default_rng(1)
    truths = np.array([0.2, 1, 0.9, 3, 1.5, 5]) * rng.uniform(0.8, 1.25, (40, 6))
    y = np.float32(three_decays(np, truths.T[..., None], t) + 1e-4 * noise((40, 30)))
    residuals = lambda p, y, xp=jnp: three_decays(xp, p, t) - y
    fits = least_squares(residuals, truths * rng.uniform(0.7, 1.4, (40, 6)), (y,), in_axes=0)
    assert set(fits.status.tolist()) == {Status.CONVERGED, Status.STALLED}
    for k in np.flatnonzero(fits.converged):
        answer = np.asarray(fits.params[k], float)
        best = scipy.optimize.least_squares(residuals, answer, method="lm", args=(y[k], np))
        assert best.cost > 0.98 * np.sum(residuals(answer, y[k], np) ** 2) / 2


@pytest.mark.slow
def test_rates_that_have_merged_are_seldom_claimed(x64_off):
    t, rng = np.float32(T), np.random.default_rng(2)
    truths = np.array([1, 0.5, 2, 0.8, 1, 1.2]) * rng.uniform(0.8, 1.25, (300, 6))
    y = np.float32(three_decays(np, truths.T[..., None], t) + 3e-4 * noise((300, 30)))
    residuals = lambda p, y, xp=jnp: three_decays(xp, p, t) - y
    fits = least_squares(residuals, np.tile([1.0, 1, 1, 2, 1, 3], (300, 1)), (y,), in_axes=0)
    is_merged = np.diff(np.sort(fits.params[:, 1::2])).min(1) < 0.01

    def is_false(k):
        """Equal rates are a true local minimum if splitting them raises the value, so ask SciPy."""
        answer = np.asarray(fits.params[k], float)
        with np.errstate(over="ignore"):
            best = scipy.optimize.least_squares(residuals, answer, method="lm", args=(y[k], np))
        return 2 * best.cost < 0.98 * np.sum(residuals(answer, y[k], np) ** 2)

    claimed = np.flatnonzero(fits.converged)
    assert is_merged.sum() > 15 and len(claimed) > 180
    # Rounding decides which fits are false. Each must say by its errors that it is undetermined.
    false = np.array(list(filter(is_false, claimed)), int)
    assert len(false) < 0.015 * len(claimed)
    assert np.all(np.any(fits.stderr[false] > 5 * abs(fits.params[false]), axis=1))


def beale(x):
    return jnp.stack([k - x[0] + x[0] * x[1] ** n for n, k in enumerate((1.5, 2.25, 2.625), 1)])


@pytest.mark.mostly_slow
@pytest.mark.parametrize("is_fit", [False, True])
def test_beales_valleys_have_no_minimum(is_fit, dtype):
    function, fun = (least_squares, beale) if is_fit else (solve, lambda x: beale(x) @ beale(x))
    got = function(fun, np.random.default_rng(0).uniform(-4.5, 4.5, (600, 2)), in_axes=0)
    assert 100 < got.converged.sum() < 500 and np.all(got.value[got.converged] < 1e-9)


@pytest.mark.slow
def test_a_curve_with_no_signal_ends_soon():
    t = np.linspace(0, 6, 30)
    residuals = lambda p, y: p[0] / (1 + ((t - p[1]) / p[2]) ** 2) + p[3] - y
    with jax.enable_x64(True):
        fits = least_squares(
            residuals, np.array([9, 3, 1, 0.0]), (noise((60, 30)),), in_axes=(None, 0)
        )
    assert fits.num_evals.mean() < 200 and fits.num_evals.max() < 1000
    assert Status.STALLED in fits.status and Status.MAX_STEPS not in fits.status
