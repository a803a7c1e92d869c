"""Inverting H by a full set of conjugate directions, for up to `SWEEP_LIMIT` unknowns."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from aim_jax._base import trees
from aim_jax._base.curvature import (
    FLAT_ULPS,
    MAX_DRIFT,
    ConjugateBasis,
    Product,
    combine_rows,
    finite_or_zero,
    in_range,
)
from aim_jax._base.factors import soft_share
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


def _diagonal(product: Product, like: Array) -> tuple[Array, Array]:
    """Return factors on the units that keep H in range, and its diagonal in those."""
    index = jnp.arange(len(like), dtype="int32")

    def measure(gains: Array) -> tuple[Array, Array, Array]:
        def entry(k: Array) -> Array:
            return jnp.sum(jnp.where(index == k, gains * product(gains * (index == k)), 0))

        diagonal = lax.map(entry, index)
        return diagonal, abs(diagonal), ~jnp.isfinite(diagonal)

    return in_range(measure, jnp.zeros_like(like), like)


def _pivoted_sweep(product: Product, diagonal: Array, lengths: Array, eps: float) -> ConjugateBasis:
    """Return a conjugate basis as `curvature.sweep` does, but with the firmest pivots first.

    A flat direction then cannot spoil the others. Pivots are compared over these `lengths`.
    """
    index, sizes = jnp.arange(len(diagonal), dtype="int32"), abs(diagonal)

    def conjugate(carry: tuple[Array, Any]) -> tuple[Array, Any]:
        # Until a direction is done, its curvature is an estimate, and its weight is zero.
        turn, (directions, curvatures, weights, is_done) = carry
        firmness = abs(curvatures) * trees.reciprocal(sizes)
        is_first = ~is_done & (firmness > soft_share(eps))
        is_next = jnp.where(is_first.any(), is_first, ~is_done)
        is_this = index == jnp.argmax(
            jnp.where(is_next, firmness * abs(curvatures) * lengths**2, -1)
        )
        direction = combine_rows(is_this.astype(sizes.dtype), directions)
        couplings = matvec(directions, finite_or_zero(product(direction)))
        # Rounding has left some of the earlier pivots in it, which would swamp a soft curvature.
        leaks = weights * couplings
        direction -= combine_rows(leaks, directions)
        curvature = jnp.sum(jnp.where(is_this, couplings, -leaks * couplings))
        terms = jnp.sum(direction**2 * sizes)
        is_curved = abs(curvature) > (FLAT_ULPS * eps) ** 2 * terms
        shares = jnp.where(is_curved & ~is_done & ~is_this, couplings / curvature, 0)
        return turn + 1, (
            jnp.where(
                is_this[:, None], direction[None], directions - shares[:, None] * direction[None]
            ),
            jnp.where(is_this, curvature, curvatures - shares * couplings),
            jnp.where(is_this & (abs(curvature) > soft_share(eps) * terms), 1 / curvature, weights),
            is_done | is_this,
        )

    first = jnp.eye(len(index), dtype=sizes.dtype), diagonal, jnp.zeros_like(sizes), index < 0
    directions, curvatures, *_ = trees.count_loop(len(index), conjugate, first)
    return ConjugateBasis(directions, curvatures, sizes)


def invert(measured: Measured, like: Array, standing: Standing, eps: float) -> DenseInverse:
    """Factorize H, and find the curvatures that change when the point moves by its own error."""
    grad, product = measured(jnp.zeros_like(like))
    gains, diagonal = _diagonal(product, like)
    found = _pivoted_sweep(lambda v: gains * product(gains * v), diagonal, 1 / gains, eps)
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
    is_sound = trees.every(jax.tree.map(jnp.isfinite, (diagonal, moved_shares, basis)))
    return DenseInverse(
        gains * trees.reciprocal(jnp.sqrt(found.diagonal)),
        combine_rows(jnp.where(is_flat & standing.is_stationary, weights, 0), directions),
        basis,
        signs,
        is_flat,
        is_sound & ~is_saddle,
    )
