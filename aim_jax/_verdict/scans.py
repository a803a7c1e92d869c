"""One scan along a ray: which distance to try next, and when the scan has its answer.

A scan seeks the distance at which the value first changes by more than its noise, by expansion and
then bisection. `escape` chooses the rays and evaluates the trials.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from aim_jax._base import trees
from aim_jax._base.curvature import finite_or_zero
from aim_jax._verdict import walls

GROWTH = 8.0
MAX_DISTANCES = 48  # enough to cross float32's range, or to bisect a leap of many orders
MAX_CORRECTIONS = 4  # the most tries at one distance to come down from a valley's wall
NARROW = 2.0**-20  # a bracket this narrow holds no minimum worth finding
EXPECTED_RISE = 8  # the first trial along an axis aims at a rise of this many times the noise
MODEST_RISE = 32
WALL_SHARE = 1 / 8  # a wall that makes less than this share of a rise does not explain it


class Ray(NamedTuple):
    """A ray to scan from the current point. Distances are multiples of `vector`.

    `vector` is in the user's units.
    """

    vector: Array
    first: Array  # the distance to try first
    limit: Array
    hidden_noise: Array  # the rounding of terms that cancel, which adds to each trial's noise
    predicted: Array  # along an axis, the rise that H predicts at a distance of 1
    is_axis: Array  # it is an axis of H, whose scan ends once the value `_starts_upward`


class Reading(NamedTuple):
    """What one trial shows."""

    change: Array  # in the value
    noise: Array  # a smaller change counts as none
    is_disputed: Array  # the value clearly changed, but the slopes do not bear that out
    is_live: Array  # the entries known to have a derivative; the others are frozen
    climb: walls.Climb


class Scan(NamedTuple):
    """The progress of a scan along one ray."""

    distance: Array  # the distance to try next
    is_moved: Array  # the entries that the next trial moves
    path: walls.Path  # how the ray is bent, to keep it on a valley's floor
    level: Array  # the longest distance at which the value had not changed
    higher: Array  # the shortest distance at which it had risen, or inf
    rose_behind: Array
    has_slope: Array  # some entry has shown a slope
    is_over: Array
    found: Array
    num_distances: Array


def begin(ray: Ray, num_axes: int) -> Scan:
    """Return the scan of `ray` before its first trial."""
    zero, no = jnp.zeros_like(ray.first), jnp.asarray(False)
    return Scan(
        distance=ray.first,
        is_moved=ray.vector != 0,
        path=walls.begin(jnp.zeros_like(ray.vector), num_axes),
        level=zero,
        higher=zero + jnp.inf,
        rose_behind=no,
        has_slope=no,
        is_over=no,
        found=no,
        num_distances=jnp.int32(0),
    )


def has_ended(ray: Ray, scan: Scan) -> Array:
    """Return whether the scan has its answer, or has run out of distance or of trials."""
    can_go_on = (scan.higher - scan.level > NARROW * scan.level) & (scan.distance <= ray.limit)
    return scan.is_over | ~can_go_on | (scan.num_distances >= MAX_DISTANCES)


def _is_on_wall(reading: Reading) -> Array:
    """Check that the trial did not fall, and that its height > max(noise, change / 8)."""
    least = jnp.maximum(reading.noise, WALL_SHARE * finite_or_zero(reading.change))
    return (reading.climb.height() > least) & (reading.change >= -reading.noise)


def _starts_upward(ray: Ray, distance: Array, reading: Reading) -> Array:
    """Check that a rise is at most 32 times the noise, or within half of what H predicts.

    Any other rise may lie beyond a dip.
    """
    predicted = ray.predicted * distance**2
    is_as_predicted = abs(reading.change - predicted) <= predicted / 2
    return (reading.change <= MODEST_RISE * reading.noise) | is_as_predicted


def _at_next_distance(ray: Ray, now: Scan, reading: Reading, may_count: Array) -> Scan:
    """Return the scan with its bracket updated. A fall is found only if it `may_count`."""
    change, noise = reading.change, reading.noise
    rose = ~(abs(change) <= noise)
    found = jnp.isfinite(change) & (change < -noise) & may_count
    is_ahead = now.distance > 0
    level = jnp.where(is_ahead & ~rose & ~reading.is_disputed, now.distance, now.level)
    higher = jnp.where(is_ahead & rose, now.distance, now.higher)
    inside = jnp.where(level == 0, higher / GROWTH, (level + higher) / 2)
    # A rise that was seen along another bend says nothing about the path that is now known.
    has_new_bend = ~rose & (now.path.num_corrections > 0)
    bend = jnp.where(rose, now.path.first_bend, now.path.bend)
    return now._replace(
        distance=jnp.where(higher == jnp.inf, jnp.maximum(GROWTH * now.distance, 1), inside),
        is_moved=ray.vector != 0,
        path=walls.begin(bend, len(now.path.slopes)),
        level=level,
        higher=jnp.where(has_new_bend, jnp.inf, higher),
        rose_behind=jnp.where(is_ahead, now.rose_behind, rose),
        has_slope=now.has_slope | jnp.any(now.is_moved & reading.is_live),
        is_over=found | ray.is_axis & rose & _starts_upward(ray, now.distance, reading),
        found=found,
        num_distances=now.num_distances + 1,
    )


def after_trial(ray: Ray, now: Scan, reading: Reading) -> Scan:
    """Return the scan after a trial at `now.distance`.

    The same distance is tried again in two cases. If the trial lies on a valley's wall, the next
    lies nearer to the floor; once the corrections run out, it counts as a rise, so that the scan
    looks closer. And a change counts only once it is shown without moving the frozen entries.

    A disputed change may be rounding, so the scan first goes further. But the trial may also lie at
    the bottom of a dip, where the slope is zero. So it never counts as level, and once the scan has
    met a rise, it counts as one.
    """
    is_on_wall = _is_on_wall(reading)
    off_wall = now._replace(path=walls.corrected(now.path, reading.climb, now.distance))
    looks_closer = is_on_wall | reading.is_disputed & (now.higher < jnp.inf)
    reading = reading._replace(change=jnp.where(looks_closer, jnp.inf, reading.change))

    live = now.is_moved & reading.is_live
    has_frozen = jnp.any(now.is_moved & ~reading.is_live)
    is_mixed = ~(abs(reading.change) <= reading.noise) & has_frozen & jnp.any(live)
    without_frozen = now._replace(is_moved=live, num_distances=now.num_distances + 1)

    after = trees.where(is_mixed, without_frozen, _at_next_distance(ray, now, reading, ~has_frozen))
    return trees.where(is_on_wall & (now.path.num_corrections < MAX_CORRECTIONS), off_wall, after)
