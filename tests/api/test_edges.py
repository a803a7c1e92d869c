"""Errors, intervals and derivatives where an estimate is zero, tiny, or on a bound."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import stats

from aim_jax import maximum_likelihood, profile, propagate, solve
from tests.helpers import assert_close

pytestmark = [pytest.mark.usual_compiler, pytest.mark.usefixtures("x64_off")]


def test_an_estimate_at_zero_has_its_error_in_any_unit():
    nll = lambda p, errors: jnp.sum((p / errors) ** 2) / 2
    starts = np.random.default_rng(0).uniform(-1, 1, (200, 2))
    for errors in (np.array([1.0, 3.0]), np.array([1e-25, 1e10])):
        fits = maximum_likelihood(nll, starts * errors, (errors,), in_axes=(0, None))
        assert fits.converged.all()
        assert_close(fits.stderr / errors, 1, rtol=1e-3)


@pytest.mark.slow
def test_an_estimate_at_zero_is_no_unit_for_an_interval():
    nll = lambda p: p[0] ** 4 + (p[1] - 1) ** 2
    fit = maximum_likelihood(nll, np.array([0.5, 0.5, 1e-30]))  # the last is unused
    lower, upper = profile(nll, fit)
    assert_close((lower[0], upper[0]), (-(0.5**0.25), 0.5**0.25), rtol=0.01)
    assert (lower[2], upper[2]) == (-np.inf, np.inf)
    assert propagate(lambda p: p[1] + 1e-10 * p[2], fit)[1] == np.inf


def test_a_derivative_whose_hessian_is_out_of_range():
    def slopes(fun, *args):
        return jax.grad(lambda y: solve(fun, 2e-24, (y, *args)).params)(jnp.array([3.0, 5.0]))

    misfit = lambda area, seen, density=1e24: jnp.sum((area * density - seen) ** 2)
    assert_close(slopes(misfit, 1e24), 5e-25, rtol=1e-3)
    # An older XLA folds the literal and its copy in the gradient into one infinite constant.
    if jax.__version_info__ >= (0, 12):
        assert_close(slopes(misfit), 5e-25, rtol=1e-3)


LIMITS = {
    "no counts": (lambda r: -stats.poisson.logpmf(jnp.zeros(3), r).sum(), None, (0, 1 / 6)),
    "twenty of twenty": (lambda p: -stats.binom.logpmf(20.0, 20.0, p), 1, (np.exp(-1 / 40), 1)),
    "a chance that rounds to zero": (
        lambda dose: -stats.binom.logpmf(0.0, 20.0, 1 - jnp.exp(-dose)),
        None,
        (0, 1 / 40),
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", LIMITS)
def test_a_limit_where_the_slope_on_the_bound_is_nan(name):
    nll, most, interval = LIMITS[name]
    fit = maximum_likelihood(nll, 0.5, bounds=(0, most))
    assert fit.converged and fit.params in (0, 1)
    assert_close(profile(nll, fit, bounds=(0, most)), interval, atol=5e-4)
    assert maximum_likelihood(nll, fit.params, bounds=(0, most)).converged


@pytest.mark.slow
def test_that_nan_does_not_reach_a_nuisance_parameter():
    def nll(p, count):
        return (p[1] - 0.8) ** 2 / 0.02 - stats.poisson.logpmf(count, p[0] * p[1])

    counts = np.array([0.0, 4.0])
    fits = maximum_likelihood(nll, np.ones(2), (counts,), bounds=(0, None), in_axes=(None, 0))
    assert fits.converged.all()
    assert_close(fits.params, np.array([[0, 0.8], [5, 0.8]]), rtol=1e-4)
    assert_close(fits.stderr[:, 1], 0.1, rtol=1e-3)
