import sys

import jax
import numpy as np
import pytest
from scipy.optimize import OptimizeResult, OptimizeWarning, minimize, rosen, rosen_der

import aim_jax
from aim_jax import Status
from benchmarks.workloads import rosenbrock
from tests.helpers import assert_close

START = [-1.2, 1.0]
pytestmark = pytest.mark.usefixtures("x64_off")


def run(fun=rosen, x0=START, **options):
    return minimize(fun, x0, method=aim_jax.scipy_method, **options)


@pytest.mark.slow
def test_computes_in_float64_and_leaves_jax_as_it_was():
    seen = []
    result = run(lambda x: seen.append((type(x), x.dtype)) or rosen(x), jac=rosen_der)
    assert isinstance(result, OptimizeResult) and result.success
    assert set(seen) == {(np.ndarray, np.dtype(float))} and result.nfev == len(seen)
    assert_close(result.x, 1, atol=1e-12, rtol=0)
    assert not jax.config.jax_enable_x64


def test_takes_the_steps_of_solve():
    result = run(jac=rosen_der, tol=1e-3)
    with jax.enable_x64(True):
        solution = aim_jax.solve(rosenbrock, np.array(START), gtol=1e-3)
    assert (result.nit, result.njev) == (solution.num_steps, solution.num_evals)
    assert 1e-9 < np.linalg.norm(result.jac) <= 1e-3


def test_without_jac():
    result = run(lambda x, shift: rosen(x - shift), args=(2.0,))
    assert result.success and np.linalg.norm(rosen_der(result.x - 2)) < 2e-5


def test_jac_true_and_a_term_with_hessian_products():
    def both(x):
        return np.cosh(x - 1).sum(), np.sinh(x - 1)

    result = run(both, jac=True, tol=1e-8, options={"inertia": "krylov"})
    assert result.success and result.njev > result.nit + 1
    assert_close(result.x, 1)


def test_maxiter_and_both_callback_styles():
    points, values = [], []
    result = run(jac=rosen_der, options={"maxiter": 4}, callback=points.append)
    assert (result.status, result.nit, len(points)) == (Status.MAX_STEPS, 4, 4)
    assert not result.success and "maxiter" in result.message

    def stop_early(intermediate_result):
        values.append(intermediate_result.fun)
        if len(values) == 2:
            raise StopIteration

    result = run(jac=rosen_der, callback=stop_early)
    assert (result.success, result.status, result.nit) == (False, 99, 2)
    assert values == [rosen(x) for x in points[:2]]


def test_a_nan_objective_gets_a_status():
    assert run(lambda x: np.nan, jac=lambda x: x).status == Status.NONFINITE


def test_bounds_may_come_from_zip():
    result = run(jac=rosen_der, bounds=zip([-2, -2], [0.5, 2], strict=True), tol=1e-8)
    np.testing.assert_allclose(result.x, [0.5, 0.25])


@pytest.mark.slow
def test_debug_nans_sees_the_users_nan_alone():
    with jax.debug_nans(True), jax.debug_infs(True):
        assert run(jac=rosen_der, bounds=[(-2, 0.5), (None, None)]).success
        with pytest.raises(FloatingPointError):
            run(lambda x: jax.numpy.log(-abs(x)).sum())


def test_it_names_its_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "scipy.optimize", None)
    with pytest.raises(ImportError, match="'scipy' extra"):
        aim_jax.scipy_method(rosen, [0, 0])


def test_constraints_are_refused():
    with pytest.raises(ValueError, match="no other constraints"):
        run(constraints={"type": "eq", "fun": sum})


def test_unknown_options_warn():
    with pytest.warns(OptimizeWarning, match="ftol"):
        run(jac=rosen_der, options={"ftol": 1e-3, "maxiter": 1})


def test_maxiter_may_be_infinite():
    assert run(options={"maxiter": np.inf}).success


@pytest.mark.slow
@pytest.mark.parametrize("cast", [np.float32, float])
def test_a_function_that_computes_in_float32(cast):
    centre, weights = np.float32([0.3, -1.7, 2.2]), np.float32([1, 3, 10])

    def both(x):
        gap = x.astype("float32") - centre
        return cast(np.sum(weights * np.cosh(gap))), weights * np.sinh(gap)

    result = minimize(both, np.zeros(3), jac=True, method=aim_jax.scipy_method)
    assert result.success and result.nfev < 150 and result.x.dtype == "float64"
    np.testing.assert_allclose(result.x, centre, atol=1e-5)
