"""Objectives that break optimizers, for every term and through both drivers.

They share one program, selected by an index, so each term compiles only a few times.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.experimental.ode import odeint

import aim_jax
from aim_jax import Status
from benchmarks.workloads import rosenbrock
from tests.helpers import ALL_FORMS, assert_close, bowl, descend, form_name, last

OBJECTIVES = {
    "bowl": bowl,
    "barrier": lambda x: jnp.sum(x**2 - jnp.log(x)),
    "sphere": lambda x: jnp.sum(x**2) - 2,
    "wall": lambda x: jnp.sum(jnp.cosh(2000 * (x - 0.01))),
    "exponential": lambda x: jnp.sum(x**2 + jnp.exp(x)),
    "cancelling": lambda x: jnp.sum(3 * x * x - 2 * x + 1 / 3),
    "quartic": lambda x: jnp.sum((x - 0.5) ** 4),
    "kink": lambda x: jnp.sum(jnp.abs(x)),
    "nan": lambda x: jnp.sum(x) * jnp.nan,
    "linear": lambda x: x[0] - 2 * x[1],
    "concave": lambda x: -jnp.sum(x**2),
    "well": lambda x: -jnp.exp(-jnp.sum((x - 1) ** 2)),
    "rosenbrock": lambda x: rosenbrock(x, 10.0),
    "cusp": lambda x: jnp.abs(x[0]) ** 1.5 + (x[1] - 1) ** 2,
    "noise": lambda x: jnp.sum((x + 1) ** 2 + (x - 1) ** 2),
    # Near their minima, these values are only the rounding of far larger terms.
    "rastrigin": lambda x: 20 + jnp.sum(x**2 - 10 * jnp.cos(2 * x)),
    "divergence": lambda x: jnp.sum(jnp.exp(x - 0.7) - 1 - (x - 0.7)),
}
ROOT = -0.35173371124919584  # of 2 x + exp(x)

# objective, start, minimiser, and the scale and offset of the objective
SOLVABLE = [
    ("barrier", [3, 3], 0.5**0.5, 1, 0),
    ("bowl", [0, 0], 1, 1e6, 0),
    ("bowl", [0, 0], 1, 1e9, 0),
    ("bowl", [0, 0], 1, 1e-9, 0),
    ("bowl", [0, 0], 1, 1e-20, 0),
    ("bowl", [0, 0], 1, 1e20, 0),
    ("bowl", [0, 0], 1, 1, 1e6),
    ("bowl", [1e4, -3e4], 1, 1, 0),
    ("wall", [0, 0.015], 0.01, 1, 0),
    ("sphere", [1, 1], 0, 1, 0),
    ("sphere", [1, 0.3], 0, 1e-9, 0),
    ("exponential", [2, -3], ROOT, 1, 0),
    ("exponential", [2, -3], ROOT, 1e9, 1e6),
    ("cancelling", [2, -3], 1 / 3, 1, 0),
    ("noise", [0.3, -0.7], 0, 1, 0),
    ("rastrigin", [0.3, -0.4], 0, 1, 0),
    ("divergence", [2, -3], 0.7, 1, 0),
    ("quartic", [2, -3], 0.5, 1, 0),
    ("well", [3, 3.5], 1, 1, 0),
    ("rosenbrock", [-1.2, 1], 1, 1, 0),
    ("cusp", [0, 0], [0, 1], 1, 0),
]
every_form = pytest.mark.parametrize("term", ALL_FORMS, ids=form_name)
both_dtypes = pytest.mark.parametrize("dtype", ["float32", "float64"])


def objective(x, index, scale, offset):
    return scale * jax.lax.switch(index, list(OBJECTIVES.values()), x) + offset


def problem(name, start, dtype="float64", scale=1, offset=0):
    index = np.int32(list(OBJECTIVES).index(name))
    return np.array(start, dtype), (index, np.array(scale, dtype), np.array(offset, dtype))


def solve(term, *case, **options):
    return aim_jax.solve(objective, *problem(*case), inertia=term, **options)


@functools.partial(jax.jit, static_argnums=0)
def optax_path(term, x0, args):
    params, states = descend(aim_jax.aim(term), lambda x: objective(x, *args), x0, 3000)
    return params, optax.tree.get(states, "value")


@pytest.mark.slow
@every_form
@both_dtypes
def test_default_test_converges_to_the_dtypes_accuracy(term, dtype):
    tolerance = {"float32": 1e-4, "float64": 1e-11}[dtype]
    for name, start, minimiser, *affine in SOLVABLE:
        solution = solve(term, name, start, dtype, *affine)
        assert solution.converged, (name, affine, solution)
        assert np.max(abs(solution.params - np.array(minimiser))) < tolerance, (name, affine)
        again = solve(term, name, solution.params, dtype, *affine)
        assert again.converged and again.num_steps <= 3, (name, affine, again)


@pytest.mark.slow
@pytest.mark.parametrize("term", ["auto", "hessian_gradient"])
@both_dtypes
def test_the_same_objectives_in_a_loose_box_and_a_tight_one(term, dtype):
    """The tight box cuts the first unknown off from its minimiser."""
    tolerance = {"float32": 1e-4, "float64": 1e-11}[dtype]
    for name, start, minimiser, *affine in SOLVABLE:
        best = np.broadcast_to(minimiser, 2).astype(float)
        loose = solve(term, name, start, dtype, *affine, bounds=([-1e5] * 2, [1e5] * 2))
        assert loose.converged and np.max(abs(loose.params - best)) < tolerance, (name, affine)
        edge = np.array(best[0] + 0.005, dtype)
        best = np.array([edge, edge**2 if name == "rosenbrock" else best[1]])
        tight = solve(term, name, start, dtype, *affine, bounds=([edge, -1e5], [1e5] * 2))
        assert tight.converged and tight.params[0] == edge, (name, affine, tight)
        assert abs(tight.params[1] - best[1]) < tolerance, (name, affine, tight)
    for name, corner in (("linear", [-3, 3]), ("concave", [3, 3])):
        solution = solve(term, name, [1, 2], dtype, bounds=([-3.0] * 2, [3.0] * 2))
        assert solution.converged and solution.params.tolist() == corner


RESIDUALS = {
    "barrier": lambda x: jnp.log(x / 0.01),
    "wall": lambda x: jnp.expm1(200 * (x - 0.01)),
    "flat minimum": lambda x: (x - 0.01) ** 2,
    "large misfit": lambda x: jnp.sqrt(1e3 + (x - 0.01) ** 2),
    "no minimiser": lambda x: 1 + jnp.exp(-x),
    "nan": lambda x: x * jnp.nan,
}


@pytest.mark.slow
@both_dtypes
def test_hard_residuals(dtype):
    cases = [(k, x) for k in range(len(RESIDUALS)) for x in (1e-9, 1, 1e9)]
    index, scale = np.array(cases, dtype).T
    fits = aim_jax.least_squares(
        lambda x, k, scale: scale * jax.lax.switch(k, list(RESIDUALS.values()), x),
        np.array([0.1, 0.003], dtype),
        (index.astype("int32"), scale),
        in_axes=(None, 0),
    )
    assert np.all(fits.converged == (index < 4)) and np.all(fits.status[-3:] == Status.NONFINITE)
    assert np.max(abs(fits.params[index < 4] - 0.01)) < {"float32": 1e-5, "float64": 1e-11}[dtype]
    assert fits.num_evals.max() < 500 and np.isnan(fits.stderr[index >= 4]).all()


@pytest.mark.mostly_slow
@every_form
@both_dtypes
def test_optax_descends_to_the_minimiser_and_stays(term, dtype):
    for name, start, minimiser, *affine in SOLVABLE:
        params, values = optax_path(term, *problem(name, start, dtype, *affine))
        assert np.max(abs(params[-1000:] - np.array(minimiser))) < 1e-4, (name, affine)
        rounding = 50 * np.finfo(dtype).eps * np.maximum(abs(values[1:]), affine[0])
        assert np.all(np.diff(values) <= rounding), (name, affine)


@pytest.mark.mostly_slow
@every_form
@both_dtypes
def test_failures_get_their_status(term, dtype):
    at_minimum = solve(term, "bowl", [1, 1], dtype)
    assert (at_minimum.status, at_minimum.num_evals) == (Status.CONVERGED, 1)

    for case in [
        ("bowl", [np.inf, 0]),
        ("well", [np.inf, 0]),
        ("bowl", [np.nan, 0]),
        ("nan", [1, 1]),
    ]:
        solution = solve(term, *case, dtype)
        assert (solution.status, solution.num_evals) == (Status.NONFINITE, 1), case
        np.testing.assert_array_equal(solution.params, case[1])

    for name in ("linear", "concave"):
        solution = solve(term, name, [1, 2], dtype)
        assert solution.status == Status.DIVERGED and solution.num_evals < 300, solution
        assert np.all(np.isfinite(solution.params))

    # The path into a kink depends on rounding, so one start's count is a matter of chance.
    kinks = [solve(term, "kink", [x, x], dtype) for x in (1.1, 1.0, 1.2, 0.9, 1.3)]
    assert np.median([kink.num_evals for kink in kinks]) < 1000
    for kink in kinks:
        assert kink.value < 1e-5
        assert kink.status == (Status.CONVERGED if kink.grad_norm == 0 else Status.STALLED)

    short = solve(term, "rosenbrock", [-1.2, 1], dtype, max_steps=3)
    assert (short.status, short.num_steps) == (Status.MAX_STEPS, 3)


@pytest.mark.mostly_slow
@every_form
def test_optax_stays_finite_on_hopeless_objectives(term):
    for name in ("linear", "concave", "kink", "nan"):
        params, values = optax_path(term, *problem(name, [1.1, 1.1]))
        assert np.all(np.isfinite(params)), name
        assert name == "nan" or values[-1] < min(values[0], 1e-5), name


@pytest.mark.mostly_slow
@every_form
@pytest.mark.parametrize("gtol", [1e-30, 0.0])
def test_unreachable_gtol_stalls_soon_at_the_best_point(term, gtol):
    solution = solve(term, "exponential", [2, -3], "float64", 0.7, gtol=gtol)
    assert solution.status == (Status.STALLED if solution.grad_norm > gtol else Status.CONVERGED)
    assert solution.num_evals < 300
    assert_close(solution.params, np.full(2, ROOT), rtol=1e-14)


@pytest.mark.slow
@every_form
def test_bfloat16_with_a_float32_loss_traces_once_and_stays_put(term):
    traces = []

    def loss(x):
        traces.append(x.dtype)
        return bowl(x.astype(jnp.float32), 0.3)

    x0 = jnp.zeros(3, jnp.bfloat16)
    solution = aim_jax.solve(loss, x0, inertia=term)
    assert traces == [jnp.bfloat16] and solution.params.dtype == jnp.bfloat16
    assert solution.converged and solution.grad_norm.dtype == jnp.float32
    params, _ = descend(aim_jax.aim(term), loss, x0, 1100)
    for result in (solution.params, params[100:]):
        assert np.max(abs(np.asarray(result, float) - 0.3)) < 8 * 2**-9  # roundings


@jax.custom_vjp
def opaque_square(x):
    return x**2


opaque_square.defvjp(lambda x: (opaque_square(x), x), lambda x, g: (2 * x * g,))


def decay_misfit(rate):
    times = jnp.linspace(0, 1, 4)
    path = odeint(lambda y, t, rate: -rate[0] * y, jnp.ones(()), times, rate, mxstep=500)
    return jnp.sum((path - jnp.exp(-times)) ** 2)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("term", "fun"),
    [
        ("hessian_gradient", decay_misfit),
        ("krylov", lambda x: jnp.sum(opaque_square(opaque_square(x) - 1))),
    ],
)
def test_hessian_terms_fall_back_to_differences_and_warn_once(term, fun):
    x0 = jnp.array([2.0])
    with pytest.warns(UserWarning, match="finite differences") as caught:
        solutions = [aim_jax.solve(fun, x0, inertia=term, gtol=1e-6) for _ in range(2)]
    assert len(caught) == 1 and solutions[1].converged
    assert_close(solutions[1].params, 1, atol=1e-4)
    with pytest.warns(UserWarning, match="finite differences") as caught:
        params, _ = descend(aim_jax.aim(term), fun, x0, 40)
    assert len(caught) == 1
    assert_close(last(params), 1, atol=1e-4)
