"""Families that were written after the default stopping test was, and that it is not tuned to."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.defaults.developed import distances
from benchmarks.defaults.judging import Family


def _rayleigh_quotient(x: Any, matrix: Any) -> Any:
    return x @ matrix @ x / (x @ x)


def lowest_modes(rng: Any, size: int) -> Family:
    matrices = rng.normal(size=(size, 5, 5))
    return Family(_rayleigh_quotient, rng.normal(size=(size, 5)), (matrices + matrices.mT,))


def _mixture_nll(p: Any, samples: Any) -> Any:
    logits, means, log_widths = p.reshape(3, -1)
    each = jax.scipy.stats.norm.logpdf(samples[:, None], means, jnp.exp(log_widths))
    return -jax.nn.logsumexp(each + jax.nn.log_softmax(logits), axis=1).sum()


def mixtures(rng: Any, size: int) -> Family:
    samples = rng.choice([-4.0, 0, 5], (size, 300)) + rng.normal(size=(size, 300))
    starts = np.array([0, 0, 0, -3, 1, 4, 0, 0, 0]) + rng.normal(0, 0.5, (size, 9))
    return Family(_mixture_nll, starts, (samples,), 1e-2)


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


def _coulomb_energy(x: Any) -> Any:
    points = x.reshape(-1, 3)
    return jnp.sum(1 / distances(points / jnp.linalg.norm(points, axis=1, keepdims=True)))


def charges_on_a_sphere(rng: Any, size: int) -> Family:
    return Family(_coulomb_energy, rng.normal(size=(size, 36)))


def _stress(x: Any, wanted: Any) -> Any:
    return jnp.sum((distances(x) - wanted) ** 2)


def sensor_networks(rng: Any, size: int) -> Family:
    """50 sensors are placed from their exact distances, in metres."""
    truths = rng.uniform(0, 100, (size // 2, 150))
    wanted = np.stack([distances(x, np) for x in truths])
    return Family(_stress, truths + rng.normal(0, 10, truths.shape), (wanted,))


def _poisson_nll(image: Any, blur: Any, counts: Any) -> Any:
    means = blur @ image + 1
    return jnp.sum(means - counts * jnp.log(means))


def deconvolutions(rng: Any, size: int) -> Family:
    blur = np.exp(-(((np.arange(120)[:, None] / 2 - np.arange(60)) / 1.2) ** 2))
    counts = rng.poisson(200.0 * (rng.uniform(size=(size, 60)) < 0.15) @ blur.T + 1) * 1.0
    args = np.tile(blur, (size, 1, 1)), counts
    return Family(_poisson_nll, np.full((size, 60), 10.0), args, 5e-2, (0, np.inf))


def _chain_energy(u: Any, loads: Any) -> Any:
    slopes = jnp.diff(jnp.pad(u, 1)) * len(u)
    return jnp.mean(jnp.sqrt(1 + slopes**2)) - jnp.mean(loads * u)


def loaded_strings(rng: Any, size: int) -> Family:
    loads = rng.uniform(0.5, 1.5, (size // 5, 500))
    return Family(_chain_energy, np.zeros_like(loads), (loads,), 1e-4)


def _spin_energy(x: Any, couplings: Any) -> Any:
    angles = x.reshape(couplings.shape[1:])
    bonds = jnp.stack([jnp.cos(angles - jnp.roll(angles, 1, axis)) for axis in (0, 1)])
    return -jnp.sum(couplings * bonds)


def spin_lattices(rng: Any, size: int) -> Family:
    couplings = rng.uniform(0.5, 1.5, (size // 5, 2, 40, 40))
    return Family(_spin_energy, rng.normal(0, 0.7, (size // 5, 1600)), (couplings,), 5e-2)


def _ratings_nll(skills: Any, winners: Any, losers: Any) -> Any:
    return jnp.sum(jax.nn.softplus(skills[losers] - skills[winners])) + skills @ skills / 20


def tournaments(rng: Any, size: int) -> Family:
    """10,000 players are rated from 100,000 games, by Bradley and Terry's model."""
    skills, games = rng.normal(size=10_000), rng.integers(10_000, size=(2, size // 5, 100_000))
    is_won = skills[games[0]] - skills[games[1]] > rng.logistic(size=games.shape[1:])
    sides = np.where(is_won, games, games[::-1]).astype("int32")
    return Family(_ratings_nll, np.zeros((size // 5, 10_000)), tuple(sides), 0.5)


FAMILIES = {
    "a Rayleigh quotient": lowest_modes,
    "a Gaussian mixture": mixtures,
    "pulses on a qubit": qubit_pulses,
    "12 charges on a sphere": charges_on_a_sphere,
    "deconvolving counts, with bounds": deconvolutions,
    "placing 50 sensors": sensor_networks,
    "a loaded string": loaded_strings,
    "a lattice of spins": spin_lattices,
    "rating players": tournaments,
}
