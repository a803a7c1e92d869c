"""`fit_curves` and `propagate`, against SciPy and closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.optimize
from hypothesis import given
from hypothesis import strategies as st

from aim_jax import Status, fit_curves, propagate
from tests.helpers import assert_close, num_compilations
from tests.verdict.test_fits import noise

T, START, TRUTH = np.linspace(0, 6, 24), np.array([5.0, 1.0, 0.0]), (9, 2, 1)


def decay(p, t, xp=jnp):
    return p[0] * xp.exp(-t / p[1]) + p[2]


Y = decay(TRUTH, T, np) + 0.2 * noise((40, 24))
SIGMA = 0.2 + 0.02 * np.arange(24)


def by_scipy(model, x, y, near, **options):
    curve = lambda x, *p: model(p, x, np)
    return scipy.optimize.curve_fit(curve, x, y, near, xtol=1e-14, ftol=1e-14, **options)


def assert_matches(fit, best, covariance, rtol=1e-4):
    errors = np.sqrt(np.diag(covariance))
    assert fit.converged and np.all(abs(np.asarray(fit.params) - best) < 5 * rtol * errors)
    scale = np.outer(errors, errors)
    assert_close(fit.covariance / scale, covariance / scale, atol=rtol)


def row(fits, index):
    return jax.tree.map(lambda x: x[index], fits)


@pytest.mark.parametrize(("sigma", "absolute"), [(None, False), (SIGMA, False), (SIGMA, True)])
def test_it_matches_curve_fit_with_gaps(sigma, absolute):
    x, y = np.tile(T, (40, 1)), Y.copy()
    y[1, 3:9], x[2, 0], x[3, 15:], y[3, 15:], y[4] = (np.nan,) * 5
    sigma = sigma if sigma is None else np.where(np.arange(24) == 20, np.nan, sigma)
    fits = fit_curves(decay, START, x, y, sigma, absolute)
    for k in range(4):
        kept = np.isfinite(x[k] + y[k] + (0 if sigma is None else sigma))
        own = {"sigma": None if sigma is None else sigma[kept], "absolute_sigma": absolute}
        assert_matches(row(fits, k), *by_scipy(decay, T[kept], y[k, kept], TRUTH, **own))
    assert fits.status[4] == Status.NONFINITE and fits.converged.sum() == 39


def peak(p, t, xp=jnp):
    return p[0] * xp.exp(-(((t - p[1]) / p[2]) ** 2) / 2)


def parabola(p, x, xp=jnp):
    return p[0] + p[1] * x + p[2] * x**2


AWKWARD = {
    "empty bins": (peak, np.arange(1000.0), (200, 500, 4), (150, 498, 5)),
    "squares beyond int32": (parabola, np.arange(0, 100_001, 2500), (20, 3e-3, 4e-8), (1, 1, 1)),
    "unsigned": (decay, np.arange(0, 30_000, 500, "uint16"), (900, 8000, 20), (800, 1e4, 10)),
    "milliseconds": (decay, np.arange(60) * 10**9, (900, 2e10, 20), (800, 1e10, 10)),
}


@pytest.mark.mostly_slow
@pytest.mark.parametrize("name", AWKWARD)
def test_integers_and_empty_bins_are_data(name, x64_off):
    model, x, truth, start = AWKWARD[name]
    y = np.random.default_rng(0).poisson(model(truth, x.astype(float), np))
    assert_matches(fit_curves(model, np.array(start), x, y), *by_scipy(model, x, y, truth), 0.01)


@pytest.mark.slow
def test_every_container_gives_the_arrays_result(tmp_path):
    y, is_gap = Y.copy(), np.arange(24) % 5 == 2
    y[:, is_gap] = np.nan
    want = fit_curves(decay, START, T, y).params
    np.save(tmp_path / "y.npy", y)
    forms = [
        (list(T), y.tolist()),
        (tuple(T), np.ma.array(Y, mask=np.isnan(y))),
        (pd.Series(T), pd.DataFrame(y).astype("Float64")),
        (T.astype(">f8"), y.astype(">f8")),
        (np.ma.array(T, mask=is_gap), Y),
        (T, np.load(tmp_path / "y.npy", mmap_mode="r")),
    ]
    for x, data in forms:
        assert_close(fit_curves(decay, START, x, data).params, want, rtol=1e-9)


@pytest.mark.slow
def test_a_cube_with_guesses_and_bounds_from_each_curve():
    units = 10.0 ** np.arange(-20, 20).reshape(4, 10)
    y = Y.reshape(4, 10, 24) * units[..., None]
    y[0, 0, 0] = np.nan
    guess = lambda t, y: jnp.stack([y[0], t.mean(), y.min()])
    fit = lambda y: fit_curves(decay, guess, T, y, bounds=lambda t, y: (-y.max(), None))
    fits = fit(y)
    assert fits.converged.all() and fits.covariance.shape == (4, 10, 3, 3)
    assert_matches(row(fits, (2, 3)), *by_scipy(decay, T, y[2, 3], (9e3, 2, 1e3)))
    assert num_compilations(lambda: fit(y[:3, 1:])) == 0
    assert "40 problems (4 x 10)" in repr(fits)
    assert_close(jax.jit(fit)(y).stderr, fits.stderr, rtol=1e-6)


def spot(p, grids):
    return p[0] * jnp.exp(-((grids[0] - p[1]) ** 2 + (grids[1] - p[2]) ** 2) / 2.4) + p[3]


def test_poisson_fits_of_dim_spots_reach_the_cramer_rao_bound(x64_off):
    grids, truth = np.meshgrid(np.arange(7), np.arange(7)), jnp.array([20, 3.2, 2.9, 2])
    mean, slopes = spot(truth, grids), jax.jacfwd(spot)(truth, grids).reshape(49, 4)
    bound = np.sqrt(np.diag(np.linalg.inv(slopes.T @ (slopes / mean.reshape(49, 1)))))
    counts = np.random.default_rng(0).poisson(mean, (3000, 7, 7)).astype("uint8")
    fits = fit_curves(spot, np.array([10.0, 3, 3, 1]), grids, counts, noise="poisson")
    assert fits.converged.all()
    assert np.all(abs(fits.params.mean(0) - truth) < 0.1 * bound)
    assert_close((fits.params.std(0), np.median(fits.stderr, 0)), (bound, bound), rtol=0.07)
    one = fit_curves(spot, np.array([10.0, 3, 3, 1]), grids, counts[0], noise="poisson")
    assert_close(one.params, fits.params[0], rtol=1e-5)
    assert_close(
        one.value, scipy.special.kl_div(counts[0], spot(one.params, grids)).sum(), rtol=1e-5
    )


def named(p, t):
    return decay((p["a"], p["tau"], p["c"]), t)


@pytest.mark.slow
def test_fixed_parameters_keep_their_start_and_have_no_error():
    best, covariance = by_scipy(lambda p, t, xp: decay((*p, 0.9), t, xp), T, Y[0], (9, 2))
    for fixed in (["c"], {"c": True}, {"a": False, "tau": False, "c": True}):
        fit = fit_curves(named, {"a": 5.0, "tau": 1.0, "c": 0.9}, T, Y[0], fixed=fixed)
        assert fit.params["c"] == 0.9 and fit.stderr["c"] == 0 and not fit.covariance[1].any()
        assert_close(fit.covariance[::2, ::2], covariance, rtol=1e-5)
    area, error = propagate(lambda p: p["a"] * p["tau"] + p["c"], fit)
    assert_close(
        (area, error**2), (best.prod() + 0.9, best[::-1] @ covariance @ best[::-1]), rtol=1e-5
    )


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"y": Y.T}, "transpose y"),
        ({"y": [[1.0, 2.0], [1.0]]}, "Pad curves"),
        ({"sigma": np.ones(40)}, "sigma has the shape"),
        ({"sigma": 0 * T}, "sigma must be positive"),
        ({"y": -Y, "noise": "poisson"}, "y must hold counts"),
        ({"sigma": 1, "noise": "poisson"}, "leave out sigma"),
        ({"noise": "gauss"}, "noise must be one of"),
        ({"y": Y * np.nan, "nan_policy": "raise"}, "y holds NaN"),
        ({"x": T.astype("datetime64[s]")}, "For dates"),
        ({"fixed": [0, 1, 0]}, "fixed must hold booleans"),
        ({"model": named, "p0": {"a": 1, "tau": 1, "c": 1}, "fixed": ["b"]}, r"names \['b'\]"),
        ({"bounds": (np.zeros(2), None)}, "lower bound of p0"),
    ],
)
def test_a_mistake_names_its_argument(changes, message):
    with pytest.raises((TypeError, ValueError), match=message):
        fit_curves(**{"model": decay, "p0": START, "x": T, "y": Y} | changes)


def test_a_propagated_nan_fails_only_its_own_curve():
    y = Y.copy()
    y[7, 3] = np.nan
    fits = fit_curves(decay, START, T, y, nan_policy="propagate")
    assert list(np.flatnonzero(~fits.converged)) == [7]
    _, errors = propagate(decay, fits, T)
    assert list(np.flatnonzero(np.isnan(errors).any(1))) == [7]


@given(exponents=st.tuples(st.integers(-8, 8), st.integers(-12, 12)))
def test_the_band_is_the_textbook_one_in_any_units(exponents):
    volts, seconds = 10.0 ** np.array(exponents)
    best, covariance = by_scipy(decay, T, Y[0], TRUTH)
    slopes = np.asarray(jax.jacfwd(decay)(best, T))
    with jax.enable_x64(False):
        fit = fit_curves(decay, START * [volts, seconds, volts], T * seconds, Y[0] * volts)
        _, band = propagate(decay, fit, T * seconds)
    assert_close(band / volts, np.sqrt(np.sum(slopes @ covariance * slopes, 1)), rtol=1e-3)


def test_an_undetermined_parameter_spoils_only_what_depends_on_it():
    fit = fit_curves(lambda p, t: p[0] * t + p[1] + 0 * p[2], np.ones(3), T + 40, Y[0])
    both = jax.jit(lambda fit: propagate(lambda p: {"line": 2 * p[0], "all": p.sum()}, fit))
    _, errors = both(fit)
    assert errors["all"] == np.inf
    assert_close(errors["line"], 2 * (np.polyfit(T, Y[0], 1, cov=True)[1][0, 0] * 22 / 21) ** 0.5)
    assert "between params[0] and params[1]" in repr(fit)


def test_a_complex_point_counts_as_two():
    y = (2 + 1j) * T + Y[0] - Y[1] + 1j * (Y[2] - Y[3])
    fit = fit_curves(lambda p, t: (p[0] + 1j * p[1]) * t, np.ones(2), T, y)
    assert_close(fit.stderr**2, np.sum(abs(y - T @ y / (T @ T) * T) ** 2) / 46 / (T @ T))
