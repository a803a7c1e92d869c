"""Points that only look like minima: shoulders, and those that a large parameter would excuse."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from aim_jax import least_squares, solve
from tests.helpers import assert_close

pytestmark = pytest.mark.usual_compiler
STARTS = np.random.default_rng(0).uniform([-2, -1], [-0.2, 1], (24, 2))


def rotation(angle, xp=np):
    return xp.array([[xp.cos(angle), xp.sin(angle)], [-xp.sin(angle), xp.cos(angle)]])


def valley(x, floor, centre, angle, bend, offset, wall):
    """Its floor is the polynomial with the coefficients `floor`."""
    along, across = rotation(angle, jnp) @ (x - centre)
    return jnp.polyval(floor, along) + wall * (across - bend * along**2) ** 2 + offset


def along_the_floor(floor, place, wall=1, starts=None):
    centre, angle = place[:2]
    starts = STARTS @ rotation(angle) + centre if starts is None else starts
    args = np.pad(np.array(floor, float), (7 - len(floor), 0)), *map(float, place), float(wall)
    found = solve(valley, starts, args, in_axes=(0, None))
    return found, (np.asarray(found.params) - centre) @ rotation(angle)[0]


PLACES = [(0, 0, 0, 0), (3, 0, 0, 5), (1, 0.7, 0, 0), (2, 0.4, 1, 100)]
FLOORS = {
    "3x^4 - 4x^3": ([3, -4, 0, 0, 0], 1),
    "a slope lost in rounding": (np.polyint(np.poly([0.3, 0.3, 1.5])), 1.5),
    "a value lost too": (np.poly([0.3, 0.3, 0.3, 1.9]), 1.5),
    "5x^6 - 6x^5": ([5, -6, 0, 0, 0, 0, 0], 1),
    "x^4": ([1, 0, 0, 0, 0], 0),
}


def assert_reaches_the_minimum(name, place, **options):
    floor, best = FLOORS[name]
    found, reached = along_the_floor(floor, place, **options)
    assert found.converged.all() and np.all(abs(reached - best) < 0.05), (name, place)


@pytest.mark.mostly_slow
def test_a_shoulder_is_passed_and_a_flat_minimum_is_not(dtype):
    for case in itertools.product(FLOORS, PLACES):
        assert_reaches_the_minimum(*case)
    for place in PLACES[:3]:
        assert not along_the_floor([-1, 0, 0, 0], place)[0].converged.any()


@pytest.mark.mostly_slow
def test_a_shoulder_is_passed_where_steep_walls_bend(dtype):
    names = "3x^4 - 4x^3", "a slope lost in rounding"
    for name, angle, bend, offset in itertools.product(names, (0, 0.7), (1, 3), (0, 1)):
        assert_reaches_the_minimum(name, (0, angle, bend, offset), wall=100)


@pytest.mark.parametrize(
    ("name", "place", "start"),
    [
        ("a slope lost in rounding", (0, 0, 3, 0), [-0.205022, 0.961671]),
        ("3x^4 - 4x^3", (0, 0.7, 3, 1), [-0.485469, -0.003972]),
        ("3x^4 - 4x^3", (0, 0, 1, 1), [-1, 0.5]),
        ("3x^4 - 4x^3", (0, 0, 3, 1), [-1.125496, 0.778976]),
    ],
    ids=[
        "the fall cancels a wall",
        "it cancels a corrected trial's wall",
        "a trial lands on the minimum",
        "the way down from a saddle bends",
    ],
)
def test_a_shoulder_is_passed_however_the_start_is_rounded(name, place, start, x64_off):
    """Starts a few roundings apart take the paths that other processors would take."""
    starts = start * np.random.default_rng(0).normal(1, 3e-7, (2000, 2))
    assert_reaches_the_minimum(name, place, wall=100, starts=starts)


@pytest.mark.parametrize("place", [(0, 0, 1, 0), (0, 0.7, 3, 0)])
def test_beyond_a_noisy_shoulder_the_minimum_is_claimed_and_nothing_else(place, x64_off):
    """The value is all rounding at this shoulder, so a rare solve gives up there."""
    floor, best = FLOORS["a value lost too"]
    starts = np.random.default_rng(1).uniform([-2, -1], [-0.2, 1], (6000, 2)) @ rotation(place[1])
    found, reached = along_the_floor(floor, place, wall=100, starts=starts)
    assert found.converged.mean() > 0.995
    np.testing.assert_array_equal(found.converged, abs(reached - best) < 0.05)


@pytest.mark.mostly_slow
def test_a_parameter_that_starts_near_zero_does_not_hide_a_fall(dtype):
    starts = np.stack([STARTS[:, 0], np.full(len(STARTS), 1e-6)], axis=1)
    for offset in (0, 1, 100):
        assert_reaches_the_minimum("3x^4 - 4x^3", (0, 0.4, 0, offset), starts=starts)


def test_a_valley_with_no_end_is_not_claimed_once_rounding_hides_it(x64_off):
    starts = np.random.default_rng(0).uniform([-2, -1], [-0.2, 1], (500, 2)) @ rotation(0.4) + 2
    assert not along_the_floor([-1, 0, 0, 0], PLACES[3], starts=starts)[0].converged.any()


@pytest.mark.slow
def test_a_fit_passes_a_shoulder(x64_off):
    fits = least_squares(lambda x: x**3 - 1, STARTS[:, :1], in_axes=0)
    assert fits.converged.all()
    assert_close(fits.params, 1, rtol=1e-5)


@pytest.mark.slow
def test_a_shoulder_among_many_unknowns(x64_off):
    fun = lambda x: jnp.sum((x[1:] - 2) ** 2) + 3 * (x[0] - 5) ** 4 - 4 * (x[0] - 5) ** 3
    found = solve(fun, np.full(120, 4.0))
    assert found.converged
    assert_close(found.params[0], 6, rtol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("is_fit", [False, True])
def test_one_large_parameter_does_not_excuse_the_others(is_fit, dtype):
    large = 1e6 if dtype == "float32" else 1e14

    def residuals(x):
        return jnp.stack(
            [x[0] - large - 0.03 * is_fit, 0.3 * (x[2] - x[1] ** 2), 0.03 * (1 - x[1])]
        )

    def run(starts):
        if is_fit:
            return least_squares(residuals, starts, in_axes=0)
        return solve(lambda x: jnp.sum(residuals(x) ** 2), starts, in_axes=0)

    starts = np.random.default_rng(0).uniform([-100, -2, -2], [100, 2, 2], (300, 3))
    found = (jax.jit(run) if dtype == "float32" else run)(starts + np.array([large, 0, 0]))
    assert found.converged.mean() > 0.95
    assert_close(found.params[found.converged, 1:], 1, rtol=0.01)


@pytest.mark.slow
def test_one_large_parameter_does_not_hide_a_shoulder_or_a_saddle(dtype):
    large = 1e6 if dtype == "float32" else 1e14

    def fun(x, floor):
        return (x[0] - large) ** 2 + 1e-3 * jnp.polyval(floor, x[1])

    starts = np.stack([large + STARTS[:, 1], STARTS[:, 0]], axis=1)
    for floor, scale in ([3.0, -4, 0, 0, 0], 1), ([1.0, 0, -2, 0, 0], 0):
        found = solve(fun, starts * [1, scale], (np.array(floor),), in_axes=(0, None))
        assert found.converged.all()
        assert_close(abs(found.params[:, 1]), 1, rtol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("odd", [jnp.sin, jnp.arctan])
def test_a_shoulder_at_zero_whose_terms_cancel(odd, dtype):
    """Near zero, the slope of x - sin x is 1 - 1, which rounds to nothing."""
    found = solve(lambda x: x - odd(x) + x**4 / 4, np.linspace(0.5, 2, 50), in_axes=0)
    assert found.converged.all() and np.all(found.params < -0.4)


POLES = {
    "the edge of a logarithm": lambda x: jnp.log(x[0] - 1.1) + (x[1] - 1) ** 2,
    "a point charge": lambda x: -1 / jnp.linalg.norm(x - 1.1),
    "between two floats": lambda x: (x[1] - 1) ** 2 - jnp.tan(x[0] / 2),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", POLES)
def test_a_pole_is_no_minimum(name, x64_off):
    found = solve(POLES[name], np.random.default_rng(0).uniform(1.2, 2, (20, 2)), in_axes=0)
    assert not found.converged.any() and np.all(found.value < -10)


@pytest.mark.slow
def test_no_offset_or_start_hides_a_shoulder_whose_terms_cancel(dtype):
    fun = lambda x, offset: jnp.sinh(x) - x + x**4 / 4 + offset
    starts, offsets = np.meshgrid(np.linspace(0.02, 0.2, 50), [0.0, 1])
    found = solve(fun, starts.ravel(), (offsets.ravel(),), in_axes=0)
    assert np.all(found.params < -0.3)


@pytest.mark.slow
@pytest.mark.parametrize("is_rotated", [False, True])
def test_a_shoulder_in_a_bent_valley_among_many_unknowns(is_rotated, x64_off):
    rng, weights = np.random.default_rng(0), np.geomspace(1, 30, 99)
    basis = np.linalg.qr(rng.normal(size=(101, 101)))[0] if is_rotated else np.eye(101)

    def fun(x, basis, *shape):
        return valley((basis @ x)[:2], *shape) + jnp.sum(weights * ((basis @ x)[2:] - 2) ** 2)

    for place in PLACES[2:]:
        starts = np.c_[STARTS[:8] @ rotation(place[1]) + place[0], rng.normal(size=(8, 99))]
        args = basis, np.array([3.0, -4, 0, 0, 0]), *map(float, place), 1.0
        found = solve(fun, starts @ basis, args, in_axes=(0, None))
        assert found.converged.all() and np.all(abs(found.value - place[3] + 1) < 1e-3), place


@pytest.mark.slow
def test_a_slow_shoulder_in_a_sharp_bend_is_never_claimed(x64_off):
    for angle in (0, 0.7):
        found, reached = along_the_floor(FLOORS["5x^6 - 6x^5"][0], (0, angle, 3, 1), wall=100)
        assert found.converged.mean() > 0.5 and np.all(abs(reached[found.converged] - 1) < 0.05)


@pytest.mark.slow
def test_the_rise_of_one_flat_axis_does_not_hide_the_fall_of_another(x64_off):
    def fun(x):
        u, v, w = np.linalg.qr(np.arange(9.0).reshape(3, 3) ** 0.5)[0] @ (x - 1)
        return 1e3 * u**4 + 5 * v**6 - 6 * v**5 + w**2

    found = solve(fun, np.random.default_rng(0).uniform(0.5, 1.5, (500, 3)), in_axes=0)
    assert found.converged.mean() > 0.9 and np.all(found.value[found.converged] < -0.99)
