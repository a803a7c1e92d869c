"""Training tasks whose Hessian says little: kinks, flat starts, NaN products and frozen leaves."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from sklearn import datasets

from benchmarks.networks import Task, dense, digit_images, entropy, forward, split


def _linear(loss: Callable[[Array, Array], Array], data: Any, batch_size: int = 32) -> Task:
    """A linear model from zeros, with a `loss` of its predictions and the targets."""
    start = jnp.zeros(data[0][0].shape[1]), jnp.zeros(())
    return Task(
        lambda _: start, lambda p, b: loss(b[0] @ p[0] + p[1], b[1]).mean(), *data, batch_size
    )


def _regression(size: int, noise: float, offset: float = 0.0) -> tuple[Any, Any]:
    """Correlated features, and a linear target with Laplace noise."""
    rng = np.random.default_rng(size)
    features = rng.normal(size=(6000, size)) + 0.5 * rng.normal(size=(6000, 1))
    return split(features, features @ rng.normal(size=size) + rng.laplace(offset, noise, 6000))


def _diabetes() -> tuple[Any, Any]:
    features, progress = datasets.load_diabetes(return_X_y=True)
    return split(features / features.std(0), progress / progress.std())


def _pinball(predictions: Array, targets: Array) -> Array:
    return jnp.maximum(0.9 * (targets - predictions), 0.1 * (predictions - targets))


def absolute() -> Task:
    return _linear(lambda x, y: abs(x - y), _regression(20, 0.3))


def small_batches() -> Task:
    """The same with a hundred features, and batches so small that noise dominates."""
    return _linear(lambda x, y: abs(x - y), _regression(100, 0.3), 8)


def hinge() -> Task:
    """Odd digits against even ones."""
    data = [(images, 1 - 2.0 * (labels % 2)) for images, labels in digit_images()]
    return _linear(optax.hinge_loss, data)


def huber() -> Task:
    """From so far away that every residual is in the linear part."""
    return _linear(optax.huber_loss, _regression(10, 1.0, offset=40.0))


def _policy(num_features: int, num_actions: int, has_baseline: bool) -> Task:
    """REINFORCE on a linear policy from zeros. The loss is the chance of a wrong action."""
    rng = np.random.default_rng(num_actions)
    contexts = rng.normal(size=(8000, num_features))
    best = np.argmax(contexts @ rng.normal(size=(num_features, num_actions)), axis=1)

    def loss(weights: Array, batch: Any) -> Array:
        chances = jax.nn.softmax(batch[0] @ weights)
        return 1 - jnp.take_along_axis(chances, batch[1][:, None], axis=1).mean()

    def surrogate(weights: Array, batch: Any, key: Array) -> Array:
        scores = batch[0] @ weights
        actions = jax.random.categorical(key, scores)
        rewards = (actions == batch[1]).astype(scores.dtype)
        surprises = optax.softmax_cross_entropy_with_integer_labels(scores, actions)
        return jnp.mean((rewards - has_baseline * rewards.mean()) * surprises)

    start = jnp.zeros((num_features, num_actions))
    return Task(lambda _: start, loss, *split(contexts, best), 64, surrogate)


def policy() -> Task:
    return _policy(8, 4, has_baseline=True)


def padded() -> Task:
    """A power of residuals that padding sets to zero, so that every Hessian product is NaN."""
    is_real = lambda targets: jnp.arange(len(targets)) % 5 > 0  # noqa: E731
    return _linear(lambda x, y: abs(is_real(y) * (x - y)) ** 1.5, _regression(15, 0.3))


def frozen_table() -> Task:
    """A classifier whose parameters include its inputs' scales, which are large and frozen."""
    layers = dense(64, 32, 10)

    def loss(params: Any, batch: Any) -> Array:
        return entropy(forward(params["layers"], 1000 * batch[0] / params["table"]), batch[1])

    def init(key: Array) -> Any:
        return {"layers": layers(key), "table": jnp.linspace(800, 1200, 64)}

    return Task(init, loss, *digit_images(), 32, frozen={"layers": False, "table": True})


def quantile() -> Task:
    return _linear(_pinball, _diabetes(), 16)


def support_vectors() -> Task:
    """A hinge, whose only curvature is that of a slight penalty."""
    features, labels = datasets.load_breast_cancer(return_X_y=True)
    data = split((features - features.mean(0)) / features.std(0), 2.0 * labels - 1)
    task = _linear(optax.hinge_loss, data, 16)
    return task._replace(loss=lambda p, b: task.loss(p, b) + 1e-3 * jnp.sum(p[0] ** 2))


def absolute_network() -> Task:
    """On Friedman's first function."""
    data = split(*datasets.make_friedman1(6000, noise=0.5, random_state=0))
    return Task(
        dense(10, 32, 32, 1), lambda p, b: abs(forward(p, b[0])[:, 0] - b[1]).mean(), *data, 64
    )


def policy_without_baseline() -> Task:
    return _policy(16, 10, has_baseline=False)


def padded_network() -> Task:
    """Each row has up to four targets, and the rest is padding."""
    rng = np.random.default_rng(0)
    features, is_real = rng.normal(size=(6000, 6)), rng.random((6000, 4)) < 0.7
    targets = np.sin(features @ rng.normal(0, 0.5, (6, 4))) + rng.normal(0, 0.1, (6000, 4))

    def loss(layers: Any, batch: Any) -> Array:
        return jnp.mean(abs(batch[2] * (forward(layers, batch[0], jnp.tanh) - batch[1])) ** 1.3)

    return Task(dense(6, 32, 4), loss, *split(features, targets, is_real), 32)


def frozen_features() -> Task:
    """A linear classifier from zeros, on large random features that are frozen."""

    def loss(params: Any, batch: Any) -> Array:
        features = jax.nn.standardize(jax.nn.relu(batch[0] @ params[0]))
        return entropy(features @ params[1], batch[1])

    def init(key: Array) -> Any:
        return 100 * jax.random.normal(key, (64, 32)), jnp.zeros((32, 10))

    return Task(init, loss, *digit_images(), 32, frozen=(True, False))


TASKS = (
    absolute,
    small_batches,
    hinge,
    huber,
    quantile,
    support_vectors,
    absolute_network,
    policy,
    policy_without_baseline,
    padded,
    padded_network,
    frozen_table,
    frozen_features,
)
