"""Data as people hold it, in float32."""

import tracemalloc
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

from aim_jax import fit_curves, least_squares, maximum_likelihood, profile, propagate
from tests.helpers import assert_close
from tests.verdict.test_fits import noise

pytestmark = [pytest.mark.usual_compiler, pytest.mark.usefixtures("x64_off")]
T, START = np.linspace(0, 10, 41), np.ones(2)
Y = 2 * T + 1 + 0.01 * noise((3, 41))


def line(p, t):
    return p[0] * t + p[1]


def by_numpy(columns, y):
    """The least-squares answer and its errors."""
    design = np.stack(np.broadcast_arrays(*columns), axis=1)
    best, (squares,), *_ = np.linalg.lstsq(design, y)
    variance = squares / (len(y) - len(best))
    return best, np.sqrt(variance * np.diag(np.linalg.inv(design.T @ design)))


@pytest.mark.slow
def test_a_skipped_point_at_a_pole_has_no_effect():
    y = np.where(T > 0, 3 / np.maximum(T, 0.1) + 1.5 + 0.01 * noise(41), np.nan)
    fit = lambda y: fit_curves(lambda p, t: p[0] / t + p[1], START, T, y)
    found = fit(y)
    assert_close((found.params, found.stderr), by_numpy([1 / T[1:], 1], y[1:]), rtol=1e-3)
    slopes = np.linalg.pinv(np.stack([1 / T[1:], np.ones(40)], axis=1))[0]
    assert_close(jax.grad(lambda y: fit(y).params[0])(y), np.append(0, slopes), atol=1e-5)


def test_nor_has_one_beyond_an_edge_that_the_parameters_move():
    y = np.where(T < 6, 2 * np.sqrt(abs(7 - T)), np.nan)
    fit = fit_curves(lambda p, t: p[0] * jnp.sqrt(p[1] - t), np.array([1.0, 9.0]), T, y)
    assert fit.converged
    assert_close(fit.params, np.array([2, 7]), rtol=1e-5)


@pytest.mark.parametrize("policy", ["omit", "raise"])
def test_a_point_of_no_weight_is_no_degree_of_freedom(policy):
    sigma = np.where(np.arange(41) % 2, 1, np.inf)
    fit = fit_curves(line, START, T, np.where(sigma > 1, np.inf, Y[0]), sigma, nan_policy=policy)
    assert_close((fit.params, fit.stderr), by_numpy([T[1::2], 1], Y[0, 1::2]), rtol=1e-3)


def test_lists_keep_their_masks():
    is_bad = np.arange(41) == 3
    y = np.ma.array(np.where(is_bad, -999, Y[0]), mask=is_bad)
    nullable = pd.Series(Y[0], dtype="Float64").mask(is_bad)
    want = by_numpy([T[~is_bad], 1], Y[0, ~is_bad])[0]
    for curves in ([y, y], [[y], (y,)], [list(y), nullable]):
        found = fit_curves(line, START, T, curves).params.reshape(2, 2)
        assert_close(found, np.tile(want, (2, 1)), rtol=1e-4)


@pytest.mark.slow
def test_rounding_x_warns_whoever_owns_it():
    seconds, y = 1_700_000_000 + np.arange(41) * 5, Y[:2]
    fit = lambda x: fit_curves(line, START, x, y, max_steps=0)
    own = np.stack([seconds, seconds + 10**6])
    for x in (seconds, seconds.astype("int32"), own, own.astype(float)):
        with pytest.warns(UserWarning, match="float32 moves x"):
            fit(x)
    with pytest.warns(UserWarning, match=r"float32 moves args\[0\]"):
        least_squares(lambda p, t: line(p, t), START, (own * 1.0,), in_axes=(None, 0), max_steps=0)
    with warnings.catch_warnings(action="error"):
        fit(own - seconds[0])


@pytest.mark.parametrize("curve_ndim", [None, 1])
def test_as_many_curves_as_predictors(curve_ndim):
    x = np.random.default_rng(0).uniform(0, 1, (2, 30))
    truths = np.array([[2.0, 5.0], [3.0, -1.0]])
    plane = lambda p, x: p[0] * x[0] + p[1] * x[1]
    fits = fit_curves(plane, START, x, truths @ x, curve_ndim=curve_ndim)
    assert_close(fits.params, truths, rtol=1e-4)


@pytest.mark.slow
def test_a_column_is_one_curve_and_too_few_points_are_named():
    fit = fit_curves(line, START, T[:, None], Y[0, :, None])
    assert_close((fit.params, fit.stderr), by_numpy([T, 1], Y[0]), rtol=1e-3)
    with pytest.raises(ValueError, match=r"1 points for 2 parameters.*curve_ndim"):
        fit_curves(line, START, [2.0], Y[0, :, None])
    with pytest.warns(UserWarning, match="curve_ndim"):
        assert np.all(fit_curves(line, START, [2.0], [5.0]).stderr == np.inf)
    fits = fit_curves(line, START, [2.0], Y[0, :, None], fixed=[False, True])
    assert_close(fits.params[:, 0], (Y[0] - 1) / 2, atol=1e-5)


def test_a_start_of_integers_and_then_of_floats():
    want = np.array([by_numpy([T, 1], y)[0] for y in Y])
    for start in (np.array([1, 1]), np.array([2.5, 1.5])):
        assert_close(fit_curves(line, start, T, Y).params, want, rtol=1e-4)


@pytest.mark.slow
def test_a_function_for_bounds_under_jit():
    bounds = lambda t, y: (None, t[jnp.argmax(y)] * jnp.array([0.15, 10]))
    fit = jax.jit(lambda start: fit_curves(line, start, T, Y[0], bounds=bounds))(START)
    assert fit.converged
    assert_close(fit.params, np.array([1.5, np.mean(Y[0] - 1.5 * T)]), rtol=1e-5)


def test_a_guess_runs_on_few_rows_for_few_curves():
    rows = []

    def guess(t, y):
        jax.debug.callback(rows.append, y[0])
        return jnp.array([1.0, y[0]])

    fit_curves(line, guess, T, Y)
    jax.effects_barrier()
    assert 3 <= len(rows) <= 16


@pytest.mark.slow
def test_a_series_in_args_is_an_array_unless_it_serves_as_it_is():
    sample, nll = pd.Series([1.0, 2.0, 6.0]), lambda mean, x: jnp.sum((x - mean) ** 2) / 2
    fit = maximum_likelihood(nll, 0.0, (sample,))
    assert_close(profile(nll, fit, (sample,)), (3 - 3**-0.5, 3 + 3**-0.5), rtol=1e-3)
    assert_close(propagate(jnp.multiply, fit, sample)[1], sample.values / 3**0.5, rtol=1e-5)
    by_methods = maximum_likelihood(
        lambda mean, x: nll(mean, x.to_numpy() + x.std()), 0.0, (sample,)
    )
    assert_close(by_methods.params, 3 + 7**0.5, rtol=1e-5)


@pytest.mark.slow
def test_a_big_endian_memory_map_is_read_in_parts(tmp_path):
    y = np.memmap(tmp_path / "y.dat", ">f4", "w+", shape=(30_000, 410))
    y[:], t = np.tile(Y[0], 10), np.tile(T, 10).astype(">f8")
    fit = lambda y: fit_curves(line, lambda t, y: y[:2], t, y, threads=1)
    fit(y[:2000])
    tracemalloc.start()
    fits, peak = fit(y), tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < y.nbytes / 3
    assert_close(fits.params[-1], by_numpy([T, 1], Y[0])[0], rtol=1e-4)
