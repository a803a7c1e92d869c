"""Solving linear systems with the Hessian at a minimum, and detecting when it is singular.

Vectors are flat, and in units of each parameter's size. An unknown on which nothing depends is left
out, and spoils only a system whose right-hand side involves it.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from aim_jax._base import curvature, trees
from aim_jax._base.curvature import ConjugateBasis, Product, Sweep, combine_rows
from aim_jax._base.hessian import conjugate_gradients
from aim_jax._base.products import matvec

# A curvature that is truly there stays within this share when the point moves by its own error.
MAX_DRIFT = 1 / 4
MAX_RESCALINGS = 3  # each changes a unit by the fourth root of the largest float


class StableHessian(NamedTuple):
    """The conjugate basis of H at a minimum, in units of the parameters' sizes times `gains`."""

    gains: Array
    conjugates: ConjugateBasis
    is_unstable: Array  # whether each direction's curvature is only an artefact of rounding


def _in_range(product: Product, is_held: Array, like: Array, eps: float) -> tuple[Array, Sweep]:
    """Sweep H, changing the units until its products neither underflow nor overflow.

    Returns the factors on the units, and the sweep. A parameter's size is no guide to its error,
    since an estimate may be zero but for rounding.
    """
    limits = jnp.finfo(like.dtype)
    least, factor = float(limits.tiny) / float(limits.eps) ** 2, 2.0 ** (limits.maxexp // 4)

    def attempt(now: tuple[Array, Array, Array, Sweep]) -> tuple[Array, Array, Array, Sweep]:
        tries, gains = now[:2]
        swept = curvature.sweep(lambda v: gains * product(gains * v), is_held, like, eps)
        is_tiny = (swept.conjugates.diagonal < least) & ~is_held
        following = gains * jnp.where(swept.is_unknown, 1 / factor, jnp.where(is_tiny, factor, 1))
        return jnp.where(jnp.all(following == gains), 0, tries - 1), following, gains, swept

    ones = jnp.ones_like(like)
    first = jnp.int32(MAX_RESCALINGS + 1), ones, ones, curvature.blank_sweep(like)
    return trees.while_loop(lambda now: now[0] > 0, attempt, first)[2:]


def stable_sweep(
    measured: Callable[[Array], tuple[Array, Product]], is_held: Array, like: Array, eps: float
) -> StableHessian:
    """Sweep H, and find the curvatures that change when the point moves by its own error.

    `measured(offset)` returns the gradient and the Hessian product at that offset from the point.
    """
    grad, product = measured(jnp.zeros_like(like))
    gains, swept = _in_range(product, is_held, like, eps)
    found, is_out = swept.conjugates, swept.is_unused | is_held
    is_curved = (found.curvatures > found.floor(eps)) & ~is_out
    basis = jnp.where(is_curved, 1 / jnp.sqrt(found.curvatures), 0)[:, None] * found.directions
    basis *= gains[None]
    # On a curved set of minima, the curvature along it is as large as the distance from it.
    uneven = 1 + jnp.arange(len(like), dtype=like.dtype) % 2
    error = -combine_rows(matvec(basis, grad), basis) + eps * uneven * jnp.where(is_out, 1, gains)
    image = jnp.where(is_held, 0, measured(error)[1](basis.sum(0)))
    is_stable = is_curved & (abs(matvec(basis, image) - 1) <= MAX_DRIFT)
    return StableHessian(gains, found, ~is_stable & ~is_out | swept.is_unknown)


def solve(
    measured: Callable[[Array], tuple[Array, Product]], rhs: Array, eps: float, wanted: Array
) -> tuple[Array, Array]:
    """Return H^-1 rhs, and whether it can be trusted.

    `measured` is as in `stable_sweep`. If the result is not `wanted`, a large system is not
    iterated.
    """
    if len(rhs) > curvature.SWEEP_LIMIT:
        return _by_conjugate_gradients(measured(jnp.zeros_like(rhs))[1], rhs, eps, wanted)
    gains, found, is_unstable = stable_sweep(measured, jnp.zeros_like(rhs, bool), rhs, eps)
    basis = trees.reciprocal(jnp.sqrt(found.curvatures))[:, None] * found.directions * gains[None]
    is_sound = ~is_unstable & ((found.curvatures > 0) | (rhs == 0))
    return combine_rows(matvec(basis, rhs), basis), is_sound.all()


def _by_conjugate_gradients(
    product: Product, rhs: Array, eps: float, wanted: Array
) -> tuple[Array, Array]:
    """Return H^-1 rhs for many unknowns, and whether it can be trusted."""
    units = curvature.balance(product, rhs).units
    # Exact arithmetic would need n products; rounding calls for more.
    budget = jnp.where(wanted, min(100 + 20 * len(rhs), 2**31 - 1), 0)

    def scaled(vector: Array) -> Array:
        return units * product(units * vector)

    # A singular H solves any system that is in its range, but it cannot give back a random vector.
    known = jax.random.normal(jax.random.key(0, impl="threefry2x32"), rhs.shape, rhs.dtype)
    known = jnp.where(units > 0, known, 0)
    systems = jnp.stack([units * rhs, scaled(known)])
    solved = lax.map(lambda b: conjugate_gradients(scaled, b, 0.0, eps, budget), systems)
    solution, recovered = solved.solution
    is_regular = trees.norm(recovered - known) <= eps**0.25
    residual = trees.norm(scaled(solution) - systems[0])
    is_solved = residual <= eps ** (1 / 3) * trees.norm(systems[0]) + 16 * eps * trees.norm(
        solution
    )
    is_definite = jnp.all(solved.curvature >= 0) & jnp.all((units > 0) | (rhs == 0))
    return units * solution, is_regular & is_solved & is_definite
