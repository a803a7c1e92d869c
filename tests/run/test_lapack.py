"""LAPACK gets one matrix at a time where a batch of them can deadlock."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import aim_jax
from aim_jax._base import internals
from aim_jax._base.internals import lapack
from tests.helpers import assert_close, random_spd, run_fresh

pytestmark = pytest.mark.usefixtures("on_cpu")
MATRICES = np.stack([random_spd(np.random.default_rng(seed), 3, 9) for seed in range(4)])
FUNCTIONS = {
    "cholesky": lambda a: jax.scipy.linalg.cho_solve(jax.scipy.linalg.cho_factor(a), a[0] ** 2),
    "lu": lambda a: jnp.linalg.solve(a, a[0] ** 2) + jnp.linalg.slogdet(jnp.kron(a, a))[1],
    "eigh": jnp.linalg.eigvalsh,
    "svd": jnp.linalg.svdvals,
    "qr": lambda a: jnp.linalg.qr(a)[0][0],
}


def ranks_given_to_lapack(function, *args):
    text = jax.jit(function).lower(*args).as_text()
    calls = re.findall(r"custom_call @lapack.* : \((.*)\) ->", text)
    return {shape.count("x") for call in calls for shape in re.findall(r"<(?:1x)*(.*?)>", call)}


@pytest.mark.mostly_slow
@pytest.mark.parametrize("name", FUNCTIONS)
def test_no_transformation_batches_a_call_again(name, monkeypatch):
    monkeypatch.setattr(lapack, "CAN_DEADLOCK", True)

    def transformed(function):
        return jax.vmap(lambda a: (function(a), jax.jacfwd(function)(a), jax.jacrev(function)(a)))

    gradient = jax.grad(lambda a: jnp.sum(FUNCTIONS[name](a) ** 3))
    graph = lapack.in_turn(internals.traced(gradient, MATRICES[0])[0])
    plain, safe = transformed(gradient), transformed(lambda a: graph(a)[0])
    assert max(ranks_given_to_lapack(plain, MATRICES)) > 2
    assert max(ranks_given_to_lapack(safe, MATRICES)) == 2
    assert_close(jax.jit(safe)(MATRICES), jax.jit(plain)(MATRICES), atol=1e-8)


@pytest.mark.slow
@pytest.mark.skipif(not lapack.CAN_DEADLOCK, reason="this JAX may be given batches")
def test_a_batch_of_solves_and_its_derivative_hold_no_batched_call():
    def fun(x, a):
        return jnp.sum((FUNCTIONS["lu"](a + jnp.diag(x**2)) - x) ** 2)

    def total(matrices):
        found = aim_jax.solve(fun, np.ones(3), (matrices,), in_axes=(None, 0), gtol=1e-6)
        return found.params.sum()

    ranks = ranks_given_to_lapack(jax.vmap(jax.grad(total)), np.stack([MATRICES] * 2))
    assert max(ranks) == 2


@pytest.mark.slow
def test_batches_that_fill_the_thread_pool_end():
    run_fresh("""
        basis = np.cos(np.arange(40)[:, None] * np.arccos(np.linspace(-1, 1, 60)))
        y = np.random.default_rng(0).normal(size=(4000, 40)) @ basis / 40
        fits = aim_jax.fit_curves(lambda p, x: jnp.sinh(p @ x), np.zeros(40), basis, y, gtol=1e-3)
        assert fits.converged.mean() > 0.99

        t = np.linspace(0, 5, 40)
        curves = np.sin(t) + 0.1 * np.random.default_rng(0).normal(size=(256, 40))

        def surprise(p, y):
            kernel = jnp.exp(p[0] - (t[:, None] - t) ** 2 * jnp.exp(p[1]))
            kernel += jnp.exp(p[2]) * jnp.eye(40)
            return -jax.scipy.stats.multivariate_normal.logpdf(y, 0 * y, kernel)

        with jax.enable_x64(True):
            found = aim_jax.solve(surprise, -np.ones(3), (curves,), in_axes=(None, 0), threads=4)
            assert found.converged.all()
    """)
