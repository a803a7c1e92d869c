"""Families from geometry, physics and statistics, most of which have a symmetry."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg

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


def _misfit_of_views(p: Any, before: Any, after: Any) -> Any:
    w, axis = jnp.split(p[:4] / jnp.linalg.norm(p[:4]), [1])
    twice = 2 * jnp.cross(axis, before)
    turned = before + w * twice + jnp.cross(axis, twice)
    return jnp.sum(jnp.log1p(jnp.sum((turned + p[4:] - after) ** 2, axis=1) / 25))


def registrations(rng: Any, size: int) -> Family:
    """A quaternion and a shift align two scans in millimetres, of which a tenth are outliers."""
    before = rng.normal(0, 100, (size, 80, 3))
    turns = scipy.linalg.expm(np.cross(np.eye(3), rng.normal(0, 0.2, (size, 1, 3))))
    scatter = np.where(rng.uniform(size=(size, 80, 1)) < 0.1, 100, 1)
    after = before @ turns + rng.normal(0, 20, (size, 1, 3)) + rng.normal(0, scatter, before.shape)
    return Family(_misfit_of_views, np.tile(np.eye(7)[0], (size, 1)), (before, after), 1e-2)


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
    "aligning two scans": registrations,
    "a Gaussian mixture": mixtures,
    "12 charges on a sphere": charges_on_a_sphere,
    "deconvolving counts, with bounds": deconvolutions,
    "placing 50 sensors": sensor_networks,
    "a loaded string": loaded_strings,
    "a lattice of spins": spin_lattices,
    "rating players": tournaments,
}
