"""What a mask pins stays pinned, whatever it passes through."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from aim_jax import least_squares, solve
from aim_jax._base import graphs
from aim_jax._traces import tracing
from tests.helpers import assert_close

MASK, T = np.array([0.0, 1, 1, 0, 1, 1]), np.arange(1.0, 7.0)

# Each maps x to entries that are x times a mask, in some order.
ROUTES = {
    "stack": lambda x: jnp.stack([MASK * x, MASK * x]),
    "tile": lambda x: jnp.tile(MASK * x, 2),
    "repeat": lambda x: jnp.repeat(MASK * x, 2),
    "split": lambda x: jnp.split(MASK * x, 2)[1],
    "unstack": lambda x: jnp.unstack((MASK * x).reshape(2, 3))[0],
    "pad": lambda x: jnp.pad(MASK * x, 1),
    "roll": lambda x: jnp.roll(MASK * x, 2),
    "gather": lambda x: (MASK * x)[np.array([3, 1, 0, 5])],
    "scatter": lambda x: jnp.zeros(8).at[np.arange(1, 7)].add(MASK * x),
    "sum": lambda x: jnp.stack([MASK * x / 2] * 2).sum(0),
    "copy": lambda x: jnp.copy(MASK * x),
    "where": lambda x: jnp.where(T > 0, MASK * x, x),
    "einsum": lambda x: jnp.einsum("i,ij->ij", MASK, jnp.stack([x, x], 1)),
    "an unlisted function": lambda x: jnp.tan(jnp.arctan(MASK * x)),
    "a custom rule": lambda x: jax.nn.relu(MASK * x),
    "map": lambda x: lax.map(lambda pair: pair[0] * pair[1], (MASK, x)),
    "nested maps": lambda x: lax.map(lambda _: lax.map(lambda y: y, MASK * x), T[:2]),
    "a carry": lambda x: lax.fori_loop(0, 2, lambda _, y: y + MASK * x / 2, jnp.zeros(6)),
    "while": lambda x: lax.while_loop(lambda y: y[0] < 1, lambda y: (1, MASK * y[1]), (0, x))[1],
    "cond": lambda x: lax.cond(x[0] > 0, lambda: MASK * x, lambda: x),
    "checkpoint": jax.checkpoint(lambda x: MASK * x),
}


def traced(function):
    trace, constants = tracing.trace(lambda inputs: function(*inputs), [jax.typeof(1.0)], 1)
    return trace, constants


@pytest.mark.parametrize("name", ROUTES)
def test_masked_entries_are_found_and_have_smooth_roots(name):
    plain = np.ravel(ROUTES[name](jnp.asarray(T)))
    trace, constants = traced(lambda p: ROUTES[name](p * T).ravel())
    np.testing.assert_array_equal(trace.pinned([1.0, *constants]), plain == 0)

    trace, constants = traced(lambda p: jnp.sum(jnp.sqrt(ROUTES[name](p * T))))
    for mode in [jax.jacfwd] if name == "while" else [jax.jacfwd, jax.grad]:
        slope = jax.jit(mode(lambda p: trace([p, *constants])))(1.0)
        assert_close(slope, np.sqrt(plain).sum() / 2)


def test_a_root_that_is_not_pinned_keeps_its_infinite_slope():
    trace, constants = traced(lambda p: lax.map(jnp.sqrt, jnp.tile(p * T, 2)).sum())
    assert jax.grad(lambda p: trace([p, *constants]))(0.0) == np.inf


def test_a_loop_that_only_its_test_ties_to_the_parameters_keeps_its_derivative():
    def fun(p, a):
        return jnp.sqrt(lax.while_loop(lambda y: y < p, lambda y: y + a, a))

    trace, constants = tracing.trace(lambda x: fun(*x), [jax.typeof(1.0)] * 2, 1)
    assert_close(jax.jacfwd(lambda a: trace([3.5, a, *constants]))(1.0), 1.0)


@pytest.mark.mostly_slow
@pytest.mark.parametrize("how", ["map", "stack", "product"])
def test_masked_residuals_give_the_errors_of_the_rest(how):
    y = 2 * T + np.random.default_rng(0).normal(0, 0.1, (2, 6))
    row = lambda p, y: MASK * (p * T - y)
    joined = {
        "map": lambda p: lax.map(lambda y: row(p, y), y),
        "stack": lambda p: jnp.stack([row(p, y[0]), row(p, y[1])]),
        "product": lambda p: (p * T - y) @ np.diag(MASK),
    }
    t, kept = np.tile(T[MASK > 0], 2), y[:, MASK > 0].ravel()
    variance = np.linalg.lstsq(t[:, None], kept)[1][0] / (len(t) - 1)
    assert_close(least_squares(joined[how], 1.0, gtol=1e-9).stderr, np.sqrt(variance / (t @ t)))


@pytest.mark.slow
def test_a_power_of_a_zero_dose_inside_a_loop():
    def misfit(p, doses):
        response = lambda p, dose: 1 / (1 + (dose / p[0]) ** p[1])
        return lax.map(lambda x: (response(p, x) - response([2, 1.5], x)) ** 2, doses).sum()

    found = solve(misfit, np.ones(2), (np.arange(6.0),))
    assert found.converged
    assert_close(found.params, np.array([2, 1.5]))


def test_a_special_function_is_not_rewritten():
    """With jax 0.12.2, `betaln` has a thousand equations, and each would become several."""
    trace, constants = traced(lambda p: jax.scipy.special.betaln(1 + p * MASK, 2).sum())
    if graphs.size(trace.plain) > 1000:
        assert trace.num_equations() < graphs.size(trace.plain) + 50
    slope = jax.grad(lambda p: trace([p, *constants]))(1.0)
    assert_close(slope, MASK.sum() * (1 - (1 + 1 / 2 + 1 / 3)))  # digamma(2) - digamma(4)
