"""The Newton step and the axes for few unknowns, from a factorized H."""

import jax
import jax.numpy as jnp
from jax import Array

from aim_jax._base import trees
from aim_jax._base.curvature import combine_rows, outer_sum
from aim_jax._base.factors import factorize, soft_share
from aim_jax._base.products import matvec
from aim_jax._verdict import box
from aim_jax._verdict.model import Axes, Newton, Site


def _concave_within_box(site: Site, matrix: Array, concave: Array, units: Array) -> Array:
    """Return a direction of negative curvature that stays in the box, or zeros.

    `concave` may lead out of the box both ways, while another direction within it curves down.
    """
    assert site.edges is not None
    inward = site.edges.inward()
    concave = jnp.where(jnp.sum(concave * inward) < 0, -concave, concave)
    is_out, along = jnp.any(concave * inward < 0), concave * trees.reciprocal(units)
    starts = jnp.vstack([jnp.diag(jnp.where(inward < 0, -1, 1) * jnp.sign(units)), along, -along])
    within = box.concave(lambda v: matvec(matrix, v), units, starts, inward, site.eps, is_out)
    return jnp.where(is_out, within * trees.reciprocal(jnp.max(abs(within))), concave)


def measure(site: Site) -> tuple[Newton, Axes]:
    """Return the Newton step, and an axis for each unknown, which is zero if that is held."""
    eps, lengths = site.eps, site.scales.lasting_sizes() / site.scales.sizes
    found = factorize(site.product, site.grad, lengths, site.edges, site.least_hold, eps)
    basis, is_free, uncancelled = found.conjugates, ~found.is_held, found.conjugates.uncancelled()
    slopes, parts = matvec(basis.directions, found.grad), abs(found.grad)
    if site.edges is not None:
        parts = jnp.where(is_free, parts + abs(found.grad - site.edges.grad), 0)
    slope_noise = jax.vmap(site.noise.of_slope)(basis.directions)
    slope_noise += eps * matvec(abs(basis.directions), parts)

    # A slope with no curvature predicts an endless decrease, so step by the parameter's size.
    is_straight = (uncancelled == 0) & (slopes != 0) & is_free
    pivots = jnp.maximum(abs(basis.curvatures), basis.floor(eps))
    weights = trees.reciprocal(jnp.sqrt(jnp.where(is_straight, abs(slopes), pivots))) * is_free
    is_soft = (abs(basis.curvatures) < soft_share(eps) * uncancelled) & is_free
    # Along a symmetry, both the slope and the curvature are rounding, and their ratio is a leap.
    is_stepped = ~is_soft | (abs(slopes) > slope_noise)
    axes = Axes(
        rows=weights[:, None] * basis.directions,
        units=None,
        slopes=jnp.where(is_stepped & is_free, weights * slopes, 0),
        slope_noise=weights * slope_noise,
        terms=weights * uncancelled * weights,
        lengths=weights * jnp.max(abs(basis.directions), axis=1),
        is_soft=is_soft,
        is_curved=(basis.curvatures > basis.floor(eps)) & is_free,
        signs=jnp.ones_like(slopes),
        responses=jnp.ones_like(slopes),
        shares=basis.directions**2 * basis.diagonal[None] / uncancelled[:, None],
    )

    stepped = jnp.where(is_stepped[:, None], axes.rows, 0)
    step = -combine_rows(axes.slopes, stepped)
    # With no samples, a soft axis may be a symmetry, and the term would magnify its noise.
    is_doubtful = is_soft & (site.noise.num_evals == 0)
    inverse = outer_sum(jnp.where(is_doubtful[:, None], 0, stepped))
    is_concave = (basis.curvatures < 0) & ~is_soft & is_free
    is_first = is_concave & (jnp.arange(len(slopes)) == jnp.argmax(is_concave))
    concave = combine_rows(is_first * jnp.where(slopes > 0, -1, 1), basis.directions)
    if site.gaps is not None:
        units = trees.reciprocal(jnp.sqrt(basis.diagonal))
        inverse += jnp.diag(jnp.where(is_free, 0, units**2))
        step = box.step(stepped, axes.slopes, *site.gaps, eps)
        concave = _concave_within_box(site, found.matrix, concave, jnp.where(is_free, units, 0))
    decrease = jnp.sum(jnp.where(is_straight, jnp.inf, axes.slopes**2)) / 2
    diagonal, is_unused = jnp.where(is_free, basis.diagonal, 0), (weights == 0) & is_free
    rest = diagonal, concave, is_unused, inverse, found.num_products
    return Newton(step, decrease, jnp.asarray(True), *rest), axes
