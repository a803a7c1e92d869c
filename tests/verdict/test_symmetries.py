"""Minima that are not isolated: the path that leads to them, their verdict, and its cost."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from aim_jax import Status, least_squares, maximum_likelihood, solve
from benchmarks.defaults import developed, judging
from tests.helpers import assert_close
from tests.verdict.test_convergence import through_scipy
from tests.verdict.test_fits import noise

pytestmark = pytest.mark.usefixtures("x64_off")
rng = np.random.default_rng


def solved(family):
    return solve(family.fun, family.starts, family.args, bounds=family.bounds, in_axes=0)


def assert_cheap(found, family):
    """The work may be three times L-BFGS-B's, three Hessians, and a short look around."""
    few = family._replace(starts=family.starts[:12], args=tuple(x[:12] for x in family.args))
    allowed = 3 * np.median(judging.lbfgsb(few).work) + 3 * family.starts.shape[1] + 20
    assert np.median(found.num_evals + found.num_hvps) <= allowed


def test_a_cluster_from_random_starts_loses_no_atom():
    found = solved(developed.random_clusters(rng(0), 32))
    assert found.converged.all()
    assert not any(map(developed.has_stray_atom, np.asarray(found.params)))


def test_a_rattled_cluster_returns_cheaply_to_its_own_minimum_and_stays_in_place():
    family = developed.rattled_icosahedra(rng(0), 32).as_dtype("float32")
    found = solved(family)
    assert found.converged.all()
    assert_close(found.value, -44.326801, atol=1e-3)  # Wales and Doye's table
    assert abs((found.params - family.starts).reshape(32, 13, 3).mean(1)).max() < 0.1
    assert_cheap(found, family)


@pytest.mark.slow
def test_so_does_a_cluster_of_over_100_unknowns():
    family = developed.rattled_crystals(rng(0), 8).as_dtype("float32")
    found = solved(family)
    assert found.converged.all() and abs(found.params - family.starts).max() < 1
    assert_cheap(found, family)


@pytest.mark.slow
def test_a_redundant_arm_that_arrives_has_converged_and_is_cheap(dtype):
    family = developed.redundant_arms(rng(0), 512).as_dtype(dtype)
    found = solved(family)
    assert np.mean(found.value < 1e-12) > 0.99 and found.converged[found.value < 1e-12].all()
    assert_cheap(found, family)


@pytest.mark.slow
def test_a_network_that_fits_exactly_has_converged(dtype):
    """In float32 about one in 300 stalls in its noise, and the processor decides which."""
    size, most_stalled = (500, 5) if dtype == "float32" else (30, 0)
    found = solved(developed.exact_networks(rng(0), size, width=8))
    assert np.all(found.value < 1e-10)
    assert np.sum(~found.converged) == np.sum(found.status == Status.STALLED) <= most_stalled


@pytest.mark.slow
def test_no_offset_changes_the_verdict_on_a_symmetry():
    """The offset that makes the least value zero leaves only its noise."""
    family = developed.factorizations(rng(0), 1, (5, 4))
    least = np.sum(np.linalg.svd(family.args[0][0])[1][2:] ** 2)
    offsets = np.array([0, -least, 1, -1e3, 1e3])
    fun = lambda w, offset: family.fun(w, family.args[0][0]) + offset
    found = solve(fun, family.starts[0], (offsets,), in_axes=(None, 0))
    assert found.converged.all()
    assert_close(jax.vmap(fun, (0, None))(found.params, 0), least, rtol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("size", [12, 120])
def test_spare_freedom_at_a_zero_that_comes_from_cancellation_has_converged(size):
    family = developed.qubit_pulses(rng(0), 20)
    found = solved(family._replace(starts=rng(1).normal(size=(20, size))))
    assert found.converged.all() and np.all(abs(found.value) < 1e-4)


@pytest.mark.slow
def test_steps_that_are_only_rounding_are_no_divergence():
    """More, Garbow and Hillstrom's linear function of rank 1, whose value loses five digits."""
    with jax.enable_x64(True):
        design = np.outer(np.arange(1, 401), np.arange(1.0, 201))
        found = solve(lambda x: jnp.sum((design @ x - 1) ** 2), np.ones(200))
        assert found.status in (Status.CONVERGED, Status.STALLED)
        assert_close(found.value, 400 * 399 / (2 * 801), rtol=1e-9)


@pytest.mark.slow
def test_over_100_unknowns_with_no_curvature_at_the_answer_converge(dtype):
    best = np.arange(1.0, 201)
    found = solve(lambda x: jnp.sum((x - best) ** 4), np.full(200, 2.0))
    assert found.converged and found.num_evals < 5000
    assert_close(found.params, best, rtol=1e-3)


def strain_energy(u):
    stretch = jnp.diag(1 + u[:3]).at[0, 1].set(u[3]).at[0, 2].set(u[4]).at[1, 2].set(u[5])
    strain = jnp.log(jnp.linalg.eigvalsh(stretch.T @ stretch)) / 2
    return strain @ strain + 0.75 * strain.sum() ** 2 - 0.3 * u[0]


@pytest.mark.slow
def test_equal_eigenvalues_at_the_answer_are_no_stall(dtype):
    """JAX's second derivative of an eigenvalue is NaN there, though the energy is smooth."""
    found = solve(strain_energy, np.zeros(6))
    assert found.converged
    assert_close(found.params, np.array([0.14067, -0.03872, -0.03872, 0, 0, 0]), atol=1e-5)


@pytest.mark.slow
def test_a_fit_and_scipy_take_spare_freedom_too():
    goal = np.asarray(developed.tip(np.linspace(0, 0.6, 7)))
    fit = least_squares(lambda angles: developed.tip(angles) - goal, np.full(7, 0.1))
    assert fit.converged and fit.value < 1e-12
    x, status = through_scipy(lambda x: jnp.sum((developed.tip(x) - goal) ** 2), np.full(7, 0.1))
    assert status == 0
    assert_close(developed.tip(x), goal, atol=1e-6)


@pytest.mark.mostly_slow
@pytest.mark.parametrize("size", [4, 120])
def test_a_column_of_zeros_converges(size):
    design, y = noise((300, size)) * (np.arange(size) != 1), noise(300, 1)
    found = solve(functools.partial(developed.misfit, design=design, y=y), np.zeros(size))
    assert found.converged
    assert_close(found.params, np.linalg.lstsq(design, y)[0], atol=1e-5)


@pytest.mark.slow
def test_a_likelihood_whose_minimum_is_at_zero_has_its_errors(dtype):
    precision = np.array([[2.0, 0.6, 0], [0.6, 1, 0.3], [0, 0.3, 5]])
    starts = noise((200, 3)) * 10 ** rng(1).uniform(-3, 3, (200, 1))
    fits = maximum_likelihood(lambda x: x @ precision @ x / 2, starts, in_axes=0)
    assert fits.converged.all()
    assert_close(fits.stderr / np.sqrt(np.diag(np.linalg.inv(precision))), 1, rtol=1e-4)
