"""Memory. These read the compiler's plan and allocate nothing."""

import functools

import jax
import jax.numpy as jnp
import pytest

import aim_jax
from aim_jax import solve
from tests.helpers import bowl, distance


def scratch_gib(fun, *shapes):
    arrays = [jax.ShapeDtypeStruct(shape, "float32") for shape in shapes]
    return jax.jit(fun).lower(*arrays).compile().memory_analysis().temp_size_in_bytes / 2**30


def kernel_misfit(p, t):
    return jnp.linalg.slogdet(jnp.exp(-p[0] * (t[:, None] - t) ** 2) + p[1] * jnp.eye(len(t)))[1]


@pytest.mark.slow
def test_default_lanes_allow_for_the_objectives_intermediates():
    batch = lambda t: solve(kernel_misfit, jnp.ones(2), (t,), in_axes=(None, 0)).params
    assert scratch_gib(batch, (1000, 2000)) < 2


@pytest.mark.slow
def test_a_batchs_derivative_keeps_to_its_lanes():
    total = lambda t: solve(
        kernel_misfit, jnp.ones(2), (t,), in_axes=(None, 0), lanes=8
    ).params.sum()
    assert scratch_gib(jax.grad(total), (2000, 500)) < 2


def test_a_huge_limited_memory_is_refused():
    term = lambda: aim_jax.inertia.multisecant(memory=100_000)
    with pytest.raises(ValueError, match="memory"):
        jax.eval_shape(lambda x: solve(distance, x, (1.0,), inertia=term()), jnp.zeros(10_000))


@pytest.mark.parametrize("how", ["devices", "vmap"])
def test_the_history_limit_counts_all_that_the_host_holds(how):
    one = functools.partial(solve, distance, 0.0, history=True)
    spread = lambda t: one((t,), in_axes=(None, 0), devices=jax.devices())
    with pytest.raises(ValueError, match="history"):
        jax.eval_shape(
            spread if how == "devices" else jax.vmap(lambda t: one((t,))), jnp.zeros(20_000)
        )


def test_a_dense_matrix_counts_once_for_each_lane():
    options = {"inertia": aim_jax.inertia.multisecant(dense=True), "in_axes": 0, "lanes": 500}
    with pytest.raises(ValueError, match="lanes"):
        jax.eval_shape(lambda x: solve(bowl, x, **options), jnp.zeros((500, 1000)))


@pytest.mark.slow
def test_scratch_memory_does_not_grow_with_the_batch():
    batch = lambda t: solve(distance, jnp.zeros(4), (t,), in_axes=(None, 0))
    assert scratch_gib(batch, (100_000, 4)) <= 1.01 * scratch_gib(batch, (10_000, 4))
