"""Parameters and gradients as other libraries hand them over."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import aim_jax
from tests.helpers import assert_close, descend

INPUTS = np.linspace(-1, 1, 9)[:, None]


class Counting(eqx.Module):
    """A model with a function and a counter among its leaves."""

    net: eqx.nn.MLP
    count: jax.Array


def misfit(model, targets):
    return jnp.mean((model.count * jax.vmap(model.net)(INPUTS) - targets) ** 2)


@pytest.mark.mostly_slow
@pytest.mark.parametrize(
    ("optimizer", "is_cached"),
    [
        (aim_jax.aim(), False),
        (aim_jax.aim(), True),
        (aim_jax.aim("hessian_gradient"), False),
        (optax.chain(optax.clip(9), aim_jax.aim_minibatch()), False),
    ],
)
def test_the_usual_equinox_loop(optimizer, is_cached):
    model = Counting(eqx.nn.MLP(1, 1, 4, 1, jnp.tanh, key=jax.random.key(0)), jnp.array(2))
    state, targets = optimizer.init(eqx.filter(model, eqx.is_array)), 3 * INPUTS + 1

    @eqx.filter_jit
    def step(model, state):
        if is_cached:
            value, grad = aim_jax.value_and_grad_from_state(misfit)(model, targets, state=state)
        else:
            value, grad = eqx.filter_value_and_grad(misfit)(model, targets)
        given = {"value": value, "grad": grad, "value_fn": misfit, "targets": targets}
        updates, state = optimizer.update(grad, state, model, **given)
        return eqx.apply_updates(model, updates), state

    for _ in range(400):
        model, state = step(model, state)
    assert misfit(model, targets) < 1e-2 and model.count == 2


@pytest.mark.mostly_slow
@pytest.mark.parametrize(
    ("own", "given"), [("bfloat16", "float32"), ("float32", "bfloat16"), ("float32", "float64")]
)
@pytest.mark.parametrize("kind", ["aim", "in a box", "minibatch"])
def test_gradients_of_another_dtype_under_apply_if_finite(kind, own, given):
    inner = aim_jax.aim(bounds=(-9, 2.2)) if kind == "in a box" else aim_jax.aim()
    optimizer = optax.apply_if_finite(aim_jax.aim_minibatch() if kind == "minibatch" else inner, 3)
    centre = np.float32([1, 2, 3])
    loss = lambda x: jnp.sum((x.astype("float32") - centre) ** 2 * centre)

    def step(run, _):
        value, grad = jax.value_and_grad(loss)(run[0])
        grad = grad.astype(given)
        updates, state = optimizer.update(
            grad, run[1], run[0], value=value, grad=grad, value_fn=loss
        )
        return (optax.apply_updates(run[0], updates), state), run[0]

    start = jnp.zeros(3, own)
    path = np.float32(jax.lax.scan(step, (start, optimizer.init(start)), length=300)[1])
    most = np.float32(jnp.asarray(2.2 if kind == "in a box" else 9, own))
    assert_close(path[-1], np.minimum(centre, most), rtol=0.05 if kind == "minibatch" else 0.01)
    assert path.max() <= most


@pytest.mark.mostly_slow
@pytest.mark.parametrize("steps", [3, 600])
def test_minibatches_from_zeros_have_a_forward_derivative(steps):
    @jax.jit
    def trained(a):
        loss = lambda p: jnp.sum(jnp.exp(p["used"]) - a * np.arange(1, 6) * p["used"])
        start = {"used": jnp.zeros(5), "idle": jnp.zeros(2)}
        return descend(aim_jax.aim_minibatch(), loss, start, steps)[0]["used"][-1].sum()

    wanted = 5 / 2 if steps == 600 else (trained(2 + 1e-6) - trained(2 - 1e-6)) / 2e-6
    assert_close(jax.jacfwd(trained)(2.0), wanted, rtol=1e-2)
