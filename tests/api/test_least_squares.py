"""Curve fits and their error bars."""

import functools
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import orbax.checkpoint as ocp
import pytest
import scipy.optimize
from jax.experimental.ode import odeint

import aim_jax
from aim_jax import Status, least_squares
from aim_jax._descent import squares
from benchmarks import mgh
from tests.helpers import assert_close
from tests.verdict.test_fits import noise

TIMES, TRUTH, START = np.linspace(0, 4, 40), np.array([3.0, 1.2, 0.5]), np.ones(3)
TIGHT = dict.fromkeys(("xtol", "ftol", "gtol"), 1e-15)


def decay(p, t):
    return p[0] * jnp.exp(-p[1] * t) + p[2]


def residuals(p, t, y):
    return decay(p, t) - y


def linear(x, design, y):
    return design @ x - y


SEEN = np.asarray(decay(TRUTH, TIMES)) + 0.05 * noise(40)


def curve_fit(t, y, **options):
    jac = lambda t, *p: np.array(jax.jacfwd(decay)(np.array(p), t))
    model = lambda t, *p: np.array(decay(p, t))
    return scipy.optimize.curve_fit(model, t, y, START, jac=jac, method="trf", **TIGHT, **options)


@pytest.mark.mostly_slow
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"absolute_sigma": True},
        *({"loss": x, "f_scale": 0.1} for x in list(squares.LOSSES)[1:]),
    ],
    ids=str,
)
def test_answers_and_covariances_are_curve_fits(options):
    seen = SEEN + 2.0 * (np.arange(40) % 9 == 4)
    fit, (params, covariance) = (
        least_squares(residuals, START, (TIMES, seen), **options),
        curve_fit(TIMES, seen, **options),
    )
    assert fit.converged and fit._fields[:10] == aim_jax.Solution._fields
    assert_close((fit.params, fit.covariance), (params, covariance), rtol=1e-5)
    assert_close(fit.stderr, np.diag(covariance) ** 0.5, rtol=1e-5)


@pytest.mark.mostly_slow
@pytest.mark.parametrize("size", [2, 30])
def test_linear_regression_in_wild_units_has_its_closed_form(size, dtype):
    design, y = noise((90, size)) + 3, noise(90, 1)
    units = 10.0 ** np.linspace(-12, 12, size)
    fit = least_squares(linear, np.zeros(size), (design / units, y))
    params, (total,), *_ = np.linalg.lstsq(design, y)
    errors = np.sqrt(np.diag(np.linalg.inv(design.T @ design)) * total / (90 - size))
    assert fit.converged
    assert_close((fit.params / units, fit.stderr / units), (params, errors), atol=2e-5)
    assert_close(fit.value, total / 2, rtol=1e-5)


def test_a_trend_in_unix_time_gets_true_errors():
    t, y = 1.7e9 + np.arange(30.0), 0.1 * np.arange(30.0) + noise(30)
    fit = least_squares(linear, np.ones(2), (np.vander(t, 2), y))
    params, covariance = np.polyfit(t - t[0], y, 1, cov=True)
    assert_close((fit.params[0], fit.stderr[0]), (params[0], covariance[0, 0] ** 0.5), rtol=1e-5)


@pytest.mark.mostly_slow
@pytest.mark.parametrize("name", mgh.PROBLEMS)
def test_more_garbow_hillstrom(name):
    function, start, least = mgh.PROBLEMS[name]
    fit = least_squares(function, np.array(start, float))
    assert fit.converged and fit.num_evals < 300, fit
    assert_close(2 * fit.value, least, atol=1e-20, rtol=1e-5)


def test_two_thirds_of_the_truths_lie_within_one_error(x64_off):
    seen = np.asarray(decay(TRUTH, TIMES)) + 0.05 * noise((4000, 40))
    seen[5, 3] = np.nan
    fit = least_squares(residuals, START, (TIMES, seen), in_axes=(None, (None, 0)), bounds=(0, 9))
    assert fit.converged.sum() == 3999 and fit.status[5] == Status.NONFINITE
    assert np.isnan(fit.stderr[5]).all() and np.isnan(fit.covariance[5]).all()
    assert_close(np.mean(abs(fit.params - TRUTH) < fit.stderr, axis=0), 0.68, atol=0.025)
    assert "Fit of 4,000 problems" in repr(fit) and "no finite error in 1" in repr(fit)


@pytest.mark.slow
def test_what_the_data_do_not_determine_has_no_finite_error(dtype):
    def redundant(p, t, y):
        return decay([p[0] * p[1], p[2], 0.3 * p[3] + 1.7 * p[4]], t) - y + 0 * p[5]

    fit = least_squares(redundant, np.ones(6), (TIMES, SEEN))
    assert fit.converged and np.isinf(fit.stderr).tolist() == [1, 1, 0, 1, 1, 1]
    wanted = least_squares(residuals, START, (TIMES, SEEN))
    assert_close(fit.stderr[2], wanted.stderr[1] * (37 / 34) ** 0.5, rtol=1e-3)

    few = least_squares(linear, np.zeros(5), (noise((3, 5)), noise(3, 1)), absolute_sigma=True)
    assert few.converged and few.value < 1e-10 and np.isinf(few.stderr).all()


def test_exact_data_a_start_at_the_answer_and_no_convergence(dtype):
    exact = least_squares(residuals, START, (TIMES, np.asarray(decay(TRUTH, TIMES))))
    assert exact.converged and np.all(exact.stderr < 1e-5)
    assert_close(exact.params, TRUTH, rtol=1e-5)
    first = least_squares(residuals, START, (TIMES, SEEN))
    again = least_squares(residuals, first.params, (TIMES, SEEN))
    assert again.converged and again.num_evals <= 3
    assert np.isnan(least_squares(residuals, START, (TIMES, SEEN), max_steps=1).stderr).all()


def test_a_held_parameter_has_no_error_and_the_rest_are_those_of_the_smaller_fit():
    fit = least_squares(residuals, START, (TIMES, SEEN), bounds=(None, [None, 1.0, None]))
    design = np.stack([np.exp(-TIMES), np.ones(40)], axis=1)
    variance = np.linalg.lstsq(design, SEEN)[1][0] / 38
    assert fit.params[1] == 1 and np.isnan(fit.stderr[1]) and np.isnan(fit.covariance[1]).all()
    assert_close(fit.covariance[::2, ::2], variance * np.linalg.inv(design.T @ design))


def test_masked_residuals_do_not_count():
    def masked(p, t, y):
        return jnp.where(jnp.isnan(y), 0, decay(p, t) - jnp.nan_to_num(y))

    kept = np.arange(40) % 3 > 0
    fit = least_squares(masked, START, (TIMES, np.where(kept, SEEN, np.nan)))
    assert_close((fit.params, fit.covariance), curve_fit(TIMES[kept], SEEN[kept]), rtol=1e-6)


@pytest.mark.slow
def test_pytrees_complex_numbers_aux_history_printing_and_storage(tmp_path):
    wave = np.exp(1j * TIMES)
    seen = (2 - 1j) * wave + 0.1 * (noise(40) + 1j * noise(40, 1))

    def both(p):
        return {"wave": p["gain"] * wave - seen, "level": p["level"] - SEEN}, p["level"] * 2

    x0 = {"gain": 1j, "level": 0.0, "name": "probe"}
    fit = least_squares(both, x0, has_aux=True, history=True, max_steps=20)
    deviation = np.sqrt(2 * fit.value / 117 / 40)
    assert_close(fit.params["gain"], np.mean(seen / wave))
    assert_close([fit.stderr["gain"], fit.stderr["level"]], [deviation * (1 + 1j), deviation])
    assert_close(fit.aux, 2 * SEEN.mean())
    assert fit.history.value[fit.num_steps] == fit.value
    for text in (repr(fit), fit._repr_html_()):
        assert f"{SEEN.mean():.3f} +/- {deviation:.3f}" in text and "level" in text

    fit = least_squares(residuals, START, (TIMES, SEEN))
    with ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save(tmp_path / "fit", fit)
        checkpointer.wait_until_finished()
        restored = checkpointer.restore(tmp_path / "fit", fit)
    for copy in (restored, pickle.loads(pickle.dumps(fit))):
        assert isinstance(copy, aim_jax.Fit)
        assert_close(copy, fit, rtol=0)


@pytest.mark.slow
def test_derivatives_of_the_answer_and_its_errors_match_differences():
    def outputs(shift):
        seen = jnp.stack([SEEN, SEEN[::-1] * 0.01 + SEEN]) + shift[0] * np.sin(9 * TIMES)
        fit = least_squares(residuals, START, (TIMES * shift[1], seen), in_axes=(None, (None, 0)))
        return jnp.hstack([fit.params, fit.stderr, fit.covariance[:, 0], fit.value[:, None]])

    at = np.array([0.02, 1.0])
    wanted = np.stack([(outputs(at + h) - outputs(at - h)) / 2e-6 for h in 1e-6 * np.eye(2)], -1)
    assert_close(jax.jacrev(outputs)(at), wanted, atol=1e-7)


def test_residuals_with_no_forward_mode():
    def integrated(p):
        return odeint(lambda y, t, p: -p[1] * (y - p[2]), p[0] + p[2], TIMES, p) - SEEN

    fit = least_squares(integrated, START, gtol=1e-5)
    assert_close((fit.params, fit.covariance), curve_fit(TIMES, SEEN), rtol=1e-4)


def chain(x):
    return x**3 + x - 2, 3 * jnp.diff(x)


@pytest.mark.slow
def test_large_problems_go_through_products(monkeypatch):
    fit = least_squares(chain, np.zeros(100_000), bounds=(None, 5))
    assert fit.converged and fit.covariance is None and fit.stderr is None
    assert_close(fit.params, 1)

    wide = lambda c, t: jnp.interp(t, jnp.linspace(-1, 1, 400), c) - t
    program = jax.jit(functools.partial(least_squares, wide))
    compiled = program.lower(np.zeros(400), (np.linspace(-1, 1, 10**6),)).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 50 * 8 * 10**6

    monkeypatch.setattr(squares, "JACOBIAN_LIMIT", 0)
    fit = least_squares(lambda p: residuals(p, TIMES, SEEN)[::-1], START)
    assert_close((fit.params, fit.covariance), curve_fit(TIMES, SEEN), rtol=1e-6)


@pytest.mark.parametrize(
    ("function", "options", "message"),
    [
        (lambda p: jnp.sum(p**2), {}, "not the sum of their squares"),
        (lambda p: p, {"loss": "hubert"}, "loss must be one of"),
        (lambda p: p, {"f_scale": 0}, "f_scale must be a positive"),
        (lambda p: p, {"has_aux": True}, "must return a pair"),
        (lambda p: (p, "note"), {}, "has_aux=True"),
        (lambda p: p[:0], {}, "at least one float"),
    ],
)
def test_mistakes_name_their_cause(function, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        least_squares(function, START, **options)


@pytest.mark.slow
@pytest.mark.parametrize("loss", ["linear", "cauchy"])
def test_residuals_whose_squares_leave_float32(loss, x64_off):
    units = np.array([1, 1e-28, 1e-19, 1e-17] + [1e20, 1e28] * (loss == "linear"))[:, None]
    starts = np.hstack([units, units**0, units])
    fit = least_squares(
        residuals, starts, (TIMES, units * SEEN), in_axes=(0, (None, 0)), loss=loss, history=True
    )
    with jax.enable_x64(True):
        params, covariance = curve_fit(TIMES, SEEN)
        value = np.sum(residuals(params, TIMES, SEEN) ** 2) / 2
    assert fit.converged.all()
    assert_close(fit.params[1:] / starts[1:], params + 0 * starts[1:], rtol=1e-5)
    assert_close(fit.stderr[1:] / starts[1:] / np.diag(covariance) ** 0.5, 1, rtol=1e-4)
    for reported in (fit.value[3], fit.history.value[3, fit.num_steps[3]]):
        assert_close(float(reported) / 1e-34, value, rtol=1e-4)


@pytest.mark.slow
def test_derivatives_of_a_fit_whose_squares_underflow(x64_off):
    def amplitude(gain):
        return least_squares(linear, np.zeros(1), (TIMES[:, None], gain * 1e-22 * SEEN)).params[0]

    assert_close(float(jax.grad(amplitude)(1.0)) / 1e-22, TIMES @ SEEN / (TIMES @ TIMES), rtol=1e-5)


def test_a_jacobian_whose_squares_leave_float32(x64_off):
    units = np.array([[1.0], [1e-28], [1e28]])
    starts = np.hstack([units**0, units, units**0])
    fit = least_squares(residuals, starts, (TIMES / units, SEEN), in_axes=(0, (0, None)))
    assert fit.converged.all() and fit.num_evals.max() <= fit.num_evals[0] + 2
    assert_close(fit.params / starts / fit.params[0], 1, rtol=1e-5)
