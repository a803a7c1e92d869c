"""Every way of mapping a batch gives one answer, and each device gets its own."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import aim_jax
from aim_jax import least_squares, solve
from aim_jax._base import products
from aim_jax._cpu import compiler
from benchmarks.accelerators import waste
from tests.helpers import assert_close, bowl, num_compilations
from tests.verdict.test_fits import noise

T, START = np.linspace(0, 4, 12), np.array([2.0, 2.0])
TRUTHS = np.random.default_rng(0).uniform(0.5, 3, (2, 301, 1))
CURVES = TRUTHS[0] * np.exp(-T / TRUTHS[1]) + 0.02 * noise((301, 12))
CURVES[7], CURVES[100] = np.nan, 0  # one that fails, and one that needs the full test


def residuals(p, y):
    return p[0] * jnp.exp(-T / p[1]) - y


def fitted(y, **options):
    return least_squares(residuals, START, (y,), in_axes=(None, 0), **options)


def assert_same_fits(got, wanted):
    ordinary = np.arange(len(wanted.status)) != 100
    np.testing.assert_array_equal(got.status[ordinary], wanted.status[ordinary])
    np.testing.assert_allclose(got.params[ordinary], wanted.params[ordinary], rtol=1e-10)
    np.testing.assert_allclose(got.stderr[ordinary], wanted.stderr[ordinary], rtol=1e-8)
    # The certificate and the full test take different numbers of products.
    assert np.mean(got.num_hvps == wanted.num_hvps) > 0.95
    assert got.status[100] >= 0 and got.value[100] < 1e-20


@pytest.fixture(scope="module")
def plain():
    found = fitted(CURVES)
    assert found.converged.sum() >= 299 and found.status[7] == aim_jax.Status.NONFINITE
    return found


ROUTES = {
    "differentiated": lambda y: jax.jvp(fitted, (y,), (y,))[0],
    "sharded": lambda y: fitted(y, devices=jax.devices()),
    "lanes": lambda y: fitted(y, lanes=8),
    "full width": lambda y: fitted(y, lanes=256),
    "full width, jitted, in two chunks": jax.jit(lambda y: fitted(y, lanes=256)),
    "lanes, jitted, in three chunks": jax.jit(lambda y: fitted(y, lanes=2)),
}


@pytest.mark.mostly_slow
@pytest.mark.parametrize("route", ROUTES)
def test_every_route_gives_the_same_verdicts(route, plain):
    assert_same_fits(ROUTES[route](CURVES), plain)


@pytest.mark.slow
@pytest.mark.parametrize("lanes", [256, None], ids=["in two chunks", "in one"])
def test_the_driver_serves_arrays_that_numpy_cannot_read_in_place(lanes, plain, as_accelerator):
    got = fitted(jnp.asarray(CURVES), lanes=lanes)
    assert_same_fits(got, plain)
    lives, _ = aim_jax.propagate(lambda p: p[1], got)
    np.testing.assert_array_equal(lives, got.params[:, 1])


@pytest.mark.parametrize("is_cpu", [True, False, None])
@pytest.mark.parametrize("one_at_a_time", [True, False])
def test_each_form_of_the_normal_equations(is_cpu, one_at_a_time):
    matrix, weights, slopes = noise((9, 3)), noise(9, 1) ** 2, noise(9, 2)
    forms = products.ProductForms(is_cpu, one_at_a_time)
    got = products.normal_equations(lambda v: matrix @ v, jnp.eye(3), weights, slopes, forms)
    assert_close(got, (matrix.T @ slopes, matrix.T @ np.diag(weights) @ matrix))


def test_an_export_from_a_cpu_gives_each_device_its_own_schedule(x64_off):
    @jax.jit
    def batch(centres):
        return solve(bowl, jnp.zeros(3), (centres,), in_axes=(None, 0), gtol=1e-3)

    for platform in ("cpu", "cuda", "tpu"):
        text = jax.export.export(batch, platforms=[platform])(np.ones(5000, "f4")).mlir_module()
        # Only at full width does every problem have its matrix in one array.
        assert ("tensor<5000x3x3xf32>" in text) == (platform != "cpu")


@pytest.mark.mostly_slow
@pytest.mark.parametrize(
    ("count", "size", "most"),
    [
        (waste.with_a_long_tail, 4096, 3),
        (waste.with_blanks, 2048, 3),
        (waste.with_blanks, 16384, 4),  # here the full test's lanes can wait on each other
    ],
)
def test_lanes_at_full_width_waste_little_on_stragglers(count, size, most, x64_off):
    assert 1 < count(size) <= most


def test_no_program_depends_on_earlier_calls(on_cpu):
    misfit = lambda p, y: jnp.sum(residuals(p, y) ** 2)
    run = lambda size: solve(misfit, START, (CURVES[:size],), in_axes=(None, 0), gtol=1e-9)
    run(50), run(5)
    assert num_compilations(lambda: [run(size) for size in [5] * 40 + [50, 3, 200]]) == 0


def test_a_start_that_was_used_in_float32_is_read_again_in_float64():
    start, centres = np.array([0.1, 0.2]), np.linspace(1, 2, 20)
    for dtype in ("float32", "float64"):
        with jax.enable_x64(dtype == "float64"):
            found = solve(bowl, start, (centres,), in_axes=(None, 0), gtol=1e-3, max_steps=0)
            np.testing.assert_array_equal(found.params[3], start.astype(dtype), strict=True)


def test_a_guess_runs_about_once_for_each_curve():
    seen = []

    def guess(t, y):
        jax.debug.callback(seen.append, y[0])
        return jnp.array([y[0], 2.0])

    aim_jax.fit_curves(lambda p, t: p[0] * jnp.exp(-t / p[1]), guess, T, CURVES[:2], gtol=1e-3)
    jax.effects_barrier()
    assert 2 <= len(seen) <= 16


@pytest.mark.skipif(not compiler.FUSES_LOOPS, reason="this version of XLA takes lanes")
@pytest.mark.parametrize("function", ["solve", "least_squares"])
def test_a_jitted_descent_in_turn_is_one_kernel(function, x64_off):
    fun = residuals if function == "least_squares" else lambda p, y: jnp.sum(residuals(p, y) ** 2)
    batch = lambda y: getattr(aim_jax, function)(fun, START, (y,), in_axes=(None, 0), gtol=1e-3)
    text = jax.jit(batch).lower(CURVES).compile().as_text()
    assert text.count("xla_cpu_small_call") >= text.count(" while(") > 0
