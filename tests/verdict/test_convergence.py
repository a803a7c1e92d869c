"""The default stopping test: units, points that are not plain minima, and differences."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from hypothesis import given, settings
from hypothesis import strategies as st

import aim_jax
from aim_jax import Status, solve
from aim_jax._base import trees
from aim_jax._descent import stalls
from aim_jax._step.trial import Point
from tests.helpers import LIMITED, assert_close, form_name
from tests.verdict.test_fits import noise, polynomial_misfit

TIMES = np.linspace(-3, 3, 30)


def peak_residuals(p, seen):
    return p[0] * jnp.exp(-0.5 * ((TIMES - p[1]) / p[2]) ** 2) + p[3] - seen


def in_units(x, units, scale, offset, seen):
    return scale * (jnp.sum(peak_residuals(x / units, seen) ** 2) + offset)


@pytest.mark.slow
@pytest.mark.parametrize("term", ["auto", LIMITED], ids=form_name)
@pytest.mark.parametrize("name", ["float32", "float64"])
@settings(max_examples=40)
@given(seed=st.integers(0, 2**32 - 1), offset=st.sampled_from([0, -1, 1e3, 1e6]))
def test_units_change_neither_verdict_nor_answer(term, name, seed, offset):
    rng = np.random.default_rng(seed)
    width = {"float32": 12, "float64": 15}[name]
    units, scale = 10 ** rng.uniform(-20, 20, 4), 10 ** rng.uniform(-width, width)
    seen = peak_residuals([2, 0.3, 0.8, 0.5], 0.05 * rng.normal(size=30)).astype(name)
    start = np.array([1.5, 0, 1, 0])
    best = scipy.optimize.least_squares(peak_residuals, start, method="lm", args=(seen,)).x
    with jax.enable_x64(name == "float64"):
        args = [np.asarray(x, name) for x in (units, scale, offset, seen)]
        got = solve(in_units, (start * units).astype(name), tuple(args), inertia=term)
    assert got.converged
    found = np.asarray(got.params) / units
    found[2] = abs(found[2])  # the width enters only as a square
    assert_close(found, best, atol=1e-4 if name == "float32" else 1e-6)


DECAYS = [
    lambda t, life: jnp.exp(-t / life),
    lambda t, life: jnp.exp(-t * life**-1),
    lambda t, life: jnp.exp(-jnp.exp(jnp.log(t) - jnp.log(life))),
    jax.jit(lambda t, life: jnp.exp(-t * jax.lax.rsqrt(life) ** 2)),
    lambda t, life: jax.lax.map(lambda t: jnp.exp(-t / life), t),
]


@pytest.mark.slow
def test_a_divisor_may_be_as_large_or_small_as_float32_holds(x64_off):
    seen = np.exp(-(TIMES + 4) / 1.3) + 0.01 * noise(30)
    (best,), _ = scipy.optimize.curve_fit(lambda t, life: np.exp(-t / life), TIMES + 4, seen)

    def misfit(life, t, index):
        return jnp.sum((jax.lax.switch(index, DECAYS, t, life) - seen) ** 2)

    for index in range(len(DECAYS)):
        # In a loop JAX keeps a custom rule for first derivatives only.
        most = 1e18 if index == len(DECAYS) - 1 else 1e30
        for unit in (1 / most, 1e-15, 1e15, most):
            got = solve(misfit, unit, (unit * (TIMES + 4), np.int32(index)))
            assert got.converged and abs(float(got.params) / unit - best) < 1e-4, (index, unit, got)


@pytest.mark.slow
def test_a_value_that_underflows_is_no_minimum(x64_off):
    seen = np.asarray(peak_residuals([2, 0.3, 0.8, 0.5], 0.05 * noise(30)))
    for unit, status in [(1e-15, "CONVERGED"), (1e-19, "STALLED"), (1e-25, "STALLED")]:
        got = solve(
            lambda p, seen: jnp.sum(peak_residuals(p, seen) ** 2),
            np.array([unit, 0, 1, 0]),
            (unit * seen,),
        )
        assert Status(got.status).name == status, unit


DATA = noise(20), noise(20, 1)
# name: objective, start, status, and the least value
POINTS = {
    "saddle": (lambda x: x[0] ** 2 - x[1] ** 2 + x[1] ** 4, [0, 0], "CONVERGED", -0.25),
    "led to a saddle": (lambda x: x[0] ** 2 + jnp.cos(x[1]), [1, 0], "CONVERGED", -1),
    "saddle with no diagonal": (lambda x: (x[0] * x[1] - 1) ** 2, [0, 0], "CONVERGED", 0),
    "maximum": (lambda x: jnp.sum(jnp.cos(x)), [0, 0], "CONVERGED", -2),
    "inflection": (lambda x: x[0] ** 3 + x[0] ** 4 + x[1] ** 2, [0, 1], "CONVERGED", -27 / 256),
    "quartic at zero": (lambda x: jnp.sum(x**4), [1, -2], "CONVERGED", 0),
    "raised quartic": (lambda x: (x[0] - 3) ** 4 + (x[1] - x[0]) ** 2 + 5, [1, -2], "CONVERGED", 5),
    "start on a quartic": (lambda x: jnp.sum(x**4) + 1, [0, 0], "CONVERGED", 1),
    "hinge": (lambda x: jnp.sum(jnp.maximum(x, 0) ** 2), [1, 2], "CONVERGED", 0),
    "unused parameter": (lambda x: (x[0] - 1) ** 2 + 2, [0, 3], "CONVERGED", 2),
    "kink": (lambda x: abs(x[0] - 0.3) + (x[1] - x[0]) ** 2, [1, 2], "STALLED", None),
    "kinked valley": (lambda x: 10 * abs(x[0] - 0.7 * x[1]) + x[1] ** 2, [1, 2], "STALLED", None),
    "asymptote": (lambda x: jnp.exp(-x[0]) + (x[1] - 1) ** 2 + 1, [0, 0], "DIVERGED", 1),
    "slow descent": (lambda x: -jnp.log(x[0]) + x[1] ** 2, [1, 1], "DIVERGED", None),
    "start on a plateau": (
        lambda x: (100 * jax.nn.sigmoid(x[0]) - 70) ** 2 + x[1] ** 2,
        [900, 1],
        "CONVERGED",
        0,
    ),
    "peak far from its data": (
        lambda x: jnp.sum((jnp.exp(-(((TIMES - x[0]) / x[1]) ** 2)) + 1) ** 2),
        [90, 1],
        "STALLED",
        None,
    ),
}
LEAST = np.linalg.lstsq(DATA[0][:, None], DATA[1])[1][0]
for name, slope in {"collinear": lambda x: 0.3 * x[0] + 1.7 * x[1], "product": jnp.prod}.items():
    misfit = lambda x, slope=slope: jnp.sum((slope(x) * DATA[0] - DATA[1]) ** 2)
    POINTS[name] = misfit, [1, 2], "CONVERGED", LEAST


def chosen(x, index):
    branches = [lambda x, fun=fun: fun(x).astype(x.dtype) for fun, *_ in POINTS.values()]
    return jax.lax.switch(index, branches, x)


@pytest.mark.parametrize("term", ["auto", "hessian_gradient"])
@pytest.mark.parametrize("name", POINTS)
def test_each_kind_of_point_gets_a_true_status(name, term, dtype):
    _, start, status, least = POINTS[name]
    got = solve(chosen, np.array(start, dtype), (np.int32(list(POINTS).index(name)),), inertia=term)
    if status == "DIVERGED" and term != "auto" and got.num_steps == 10_000:
        status, least = "MAX_STEPS", None  # it crawls, and nothing interrupts the paper's method
    assert Status(got.status).name == status
    assert least is None or abs(got.value - least) < 100 * np.finfo(dtype).eps * (1 + abs(least))
    assert term != "auto" or name == "kink" or got.num_evals + got.num_hvps < 700


def test_a_solve_soon_gives_up_at_a_kink(dtype):
    # Rounding decides whether a solve escapes from the kink and descends a second time, which
    # doubles its count. So the usual count is judged over several starts.
    which = (np.int32(list(POINTS).index("kink")),)
    starts = POINTS["kink"][1] + 0.02 * np.arange(9)[:, None]
    solutions = [solve(chosen, start.astype(dtype), which) for start in starts]
    counts = [int(got.num_evals + got.num_hvps) for got in solutions]
    assert all(got.status == Status.STALLED for got in solutions)
    assert np.median(counts) < 700 and max(counts) < 2 * 700


def test_a_large_problem_leaves_a_saddle_and_sees_a_kink():
    wells = solve(lambda x: jnp.sum((x**2 - 1) ** 2), jnp.zeros(300))
    assert wells.converged and wells.value < 1e-20
    kinked = solve(lambda x: jnp.sum((x - x[0]) ** 2) + abs(x[0] - 0.3), jnp.ones(300))
    assert kinked.status == Status.STALLED


def test_many_unknowns_in_wild_units(dtype):
    design, y, units = noise((600, 200)), noise(600, 1), 10 ** (3 * noise(200, 2))
    design[:, 1] = design[:, 0]  # collinear as well
    got = solve(lambda w: jnp.sum((design @ (w / units) - y) ** 2), jnp.zeros(200))
    assert got.converged
    assert_close((got.params / units)[2:], np.linalg.lstsq(design, y)[0][2:], atol=1e-4)


def test_a_million_unknowns_need_memory_linear_in_them():
    program = jax.jit(lambda x: solve(lambda x: jnp.sum(jnp.cosh(x - 1)), x))
    memory = program.lower(np.zeros(10**6)).compile().memory_analysis()
    assert memory.temp_size_in_bytes < 100 * 8 * 10**6


def opaque(fun):
    """The same function, with a gradient that cannot be differentiated."""
    wrapped, gradient = jax.custom_vjp(lambda x: fun(x)), jax.jit(jax.grad(fun))
    on_host = lambda x: jax.pure_callback(
        gradient, jax.ShapeDtypeStruct(x.shape, x.dtype), x, vmap_method="sequential"
    )
    wrapped.defvjp(lambda x: (fun(x), on_host(x)), lambda grad, weight: (weight * grad,))
    return wrapped


def through_scipy(fun, start):
    both = jax.jit(jax.value_and_grad(fun))
    result = scipy.optimize.minimize(both, start, jac=True, method=aim_jax.scipy_method)
    return result.x, result.status


def through_opaque(fun, start):
    solution = solve(opaque(fun), np.array(start, float))
    return solution.params, solution.status


@pytest.mark.slow
@pytest.mark.parametrize("run", [through_scipy, through_opaque])
def test_differences_give_the_same_verdicts_with_no_warning(run):
    for seed in range(4 if run is through_scipy else 1):  # the floor lies within the walls' noise
        t, y = 1.7e9 + np.arange(30.0), 0.1 * np.arange(30.0) + noise(30, seed)
        x, status = run(functools.partial(polynomial_misfit, t=t, y=y), [1, 1])
        assert status == Status.CONVERGED
        assert_close(x[0], np.polyfit(t - t[0], y, 1)[0], rtol=1e-5)

    seen, units = peak_residuals([2, 0.3, 0.8, 0.5], 0.05 * noise(30)), np.array([1e-14, 1, 1e9, 1])
    shift = np.array([0, 1.7e9, 0, 0])
    x, status = run(lambda x: in_units(x - shift, units, 1, 0, seen), units * [1, 0, 1, 0] + shift)
    best = scipy.optimize.least_squares(peak_residuals, [1, 0, 1, 0], args=(seen,)).x
    assert status == Status.CONVERGED
    assert_close((x - shift) / units, best, atol=1e-5)

    for name in ("kink", "kinked valley", "saddle", "collinear"):
        fun, start, wanted, _ = POINTS[name]
        assert Status(run(fun, start)[1]).name == wanted, name


@pytest.mark.slow
def test_a_parameter_that_was_once_vast_is_still_told_from_zero():
    t = np.linspace(1, 30, 30)
    residuals = lambda p: p[0] * (t + p[1]) ** -p[2] - 700 * (t + 12) ** -1.3
    for start in ([594, 305, 14.5], [1e20, 12, 1.3]):
        fit = aim_jax.least_squares(residuals, np.array(start))
        assert fit.converged
        assert_close(fit.params, np.array([700, 12, 1.3]))


def test_a_subnormal_gradient_is_no_divergence(x64_off):
    """A GPU keeps such numbers. XLA flushes them on a CPU, so only NumPy's norm is one here."""
    params, grad_norm = np.float32([1]), np.float32(2e-39)
    point = Point(params, np.float32(-1), np.float32([2e-38]))
    with np.errstate(over="ignore"):
        assert not stalls.has_diverged(stalls.init(params, has_units=False), point, grad_norm)
        assert trees.reciprocal(grad_norm) == 0
