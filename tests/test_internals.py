"""What leans on JAX's internals. These fail when a rewrite stops applying."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from aim_jax._base import internals
from aim_jax._cpu.sums import as_products
from aim_jax._traces import jaxprs, tracing


def primitives(function, *args):
    names = set()
    jaxprs.contains(jax.make_jaxpr(function)(*args).jaxpr, lambda x: names.add(x.primitive.name))
    return names


def test_primitives_have_the_names_and_the_bodies_that_we_look_for():
    reverse = jax.custom_vjp(jnp.sin)
    reverse.defvjp(lambda x: (jnp.sin(x), x), lambda x, dy: (dy * jnp.cos(x),))

    def everything(x):
        x = lax.while_loop(lambda x: x < 1, jax.nn.relu, reverse(jax.jit(jnp.exp)(x)))
        x = jax.checkpoint(jnp.sin)(x)
        return lax.cond(x > 0, lambda: lax.map(jnp.cos, x[None])[0], lambda: x)

    assert {*internals.BODIES, *internals.RULES} <= primitives(everything, 1.0)
    for eqn in jax.make_jaxpr(everything)(1.0).eqns:
        assert internals.BODIES.get(eqn.primitive.name) in (None, *eqn.params)


def test_another_thread_takes_on_every_setting_that_we_list():
    changed = {"default_device": jax.devices("cpu")[1], "default_matmul_precision": "bfloat16"}
    changed |= {"numpy_dtype_promotion": "strict", "numpy_rank_promotion": "raise"}
    for name in internals.THREAD_SETTINGS:
        read = functools.partial(getattr, jax.config, f"jax_{name}")
        value = changed.get(name, not read())
        with getattr(jax, name)(value):
            carried = internals.with_current_settings(read)
        assert read() != value and carried() == value


def test_eagerness_and_settings_are_seen():
    seen = []
    jax.jit(lambda: seen.append(internals.is_eager()))()
    assert internals.is_eager() and seen == [False]
    plain = internals.settings()
    with jax.default_matmul_precision("highest"):
        assert internals.settings() != plain
    assert internals.settings() == plain


@pytest.mark.parametrize(
    ("function", "at", "slope"),
    [
        (lambda c: 1e-25 * c**-1, 1e-25, -1e25),
        (lambda c: jnp.sqrt(c * np.arange(2.0)).sum(), 4, 0.25),
    ],
    ids=["quotients", "roots at zero"],
)
def test_our_rules_replace_those_of_jax(function, at, slope, x64_off):
    at = jnp.float32(at)
    trace, constants = tracing.trace(lambda x: function(*x), [jax.typeof(at)], 1)
    assert not np.isfinite(jax.grad(function)(at))
    np.testing.assert_allclose(jax.grad(lambda x: trace([x, *constants]))(at), slope, rtol=1e-5)


def test_long_sums_become_products():
    assert primitives(as_products(lambda x: x.sum(1)), np.ones((3, 64))) >= {"dot_general"}


def test_jax_can_be_made_to_narrow_an_array_afresh(x64_off):
    array = np.ones(2)
    read = lambda: jax.make_jaxpr(lambda x: x * array)(1.0).consts[0]
    held = read()
    array += 1
    assert internals.forget_copy(held) and not internals.forget_copy(held)
    assert list(read()) == [2, 2]
