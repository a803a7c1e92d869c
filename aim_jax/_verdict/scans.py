"""One scan along a ray: which distance to try next, and when the scan has its answer.

A scan seeks the distance at which the value first changes by more than its noise, by expansion and
then bisection. `escape` chooses the rays and evaluates the trials.

In a valley that bends, a straight ray climbs the wall as the fourth power of the distance, which
can hide any fall of the floor. So the ray is a parabola, whose bend each trial's climb corrects.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from aim_jax._base import trees
from aim_jax._base.curvature import finite_or_zero

MAX_DISTANCES = 48  # enough to cross the dtype's range, or to bisect a leap of many orders
MAX_CORRECTIONS = 4  # the most tries at one distance to come down from a valley's wall
# Axes that are not conjugate may understate a wall by this factor, and need as many more tries.
UNDERSTATED = 16
NARROW = 2.0**-20  # a bracket this narrow holds no minimum worth finding
LOST_WITHIN = 1  # nor is the place where the floor was lost worth finding to a smaller share
CLEAR_CHANGE = 4  # a change counts once it is this many times the noise
MODEST_RISE = 8  # a rise of no more than this many clear changes has passed no dip
WALL_SHARE = 1 / 8  # a wall that makes less than this share of a rise does not explain it


class Ray(NamedTuple):
    """A ray to scan from the current point. Distances are multiples of `vector`."""

    vector: Array
    limit: Array
    travel: Array  # how far the solve has come along it
    predicted: Array  # the rise that H predicts at a distance of 1


class Reading(NamedTuple):
    """What one trial shows."""

    change: Array  # in the value
    noise: Array  # a smaller change counts as none
    is_disputed: Array  # the value clearly changed, but the slopes do not bear that out
    is_far: Array  # the floor has been followed far enough to show any fall
    is_live: Array  # the entries known to have a derivative; the others are frozen
    walls: Array  # the slope along each axis that leads up a wall
    descent: Array  # the Newton step back to the floor


class Path(NamedTuple):
    """A parabola along the floor, and the corrections that it has had at one distance."""

    bend: Array  # a trial lies distance^2 times this off the straight ray
    first_bend: Array  # that before the corrections
    num_corrections: Array
    slopes: Array  # those of the walls at the last trial
    step_size: Array  # the last correction, as a multiple of Newton's


class Scan(NamedTuple):
    """The progress of a scan along one ray."""

    distance: Array  # the distance to try next
    is_frozen: Array  # the entries that the next trial leaves still
    path: Path
    level: Array  # the longest distance at which the value had not changed
    higher: Array  # the shortest distance at which it had risen, or inf
    is_lost: Array  # that trial was not on the floor
    rise: Array  # the first that counted, over what H predicts, or zero
    is_over: Array
    found: Array
    num_distances: Array


def _path(bend: Array, slopes: Array) -> Path:
    return Path(bend, bend, jnp.int32(0), jnp.zeros_like(slopes), jnp.ones((), bend.dtype))


def begin(x: Array, slopes: Array) -> Scan:
    """Return a scan before its first trial, for points like `x` and walls like `slopes`."""
    zero, no, path = jnp.zeros((), x.dtype), jnp.asarray(False), _path(jnp.zeros_like(x), slopes)
    is_frozen = jnp.zeros_like(x, bool)
    return Scan(zero + 1, is_frozen, path, zero, zero + jnp.inf, no, zero, no, no, jnp.int32(0))


def _corrected(path: Path, reading: Reading, distance: Array) -> Path:
    """Return the path with its trial at `distance` moved back towards the floor.

    The walls may be steeper there than H says, so each step after the first has the secant's size.
    """
    change = path.slopes - reading.walls
    ratio = finite_or_zero(trees.dot(path.slopes, change) / trees.dot(change, change))
    step_size = path.step_size * jnp.where(ratio > 0, ratio, 1)
    bend = path.bend + step_size * reading.descent / distance**2
    return Path(bend, path.first_bend, path.num_corrections + 1, reading.walls, step_size)


def _at_next_distance(ray: Ray, now: Scan, reading: Reading, may_count: Array, eps: float) -> Scan:
    """Return the scan with its bracket updated. A fall is found only if it `may_count`.

    A rise counts if it is as H predicts, or is modest. Any other may lie beyond a dip. A rise that
    H did not predict may also be all that rounding has left of terms that cancel, so the scan then
    looks on for a fall, as far as the solve has come.
    """
    change, noise, distance = reading.change, reading.noise, now.distance
    growth = eps ** (-1 / 8)  # a fall as slow as x^7 shows over a wider range than this
    rose = ~(abs(change) <= noise)
    found = jnp.isfinite(change) & (change < -noise) & may_count
    predicted = ray.predicted * distance**2
    is_as_predicted = rose & (abs(change - predicted) <= predicted / 2)
    counts = is_as_predicted | rose & (change <= MODEST_RISE * noise)
    rise = jnp.where(counts & (now.rise == 0), abs(change) / predicted, now.rise)
    has_risen = rise > 0

    level = jnp.where(~rose & ~reading.is_disputed, distance, now.level)
    # A rise that was seen along another bend says nothing about the path that is now known.
    has_new_bend = ~rose & (now.path.num_corrections > 0)
    higher = jnp.where(rose, distance, now.higher)
    inside = jnp.where(level == 0, higher / growth, jnp.sqrt(level) * jnp.sqrt(higher))
    following = jnp.where(higher == jnp.inf, jnp.minimum(growth * distance, ray.limit), inside)
    following = jnp.where(has_risen, jnp.minimum(growth * distance, ray.travel), following)
    is_lost = jnp.where(rose, ~jnp.isfinite(change), now.is_lost)
    higher = jnp.where(has_new_bend, jnp.inf, higher)
    is_closed = higher - level <= jnp.where(is_lost, LOST_WITHIN, NARROW) * level
    is_spent = is_closed | (following == distance) | (now.num_distances >= MAX_DISTANCES)
    is_spent |= ~rose & reading.is_far
    is_over = jnp.where(has_risen, is_as_predicted | (distance >= ray.travel), is_spent)
    return Scan(
        distance=following,
        is_frozen=jnp.zeros_like(now.is_frozen),
        path=_path(jnp.where(rose, now.path.first_bend, now.path.bend), reading.walls),
        level=level,
        higher=higher,
        is_lost=is_lost,
        rise=rise,
        is_over=is_over | found | (now.num_distances >= 2 * MAX_DISTANCES),
        found=found,
        num_distances=now.num_distances + 1,
    )


def after_trial(ray: Ray, now: Scan, reading: Reading, eps: float, is_conjugate: bool) -> Scan:
    """Return the scan after a trial at `now.distance`.

    The same distance is tried again in two cases. If the trial lies on a valley's wall, the next
    lies nearer to the floor; once the corrections run out, the floor is lost, and the scan looks
    closer. And a change counts only once it is shown without moving the frozen entries.

    A disputed change may be rounding, so the scan first goes further. But the trial may also lie at
    the bottom of a dip, where the slope is zero. So it never counts as level, and once the scan has
    met a rise, it looks closer.
    """
    factor = 1 if is_conjugate else UNDERSTATED
    least = jnp.maximum(reading.noise / CLEAR_CHANGE, WALL_SHARE * finite_or_zero(reading.change))
    height = jnp.sum(reading.walls**2) / 2  # the decrease that the step to the floor predicts
    is_on_wall = (factor * height > least) & (reading.change >= -reading.noise)
    off_wall = now._replace(path=_corrected(now.path, reading, now.distance))
    looks_closer = is_on_wall | reading.is_disputed & (now.higher < jnp.inf)
    reading = reading._replace(change=jnp.where(looks_closer, jnp.inf, reading.change))

    is_moved = (ray.vector != 0) & ~now.is_frozen
    has_frozen, has_live = jnp.any(is_moved & ~reading.is_live), jnp.any(is_moved & reading.is_live)
    is_mixed = ~(abs(reading.change) <= reading.noise) & has_frozen & has_live
    onward = _at_next_distance(ray, now, reading, ~has_frozen, eps)
    after = trees.where(is_mixed, now._replace(is_frozen=now.is_frozen | ~reading.is_live), onward)
    may_correct = now.path.num_corrections < factor * MAX_CORRECTIONS
    return trees.where(is_on_wall & may_correct, off_wall, after)
