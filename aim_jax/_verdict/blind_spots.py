"""Points where the probes and the scans find no fall, but rounding may have hidden one."""

import jax.numpy as jnp
from jax import Array

from aim_jax._base import trees
from aim_jax._base.factors import soft_share
from aim_jax._base.products import matvec
from aim_jax._descent.objective import Objective
from aim_jax._descent.state import State
from aim_jax._step import rounding
from aim_jax._step.trial import Point
from aim_jax._verdict.escape import Escape
from aim_jax._verdict.measures import DOUBTFUL_ULPS
from aim_jax._verdict.model import Model
from aim_jax._verdict.progress import SIGNIFICANT
from aim_jax._verdict.survey import Survey

STEEP = 2  # a rise of this many times what H predicts is that of a higher power
ENTANGLED = 1e-3  # a pivot takes part in an axis if it makes this share of its terms
EXACT = 4  # an exact fit's value is within this many times the cost of rounding the parameters
SWAMPED = 32  # that cost is a large part of whatever is within this many times of it


def _has_offset(model: Model, here: Point) -> Array:
    """Check whether the noise is that of a constant that cancels, as in 1 - cos x.

    That is about eps sum H_ii x_i^2. Unless the fit is exact, it is also more than rounding the
    parameters makes.
    """
    noise, cost, eps = model.site.noise.value, model.rounding_cost, model.site.eps
    is_beyond = noise > EXACT * rounding.noise_at_minimum(here.value, eps, cost)
    return (is_beyond | (abs(here.value) <= EXACT * cost)) & (eps * noise < DOUBTFUL_ULPS * cost)


def _has_lost_digits(model: Model, here: Point) -> Array:
    """Check whether the noise is over 1000 eps |f|, and not that of an offset."""
    noise, size = model.site.noise.value, abs(here.value).astype(model.noise.dtype)
    is_noisy = noise > DOUBTFUL_ULPS * (model.site.eps * size + jnp.finfo(size.dtype).tiny)
    return is_noisy & ~_has_offset(model, here)


def _may_be_flattened(model: Model, here: Point, is_confirmed: Array) -> Array:
    """Return which axes rounding may have made level. Any may be, if the value has lost its digits.

    A symmetry is flat among directions that are firm. If a real curvature among the same entries is
    faint, as in a polynomial of calendar years, the curvatures fall by steps, and the last has only
    sunk out of sight. That is harmless only if its slope's noise could hide no gain.
    """
    axes, eps, is_lost = model.axes, model.site.eps, _has_lost_digits(model, here)
    if axes.shares is None:
        return is_lost
    is_entangled = matvec(axes.shares, is_confirmed & (DOUBTFUL_ULPS * eps * axes.terms > 1))
    may_gain = axes.slope_noise**2 > eps**2 * axes.terms * model.noise
    return is_lost | (is_entangled > ENTANGLED) & may_gain


def hides_a_slope(
    objective: Objective, model: Model, here: Point, seen: Survey, lower: Escape
) -> tuple[Array, Array]:
    """Check whether some scan may have missed a fall, and whether a Jacobian cannot tell either.

    In a fit, the Jacobian has the last word on soft axes wherever it can tell, since it resolves
    twice the digits that H does, and no bend spoils it.
    """
    axes, rises, squares, scatter = model.axes, lower.rises, objective.squares, objective.scatter
    has_slope = abs(axes.slopes) > axes.slope_noise
    # A rise far below what H predicts comes from far away, and says nothing of the point.
    is_level = rises < jnp.where(axes.is_curved, 1 / STEEP, STEEP)
    is_hidden = is_level & (has_slope | _may_be_flattened(model, here, seen.is_confirmed))
    # Any point lies a little off a valley's floor. If the valley bends, that shows as curvature
    # along it, which hides what the slope would gain over a parameter's size.
    is_bent = (abs(axes.slopes) > axes.lengths * model.noise) & (rises < STEEP)
    # Down a valley with no end, large parameters cancel until their rounding outgrows the fall.
    site, cost, size = model.site, model.rounding_cost, abs(here.value)
    is_coarse = (cost > EXACT * site.eps * size) & ~_has_offset(model, here)
    is_swamped = is_coarse & is_level & (rises != 0)
    is_swamped |= (here.value < 0) & (size < SWAMPED * cost)
    # Beside a pole or in a funnel's neck, the rounding of the parameters sets an axis's slope.
    is_unresolved = (rises < 1 / STEEP) & (SWAMPED * axes.slope_noise**2 > model.noise)
    is_hidden |= jnp.where(axes.is_soft, is_bent | is_swamped, is_unresolved)
    is_hidden &= rises < jnp.inf
    if squares is None or scatter is None or not squares.has_cheap_jacobian(here.params):
        return is_hidden.any(), jnp.asarray(False)
    at = objective.inside(here.params), here.grad, model.newton.diagonal == 0, site.eps
    noise = site.noise._replace(changes=site.noise.changes / site.scales.sizes)
    wanted, unknown = jnp.any(axes.is_soft & (rises < jnp.inf)), (0 * cost, cost + jnp.inf)
    gain, doubt = trees.only_if(
        wanted, lambda: squares.predicted_gain(*at, noise.of_slope), unknown
    )
    least = model.noise + SIGNIFICANT * scatter(size)
    is_resolved = doubt <= least + SWAMPED * cost
    is_hidden = (gain > least) | jnp.any(is_hidden & ~(axes.is_soft & is_resolved))
    return is_hidden, is_hidden & ~is_resolved


def is_undecidable(
    objective: Objective, state: State, model: Model, seen: Survey, lower: Escape
) -> Array:
    """Check whether the point is on a plateau or a kink, or its value has underflowed.

    On a plateau, some entry has no slope but has one elsewhere, or no entry has any. That is ruled
    out if the value rises both ways, as for x^4 at zero. Nor can a loss of zero be lower, if it is
    a sum of squares, or only ever rose as a hinge does.
    """
    here, is_unused, (fall, rise) = state.point, model.newton.is_unused, seen.extremes
    is_suspect = jnp.any(is_unused & (seen.has_effect | lower.has_slope)) | is_unused.all()
    is_enclosed = (lower.num_rises == 2) & jnp.all(lower.has_slope | ~seen.has_effect)
    only_rose = (fall <= model.noise) & ((rise > model.noise) | (lower.num_rises > 0))
    only_rose |= objective.squares is not None
    is_least = (abs(here.value) <= model.rounding_cost) & only_rose
    is_on_plateau = is_suspect & ~is_least & (~is_enclosed | _has_lost_digits(model, here))
    is_lost = rounding.has_underflowed(here, state.monitor.peak_value + model.newton.diagonal.sum())
    # At a kink, the slope varies from float to float by far more than rounding could explain.
    axes, eps = model.axes, model.site.eps
    jumps = eps**0.75 * axes.slope_noise > axes.lengths * model.noise
    is_kinked = jnp.any(jumps & (soft_share(eps) * axes.terms > 1) & ~seen.is_confirmed)
    return is_kinked | is_on_plateau | is_lost
