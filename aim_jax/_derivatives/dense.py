"""Inverting H by a full set of conjugate directions, for up to `SWEEP_LIMIT` unknowns."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from aim_jax._base import trees
from aim_jax._base.curvature import MAX_DRIFT, ConjugateBasis, Product, combine_rows, in_range
from aim_jax._base.factors import factorize
from aim_jax._base.products import matvec
from aim_jax._derivatives import inverse
from aim_jax._derivatives.inverse import ROUNDING_ULPS, Measured, Standing

# Two roundings of one curvature often agree within `MAX_DRIFT`, but seldom within this.
MAX_DRIFT_IN_ROUNDING = 1 / 32


class DenseInverse(NamedTuple):
    """An `Inverse`. Its `basis` has rows v_k / sqrt(c_k), for a flat one with the error in c_k."""

    units: Array
    flat: Array
    basis: Array
    signs: Array  # those of the curvatures, or zero for a direction that is left out
    is_flat: Array
    is_sound: Array

    def solve(self, measured: Measured, rhs: Array) -> tuple[Array, Array, Array]:
        slopes = matvec(self.basis, rhs)
        flat, curved = (trees.norm(jnp.where(x, slopes, 0)) for x in (self.is_flat, ~self.is_flat))
        is_in_range = (flat <= MAX_DRIFT**0.5 * curved) & jnp.all((self.units > 0) | (rhs == 0))
        return combine_rows(self.signs * slopes, self.basis), self.is_sound, is_in_range


def _conjugates(product: Product, like: Array, eps: float) -> tuple[Array, ConjugateBasis]:
    """Return factors on the units that keep H in range, and its conjugate basis in those.

    The firmest pivots come first, so that a flat direction cannot spoil the others.
    """
    largest = float(jnp.finfo(like.dtype).max)

    def measure(gains: Array) -> tuple[ConjugateBasis, Array, Array]:
        def scaled(vector: Array) -> Array:
            image = gains * product(gains * vector)
            return jnp.where(jnp.isfinite(image) | (vector == 0), image, largest)

        found = factorize(scaled, jnp.zeros_like(like), 1 / gains, None, jnp.zeros_like, eps)
        diagonal = jnp.diagonal(found.matrix)
        return found.conjugates, jnp.max(abs(found.matrix), axis=1), diagonal == largest

    zeros = jnp.zeros_like(like)
    return in_range(measure, ConjugateBasis(jnp.diag(zeros), zeros, zeros), like)


def invert(measured: Measured, like: Array, standing: Standing, eps: float) -> DenseInverse:
    """Factorize H, and find the curvatures that change when the point moves by its own error."""
    grad, product = measured(jnp.zeros_like(like))
    gains, found = _conjugates(product, like, eps)
    curvatures, terms, directions = found.curvatures, found.uncancelled(), found.directions * gains
    damped = trees.reciprocal(jnp.sqrt(abs(curvatures) + inverse.damping(eps) * terms))
    damped = damped[:, None] * directions
    error = inverse.own_error(-combine_rows(matvec(damped, grad), damped), standing, eps)

    # Products with vectors of another length are rounded differently, even if H is constant.
    scales, moved = trees.reciprocal(jnp.sqrt(terms)), measured(error)[1]
    shares = curvatures * scales * scales
    directions *= scales[:, None]
    moved_shares = lax.map(lambda vector: jnp.sum(vector * moved(vector)), directions)
    is_saddle, is_clear = jnp.asarray(False), abs(shares) > ROUNDING_ULPS * eps
    most_drift = jnp.where(is_clear, MAX_DRIFT, MAX_DRIFT_IN_ROUNDING) * abs(shares)
    is_real = (abs(curvatures) > found.floor(eps)) & (abs(moved_shares - shares) <= most_drift)
    if standing.may_be_saddle:
        is_down = is_real & is_clear & (shares < 0)
        down = combine_rows(jnp.where(is_down, 1 / jnp.sqrt(abs(shares)), 0), directions)
        is_saddle = inverse.is_saddle(measured, down, -is_down.sum(dtype=like.dtype), standing, eps)
    is_real &= (shares > 0) | ~standing.is_stationary
    is_flat = ~is_real & (terms > 0)

    # A curvature that drifts may be that of a quartic, whose Newton step is right. Along a symmetry
    # that step is arbitrary, and does no harm.
    signs = jnp.where(is_real, jnp.sign(shares), (is_clear & (shares > 0)).astype(like.dtype))
    doubts = jnp.maximum(jnp.fmax(abs(shares), abs(moved_shares)), eps)
    basis = directions / jnp.sqrt(jnp.where(is_real, abs(shares), doubts))[:, None]
    weights = inverse.random_like(like, 1) / jnp.maximum(jnp.sqrt(doubts), inverse.least_tilt(eps))
    is_sound = jnp.isfinite(moved_shares).all() & jnp.isfinite(basis).all()
    return DenseInverse(
        gains * trees.reciprocal(jnp.sqrt(found.diagonal)),
        combine_rows(jnp.where(is_flat & standing.is_stationary, weights, 0), directions),
        basis,
        signs,
        is_flat,
        is_sound & ~is_saddle,
    )
