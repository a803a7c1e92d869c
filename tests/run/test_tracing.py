"""A program is found by what the objective computes."""

import functools
import gc
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from aim_jax import solve
from tests.helpers import assert_close, distance, num_compilations


def test_a_bound_method_sees_its_objects_new_data():
    class Model:
        def loss(self, x):
            return distance(x, self.target)

    model = Model()
    for model.target in (jnp.array(1.0), jnp.array(5.0)):
        np.testing.assert_allclose(solve(model.loss, 0.0).params, model.target, rtol=1e-5)


class Settings:
    def __init__(self, centre):
        self.centre = centre

    def __call__(self, x):
        return jnp.sum(jax.nn.relu(x - self.centre) ** 2 + (x - self.centre) ** 2)


def test_changed_attributes_are_seen_however_they_are_reached():
    settings = Settings(0.0)
    through_closure, through_args = lambda x: settings(x), lambda x, given: given(x)
    for settings.centre in (1.0, 2.0, 3.0, np.array(4.0)):
        for call in [(settings, 0.0), (through_closure, 0.0), (through_args, 0.0, (settings,))]:
            assert_close(solve(*call, gtol=1e-9).params, settings.centre)


def test_a_rebound_name_is_seen():
    fun = lambda x: distance(x, target)
    for target in (np.ones(2), np.zeros(2)):
        assert_close(solve(fun, np.full(2, 5.0), gtol=1e-9).params, target, atol=1e-9)


def test_following_our_own_advice_to_turn_x64_on():
    data = np.linspace(0, 1, 5) / 3
    fun = lambda x: distance(x, data)
    with jax.enable_x64(False):
        assert solve(fun, np.zeros(5)).params.dtype == "float32"
    assert_close(solve(fun, np.zeros(5)).params, data, atol=1e-14, rtol=0)


@pytest.mark.parametrize(
    "wrap", [lambda f: f, jax.jit, functools.partial], ids=["plain", "jit", "partial"]
)
def test_fresh_closures_over_new_data_share_a_program(wrap):
    def fit(centre, weight):
        fun = wrap(lambda x: jnp.sum(jax.nn.relu(x - centre) ** 2 + jnp.cosh(x - centre)))
        got = solve(lambda x: fun(x) + weight * distance(x, centre), np.zeros(3), gtol=1e-9)
        assert_close(got.params, centre)
        assert_close(got.value, 3.0)

    fit(np.ones(3), 1.0), fit(np.full(3, 2.0), 2.0)
    assert num_compilations(lambda: fit(np.arange(1.0, 4.0), 3.0)) == 0


def test_closures_that_differ_never_share():
    def with_rule(kind, centre):
        fun = kind(lambda x: 0 * x)  # only the rule says where the minimum is
        if kind is jax.custom_jvp:
            fun.defjvp(lambda x, dx: (0 * x[0], (x[0] - centre) * dx[0]))
        else:
            fun.defvjp(lambda x: (0 * x, x), lambda x, weight: ((x - centre) * weight,))
        return fun

    def in_a_loop(centre):
        return lambda x: jax.lax.fori_loop(0, 2, lambda _, total: total + (x - centre) ** 2, 0.0)

    def with_callback(centre):
        like = jax.ShapeDtypeStruct((), "float32")
        return lambda x: (x - jax.pure_callback(lambda: np.float32(centre), like)) ** 2

    makers = [functools.partial(with_rule, kind) for kind in (jax.custom_jvp, jax.custom_vjp)]
    for make in [*makers, in_a_loop, with_callback]:
        for centre in (1.0, 2.0):
            assert_close(solve(make(centre), 0.0, gtol=1e-9).params, centre)


def test_a_thousand_closures_leave_no_data_behind():
    def solve_afresh(k):
        data = jax.device_put(np.full(3, k / 1000))
        assert_close(solve(lambda x: distance(x, data), np.zeros(3), gtol=1e-9).params, data)
        return weakref.ref(data)

    references = list(map(solve_afresh, range(1000)))
    gc.collect()
    assert sum(reference() is not None for reference in references) <= 2
