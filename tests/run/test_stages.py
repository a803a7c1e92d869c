"""What a first call compiles, and that every way of running gives one answer."""

import re
import subprocess
import sys
import tracemalloc

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from aim_jax import least_squares
from aim_jax._cpu import compiler
from tests.helpers import assert_close, num_compilations
from tests.verdict.test_fits import noise

T, START, BOX = np.linspace(0, 4, 16), np.array([2.0, 2.0]), (0.5, 50)


def residuals(p, y):
    p = eqx.error_if(p, jnp.any((p < BOX[0]) | (p > BOX[1])), "outside the box")
    return p[0] * jnp.exp(-T / p[1]) - y


def curves(size, seed=0):
    truths = np.random.default_rng(seed).uniform(0.3, 4, (2, size, 1))
    return truths[0] * np.exp(-T / truths[1]) + 0.02 * noise((size, 16), seed)


def fitted(y):
    return least_squares(
        residuals, START, (y,), bounds=BOX, in_axes=(None, 0) if y.ndim > 1 else None
    )


JITTED = jax.jit(fitted)


@pytest.mark.slow
@given(seed=st.integers(0, 2**32 - 1))
def test_a_batch_equals_its_single_solves_plain_or_jitted_and_stays_in_its_box(seed):
    y = curves(21, seed)
    singles = jax.tree.map(lambda *x: np.stack(x), *map(fitted, y))
    assert singles.converged.all()
    for batch in (fitted(y), JITTED(y)):
        np.testing.assert_array_equal(batch.status, singles.status)
        np.testing.assert_allclose(batch.params, singles.params, rtol=1e-10)
        np.testing.assert_allclose(batch.stderr, singles.stderr, rtol=1e-8)


@pytest.mark.slow
def test_a_batch_of_any_size_shares_the_program_and_is_read_as_it_goes(tmp_path):
    wide = lambda p, y: p[0] * jnp.linspace(0, 1, 2000) + p[1] - y
    fit = lambda y: least_squares(wide, START, (y,), in_axes=(None, 0), threads=1)
    np.save(tmp_path / "y.npy", noise((4000, 2000)))
    stored = np.load(tmp_path / "y.npy", mmap_mode="r")
    fit(stored[:50]), fit(stored[:2])  # lanes have a narrower program for up to 16 problems
    assert num_compilations(lambda: [fit(stored[:size]) for size in (1, 7, 333)]) == 0
    tracemalloc.start()
    fits, peak = fit(stored), tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < stored.nbytes / 4
    assert_close(fits.params, np.polyfit(np.linspace(0, 1, 2000), stored.T, 1).T, atol=1e-10)


FIRST_CALL = """
import jax, jax.numpy as jnp, numpy as np, aim_jax
t = np.linspace(0, 4, 30)
y = 3 * np.tanh(t / 2) + 1 + 0.01 * np.sin(np.arange(1, 41)[:, None] * 7 * t)
residuals = lambda p, y: p[0] * jnp.tanh(t / p[1]) + p[2] - y
assert aim_jax.{call}.converged.all()
"""
CALLS = {
    "least_squares(residuals, np.ones(3), (y[0],))": (250, 6),
    "solve(lambda p: jnp.sum(residuals(p, y[0]) ** 2), np.ones(3))": (210, 4),
    "least_squares(residuals, np.ones(3), (y,), in_axes=(None, 0))": (340, 6),
}


@pytest.mark.slow
@pytest.mark.parametrize("call", CALLS, ids=["one fit", "one minimum", "a batch of fits"])
def test_a_first_call_compiles_few_kernels_and_few_copies_of_the_model(call, tmp_path, monkeypatch):
    monkeypatch.setenv("XLA_FLAGS", f"--xla_dump_to={tmp_path}")
    subprocess.run([sys.executable, "-c", FIRST_CALL.format(call=call)], check=True)

    def read(stage):
        return "".join(x.read_text() for x in tmp_path.glob(f"*aim_*{stage}_optimizations.txt"))

    kernels = read("after").count(" fusion(")
    # Each copy of the model computes its tanh once, so far as the compiler cannot merge them.
    copies = len(re.findall(r"^%?\S+ .*\{\n(?:  .*\n)*?  .* tanh\(", read("after"), re.M))
    assert 0 < kernels <= CALLS[call][0] and 0 < copies <= CALLS[call][1]
    if compiler.FUSES_LOOPS:
        # A batch's loop over the certificate's blocks turns seldom, so it need not be one kernel.
        num_hot_loops = read("after").count(" while(") - ("in_axes" in call)
        assert read("after").count("xla_cpu_small_call") >= num_hot_loops
