"""Keeping a scan along an axis of H on the floor of a valley that bends.

A straight ray along such a valley climbs its wall as the fourth power of the distance, which can
hide any fall of the floor. The other axes lead back down the wall, so a trial's gradient shows both
how high it has climbed and the way back. Vectors are in the user's units.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from aim_jax._base import trees
from aim_jax._base.curvature import combine_rows, finite_or_zero
from aim_jax._base.products import matvec
from aim_jax._verdict.measures import DOUBTFUL_ULPS

OVERSTATED = 8  # H may overstate the height of a true wall by this factor


class Climb(NamedTuple):
    """Where a trial lies on the walls of the valley."""

    directions: Array  # rows d across the ray, with d.Hd = 1
    slopes: Array  # the slope along each, beyond what H predicts for a straight valley

    def height(self) -> Array:
        """Return the decrease that a Newton step back to the floor predicts."""
        return jnp.sum(self.slopes**2) / 2

    def on_walls(self, is_resolved: Array, change: Array, last_slopes: Array) -> "Climb":
        """Keep the resolved directions with slope^2 / 2 <= 8 `change`.

        A direction that predicts more is flat at the point, and so is no wall. But the floor's fall
        may cancel a wall's rise. So `change` is the larger of those that the values and the slopes
        show, and a direction that had one of the `last_slopes` at this distance stays a wall.
        """
        is_wall = is_resolved & ((self.slopes**2 / 2 <= OVERSTATED * change) | (last_slopes != 0))
        return Climb(
            jnp.where(is_wall[:, None], self.directions, 0), jnp.where(is_wall, self.slopes, 0)
        )


def is_resolved(axes: Array, diagonal: Array, eps: float) -> Array:
    """Check that 1000 eps sum H_ii d_i^2 < d.Hd = 1 for each axis d, whose curvature is then real.

    Along any other axis, the corrections would only chase the rounding of the slope.
    """
    return DOUBTFUL_ULPS * eps * jnp.sum((jnp.sqrt(diagonal)[None] * axes) ** 2, axis=1) < 1


def measure(axes: Array, index: Array, straight: Array, grad_change: Array, sizes: Array) -> Climb:
    """Return the climb of a trial that has gone `straight` along the row `index` of `axes`.

    `axes` are conjugate directions with d.Hd = 1. `grad_change` is the change in the gradient, and
    `sizes` are the parameters' magnitudes, in which lengths and angles are measured.
    """
    axes, straight = axes / sizes[None], straight / sizes
    along, per_length = trees.normalize(straight), trees.reciprocal(trees.norm(axes[index]))
    # The part of each axis that lies along the ray is removed, so that a correction keeps the
    # trial's distance. That adds `shares` of the ray's own curvature and slope.
    parts = matvec(axes, along)
    shares = parts * per_length
    units = jnp.where(jnp.arange(len(axes)) == index, 0, 1 / jnp.hypot(1, shares))
    across = units[:, None] * (axes - parts[:, None] * along[None])
    expected = -units * shares * trees.norm(straight) * per_length
    return Climb(across * sizes[None], matvec(across, sizes * grad_change) - expected)


class Path(NamedTuple):
    """A parabola along the floor, and the corrections that it has had at one distance."""

    bend: Array  # a trial lies distance^2 times this off the straight ray
    first_bend: Array  # that before the corrections
    num_corrections: Array
    slopes: Array  # those of the last climb
    step_size: Array  # the last correction, as a multiple of Newton's


def begin(bend: Array, num_axes: int) -> Path:
    """Return a path with this bend, before any correction."""
    slopes = jnp.zeros(num_axes, bend.dtype)
    return Path(bend, bend, jnp.int32(0), slopes, jnp.ones((), bend.dtype))


def corrected(path: Path, climb: Climb, distance: Array) -> Path:
    """Return the path with its trial at `distance` moved back towards the floor.

    The walls may be steeper there than H says, so each step after the first has the secant's size.
    """
    change = path.slopes - climb.slopes
    ratio = finite_or_zero(trees.dot(path.slopes, change) / trees.dot(change, change))
    step_size = path.step_size * jnp.where(ratio > 0, ratio, 1)
    bend = path.bend - step_size * combine_rows(climb.slopes, climb.directions) / distance**2
    return Path(bend, path.first_bend, path.num_corrections + 1, climb.slopes, step_size)
