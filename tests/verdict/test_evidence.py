"""Points at which a claim would have no evidence. Each may end right, or without a claim."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.stats
from jax.scipy.special import gammaln

from aim_jax import fit_curves, least_squares, solve
from benchmarks.defaults import developed
from tests.verdict.test_fits import noise

pytestmark = [pytest.mark.usefixtures("x64_off"), pytest.mark.slow]
rng = np.random.default_rng


@pytest.mark.parametrize("size", [100, 120])
def test_a_year_and_its_square_among_many_features(size):
    family = developed.regressions_on_years(rng(0), 12, size)
    found = solve(family.fun, family.starts, family.args, in_axes=0)
    rows = list(zip(np.asarray(found.params, float), *family.args, strict=True))
    ratios = np.array([developed.misfit(*row) / developed.least_misfit(*row) for row in rows])
    assert found.converged.any() and ratios[np.asarray(found.converged)].max() < 1.05


def test_a_cubic_in_calendar_years():
    years = np.arange(1990.0, 2025)
    y = np.polyval([3, 4, 2, 3], (years - 2007) / 17) + 0.1 * noise((32, 35))
    fits = fit_curves(jnp.polyval, np.zeros(4), years, y)
    assert not np.any(fits.converged & (fits.value > 0.5))


def test_a_peak_that_starts_far_from_its_data_beside_a_baseline():
    peak = lambda p, x: p[0] * jnp.exp(-(((x - p[1]) / p[2]) ** 2) / 2) + p[3]
    x = np.linspace(400, 700, 100)
    y = peak([5, 550, 20, 1], x) + 0.1 * noise((4, 100))
    starts = np.array([[1, 1, 1, 1], [1, 0, 1, 0], [3, 5000, 10, 1], [1, -300, 5, 1.0]])
    fits = least_squares(lambda p, y: peak(p, x) - y, starts, (y,), in_axes=0)
    assert not np.any(fits.converged & (fits.value > 1))


def test_a_well_far_away_is_no_constant():
    fun = lambda x, offset: offset - jnp.exp(-jnp.sum((x - 700) ** 2))
    found = solve(fun, np.ones(3), (np.array([0.0, 1]),), in_axes=(None, 0))
    assert not found.converged.any()


def test_decays_that_have_died_before_their_data():
    t = np.linspace(100, 3000, 100)
    y = 5 * np.exp(-t / 800) + 3 * np.exp(-t / 150) + 1 + 0.05 * noise(100)

    def residuals(p, xp=jnp):
        return p[0] * xp.exp(-p[1] * t) + p[2] * xp.exp(-p[3] * t) + p[4] - y

    truth = np.array([5, 1 / 800, 3, 1 / 150, 1])
    starts = np.vstack([np.ones(5), truth * 300 ** rng(0).uniform(-1, 1, (63, 5))])
    found = solve(lambda p: jnp.sum(residuals(p) ** 2), starts, in_axes=0)
    assert found.converged.any() and not (found.converged[0] and found.value[0] > 1)
    for answer in np.asarray(found.params, float)[np.asarray(found.converged)]:
        with np.errstate(all="ignore"):
            best = scipy.optimize.least_squares(residuals, answer, method="lm", args=(np,))
        assert 2 * best.cost > 0.98 * np.sum(residuals(answer, np) ** 2), answer


def test_a_quotient_out_of_range_under_checkpoint():
    x = np.geomspace(1e19, 1e22, 30)
    found = solve(jax.checkpoint(lambda k: jnp.sum((x / (x + k) - x / (x + 3e20)) ** 2)), 1e20)
    assert found.converged and abs(found.params / 3e20 - 1) < 1e-3


def dispersions(counts, start):
    """Fit the log dispersion of negative binomial counts. Returns the claims, and their excess."""

    def nll(log_dispersion, k):
        r, mean = jnp.exp(-log_dispersion), k.mean()
        ways = gammaln(k + r) - gammaln(r) - gammaln(k + 1)
        return -jnp.sum(ways - r * jnp.log1p(mean / r) + k * (jnp.log(mean) - jnp.log(mean + r)))

    def exact(log_dispersion):
        r = np.exp(-log_dispersion)[..., None]
        share = r / (r + counts.mean(1, keepdims=True))
        return -scipy.stats.nbinom.logpmf(counts, r, share).sum(-1)

    box = np.log(1e-8), 2
    found = solve(nll, np.log(start), (counts * 1.0,), bounds=box, in_axes=(None, 0))
    least = exact(np.linspace(-12, 2, 300)[:, None]).min(0)
    return np.asarray(found.converged), exact(np.asarray(found.params, float)) - least


def test_a_bound_where_the_value_is_all_rounding(dtype):
    claimed, excess = dispersions(rng(0).negative_binomial(500, 500 / 3000, (400, 8)), 0.1)
    assert claimed.mean() > 0.5 and excess[claimed].max() < 0.5
    counts = rng(0).negative_binomial(0.5, 0.2, (200, 8)) + np.eye(8, dtype=int)[0]
    claimed, excess = dispersions(counts, 1e-8)
    assert not np.any(claimed & (excess > 0.5))


def test_a_funnel_has_no_minimum():
    """Rubin's eight schools, centred: the density grows for ever as the spread shrinks."""
    y, errors = np.array([[28, 8, -3, 7, -1, 1, 18, 12.0], [15, 10, 16, 11, 9, 11, 10, 18]])

    def nll(p):
        normal, spread = jax.scipy.stats.norm.logpdf, jnp.exp(p[1])
        prior = normal(p[0], 0, 5) - jnp.log1p((spread / 5) ** 2) + p[1]
        return -normal(y, p[2:], errors).sum() - normal(p[2:], p[0], spread).sum() - prior

    assert not solve(nll, rng(0).uniform(-2, 2, (300, 10)), in_axes=0).converged.any()
