"""The problems that the benchmarks and some tests solve."""

import csv
import functools
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array

from aim_jax import problems

GTOL = 1e-6


class Workload(NamedTuple):
    fun: Callable[..., Array]
    x0: Any
    args: tuple[Any, ...]


def _workload(fun: Callable[..., Array], x0: np.ndarray, *args: np.ndarray) -> Workload:
    return Workload(fun, jnp.asarray(x0), tuple(map(jnp.asarray, args)))


def logistic_loss(x: Array, features: Array, signs: Array) -> Array:
    return jnp.mean(jax.nn.softplus(-signs * (features @ x))) + 1e-3 / 2 * jnp.sum(x**2)


def logistic_batch(size: int = 2048, seed: int = 0) -> Workload:
    """128 x 16, with columns scaled more unevenly in some problems than in others."""
    rng = np.random.default_rng(seed)
    scales = np.exp(rng.uniform(-1, 1, (size, 1, 16)) * rng.uniform(0, 2, (size, 1, 1)))
    features = rng.normal(size=(size, 128, 16)) * scales
    margins = np.einsum("pij,pj->pi", features, rng.normal(size=(size, 16)))
    signs = np.sign(margins + rng.logistic(size=margins.shape))
    return _workload(logistic_loss, np.zeros((size, 16)), features, signs)


def rosenbrock(x: Array, steepness: Any = 100.0) -> Array:
    return jnp.sum(steepness * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def rosenbrock_batch(size: int = 4096, seed: int = 0) -> Workload:
    rng = np.random.default_rng(seed)
    return _workload(rosenbrock, rng.uniform(-2, 2, (size, 8)), rng.uniform(10, 100, size))


def peak(x: Array) -> Array:
    height, centre, width, baseline = x
    grid = jnp.linspace(-5, 5, 64, dtype=x.dtype)
    return height * jnp.exp(-0.5 * ((grid - centre) / width) ** 2) + baseline


def peak_loss(x: Array, observed: Array) -> Array:
    return jnp.mean((peak(x) - observed) ** 2)


def peak_batch(size: int = 8192, seed: int = 0) -> Workload:
    """A Gaussian peak on a baseline, fitted to 64 noisy points from one common start."""
    rng = np.random.default_rng(seed)
    truths = rng.uniform([1, -1.5, 0.5, -0.5], [3, 1.5, 1.5, 0.5], (size, 4))
    observed = np.asarray(jax.vmap(peak)(truths)) + 0.1 * rng.normal(size=(size, 64))
    return _workload(peak_loss, np.tile([1.0, 0.0, 1.0, 0.0], (size, 1)), observed)


def poisson_loss(x: Array, features: Array, counts: Array) -> Array:
    log_means = features @ x
    return jnp.mean(jnp.exp(log_means) - counts * log_means)


def poisson_batch(size: int = 8192, seed: int = 0) -> Workload:
    """40 counts, regressed on 5 features."""
    rng = np.random.default_rng(seed)
    features, truths = rng.normal(0, 0.5, (size, 40, 5)), rng.normal(0, 0.6, (size, 5))
    counts = rng.poisson(np.exp(np.einsum("pij,pj->pi", features, truths))).astype(float)
    return _workload(poisson_loss, np.zeros((size, 5)), features, counts)


def decay(x: Array) -> Array:
    return x[0] * jnp.exp(-x[1] * jnp.linspace(0, 4, 30, dtype=x.dtype)) + x[2]


def decay_loss(x: Array, observed: Array) -> Array:
    return jnp.mean((decay(x) - observed) ** 2)


def decay_batch(size: int = 8192, seed: int = 0) -> Workload:
    """A decay on a baseline, fitted to 30 noisy points from one common start."""
    rng = np.random.default_rng(seed)
    truths = rng.uniform([1, 0.5, -0.5], [3, 2, 0.5], (size, 3))
    observed = np.asarray(jax.vmap(decay)(truths)) + 0.05 * rng.normal(size=(size, 30))
    return _workload(decay_loss, np.tile([1.0, 1.0, 0.0], (size, 1)), observed)


def _hand(angles: Array) -> Array:
    headings = jnp.cumsum(angles)
    return jnp.stack([jnp.sum(jnp.cos(headings)), jnp.sum(jnp.sin(headings))])


def reach_loss(angles: Array, goal: Array) -> Array:
    return jnp.sum((_hand(angles) - goal) ** 2) + 0.01 * jnp.sum(angles**2)


def reach_batch(size: int = 8192, seed: int = 0) -> Workload:
    """An arm of four joints, which reaches for a goal and bends as little as it can."""
    goals = jax.vmap(_hand)(np.random.default_rng(seed).uniform(0, 0.8, (size, 4)))
    return _workload(reach_loss, np.full((size, 4), 0.3), np.asarray(goals))


BATCHES = {
    "logistic": logistic_batch,
    "Rosenbrock": rosenbrock_batch,
    "peak fit": peak_batch,
    "Poisson": poisson_batch,
    "decay": decay_batch,
    "arm": reach_batch,
}


def _network(layers: list[Any], t: Array) -> Array:
    hidden = t[None]
    for weights, bias in layers[:-1]:
        hidden = jnp.tanh(hidden @ weights + bias)
    return (hidden @ layers[-1][0] + layers[-1][1])[0]


def oscillator_loss(layers: list[Any], times: Array) -> Array:
    """The residual of u'' + 4 u' + 100 u = 0, from u = 1 at rest."""
    position = functools.partial(_network, layers)
    speed = jax.grad(position)
    residuals = jax.vmap(lambda t: (jax.grad(speed)(t) + 4 * speed(t)) / 100 + position(t))(times)
    return jnp.mean(residuals**2) + (position(times[0]) - 1) ** 2 + (speed(times[0]) / 10) ** 2


def network(seed: int = 0) -> Workload:
    """A tanh network of 1-20-20-1, which has 481 unknowns, at 200 points."""
    rng = np.random.default_rng(seed)
    shapes = (1, 20), (20, 20), (20, 1)
    layers = [(rng.normal(size=x) * (2 / sum(x)) ** 0.5, np.zeros(x[1])) for x in shapes]
    return Workload(oscillator_loss, jax.tree.map(jnp.asarray, layers), (jnp.linspace(0, 1, 200),))


def denoising_loss(image: Array, noisy: Array) -> Array:
    """The misfit, plus a smoothed total variation."""
    jumps = (jnp.diff(image, axis=axis) for axis in (0, 1))
    variation = sum(jnp.sum(jnp.sqrt(x**2 + 1e-2)) for x in jumps)
    return jnp.sum((image - noisy) ** 2) / 2 + 0.1 * variation


def denoising(side: int = 183, seed: int = 0) -> Workload:
    """A colour image of noisy squares, which has 100,467 unknowns in one leaf of three axes."""
    rng = np.random.default_rng(seed)
    squares = np.kron(rng.uniform(size=(8, 8, 3)), np.ones((side // 8 + 1, side // 8 + 1, 1)))
    noisy = squares[:side, :side] + 0.2 * rng.normal(size=(side, side, 3))
    return _workload(denoising_loss, noisy, noisy)


def deep_loss(layers: list[Any], points: Array, targets: Array) -> Array:
    for weights, bias in layers:
        points = points + jnp.tanh(points @ weights + bias) / len(layers)
    return jnp.mean((points - targets) ** 2)


def deep_network(num_leaves: int, width: int = 8, seed: int = 0) -> Workload:
    """A residual network with two leaves to a layer, at 64 points."""
    rng = np.random.default_rng(seed)
    draw = lambda *shape: jnp.asarray(rng.normal(size=shape) / width**0.5)  # noqa: E731
    layers = [(draw(width, width), draw(width)) for _ in range(num_leaves // 2)]
    points = draw(64, width)
    return Workload(deep_loss, layers, (points, jnp.sin(2 * points)))


def beads_loss(beads: list[Array], ends: Array) -> Array:
    links = jnp.diff(jnp.stack([ends[0], *beads, ends[1]]), axis=0)
    return jnp.sum(jnp.cosh(links)) + sum(jnp.sum((x - 1) ** 2) for x in beads)


def beads(num_leaves: int) -> Workload:
    """A chain of beads, each of which is a leaf of three numbers with a term of its own."""
    return Workload(beads_loss, [jnp.zeros(3)] * num_leaves, (jnp.eye(2, 3),))


def paper_rows() -> list[dict[str, float]]:
    """The L2-Lp instances and step counts of the paper's tables, with each instance's optimum."""
    with Path(__file__).with_name("published.csv").open() as file:
        lines = (line for line in file if not line.startswith("#"))
        return [{key: float(text) for key, text in row.items()} for row in csv.DictReader(lines)]


def paper_problem(row: dict[str, float]) -> Workload:
    return Workload(*problems.l2_lp(row["p"], int(row["m"]), int(row["n"]), row["density"]))


def paper_name(row: dict[str, float]) -> str:
    return f"L2-Lp p={row['p']:g} n={row['n']:g} density={row['density']:g}"


def data_sets(folder: Path | None) -> Iterator[tuple[str, Any, np.ndarray]]:
    """Every LIBSVM file in the folder."""
    for path in sorted(folder.iterdir()) if folder else []:
        if path.is_file() and path.suffix not in (".md", ".csv"):
            yield path.name, *problems.load_libsvm(path)


def stacked(features: Any, labels: np.ndarray, rows: int = 72_000) -> tuple[Any, np.ndarray]:
    """Copies of a sample with jittered values, up to about the size of real-sim."""
    copies = max(round(rows / len(labels)), 1)
    features = scipy.sparse.vstack([features] * copies).tocsr()
    if copies > 1:
        features.data *= np.random.default_rng(0).uniform(0.9, 1.1, features.nnz)
    return features, np.tile(labels, copies)
