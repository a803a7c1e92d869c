"""`aim_minibatch` and its links."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import orbax.checkpoint as ocp
import pytest
from sklearn.datasets import load_digits

import aim_jax
from aim_jax import aim_minibatch
from tests.helpers import assert_close, import_nnx, quadratic, random_spd
from tests.verdict.test_fits import noise

pytestmark = pytest.mark.usefixtures("x64_off")
WEIGHTS = np.array([1.0, -2, 0.5, 3])
X = np.float32(noise((600, 16, 4)))
BATCHES = X, np.float32(X @ WEIGHTS + 1 + 0.1 * noise((600, 16), 1))
START = {"w": np.zeros(4, "float32"), "b": np.float32(0)}


def loss(params, batch):
    return jnp.mean((batch[0] @ params["w"] + params["b"] - batch[1]) ** 2)


def train(optimizer, params=START, batches=BATCHES, value_fn=loss, state=None):
    def step(carry, batch):
        params, state = carry
        value, grad = jax.value_and_grad(value_fn)(params, batch)
        updates, state = optimizer.update(
            grad, state, params, value=value, grad=grad, value_fn=value_fn, batch=batch
        )
        return (optax.apply_updates(params, updates), state), None

    return jax.lax.scan(step, (params, state or optimizer.init(params)), batches)[0]


def rows(start, stop):
    return tuple(x[start:stop] for x in BATCHES)


CHAINS = {
    "alone": aim_minibatch,
    "accumulated": lambda: optax.MultiSteps(aim_minibatch(), 2),
    "clipped and scheduled": lambda: optax.chain(
        optax.clip_by_global_norm(1.0),
        aim_minibatch(),
        optax.scale_by_schedule(optax.cosine_decay_schedule(1.0, 600)),
    ),
    "behind Adam, with decay": lambda: optax.chain(
        optax.scale_by_adam(),
        optax.add_decayed_weights(1e-3),
        aim_jax.scale_by_curvature(),
        optax.scale(-1),
    ),
}


@pytest.mark.mostly_slow
@pytest.mark.parametrize("name", CHAINS)
def test_it_finds_the_weights_from_zeros(name):
    params, _ = train(CHAINS[name]())
    assert_close(params, {"w": WEIGHTS, "b": 1}, atol=0.06)


def test_the_links_follow_their_equations():
    matrix, x = random_spd(np.random.default_rng(0), 5), jnp.float32(noise(5))
    fun, direction = lambda x: quadratic(x, matrix, 0), jnp.sign(x)
    link = aim_jax.scale_by_curvature()
    scaled, _ = link.update(direction, link.init(x), x, value_fn=fun)
    newton = x @ matrix @ direction / (direction @ matrix @ direction)
    assert_close(scaled, direction * np.sqrt(newton * 0.013 * np.sqrt(np.mean(x**2))), rtol=1e-5)

    def outputs(link):
        return jax.lax.scan(lambda s, g: link.update(g, s)[::-1], link.init(x[:4]), X[:30, 0])[1]

    adam = optax.scale_by_adam(0.8, 0.99, eps=0)
    assert_close(outputs(aim_jax.scale_by_moments()), outputs(adam), atol=1e-4)
    plain, average = np.cumsum(X[:30, 0], 0), 0
    for count, point in enumerate(plain, 1):
        average += 10 / (count + 10) * (point - average)
    assert_close(
        outputs(aim_jax.pull_to_average()).sum(0), 0.15 * plain[-1] + 0.85 * average, atol=1e-5
    )


def test_the_scale_of_the_loss_changes_nothing():
    @jax.jit
    def run(scale):
        return train(aim_minibatch(), START, rows(0, 100), lambda p, batch: scale * loss(p, batch))

    params, state = run(1.0)
    assert optax.tree.get(state, "num_hvps") == 8 + 100 // 16
    assert optax.tree.get(state, "learning_rate") > 0
    for scale in (2.0**-80, 2.0**80):
        assert_close(run(scale)[0], params, rtol=1e-5)


@pytest.mark.parametrize("place", [0, 15, 30])
def test_a_nan_batch_loses_nothing(place):
    spoilt = tuple(np.insert(x, place, np.nan, 0) for x in rows(0, 40))
    assert_close(
        train(aim_minibatch(), batches=spoilt), train(aim_minibatch(), batches=rows(0, 40))
    )


def test_bfloat16_parameters_keep_their_dtype():
    params, _ = train(aim_minibatch(), jax.tree.map(jnp.bfloat16, START))
    assert params["w"].dtype == jnp.bfloat16
    assert_close(params["w"], WEIGHTS, atol=0.15)


def test_sharded_data_and_a_checkpoint_change_nothing(tmp_path):
    want, first = (
        train(aim_minibatch(), batches=rows(0, 40)),
        train(aim_minibatch(), batches=rows(0, 20)),
    )
    with ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save(tmp_path / "state", first[1])
        checkpointer.wait_until_finished()
        state = checkpointer.restore(tmp_path / "state", aim_minibatch().init(START))
    sharding = jax.NamedSharding(jax.sharding.Mesh(jax.devices(), "rows"), jax.P(None, "rows"))
    params, state = jax.device_get((first[0], state))
    got = train(aim_minibatch(), params, jax.device_put(rows(20, 40), sharding), state=state)
    assert_close(got[0], want[0], rtol=1e-3)


def test_equinox_with_dropout():
    model = eqx.nn.MLP(4, "scalar", 16, 1, key=jax.random.key(0))
    arrays, static = eqx.partition(model, eqx.is_inexact_array)

    def value_fn(arrays, batch):
        x = eqx.nn.Dropout(0.02)(batch[0], key=batch[2])
        return jnp.mean((jax.vmap(eqx.combine(arrays, static))(x) - batch[1]) ** 2)

    keys = jax.random.split(jax.random.key(1), 600)
    arrays, _ = train(aim_minibatch(), arrays, (*BATCHES, keys), value_fn)
    assert np.mean((jax.vmap(eqx.combine(arrays, static))(X[0]) - BATCHES[1][0]) ** 2) < 0.2


def test_flax_with_dropout():
    nnx = import_nnx()
    rngs = nnx.Rngs(0)
    model = nnx.Sequential(nnx.Dropout(0.02, rngs=rngs), nnx.Linear(4, 1, rngs=rngs))
    optimizer = nnx.Optimizer(model, aim_minibatch(), wrt=nnx.Param)

    @nnx.jit
    def step(model, optimizer, x, y):
        graph, _, rest = nnx.split(model, nnx.Param, ...)
        error = lambda model: jnp.mean((model(x)[:, 0] - y) ** 2)
        rest = jax.tree.map(jnp.copy, rest)  # the same dropout mask, once the model has moved on
        value, grad = nnx.value_and_grad(error)(model)
        value_fn = lambda trained: error(nnx.merge(graph, trained, rest, copy=True))
        optimizer.update(model, grad, value=value, grad=grad, value_fn=value_fn)

    for batch in zip(*BATCHES, strict=True):
        step(model, optimizer, *batch)
    assert_close(model.layers[1].kernel[:, 0], WEIGHTS, atol=0.2)


def test_a_missing_loss_gets_the_call():
    with pytest.raises(TypeError, match=r"missing value_fn.*optimizer\.update\(grad"):
        aim_minibatch().update(START, aim_minibatch().init(START), START)


@pytest.mark.slow
def test_it_trains_digits_as_far_as_the_best_adam_and_a_group_can_be_slowed():
    images, digits = load_digits(return_X_y=True)
    order = jax.random.permutation(jax.random.key(0), len(digits))
    images, digits = jnp.asarray(images / 16)[order], jnp.asarray(digits)[order]

    def cross_entropy(layers, batch):
        scores = jax.nn.relu(images[batch] @ layers[0] + layers[1]) @ layers[2] + layers[3]
        return optax.softmax_cross_entropy_with_integer_labels(scores, digits[batch]).mean()

    def training_loss(optimizer, num_steps):
        def from_seed(seed):
            keys, draw = (
                jax.random.split(jax.random.key(seed), 3),
                jax.nn.initializers.lecun_normal(),
            )
            layers = [
                draw(keys[0], (64, 32)),
                jnp.zeros(32),
                draw(keys[1], (32, 10)),
                jnp.zeros(10),
            ]
            batches = jax.random.randint(keys[2], (num_steps, 32), 0, 1400)
            layers, _ = train(optimizer, layers, batches, cross_entropy)
            return cross_entropy(layers, jnp.arange(1400))

        # One run says little: at its largest rate, Adam's last loss depends even on rounding.
        return jax.lax.map(from_seed, jnp.arange(8)).mean()

    # Equal work: 3,000 gradients, of which our measurements of the curvature take up to 510
    ours = training_loss(aim_jax.aim_minibatch(), 2490)
    rates = jnp.array([1e-3, 3e-3, 1e-2, 3e-2])
    adams = jax.vmap(lambda rate: training_loss(optax.adam(rate), 3000))(rates)
    assert ours < 1.05 * adams.min()

    first_layer = [True, True, False, False]
    frozen = optax.chain(optax.freeze(first_layer), aim_jax.aim_minibatch())
    slowed = optax.chain(aim_jax.aim_minibatch(), optax.masked(optax.scale(0.1), first_layer))
    assert ours < training_loss(slowed, 2490) < training_loss(frozen, 2490)
