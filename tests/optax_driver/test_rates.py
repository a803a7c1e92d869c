"""`aim_minibatch` finds a rate where the Hessian gives none, from the parameters that move."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from aim_jax import aim_minibatch
from tests.helpers import assert_close
from tests.optax_driver.test_minibatch import BATCHES, START, WEIGHTS, loss, rows, train

pytestmark = [pytest.mark.usefixtures("x64_off"), pytest.mark.usual_compiler]
IS_REAL = np.arange(16) % 4 > 0  # the other rows of a batch are padding

# Each is a function of the predictions and the targets.
LOSSES = {
    "absolute": lambda p, y: abs(p - y),
    "hinge": lambda p, y: optax.hinge_loss(p, jnp.sign(y)),
    "pinball": lambda p, y: jnp.maximum(0.8 * (y - p), 0.2 * (p - y)),
    "far Huber": lambda p, y: optax.huber_loss(p, y + 30),
    "padded power": lambda p, y: abs(IS_REAL * (p - y)) ** 1.5,
    "squared": lambda p, y: (p - y) ** 2,
    "linear": lambda p, y: p * y,
}


def linear_model(index, scale=1.0):
    def value_fn(params, batch):
        predictions = batch[0] @ params["w"] + params["b"]
        return scale * jax.lax.switch(index, list(LOSSES.values()), predictions, batch[1]).mean()

    return value_fn


@jax.jit
def our_run(index, scale, start, num_batches):
    """Later batches are NaN, which the optimizer skips, so that all tests share one program."""
    is_used = jnp.arange(len(BATCHES[0]))[:, None, None] < num_batches
    batches = jnp.where(is_used, BATCHES[0], jnp.nan), BATCHES[1]
    return train(aim_minibatch(), start, batches, linear_model(index, scale))


@jax.jit
@functools.partial(jax.vmap, in_axes=(None, 0))
def adam_loss(index, rate):
    optimizer = optax.with_extra_args_support(optax.adam(rate))
    return linear_model(index)(train(optimizer, value_fn=linear_model(index))[0], BATCHES)


@pytest.mark.parametrize("name", list(LOSSES)[:5])
def test_it_matches_the_best_adam_from_zeros(name):
    index = list(LOSSES).index(name)
    ours = linear_model(index)(our_run(index, 1.0, START, 600)[0], BATCHES)
    assert ours < 1.1 * adam_loss(index, jnp.array([1e-3, 3e-3, 1e-2, 3e-2, 1e-1])).min()


@settings(max_examples=60)
@given(
    index=st.integers(0, len(LOSSES) - 1),
    size=st.sampled_from([0.0, 1e-30, 1e-8, 0.1, 1e3, 1e8]),
    power=st.integers(-40, 40),
    num_batches=st.sampled_from([1, 5, 40]),
)
def test_the_rate_is_positive_and_finite_at_any_scale(index, size, power, num_batches):
    start = {"w": np.float32(size * WEIGHTS[::-1]), "b": np.float32(0)}
    with jax.enable_x64(False):
        plain, scaled = (our_run(index, x, start, num_batches) for x in (1.0, 2.0**power))
    assert 0 < optax.tree.get(scaled[1], "learning_rate") < np.inf
    assert_close(scaled[0], plain[0], rtol=1e-4, atol=0)


def test_a_state_that_was_stored_with_no_rate_goes_on():
    optimizer = aim_minibatch()
    state = optax.tree.set(optimizer.init(START), count=jnp.int32(1000), slope=jnp.float32(30))
    params, _ = train(optimizer, value_fn=linear_model(0), state=state)
    assert_close(params["w"], WEIGHTS, atol=0.06)


def test_reinforce_learns_a_policy_from_every_seed():
    contexts, best = BATCHES[0], np.argmax(BATCHES[0], axis=-1)

    def surrogate(weights, batch):
        scores = batch[0] @ weights
        actions = jax.random.categorical(batch[2], scores)
        rewards = jnp.float32(actions == batch[1])
        surprises = optax.softmax_cross_entropy_with_integer_labels(scores, actions)
        return jnp.mean((rewards - rewards.mean()) * surprises)

    def rewards(optimizer):
        def reward(key):
            batches = contexts, best, jax.random.split(key, len(best))
            weights, _ = train(optimizer, jnp.zeros((4, 4)), batches, surrogate)
            chances = jax.nn.softmax(contexts @ weights)
            return jnp.take_along_axis(chances, best[..., None], -1).mean()

        return jax.lax.map(reward, jax.random.split(jax.random.key(0), 5))

    adam = rewards(optax.with_extra_args_support(optax.adam(0.03)))
    assert rewards(aim_minibatch()).min() > adam.max() > 0.8


@pytest.mark.parametrize("place", ["before", "after", "unused"])
def test_a_leaf_that_does_not_train_does_not_set_the_rate(place):
    freeze = optax.freeze({"w": False, "b": False, "table": True})
    links = {"before": [freeze, aim_minibatch()], "after": [aim_minibatch(), freeze]}

    @jax.jit
    def run(size):
        def value_fn(params, batch):
            factor = 1.0 if place == "unused" else params["table"][:4] / size
            return loss(params, (batch[0] * factor, batch[1]))

        optimizer = optax.chain(*links.get(place, [aim_minibatch()]))
        return train(optimizer, START | {"table": jnp.full(64, size)}, rows(0, 300), value_fn)

    (small, _), (large, state) = run(1.0), run(2.0**20)
    assert_close(large["w"], WEIGHTS, atol=0.05)
    assert optax.tree.get(state, "learning_rate") < 0.2
    if place != "after":  # what a later link freezes cannot be seen
        assert_close(large["w"], small["w"], rtol=1e-6)


@pytest.mark.parametrize(
    "wrap",
    [
        lambda inner: optax.selective_transform(inner, freeze_mask={"w": False, "b": True}),
        lambda inner: optax.partition({0: inner, 1: optax.sgd(0.1)}, {"w": 0, "b": 1}),
        lambda inner: optax.masked(inner, {"w": True, "b": False}),
        optax.flatten,
    ],
)
def test_hidden_parameters_get_the_remedy(wrap):
    with pytest.raises(ValueError, match=r"optax\.freeze\(mask\), aim_jax\.aim_minibatch"):
        train(wrap(aim_minibatch()))


def test_a_loss_that_is_written_for_the_masked_parameters_works():
    optimizer = optax.selective_transform(aim_minibatch(), freeze_mask={"w": False, "b": True})
    params, _ = train(optimizer, value_fn=lambda p, batch: loss(p | {"b": 1.0}, batch))
    assert_close(params["w"], WEIGHTS, atol=0.06)
