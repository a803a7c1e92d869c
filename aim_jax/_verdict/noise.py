"""Measuring the noise in the value and in the slopes, from points a few roundings away.

More and Wild ("Estimating computational noise", 2011) remove a function's smooth part with a table
of differences. Here the gradient is known, so the trapezoid rule does that with fewer points.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from aim_jax._base import trees
from aim_jax._base.curvature import finite_or_zero
from aim_jax._base.flat import flatten
from aim_jax._base.products import matvec
from aim_jax._descent.objective import Objective
from aim_jax._step import rounding
from aim_jax._step.trial import Point
from aim_jax._verdict.measures import Scales, as_params, unexplained_change

NUM_SAMPLES = 4
NUDGE_ULPS = 3  # each entry moves by one rounding, and by up to this many more
MARGIN = 3  # the worst of so few samples may be well below the worst that rounding can do
GOLDEN_ANGLE = 2.39996  # its multiples spread evenly around the circle, and never repeat


class Noise(NamedTuple):
    """The noise at a point."""

    value: Array  # without the cost of rounding the parameters, which depends on which ones move
    changes: Array  # in each row, the change in the gradient at one of the samples

    def of_slope(self, direction: Array) -> Array:
        """Return the size below which the slope along `direction` is only rounding."""
        return MARGIN * jnp.max(abs(matvec(self.changes, direction)))

    def of_gradient(self) -> Array:
        """Return that size for the slope along each coordinate."""
        return MARGIN * jnp.max(abs(self.changes), axis=0)


def scatter(count: Array | int, like: Array) -> Array:
    """Return numbers in [-1, 1] with no pattern, which differ from one `count` to the next."""
    index = jnp.arange(1, len(like) + 1, dtype=like.dtype)
    return jnp.cos(GOLDEN_ANGLE * index * (jnp.asarray(count).astype(like.dtype) + 1))


def measure(objective: Objective, here: Point, scales: Scales, num_samples: Array) -> Noise:
    """Return the noise at `here`. A sample that is not finite counts for nothing."""
    box, grad = objective.feasible, flatten(here.smooth_gradient())

    def sample(carry: tuple[Array, Noise]) -> tuple[Array, Noise]:
        count, now = carry
        shares = scatter(count, grad)
        nudged = scales.x + (jnp.sign(shares) + NUDGE_ULPS * shares) * scales.spacing()
        if box is not None:  # an entry on a bound has only one way to go
            clipped = flatten(as_params(nudged, here.params, box))
            nudged = jnp.where(clipped == scales.x, 2 * scales.x - nudged, nudged)
        there = objective.evaluate(as_params(nudged, here.params, box))[0]
        error = finite_or_zero(unexplained_change(here, there, box))
        change = finite_or_zero(scales.sizes * (flatten(there.smooth_gradient()) - grad))
        return count + 1, Noise(jnp.maximum(now.value, error), now.changes.at[count].set(change))

    blank = Noise(jnp.zeros_like(grad, shape=()), jnp.stack([jnp.zeros_like(grad)] * NUM_SAMPLES))
    found = trees.count_loop(num_samples, sample, blank)
    own = rounding.VALUE_ULPS * rounding.value_epsilon(here) * abs(here.value).astype(grad.dtype)
    least = rounding.UNDERFLOW_TERMS * float(jnp.finfo(grad.dtype).tiny)
    return found._replace(value=own + least + MARGIN * found.value)
