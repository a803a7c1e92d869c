import os
import subprocess
import sys
import textwrap

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import aim_jax
from tests.conftest import QUICK_COMPILER

PAPER_TERMS = ["velocity", "acceleration", "displacement", "quasi_newton", "hessian_gradient"]
TERMS = [*PAPER_TERMS, "multisecant", "krylov"]
LIMITED = aim_jax.inertia.multisecant(memory=5)
ALL_FORMS = [*TERMS, LIMITED]


def import_nnx():
    """Flax NNX. The test is skipped where Flax has yet to catch up with a new JAX."""
    try:
        from flax import nnx
    except ImportError as error:
        # The oldest JAX never skips, so CI always runs these tests once.
        if jax.__version_info__ < (0, 11) or not str(error.name).startswith("jax."):
            raise
        pytest.skip(f"Flax NNX cannot be imported with jax {jax.__version__}: {error}")
    return nnx


def run_fresh(code, **environment):
    """Run the code in a new process, in float32. It must end, and with no traceback."""
    program = "import aim_jax, jax, jax.numpy as jnp, numpy as np\n" + textwrap.dedent(code)
    done = subprocess.run(
        [sys.executable, "-c", program],
        timeout=300,
        env=os.environ | {"XLA_FLAGS": QUICK_COMPILER} | environment,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0 and "Traceback" not in done.stderr, done.stderr[-2000:]


def form_name(term):
    return term if isinstance(term, str) else "limited"


def descend(optimizer, fun, x0, steps, **extra):
    """A plain optax loop. Returns every iterate after the start, and the state at each."""

    def step(carry, _):
        params, state = carry
        value, grad = jax.value_and_grad(fun)(params)
        grad = optax.tree.conj(grad)
        updates, state = optimizer.update(
            grad, state, params, value=value, grad=grad, value_fn=fun, **extra
        )
        carry = optax.apply_updates(params, updates), state
        return carry, carry

    return jax.lax.scan(step, (x0, optimizer.init(x0)), length=steps)[1]


def last(tree):
    return jax.tree.map(lambda leaf: leaf[-1], tree)


def assert_close(got, wanted, atol=0.0, rtol=1e-7):
    def check(a, b):
        a, b = (np.asarray(x, complex) for x in (a, b))
        np.testing.assert_allclose(a, b, atol=atol, rtol=rtol, equal_nan=False)

    jax.tree.map(check, got, wanted)


def random_spd(rng, size, condition=100.0):
    basis = np.linalg.qr(rng.normal(size=(size, size)))[0]
    return basis * np.geomspace(1, condition, size) @ basis.T


def quadratic(x, matrix, centre):
    return (x - centre) @ matrix @ (x - centre) / 2


def bowl(x, centre=1.0):
    """Smooth, convex and not quadratic, with its minimum of 0 at `centre`."""
    weights = jnp.arange(1, x.size + 1, dtype=x.dtype).reshape(x.shape)
    return jnp.sum(weights * (x - centre) ** 2 + (x - centre) ** 4)


def distance(x, target):
    return jnp.sum((x - target) ** 2)


_COMPILATIONS = []
jax.monitoring.register_event_duration_secs_listener(
    lambda name, *_, **__: _COMPILATIONS.append(name) if "backend_compile" in name else None
)


def num_compilations(action):
    before = len(_COMPILATIONS)
    jax.block_until_ready(action())
    return len(_COMPILATIONS) - before
