"""The rules that judge a trial: the paper's Algorithm 1, and the unit rule.

`noise` is how far rounding may move the value. `expansion` doubles with each trial of a search, so
that a step size of any scale is found in a few trials.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from aim_jax._step.trial import Line

PAPER_SHRINK = 1.5  # Algorithm 1: a rejected step is cut by this, and by r
PAPER_GROW_BELOW = 0.5  # Algorithm 1: an accepted step with r below this grows by 2 / r
PAPER_RATIO_FLOOR = 1e-3  # the authors' code adds this to r, which may be zero or negative

FLAT_RATIO = 0.1  # below this, a step has hardly felt the curvature


class Ruling(NamedTuple):
    is_good: Array
    is_short: Array  # good, but a longer step is worth trying
    shrink: Array  # the factor for the step size, if not good
    carried: Array  # the step size that starts the next search, if good


def paper_rule(line: Line, step_size: Array, eta: Array, noise: Array, expansion: Array) -> Ruling:
    """Algorithm 1. It assumes convexity, so here the value must also not have risen."""
    ratio = line.ratio
    is_good = (ratio <= eta) & (line.drop >= -noise)
    shrink = jnp.where(ratio > eta, jnp.minimum(1, 1 / ratio) / PAPER_SHRINK, 1 / expansion)
    growth = 2 / (jnp.maximum(ratio, 0) + PAPER_RATIO_FLOOR)
    carried = step_size * jnp.where(ratio < PAPER_GROW_BELOW, growth, 1)
    return Ruling(is_good, jnp.asarray(False), shrink, carried)


def unit_rule(line: Line, step_size: Array, eta: Array, noise: Array, expansion: Array) -> Ruling:
    """The paper's descent lemma itself, or its trapezoid form when the values cannot show it."""
    required = (1 - eta) * line.descent
    is_lost = ((required <= noise) & (line.drop >= -noise)) | (line.drop == 0)
    is_good = jnp.where(is_lost, line.ratio <= 2 * eta, line.drop >= required)
    shrink = jnp.where(is_lost, 1 / line.ratio, _interpolate(line, expansion**-5))
    is_short = line.ratio < FLAT_RATIO
    return Ruling(is_good, is_short, jnp.fmin(shrink, 1 / expansion), jnp.ones_like(step_size))


def _interpolate(line: Line, least: Array) -> Array:
    """The share of the step at which the value is least."""
    ratio, gain = line.ratio, line.drop / line.descent
    quadratic, cubic = 3 * (1 - gain) - ratio, ratio - 2 * (1 - gain)
    by_cubic = 1 / (quadratic + jnp.sqrt(quadratic**2 + 3 * cubic))
    by_parabola = 0.5 / (1 - gain)
    # The cubic alone is timid on steep walls (More and Thuente). Where the two models agree,
    # the function is close to quadratic and any cut can be trusted.
    share = jnp.fmin(by_cubic, (by_cubic + by_parabola) / 2)
    return jnp.where(abs(by_cubic - by_parabola) < by_cubic / 4, share, jnp.fmax(share, least))


def is_on_a_flat(line: Line, eps: float) -> Array:
    """Return whether the step ended on a plateau.

    The slope has vanished there, but f fell by more than the first slope predicted. At the bottom
    of a parabola, it would have fallen by half of that.
    """
    return (abs(line.ratio - 1) < eps**0.5) & (line.drop > line.descent)


RULES = {"paper": paper_rule, "unit": unit_rule}
