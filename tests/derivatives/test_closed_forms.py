"""Derivatives through `solve`, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.ode import odeint

import aim_jax
from aim_jax import Status, solve
from tests.helpers import assert_close
from tests.verdict.test_fits import line_misfit, noise, polynomial_misfit, spectral_line

RNG = np.random.default_rng(0)
A, B = RNG.normal(size=(8, 3)), RNG.normal(size=8)


def ridge(x, l2, target):
    return jnp.sum((A @ x - target) ** 2) / 2 + l2 * x @ x / 2, x.sum() * l2


def exact(l2, target):
    x = jnp.linalg.solve(A.T @ A + l2 * jnp.eye(3), A.T @ target)
    return x, *ridge(x, l2, target)


def parts(solution):
    return solution.params, solution.value, solution.aux


def through_args(l2, target):
    return parts(solve(ridge, jnp.zeros(3), (l2, target), has_aux=True))


def through_closure(l2, target):
    return parts(solve(lambda x: ridge(x, l2, target), jnp.zeros(3), has_aux=True))


MODES = {
    "forward": lambda f: jax.jacfwd(f, (0, 1)),
    "reverse": lambda f: jax.jacrev(f, (0, 1)),
    "forward over reverse": jax.hessian,
    "reverse over reverse": lambda f: jax.jacrev(jax.jacrev(f)),
}


@pytest.mark.mostly_slow
@pytest.mark.parametrize("route", [through_args, through_closure])
@pytest.mark.parametrize("mode", MODES)
def test_ridge(route, mode):
    got, wanted = (jax.jit(MODES[mode](f))(0.7, B) for f in (route, exact))
    assert_close(got, wanted, atol=1e-10)


def log_problem(x, a):
    return jnp.sum(jnp.exp(x) - a * x)  # least at log(a), and unbounded for a < 0


@pytest.mark.slow
@pytest.mark.parametrize("term", ["auto", "krylov"])
def test_batch_with_shared_and_mapped_arguments(term):
    def total(own, shared):
        solution = solve(
            lambda x, own, shared: log_problem(x, own * shared),
            jnp.zeros(2),
            (own, shared),
            in_axes=(None, (0, None)),
            lanes=2,
            inertia=term,
        )
        return jnp.sum(solution.params**2) + solution.value.sum()

    def closed_form(own, shared):
        a = own[:, None] * shared
        return jnp.sum(jnp.log(a) ** 2 + a - a * jnp.log(a))

    point = jnp.array([0.5, 1.0, 2.0, 3.0, 4.0]), jnp.array([1.5, 0.7])
    assert_close(jax.jit(jax.grad(total, (0, 1)))(*point), jax.grad(closed_form, (0, 1))(*point))


@pytest.mark.slow
@pytest.mark.parametrize("differentiate", [jax.jacfwd, jax.jacrev])
def test_unconverged_problems_give_nan_and_spare_the_others(differentiate):
    def run(a):
        solution = solve(log_problem, 0.0, (a,), in_axes=(None, 0))
        return solution.params, solution.value

    d_params, d_value = map(np.diag, jax.jit(differentiate(run))(jnp.array([2.0, -1.0, 4.0])))
    assert np.isnan(d_params[1]) and np.isnan(d_value[1])
    assert_close((d_params[::2], d_value[::2]), (np.array([0.5, 0.25]), -np.log([2, 4])))


@pytest.mark.slow
def test_masking_failed_problems_keeps_a_shared_gradient_finite():
    def total(shared, own):
        solution = solve(
            lambda x, own: log_problem(x, own * shared), 0.0, (own,), in_axes=(None, 0)
        )
        return jnp.sum(jnp.where(solution.converged, solution.params + solution.value, 0))

    own = jnp.array([2.0, np.nan, -1.0, 3.0])
    assert_close(jax.grad(total)(1.0, own), 2 - 2 * np.log(2) - 3 * np.log(3))
    assert_close(jax.jit(jax.grad(jax.grad(total)))(1.0, own), -2.0 - 2 - 3)


@pytest.mark.slow
def test_too_few_steps_give_nan():
    assert np.isnan(jax.grad(lambda a: solve(log_problem, 0.0, (a,), max_steps=2).params)(9.0))


@pytest.mark.parametrize("differentiate", [jax.jacfwd, jax.jacrev])
def test_an_unconverged_point_that_ignores_the_input_gives_nan(differentiate):
    # At x = 0 neither the value nor the gradient moves with a, though the minimiser does.
    def outputs(a):
        solution = solve(lambda x, a: a * x**2 - x, 0.0, (a,), max_steps=0)
        return solution.params, solution.value

    assert np.isnan(differentiate(outputs)(2.0)).all()


def test_the_start_has_no_derivative():
    assert jax.grad(lambda x0: solve(log_problem, x0, (2.0,)).params)(0.3) == 0


def test_complex_pytree_with_integer_data():
    def minimiser(a):
        def fun(z, counts):
            return jnp.sum(counts * abs(z["z"] - a**2) ** 2 + (z["z"] * z["z"]).real / 2)

        return solve(fun, {"z": 0j}, (jnp.array([1, 2]),)).params["z"]

    def closed_form(a):
        return 0.75 * (a**2).real + 1.5j * (a**2).imag

    got, wanted = (
        jax.grad(lambda a, f=f: abs(f(a) - 1j))(1 + 2j) for f in (minimiser, closed_form)
    )
    assert_close(got, wanted)


@pytest.mark.slow
def test_through_an_objective_without_forward_mode():
    def rate(observed):
        def misfit(k):
            end = odeint(lambda y, t, k: -k * y, 1.0, jnp.array([0.0, 1.0]), k, mxstep=500)[1]
            return (end - observed) ** 2

        return solve(misfit, 1.0, gtol=1e-8).params

    assert_close(jax.jit(jax.grad(rate))(0.5), -1 / 0.5, rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("derivative", [jax.jacfwd, jax.jacrev])
def test_derivative_of_a_decay_in_volts_and_seconds(dtype, derivative):
    """Scaling the data scales the height and leaves the lifetime."""
    t, start = np.linspace(0, 5e-6, 50), np.array([3e3, 1e-6])
    seen = 3e3 * np.exp(-t / 1e-6) + noise(50)
    misfit = lambda p, seen: jnp.sum((p[0] * jnp.exp(-t / p[1]) - seen) ** 2)
    fit = lambda scale: solve(misfit, start, (scale * seen,)).params
    np.testing.assert_allclose(derivative(fit)(1.0) / fit(1.0), [1, 0], atol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("derivative", [jax.jacfwd, jax.jacrev])
def test_derivative_of_a_faint_line(dtype, derivative):
    wavelength, start = np.linspace(6553, 6573, 80), np.array([4e-14, 6563.0, 1.5])
    flux = spectral_line(start, wavelength) + 1e-16 * noise(80)
    fit = lambda scale: solve(line_misfit, start, (wavelength, scale * flux, 1e-16)).params
    np.testing.assert_allclose(derivative(fit)(1.0) / fit(1.0), [1, 0, 0], atol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("derivative", [jax.jacfwd, jax.jacrev])
def test_derivative_along_a_narrow_valley(derivative):
    t, y = 1.7e9 + np.arange(30.0), noise(30)
    slope = lambda y: solve(polynomial_misfit, jnp.ones(2), (t, y)).params[0]
    assert_close(derivative(slope)(y), (t - t.mean()) / np.sum((t - t.mean()) ** 2), rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("derivative", [jax.jacfwd, jax.jacrev])
def test_derivative_with_many_unknowns_in_wild_units(dtype, derivative):
    design, y, units = noise((400, 150)), noise(400, 1), 10 ** (3 * noise(150, 2))
    misfit = lambda w, scale: jnp.sum((design @ (w / units) - scale * y) ** 2)
    got = derivative(lambda scale: solve(misfit, jnp.zeros(150), (scale,)).params[:3])(1.0)
    assert_close(got / units[:3], np.linalg.lstsq(design, y)[0][:3], atol=1e-5)


def test_an_unused_parameter_does_not_spoil_the_others():
    assert_close(
        jax.grad(lambda a: solve(lambda x: log_problem(x[0], a), jnp.ones(2)).params[0])(4.0), 0.25
    )


@pytest.mark.slow
def test_reverse_mode_through_answers_and_errors_has_no_unit(x64_off):
    t = np.linspace(0, 5, 50)
    y = 300 * np.exp(-t) + 5 * noise(50)

    @jax.jit
    def slopes(unit):
        def lifetime(y):
            residuals = lambda p: p[0] * jnp.exp(-t * unit / p[1]) - y
            fit = aim_jax.least_squares(residuals, jnp.stack([100, unit / 2]))
            return jnp.stack([fit.params[1], fit.stderr[1]])

        return jax.jacrev(lifetime)(y) / unit

    plain = slopes(1.0)
    largest = abs(plain).max(1, keepdims=True)
    for unit in (1e-18, 1e-12, 1e12):
        assert_close(slopes(unit) / largest, plain / largest, atol=0.005)


@pytest.mark.mostly_slow
@pytest.mark.parametrize("differentiate", [jax.jacrev, jax.jacfwd])
def test_the_value_needs_no_second_derivative(differentiate):
    """JAX cannot differentiate `gammaincc` twice. A new unit moves the value by the events seen."""
    times = np.random.default_rng(0).gamma(2.5, 3, 40)
    is_censored, times = times > 10, np.minimum(times, 10)

    def nll(p, t):
        tail = jnp.log(jax.scipy.special.gammaincc(p[0], t / p[1]))
        seen = jax.scipy.stats.gamma.logpdf(t, p[0], scale=p[1])
        return -jnp.sum(jnp.where(is_censored, tail, seen))

    def outputs(unit):
        found = solve(nll, jnp.ones(2), (unit * times,), bounds=(1e-3, None), gtol=1e-8)
        return found.value, found.params

    d_value, d_params = differentiate(outputs)(1.0)
    assert_close(d_value, np.sum(~is_censored), rtol=1e-6)
    assert np.isnan(d_params).all()


@pytest.mark.slow
def test_through_an_objective_with_forward_mode_alone():
    def fun(x, a):
        twice = jax.lax.while_loop(lambda y: y[0] < 1, lambda y: (1, 2 * y[1]), (0, a * x))[1]
        return jnp.exp(x) - twice

    assert_close(jax.jacfwd(lambda a: solve(fun, 0.0, (a,), gtol=1e-10).params)(4.0), 0.25)


@pytest.mark.slow
def test_the_value_of_a_batch_whose_hessians_are_nan():
    def total(a):
        fun = lambda x, own: a * own * (abs(x[0]) ** 1.5 + 1) + (x[1] - a) ** 2
        batch = {"in_axes": (None, 0), "lanes": 2, "gtol": 1e-9}
        return solve(fun, jnp.zeros(2), (jnp.arange(1.0, 6.0),), **batch).value.sum()

    assert_close(jax.grad(total)(2.0), 15.0)


@pytest.mark.mostly_slow
@pytest.mark.parametrize("size", [2, 120])
def test_a_solve_on_a_budget_is_differentiated_where_it_stops(size):
    """Here dx/da = exp(-x), and the value moves by -x. The NaN row stays NaN, and is masked."""

    def layer(weight, rows):
        options = {"in_axes": (None, 0), "max_steps": 2, "gtol": 1e-9}
        fun = lambda x, row: log_problem(x, weight * row)
        found = solve(fun, jnp.zeros(size), (rows,), differentiate_unconverged=True, **options)
        outputs = jnp.stack([found.params.sum(1), found.value])
        return jnp.where(jnp.isfinite(found.value), outputs, 0).sum(1), found

    rows = np.array([1, 9, 30, np.nan])[:, None] ** np.linspace(0.5, 1, size)
    slopes, found = jax.jit(jax.jacrev(layer, has_aux=True))(1.0, rows)
    assert list(found.status) == [Status.CONVERGED, *[Status.MAX_STEPS] * 2, Status.NONFINITE]
    x = found.params[:3]
    assert_close(slopes, np.array([np.sum(rows[:3] * np.exp(-x)), -np.sum(rows[:3] * x)]))


@pytest.mark.slow
@pytest.mark.parametrize("size", [2, 120])
def test_a_saddle_has_a_derivative_only_on_the_way(size):
    signs = np.r_[-1, np.linspace(1, 2, size - 1)]

    @jax.jit
    def slope(start, max_steps):
        fun = lambda x, a: jnp.sum(signs * (x - a) ** 2)
        options = {"gtol": 1e-6, "max_steps": max_steps, "differentiate_unconverged": True}
        return jax.grad(lambda a: solve(fun, start, (a,), **options).params.sum())(1.0)

    assert np.isnan(slope(np.ones(size), 9))
    assert_close(slope(np.zeros(size), 0), size)


@pytest.mark.slow
def test_a_shared_input_inside_shard_map():
    def own(a, rows):
        found = solve(lambda x: log_problem(x, a * rows[0]), 0.0, gtol=1e-10)
        return found.params[None], found.value[None]

    mesh, rows = jax.make_mesh((4,), ("x",), (jax.sharding.AxisType.Auto,)), np.arange(1.0, 5.0)
    mapped = jax.shard_map(own, mesh=mesh, in_specs=(jax.P(), jax.P("x")), out_specs=jax.P("x"))
    wanted = np.full(4, 0.5), -rows * np.log(2 * rows)
    assert_close(jax.jit(jax.jacrev(mapped))(2.0, rows), wanted)
