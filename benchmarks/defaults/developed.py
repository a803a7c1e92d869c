"""Atoms, arms, networks, regressions and images. Tests and other benchmarks use these too."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from benchmarks.defaults.judging import Family

LINKS = np.array([0.4, 0.35, 0.3, 0.2, 0.15, 0.1, 0.05])
STRAY = 3  # an atom with no neighbour this close has been thrown out of its cluster


def distances(x: Any, xp: Any = jnp) -> Any:
    atoms = x.reshape(-1, 3)
    i, j = np.triu_indices(len(atoms), 1)
    return xp.linalg.norm(atoms[i] - atoms[j], axis=-1)


def lennard_jones(x: Any) -> Any:
    return 4 * jnp.sum(distances(x) ** -12 - distances(x) ** -6)


def has_stray_atom(x: np.ndarray) -> bool:
    atoms = x.reshape(-1, 3)
    gaps = np.linalg.norm(atoms[:, None] - atoms, axis=-1)
    return np.sort(gaps, axis=1)[:, 1].max() > STRAY


def _cluster(starts: np.ndarray) -> Family:
    """A stray atom feels next to no force, but would lower the energy by coming back."""
    least = lambda x: -np.inf if has_stray_atom(x) else np.inf  # noqa: E731
    return Family(lennard_jones, starts.reshape(len(starts), -1), least=least)


def random_clusters(rng: Any, size: int) -> Family:
    return _cluster(rng.uniform(-1.46, 1.46, (size, 13, 3)))


def rattled_icosahedra(rng: Any, size: int) -> Family:
    corners = np.array([[0, a, b * 1.618034] for a in (1, -1) for b in (1, -1)]) * 0.5678
    atoms = np.vstack([np.zeros(3), *(np.roll(corners, k, 1) for k in range(3))])
    return _cluster(atoms + rng.normal(0, 0.1, (size, 13, 3)))


def rattled_crystals(rng: Any, size: int) -> Family:
    """55 atoms, cut from a face-centred cubic lattice."""
    sites = np.indices((5, 5, 5)).reshape(3, -1).T - 2
    sites = sites[(sites.sum(1) % 2 == 0) & (np.sum(sites**2, axis=1) <= 8)]
    return _cluster(0.78 * sites + rng.normal(0, 0.05, (size // 2, len(sites), 3)))


def tip(angles: Any) -> Any:
    return jnp.stack([LINKS @ jnp.cos(jnp.cumsum(angles)), LINKS @ jnp.sin(jnp.cumsum(angles))])


def miss(angles: Any, goal: Any) -> Any:
    return jnp.sum((tip(angles) - goal) ** 2)


def redundant_arms(rng: Any, size: int) -> Family:
    goals = np.asarray(jax.vmap(tip)(rng.uniform(-1.2, 1.2, (size, 7))))
    return Family(miss, np.full((size, 7), 0.1), (goals,), 1e-8, (-1.2, 1.2))


def _network_loss(w: Any, inputs: Any, y: Any) -> Any:
    rows = w[:-1].reshape(4, -1)
    return jnp.mean((jnp.tanh(inputs @ rows[:2] + rows[2]) @ rows[3] + w[-1] - y) ** 2)


def exact_networks(rng: Any, size: int, width: int = 20) -> Family:
    inputs = rng.normal(size=(size, 10, 2))
    y = np.sin(inputs[..., 0]) + inputs[..., 1] ** 2 / 2
    return Family(_network_loss, rng.normal(0, 0.5, (size, 4 * width + 1)), (inputs, y), 1e-6)


def factor_loss(w: Any, matrix: Any) -> Any:
    factors = w.reshape(sum(matrix.shape), -1)
    return jnp.sum((factors[: len(matrix)] @ factors[len(matrix) :].T - matrix) ** 2)


def factorizations(rng: Any, size: int, shape: tuple[int, int] = (20, 15)) -> Family:
    left, right = (rng.normal(size=(size, length, 2)) for length in shape)
    matrices = left @ right.mT + 0.1 * rng.normal(size=(size, *shape))
    return Family(factor_loss, rng.normal(0, 0.3, (size, 2 * sum(shape))), (matrices,))


def misfit(w: Any, design: Any, y: Any) -> Any:
    return jnp.sum((design @ w - y) ** 2)


def least_misfit(_: Any, design: np.ndarray, y: np.ndarray) -> float:
    scaled = design / np.linalg.norm(design, axis=0)
    return misfit(np.linalg.lstsq(scaled, y)[0], scaled, y)


def regressions_on_years(rng: Any, size: int, num_features: int = 120) -> Family:
    """Three of the features are 1, a calendar year and its square."""
    design = rng.normal(size=(size // 2, 600, num_features))
    years = rng.integers(2010, 2025, design.shape[:2]) * 1.0
    design[..., :3] = years[..., None] ** [0, 1, 2]
    y = design[..., 3:].sum(-1) + 0.5 * (years - 2017) + 0.1 * (years - 2017) ** 2
    y += rng.normal(size=y.shape)
    return Family(misfit, np.zeros(design.shape[::2]), (design, y), 5, least=least_misfit)


def _softmax_loss(w: Any, features: Any, labels: Any) -> Any:
    logits = features @ w.reshape(features.shape[1], -1)
    return optax.softmax_cross_entropy_with_integer_labels(logits, labels).sum()


def softmax_regressions(rng: Any, size: int) -> Family:
    features = rng.normal(size=(size // 2, 1000, 40))
    logits = features @ rng.normal(0, 0.2, (40, 5))
    labels = np.argmax(logits + rng.gumbel(size=logits.shape), axis=-1).astype("int32")
    return Family(_softmax_loss, np.zeros((size // 2, 200)), (features, labels), 1e-2)


def _smoothed_variation(x: Any, seen: Any) -> Any:
    image = x.reshape(seen.shape)
    edges = sum(jnp.sqrt(jnp.diff(image, axis=k) ** 2 + 1e-3).sum() for k in (0, 1))
    return jnp.sum((image - seen) ** 2) + 0.2 * edges


def noisy_images(rng: Any, size: int) -> Family:
    disc = np.hypot(*(np.indices((100, 100)) - 45)) < 30
    seen = disc + rng.normal(0, 0.2, (size // 5, 100, 100))
    return Family(_smoothed_variation, seen.reshape(len(seen), -1), (seen,), 1e-2)


def _infidelity(angles: Any, target: Any) -> Any:
    def turn(state: Any, pair: Any) -> Any:
        cos, sin = jnp.cos(pair[0]), jnp.sin(pair[0])
        state = jnp.stack([cos * state[0] - sin * state[1], sin * state[0] + cos * state[1]])
        return state * jnp.exp(1j * pair[1] * jnp.array([1, -1])), None

    state = jax.lax.scan(turn, jnp.array([1 + 0j, 0]), angles.reshape(-1, 2))[0]
    overlap = state @ (target[:2] + 1j * target[2:])
    return 1 - (overlap.real**2 + overlap.imag**2) / (target @ target)


def qubit_pulses(rng: Any, size: int) -> Family:
    return Family(_infidelity, rng.normal(size=(size, 12)), (rng.normal(size=(size, 4)),), 1e-4)


FAMILIES = {
    "a redundant arm, with limits": redundant_arms,
    "pulses on a qubit": qubit_pulses,
    "13 atoms, from random places": random_clusters,
    "13 atoms, rattled": rattled_icosahedra,
    "a factorization": factorizations,
    "a network that fits exactly": exact_networks,
    "a regression on years and their squares": regressions_on_years,
    "55 atoms, rattled": rattled_crystals,
    "softmax regression": softmax_regressions,
    "denoising an image": noisy_images,
}
