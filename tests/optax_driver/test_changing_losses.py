"""`aim()` on a loss that changes between steps, or that is given a wrong keyword."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import aim_jax
from tests.helpers import random_spd

MATRIX = random_spd(np.random.default_rng(0), 6, 30)


def loss(x, centre):
    return (x - centre) @ MATRIX @ (x - centre) + jnp.sum(jnp.cosh(x - centre))


def follower(optimizer, from_state):
    """Return a function from the centre at each step to the error after it."""

    def step(carry, centre):
        x, state = carry
        value, grad = from_state(loss)(x, state=state, centre=centre)
        given = {"value": value, "grad": grad, "value_fn": loss, "centre": centre}
        updates, state = optimizer.update(grad, state, x, **given)
        return (x + updates, state), jnp.max(abs(x + updates - centre))

    first = jnp.zeros(6), optimizer.init(jnp.zeros(6))
    return jax.jit(lambda centres: jax.lax.scan(step, first, centres)[1])


@pytest.mark.mostly_slow
@pytest.mark.parametrize(
    ("optimizer", "from_state"),
    [
        (aim_jax.aim(), aim_jax.value_and_grad_from_state),
        (aim_jax.aim(bounds=(-9, 9)), aim_jax.value_and_grad_from_state),
        (aim_jax.aim(), optax.value_and_grad_from_state),
    ],
    ids=["ours", "in a box", "optax's helper"],
)
def test_aim_follows_as_soon_as_lbfgs(optimizer, from_state, x64_off):
    ours = follower(optimizer, from_state)
    theirs = follower(optax.lbfgs(), optax.value_and_grad_from_state)
    jumps = np.repeat(np.random.default_rng(1).normal(size=(5, 6)), 40, axis=0)
    late = [np.sum(run(jumps)[40:].reshape(4, 40) > 1e-3, axis=1) for run in (ours, theirs)]
    assert np.all(late[0] <= late[1]) and np.all(late[1] < 40)

    drift = np.r_[np.zeros(40), np.sin(np.arange(160) / 20)][:, None] + jumps[0]
    assert ours(drift)[40:].mean() < min(theirs(drift)[40:].mean(), 0.1)


def update(value_fn, **extra):
    optimizer, x = aim_jax.aim(), jnp.zeros(2)
    call = lambda: optimizer.update(
        x, optimizer.init(x), x, value=1.0, grad=x, value_fn=value_fn, **extra
    )
    return jax.eval_shape(call)


@pytest.mark.parametrize("typo", ["center", "Centre", "cnetre"])
def test_a_misspelt_keyword_is_refused(typo):
    with pytest.raises(TypeError, match=f"{typo}.*Did you mean 'centre'"):
        update(lambda x, centre=0.0: jnp.sum((x - centre) ** 2), **{typo: 1.0})


def test_a_neighbours_keyword_passes():
    value_fn = lambda x, centre=0.0, scale=1.0: scale * jnp.sum((x - centre) ** 2)
    assert update(value_fn, centre=1.0, center=2.0, loss_scale=3.0)


@pytest.mark.parametrize(("factor", "is_new"), [(1, False), (1 + 1e-6, False), (2, True)])
def test_a_gradient_summed_in_another_order_is_no_new_loss(factor, is_new):
    """A step that was not taken has failed, unless the loss has changed."""
    link, x = aim_jax.scale_by_inertia("multisecant"), jnp.zeros(6)
    state = link.init(x)
    for point in (x, x + 1):
        grad = MATRIX @ np.asarray(point - 3)
        learnt, state = link.update(grad, state, point)
    direction = link.update(factor * grad, state, x + 1)[0]
    cosine = direction @ learnt / np.linalg.norm(direction) / np.linalg.norm(learnt)
    assert (cosine > 1 - 1e-9) == is_new
