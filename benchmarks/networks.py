"""Small networks on real data that comes with scikit-learn or Python, with held-out rows."""

import itertools
from collections.abc import Callable
from pydoc_data.topics import topics
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from sklearn import datasets

CONTEXT, WIDTH, HEADS = 16, 24, 2


class Task(NamedTuple):
    init: Callable[[Array], Any]
    loss: Callable[[Any, Any], Array]  # of the parameters and a batch
    train: Any
    held_out: Any
    batch_size: int
    # What is differentiated, if not `loss`. It also takes a random key.
    surrogate: Callable[[Any, Any, Array], Array] | None = None
    frozen: Any = None  # a mask for `optax.freeze`


def _layers(key: Array, *shapes: tuple[int, ...]) -> list[Any]:
    draw, keys = jax.nn.initializers.lecun_normal(), jax.random.split(key, len(shapes))
    return [(draw(k, x), jnp.zeros(x[-1])) for k, x in zip(keys, shapes, strict=True)]


def dense(*widths: int) -> Callable[[Array], Any]:
    return lambda key: _layers(key, *itertools.pairwise(widths))


def forward(layers: list[Any], x: Array, activation: Any = jax.nn.relu) -> Array:
    for weights, bias in layers[:-1]:
        x = activation(x @ weights + bias)
    return x @ layers[-1][0] + layers[-1][1]


def entropy(scores: Array, labels: Array) -> Array:
    return optax.softmax_cross_entropy_with_integer_labels(scores, labels).mean()


def split(*arrays: np.ndarray, most: int = 4000) -> tuple[Any, Any]:
    order = np.random.default_rng(0).permutation(len(arrays[0]))
    parts = np.split(order, [min(len(order) // 4, most)])[::-1]
    return tuple(tuple(jnp.asarray(x[rows]) for x in arrays) for rows in parts)


def digit_images() -> tuple[Any, Any]:
    images, labels = datasets.load_digits(return_X_y=True)
    return split(images / 16, labels)


def digits() -> Task:
    return Task(
        dense(64, 64, 10), lambda p, b: entropy(forward(p, b[0]), b[1]), *digit_images(), 32
    )


def convolution() -> Task:
    def loss(layers: list[Any], batch: Any) -> Array:
        x = batch[0].reshape(-1, 8, 8, 1)
        for (kernel, bias), stride in zip(layers[:2], (2, 2), strict=True):
            layout = "NHWC", "HWIO", "NHWC"
            x = jax.lax.conv_general_dilated(x, kernel, (stride,) * 2, "SAME", None, None, layout)
            x = jax.nn.relu(x + bias)
        return entropy(forward(layers[2:], x.reshape(len(x), -1)), batch[1])

    shapes = (3, 3, 1, 8), (3, 3, 8, 16), (64, 10)
    return Task(lambda key: _layers(key, *shapes), loss, *digit_images(), 16)


def photograph() -> Task:
    """From a pixel's position to its colour."""
    image = datasets.load_sample_image("china.jpg")[::2, ::2] / 255
    places = np.stack(np.indices(image.shape[:2]), -1).reshape(-1, 2) / image.shape[1]
    phases = places @ np.random.default_rng(0).normal(0, 25, (2, 12))
    data = split(np.hstack([np.sin(phases), np.cos(phases)]), image.reshape(-1, 3))
    return Task(
        dense(24, 32, 32, 3), lambda p, b: jnp.mean((forward(p, b[0]) - b[1]) ** 2), *data, 256
    )


def autoencoder() -> Task:
    """Of a photograph's 6 x 6 patches."""
    image = datasets.load_sample_image("flower.jpg").mean(-1) / 255
    patches = np.lib.stride_tricks.sliding_window_view(image, (6, 6))[::3, ::3].reshape(-1, 36)

    def loss(layers: list[Any], batch: Any) -> Array:
        return jnp.mean((forward(layers, batch[0], jnp.tanh) - batch[0]) ** 2)

    return Task(dense(36, 32, 6, 32, 36), loss, *split(patches), 64)


def _text() -> tuple[Any, Any]:
    """Python's reference manual. The last tenth is held out."""
    text = " ".join(" ".join(topics[name] for name in sorted(topics)).lower().split())
    codes = np.frombuffer(text.encode("ascii", "ignore"), np.uint8).astype(int)
    codes = np.where((codes >= 97) & (codes <= 122), codes - 96, np.where(codes == 32, 0, 27))
    windows = np.lib.stride_tricks.sliding_window_view(codes, CONTEXT + 1)
    cut = len(windows) * 9 // 10
    return (jnp.asarray(windows[:cut:3]),), (jnp.asarray(windows[cut::37]),)


def attention() -> Task:
    """One causal block that predicts the next character."""

    def init(key: Array) -> Any:
        widths = (WIDTH, 3 * WIDTH), (WIDTH, WIDTH), (WIDTH, 2 * WIDTH), (2 * WIDTH, WIDTH)
        tables = 0.3 * jax.random.normal(jax.random.fold_in(key, 1), (28 + CONTEXT, WIDTH))
        return tables, _layers(key, *widths, (WIDTH, 28))

    def loss(params: Any, batch: Any) -> Array:
        (tables, layers), (codes,) = params, batch
        x = jax.nn.one_hot(codes[:, :-1], 28) @ tables[:28] + tables[28:]
        heads = forward(layers[:1], jax.nn.standardize(x)).reshape(*x.shape[:2], 3 * HEADS, -1)
        mixed = jax.nn.dot_product_attention(*jnp.split(heads, 3, axis=2), is_causal=True)
        x += forward(layers[1:2], mixed.reshape(x.shape))
        x += forward(layers[2:4], jax.nn.standardize(x))
        return entropy(forward(layers[4:], jax.nn.standardize(x)), codes[:, 1:])

    return Task(init, loss, *_text(), 16)


def spelling() -> Task:
    """A dense network on the last four characters."""

    def loss(layers: list[Any], batch: Any) -> Array:
        x = jax.nn.one_hot(batch[0][:, -5:-1], 28).reshape(-1, 4 * 28)
        return entropy(forward(layers, x, jax.nn.gelu), batch[0][:, -1])

    return Task(dense(4 * 28, 48, 28), loss, *_text(), 128)


def denoiser() -> Task:
    """Two convolutions that restore noisy 8 x 8 patches of a photograph."""
    image = datasets.load_sample_image("china.jpg").mean(-1) / 255
    clean = np.lib.stride_tricks.sliding_window_view(image, (8, 8))[::4, ::4].reshape(-1, 8, 8, 1)
    noisy = clean + np.random.default_rng(0).normal(0, 0.1, clean.shape)

    def loss(layers: list[Any], batch: Any) -> Array:
        x, layout = batch[0], ("NHWC", "HWIO", "NHWC")
        for (kernel, bias), activation in zip(layers, (jax.nn.silu, jnp.asarray), strict=True):
            x = jax.lax.conv_general_dilated(x, kernel, (1, 1), "VALID", None, None, layout)
            x = activation(x + bias)
        return jnp.mean((x - batch[1][:, 2:-2, 2:-2]) ** 2)

    shapes = (3, 3, 1, 8), (3, 3, 8, 1)
    return Task(lambda key: _layers(key, *shapes), loss, *split(noisy, clean), 16)


def tumours() -> Task:
    """So few rows that every optimizer overfits."""
    features, labels = datasets.load_breast_cancer(return_X_y=True)
    data = split((features - features.mean(0)) / features.std(0), labels)
    return Task(dense(30, 16, 2), lambda p, b: entropy(forward(p, b[0]), b[1]), *data, 16)


TASKS = digits, photograph, attention, autoencoder, convolution, spelling, denoiser, tumours
