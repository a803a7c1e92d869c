"""Objectives whose rounding stays the same over many floats, as that of log(1 + tiny) does."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from sklearn.datasets import load_digits, load_wine

from aim_jax import solve
from aim_jax._base.hessian import ForwardMode
from aim_jax._descent.objective import Objective
from aim_jax._step.feasible import feasible_set
from aim_jax._step.trial import Point
from aim_jax._verdict import noise
from aim_jax._verdict.measures import Scales
from tests.derivatives.test_singular import cross_entropy

pytestmark = pytest.mark.usefixtures("x64_off")
EPS = np.finfo("float32").eps


def loss(w, decays, x, y):
    return cross_entropy(w, x, y) + jnp.sum(decays[:, None] * w**2) / 2


def least_loss(start, *args):
    with jax.enable_x64(True):
        evaluate = jax.jit(jax.value_and_grad(lambda w: loss(w.reshape(start.shape), *args)))
        options = {"jac": True, "method": "L-BFGS-B", "options": {"ftol": 0, "gtol": 1e-11}}
        return scipy.optimize.minimize(evaluate, np.float64(start).ravel(), **options).fun


def classifiers(loader, decay, on_biases, count):
    """Solve problems that differ mainly in their rounding. Returns the claims and the products."""
    x, y = loader(return_X_y=True)
    x, y = ((x - x.mean(0)) / (x.std(0) + 1e-9))[1::2], y[1::2]
    decays = decay * np.append(on_biases, np.ones(x.shape[1]))
    start = np.zeros((len(decays), y.max() + 1))
    cases = [(decays * (1 + k / 1000), np.float32(x), y) for k in range(count)]
    found = [solve(loss, start, args) for args in cases]
    assert abs(found[0].value / least_loss(found[0].params, *cases[0]) - 1) < 1e-3
    return np.array([(each.converged, each.num_hvps) for each in found]).T


@pytest.mark.slow
def test_a_confident_classifier_with_free_biases_seldom_stalls():
    claims, _ = classifiers(load_wine, 1e-5, on_biases=0, count=64)
    assert claims.sum() >= 60


@pytest.mark.slow
def test_a_large_confident_classifier_converges_within_a_few_tests():
    claims, products = classifiers(load_digits, 1e-6, on_biases=1, count=5)
    assert claims.all() and np.median(products) < 3000


def noise_at_one(fun, bounds=None):
    """Return the measured noise in the value and in the slope of `fun`, at x = 1."""

    def smooth(x):
        return Point(x, *jax.value_and_grad(lambda x: fun(x[0]))(x)), None

    x = jnp.ones(1)
    objective = Objective(smooth, ForwardMode(), bounds and feasible_set([(*bounds, None)], x))
    found = noise.measure(objective, objective.evaluate(x)[0], Scales(x, x, x, EPS * x), True)
    return found.value, found.of_gradient()[0]


@pytest.mark.parametrize(
    ("fun", "bounds"),
    [
        (lambda x: 1 + abs(x - 1.00001), None),
        (lambda x: 1 + (x - 1) ** 2 + jnp.where(x > 1.00001, 5, 0), None),
        (lambda x: 1 + (x - 1) ** 2 + 0 * jnp.sqrt(1.00001 - x), None),
        (lambda x: 1 + (x - 1) ** 2, (None, 1.00001)),
    ],
    ids=["kink", "jump", "hole", "bound"],
)
def test_a_feature_close_by_is_not_taken_for_noise(fun, bounds):
    value, slope = noise_at_one(fun, bounds)
    assert value < 16 * EPS and slope < 64 * EPS
