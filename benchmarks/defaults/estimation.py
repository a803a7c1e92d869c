"""Smoothing, kernels, classifiers, factors and fits, some with bounds that hold with no force."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from sklearn.datasets import load_digits

from benchmarks.defaults.developed import factor_loss, misfit
from benchmarks.defaults.judging import Family


def _banana(x: Any, a: Any) -> Any:
    return 100 * (x[1] - x[0] ** 2) ** 2 + (a - x[0]) ** 2


def valleys(rng: Any, size: int) -> Family:
    starts, ends = rng.uniform(-2, 2, (5 * size, 2)), rng.uniform(0.5, 2, 5 * size)
    return Family(_banana, starts, (ends,), 1e-8)


def _lifetime_residuals(p: Any, counts: Any) -> Any:
    t = np.geomspace(1e-10, 1e-7, 40)
    return (p[0] * jnp.exp(-t / p[1]) + p[2] * jnp.exp(-t / p[3]) - counts) / 30


def two_lifetimes(rng: Any, size: int) -> Family:
    typical = np.array([8e3, 1e-9, 3e3, 2e-8])
    truths, starts = typical * 1.5 ** rng.uniform(-1, 1, (2, 5 * size, 4))
    counts = 30 * np.asarray(jax.vmap(_lifetime_residuals, (0, None))(truths, 0))
    counts += rng.normal(0, 30, counts.shape)
    return Family.of_residuals(_lifetime_residuals, starts, (counts,), 1e-2)


def _weibull_nll(p: Any, hours: Any) -> Any:
    return jnp.sum((hours / p[0]) ** p[1] - jnp.log(p[1]) - p[1] * jnp.log(hours / p[0]))


def failure_times(rng: Any, size: int) -> Family:
    hours = 4e4 * rng.weibull(rng.uniform(0.7, 3, (5 * size, 1)), (5 * size, 60))
    starts, bounds = np.tile([1e4, 1], (5 * size, 1)), (1e-3, np.inf)
    return Family(_weibull_nll, starts, (hours,), 1e-3, bounds, function="maximum_likelihood")


def process_nll(p: Any, points: Any, y: Any) -> Any:
    scaled = points / jnp.exp(p[:-2])
    kernel = jnp.exp(2 * p[-2] - jnp.sum((scaled[:, None] - scaled) ** 2, -1) / 2)
    root = jnp.linalg.cholesky(kernel + (jnp.exp(2 * p[-1]) + 1e-6) * jnp.eye(len(y)))
    whitened = jax.scipy.linalg.solve_triangular(root, y, lower=True)
    return whitened @ whitened / 2 + jnp.log(jnp.diag(root)).sum()


def gaussian_processes(rng: Any, size: int) -> Family:
    x = rng.uniform(-2, 2, (size // 2, 100, 3))
    y = np.sin(x[..., 0]) + np.cos(x[..., 1]) / 2 + 0.3 * x[..., 2] ** 2
    y += rng.normal(0, 0.03, y.shape)
    starts = np.tile([0.0, 0, 0, 0, -1], (size // 2, 1))
    return Family(process_nll, starts, (x, y), 5e-2, is_batch=False)


def exact_nonnegative_fits(rng: Any, size: int, shape: tuple[int, int] = (400, 200)) -> Family:
    """Nine in ten of the true weights are zero, so their bounds hold with no force."""
    design = rng.random((size // 4, *shape))
    truths = rng.random((size // 4, shape[1])) * (rng.random((size // 4, shape[1])) < 0.1)
    args = design, np.matvec(design, truths)
    return Family(misfit, np.zeros_like(truths), args, 1e-6, (0, np.inf))


def exact_unmixings(rng: Any, size: int) -> Family:
    return exact_nonnegative_fits(rng, 4 * size, (60, 30))


def nonnegative_factors(rng: Any, size: int) -> Family:
    left, right = rng.random((size, 30, 5)) ** 3, rng.random((size, 5, 20)) ** 3
    seen = 0.1 * (left @ right + 0.02 * rng.random((size, 30, 20)))
    return Family(factor_loss, rng.random((size, 250)), (seen,), 1e-6, (0, np.inf))


def _kernel_loss(weights: Any, kernel: Any, signs: Any) -> Any:
    scores = kernel @ weights
    return jnp.mean(jax.nn.softplus(-signs * scores)) + 0.01 * weights @ scores


def kernel_classifiers(rng: Any, size: int) -> Family:
    points = rng.normal(size=(size // 4, 200, 2))
    signs = np.sign(points.prod(2) + rng.normal(0, 0.3, points.shape[:2]))
    kernels = np.exp(-np.sum((points[:, :, None] - points[:, None]) ** 2, -1) / 0.18)
    # Rounding leaves a kernel slightly indefinite, so the truth is that of a Newton solve.
    return Family(_kernel_loss, np.zeros_like(signs), (kernels, signs), 1e-4, least=_least_kernel)


def _least_kernel(_: Any, kernel: np.ndarray, signs: np.ndarray) -> float:
    weights = np.zeros_like(signs)
    for _ in range(20):
        chances = 1 / (1 + np.exp(signs * (kernel @ weights)))
        matrix = (chances * (1 - chances))[:, None] * kernel / len(signs) + 0.02 * np.eye(200)
        weights -= np.linalg.solve(matrix, 0.02 * weights - signs * chances / len(signs))
    return float(_kernel_loss(weights, kernel, signs))


def _free_energy(shifts: Any, energies: Any) -> Any:
    return jnp.mean(jax.nn.logsumexp(shifts[:, None] - energies, 0)) - jnp.mean(shifts)


def umbrella_samples(rng: Any, size: int) -> Family:
    """The free energies of 150 windows, which may all be shifted together."""
    centres, offsets = 0.7 * np.arange(150), 10 * rng.normal(size=(size // 10, 150, 1)).cumsum(1)
    samples = (centres[:, None] + rng.normal(size=(size // 10, 150, 20))).reshape(-1, 1, 3000)
    energies = (samples - centres[:, None]) ** 2 / 2 + offsets - offsets[:, :1]
    return Family(_free_energy, np.zeros((size // 10, 150)), (energies,), 1e-3, is_batch=False)


def _decayed_entropy(w: Any, features: Any, labels: Any, decay: Any) -> Any:
    logits = features @ w.reshape(features.shape[1], -1)
    losses = optax.softmax_cross_entropy_with_integer_labels(logits, labels)
    return losses.mean() + decay * w @ w / 2


def confident_classifiers(rng: Any, size: int) -> Family:
    """Scikit-learn's digits (Alpaydin and Kaynak), with weight decays from 1e-5 to 1e-7."""
    images, labels = load_digits(return_X_y=True)
    features = np.c_[(images - images.mean(0)) / (images.std(0) + 1e-9), np.ones(len(images))]
    rows = np.stack([rng.permutation(len(images))[:600] for _ in range(size // 4)])
    args = features[rows], labels[rows].astype("int32"), np.geomspace(1e-5, 1e-7, size // 4)
    return Family(_decayed_entropy, np.zeros((size // 4, 650)), args, 1e-6, is_batch=False)


def _deep_loss(w: Any, x: Any, y: Any) -> Any:
    first, second, last = w[:16].reshape(2, 8), w[16:88].reshape(9, 8), w[88:]
    hidden = jnp.tanh(jnp.tanh(x[:, None] * first[0] + first[1]) @ second[:8] + second[8])
    return jnp.mean((hidden @ last[:8] + last[8] - y) ** 2) + 1e-4 * w @ w


def decayed_networks(rng: Any, size: int) -> Family:
    x = rng.uniform(-2, 2, (size // 2, 60))
    y = np.sin(2 * x) + rng.normal(0, 0.1, x.shape)
    return Family(_deep_loss, rng.normal(0, 0.5, (size // 2, 97)), (x, y), 1e-5)


def solved_regressions(rng: Any, size: int) -> Family:
    """Each starts at its minimum."""
    design, y = rng.normal(size=(size // 10, 600, 500)), rng.normal(size=(size // 10, 600))
    starts = np.stack([np.linalg.lstsq(*pair)[0] for pair in zip(design, y, strict=True)])
    return Family(misfit, starts, (design, y), is_batch=False)


def _membrane_energy(u: Any, loads: Any) -> Any:
    padded = jnp.pad(u.reshape(loads.shape), 1)
    stretch = sum(jnp.sum(jnp.diff(padded, axis=k) ** 2) for k in (0, 1))
    return stretch / 2 + jnp.mean(padded**4) / 4 - jnp.mean(loads.ravel() * u)


def membranes(rng: Any, size: int) -> Family:
    """A nonlinear Poisson equation on a grid of 64 x 64, above an obstacle."""
    grid = np.linspace(0, 1, 64)
    waves = np.sin(rng.uniform(2, 9, (2, size // 10, 1)) * grid)
    loads = 60 * waves[0][:, :, None] * waves[1][:, None]
    starts = np.zeros((size // 10, 4096))
    return Family(_membrane_energy, starts, (loads,), 1e-4, (-0.1, np.inf), is_batch=False)


def roughness(x: Any, y: Any) -> Any:
    return jnp.sum((x - y) ** 2) + 10 * jnp.sum(jnp.diff(x) ** 2)


def long_series(rng: Any, size: int) -> Family:
    series = rng.normal(size=(size // 10, 100_000))
    return Family(roughness, np.zeros_like(series), (series,), 0.5, is_batch=False)


FAMILIES = {
    "a curved valley": valleys,
    "failure times, by likelihood": failure_times,
    "two lifetimes, by least squares": two_lifetimes,
    "a Gaussian process": gaussian_processes,
    "an exact unmixing": exact_unmixings,
    "a deep network with decay": decayed_networks,
    "free energies": umbrella_samples,
    "a kernel classifier": kernel_classifiers,
    "an exact nonnegative fit": exact_nonnegative_fits,
    "nonnegative factors": nonnegative_factors,
    "a start at the minimum": solved_regressions,
    "softmax with weak decay": confident_classifiers,
    "a membrane on an obstacle": membranes,
    "smoothing a series": long_series,
}
