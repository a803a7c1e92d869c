"""Bounds and an L1 term, through every public function."""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize
from hypothesis import example, given, settings
from hypothesis import strategies as st
from sklearn.linear_model import Lasso, LogisticRegression

import aim_jax
from aim_jax import Status, solve
from benchmarks.workloads import rosenbrock
from tests.helpers import (
    ALL_FORMS,
    assert_close,
    descend,
    distance,
    form_name,
    last,
    quadratic,
    random_spd,
)
from tests.verdict.test_fits import noise, polynomial_misfit

DESIGN, SEEN = noise((30, 8)), noise(30, 1)


def misfit(x, design=DESIGN, seen=SEEN):
    return jnp.sum((design @ x - seen) ** 2) / 2


def fenced(x, lower, upper):
    """It notes each evaluation outside the box."""
    jax.debug.callback(
        lambda is_out: is_out and OUTSIDE.append(1), jnp.any((x < lower) | (x > upper))
    )
    return misfit(x)


OUTSIDE = []
DIFFERENCED = aim_jax.inertia.hessian_gradient(finite_difference=True)


@pytest.mark.mostly_slow
@pytest.mark.parametrize("term", [*ALL_FORMS, DIFFERENCED], ids=form_name)
def test_each_term_matches_scipy_and_scikit_learn_and_stays_inside(term):
    inf, model = np.inf, Lasso(3 / 30, fit_intercept=False, tol=1e-14)
    cases = [
        (0.0, inf, 0.0, scipy.optimize.nnls(DESIGN, SEEN)[0]),
        (-0.1, 0.15, 0.0, scipy.optimize.lsq_linear(DESIGN, SEEN, (-0.1, 0.15), "bvls").x),
        (-inf, inf, 3.0, model.fit(DESIGN, SEEN).coef_),
        (0.0, inf, 3.0, model.set_params(positive=True).fit(DESIGN, SEEN).coef_),
    ]

    @jax.jit
    def by_optax(lower, upper, l1):
        optimizer = aim_jax.aim(term, bounds=(lower, upper), l1=l1)
        x0 = jnp.clip(jnp.ones(8), lower, upper)
        return last(descend(optimizer, lambda x: fenced(x, lower, upper), x0, 300)[0])

    for lower, upper, l1, wanted in cases:
        got = solve(fenced, np.ones(8), (lower, upper), bounds=(lower, upper), l1=l1, inertia=term)
        assert got.converged and got.num_evals < 300
        assert_close(got.value, misfit(wanted) + l1 * abs(wanted).sum())
        for x in (got.params, by_optax(lower, upper, l1)):
            assert_close(x, wanted, atol=1e-7)
            for edge in (0, lower, upper):
                np.testing.assert_array_equal(x == edge, abs(wanted - edge) < 1e-12)
    jax.effects_barrier()
    assert not OUTSIDE


@pytest.mark.slow
@pytest.mark.parametrize("size", [6, 130])
@settings(max_examples=25)
@given(seed=st.integers(0, 2**32 - 1))
@example(seed=279)  # an entry ends a rounding away from its edge
def test_the_optimality_conditions_hold(size, seed):
    rng = np.random.default_rng(seed)
    matrix, centre, units = (
        random_spd(rng, size, 1e3),
        rng.normal(size=size),
        10.0 ** rng.integers(-6, 6, size),
    )
    lower = np.where(rng.random(size) < 0.3, -np.inf, rng.uniform(-1, 0.3, size))
    upper = np.maximum(lower, rng.choice([np.inf, 0, 0.5], size))
    l1 = rng.choice([0, 3, 30.0], size)
    got = solve(
        scaled_quadratic,
        rng.normal(size=size) * units,
        (matrix, centre, units),
        bounds=(lower * units, upper * units),
        l1=l1 / units,
    )
    x = np.asarray(got.params) / units
    target = x - matrix @ (x - centre) / 1e3
    proximal = np.clip(np.sign(target) * np.maximum(abs(target) - l1 / 1e3, 0), lower, upper)
    assert got.converged
    assert_close(x, proximal, atol=1e-8)


def scaled_quadratic(x, matrix, centre, units):
    return quadratic(x / units, matrix, centre)


@pytest.mark.slow
def test_a_path_of_wide_logistic_models_has_liblinears_support():
    features, signs = noise((40, 200)), np.sign(noise(40, 1))
    loss = lambda w, weight: jnp.sum(jax.nn.softplus(-signs * (features @ w)))
    weights = np.array([1e3, 4.0, 1.0])
    got = solve(loss, np.zeros(200), (weights,), in_axes=(None, 0), l1=lambda weight: weight)
    assert got.converged.all() and got.num_evals[0] == 1
    for params, weight in zip(got.params, weights, strict=True):
        model = LogisticRegression(C=1 / weight, l1_ratio=1, solver="liblinear", tol=1e-10)
        wanted = model.set_params(fit_intercept=False, max_iter=10**4).fit(features, signs).coef_[0]
        np.testing.assert_array_equal(params != 0, wanted != 0)
        assert_close(params, wanted, atol=1e-5)


@pytest.mark.slow
def test_a_bound_holds_only_if_it_does_so_along_the_valleys_floor(dtype):
    t = np.linspace(1960, 2020, 30)
    y = 0.002 * (t - 1990) + 5 + 0.01 * noise(30)
    for lower, slope in ((0.0, np.polyfit(t, y, 1)[0]), (0.003, 0.003)):
        got = solve(polynomial_misfit, np.zeros(2), (t, y), bounds=([lower, None], None))
        assert got.converged
        assert_close(got.params[0], slope, rtol=1e-3)


# name: objective, start, and the minimiser in the box from 0 to 200
EDGES = {
    "linear": (lambda x: x[0] - 2 * x[1], [1, 1], [0, 200]),
    "concave": (lambda x: -jnp.sum(x**2), [1, 2], [200, 200]),
    "maximum on a bound": (lambda x: jnp.sum((x**2 - 1) ** 2), [0, 0], [1, 1]),
    "no push on the bound": (lambda x: x[0] ** 2 + (x[1] - 1) ** 2 + 1, [3, 3], [0, 1]),
    "infinite slope": (lambda x: jnp.sqrt(x[0]) + (x[1] - 1) ** 2, [3, 3], [0, 1]),
    "infinite curvature": (lambda x: x[0] ** 1.5 + x[0] + (x[1] - 1) ** 2, [3, 3], [0, 1]),
    "undefined on the bound": (lambda x: jnp.sum(x * jnp.log(x)), [90, 3], [1 / np.e] * 2),
    "asymptote": (lambda x: jnp.exp(-x[0]) + (x[1] - 1) ** 2 + 1, [0, 0], [200, 1]),
    "start at infinity": (lambda x: jnp.sum((x - 3) ** 2), [np.inf, -np.inf], [3, 3]),
}


def chosen(x, index):
    return jax.lax.switch(index, [fun for fun, *_ in EDGES.values()], x)


@pytest.mark.slow
@pytest.mark.parametrize("name", EDGES)
def test_minima_at_awkward_edges(name, dtype):
    _, start, wanted = EDGES[name]
    got = solve(
        chosen, np.array(start, dtype), (np.int32(list(EDGES).index(name)),), bounds=(0, 200)
    )
    assert got.converged and got.num_evals < 150, got
    assert_close(got.params, np.array(wanted), atol=1e-5)


@pytest.mark.parametrize("name", ["float32", "bfloat16"])
def test_optax_lands_exactly_despite_rounding(name, x64_off):
    lower = jnp.asarray(np.append(10 ** noise(60), [-9] * 4) * 1e-4, name)
    l1, x0 = np.array([0] * 60 + [5.0] * 4), jnp.asarray(9 * noise(64, 1), name)
    fun = lambda x: jnp.sum((x.astype("float32") + 1) ** 2)
    path, states = descend(aim_jax.aim(bounds=(lower, None), l1=l1), fun, x0, 40)
    assert jnp.all(path >= lower)
    np.testing.assert_array_equal(path[-1], jnp.maximum(lower, 0))
    assert_close(optax.tree.get(states, "value")[-1], fun(path[-1]), rtol=1e-5)


def test_optax_keeps_its_state_and_frozen_parameters():
    x0, fun = (
        {"a": jnp.ones(2), "b": jnp.ones(2)},
        lambda p: distance(p["a"], 3) + distance(p["b"], 3),
    )
    bounded = aim_jax.aim(bounds=(None, {"a": [2.0, None], "b": None}), l1=1.0)
    assert jax.tree.structure(bounded.init(x0)) == jax.tree.structure(aim_jax.aim().init(x0))
    path, _ = descend(optax.chain(optax.freeze({"a": False, "b": True}), bounded), fun, x0, 20)
    assert_close(last(path), {"a": np.array([2, 2.5]), "b": np.ones(2)})


@pytest.mark.slow
def test_each_problem_of_a_batch_has_its_own_box_and_status():
    fun = lambda p, target, low, high: distance(p["x"], target) + abs(p["z"] - 1j) ** 2
    low, high = np.linspace(-1, 1, 3001), np.full(3001, 2.0)
    high[7], low[9] = -5, np.nan
    call = functools.partial(
        solve, fun, {"x": 5.0, "z": 0j}, (0.5, low, high), in_axes=(None, (None, 0, 0))
    )
    box = lambda target, low, high: ({"x": low, "z": None}, {"x": high, "z": None})
    spread = call(bounds=box, devices=jax.devices(), history="params", max_steps=9)
    for got in (call(bounds=box, threads=2), spread):
        assert np.flatnonzero(got.status == Status.NONFINITE).tolist() == [7, 9]
        assert got.converged.sum() == 2999
        assert_close(got.params["x"][10:], np.maximum(low, 0.5)[10:])
    np.testing.assert_array_equal(spread.history.params["x"][10:, 0], 2)


def test_a_module_takes_a_module_of_weights():
    model = eqx.nn.Linear(8, 1, key=jax.random.key(0))
    l1 = eqx.tree_at(lambda m: (m.weight, m.bias), model, (1e3, 0.0))
    got = solve(lambda m: jnp.sum((jax.vmap(m)(DESIGN)[:, 0] - SEEN) ** 2), model, l1=l1)
    assert np.all(got.params.weight == 0)
    assert_close(got.params.bias, SEEN.mean())


@pytest.mark.slow
def test_derivatives_match_differences():
    def answer(inputs):
        seen, lower, upper, l1 = inputs[:30], *inputs[30:]
        got = solve(misfit, np.zeros(8), (DESIGN, seen), bounds=(lower, upper), l1=l1)
        return jnp.append(got.params, got.value)

    inputs = np.append(SEEN, [-0.1, 0.08, 2.5])
    x = np.asarray(answer(inputs))[:8]
    assert {-0.1, 0.08, 0} < set(x)
    wanted = np.array([(answer(inputs + h) - answer(inputs - h)) / 2e-6 for h in 1e-6 * np.eye(33)])
    for jacobian in (jax.jacfwd, jax.jacrev):
        assert_close(jacobian(answer)(inputs), wanted.T, atol=1e-7)


@pytest.mark.slow
def test_a_batch_is_differentiated_through_its_functions():
    def total(weights):
        got = solve(lambda x, w: (x - 1) ** 2, 0.0, (weights,), in_axes=(None, 0), l1=lambda w: w)
        return got.params.sum()

    assert_close(jax.grad(total)(jnp.array([0.5, 1.0, 3.0])), np.array([-0.5, -0.5, 0]))


@pytest.mark.mostly_slow
@pytest.mark.parametrize("jac", [None, scipy.optimize.rosen_der])
@pytest.mark.parametrize("as_pairs", [True, False])
def test_scipy_method_stands_in_for_lbfgsb(jac, as_pairs):
    lower, upper = np.array([-np.inf, 0.3, 0.2, -1]), np.array([0.5, np.inf, 0.2, 1])
    pairs = [(None, 0.5), (0.3, None), (0.2, 0.2), (-1, 1)]

    def fun(x):
        assert np.all((lower <= x) & (x <= upper))
        return scipy.optimize.rosen(x)

    bounds = pairs if as_pairs else scipy.optimize.Bounds(lower, upper)
    run = functools.partial(scipy.optimize.minimize, fun, np.ones(4), jac=jac, bounds=bounds)
    got, wanted = run(method=aim_jax.scipy_method), run(method="L-BFGS-B", tol=1e-14)
    assert got.success and got.x[0] == 0.5
    assert_close(got.x, wanted.x, atol=1e-5)


MISTAKES = [
    ({"bounds": (1, 0)}, r"bounds of \w+\['a'\] leave it no value"),
    ({"bounds": ({"a": None, "b": np.nan}, None)}, r"\['b'\] is NaN"),
    ({"l1": {"a": 0, "b": -1}}, r"l1 of \w+\['b'\] must be"),
    (
        {"bounds": (None, {"a": np.ones(3), "b": 1})},
        r"upper bound of \w+\['a'\] has the shape \(3,\)",
    ),
    ({"bounds": ({"a": 0}, None)}, "lower bound does not match"),
    ({"bounds": [(0, 1)] * 3}, "one pair"),
    ({"l1": "much"}, "l1"),
]


@pytest.mark.parametrize(("options", "message"), MISTAKES)
def test_a_mistake_names_its_leaf(options, message):
    x0 = {"a": jnp.ones(2), "b": 1.0}
    with pytest.raises((ValueError, TypeError), match=message):
        solve(lambda p: rosenbrock(p["a"]), x0, **options)
    with pytest.raises((ValueError, TypeError), match=message):
        aim_jax.aim(**options).init(x0)


def test_complex_parameters_and_functions_in_aim_are_refused():
    with pytest.raises(TypeError, match=r"x0\[1\] is complex"):
        solve(lambda p: abs(p[1]), [1.0, 1j], bounds=(0, None))
    with pytest.raises(TypeError, match="only solve takes functions"):
        aim_jax.aim(l1=lambda: 1.0)
