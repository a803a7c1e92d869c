"""Scanning along rays for a lower value, where the curvature cannot show that there is none.

There are three such places: a saddle, a plateau, and an inflection point such as that of x^3, where
the curvature fades as fast as the point is neared and the objective then falls on.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from aim_jax._base import trees
from aim_jax._base.flat import flatten, unflatten
from aim_jax._descent.objective import Objective
from aim_jax._descent.state import State
from aim_jax._step.trial import Point
from aim_jax._verdict.local_model import LocalModel
from aim_jax._verdict.measures import Scales

BEHIND = -1 / 16  # the first distance, behind the point: far enough to see x^4 rise
GROWTH = 8.0
MAX_EVALS = 48  # enough to cross float32's range, or to bisect a leap of many orders
NARROW = 2.0**-20  # a bracket this narrow holds no minimum worth finding
# These rises along an axis are in units of the value's noise. The first is what the first trial
# aims at. A rise up to the second shows that the value starts upward, whereas a greater one may lie
# beyond a dip.
EXPECTED_RISE, MODEST_RISE = 8, 32
FURTHEST = 64  # the limit along an axis that stays level, in units of a parameter's size


class Ray(NamedTuple):
    """A ray to scan from the current point. Distances are multiples of `vector`.

    `vector` is in the user's units.
    """

    vector: Array
    first: Array  # the distance to try first
    limit: Array
    noise: Array  # a smaller change in the value counts as none
    is_axis: Array  # it is an axis of H, whose scan ends at the first modest rise


class _Scan(NamedTuple):
    """The progress of a scan along one ray."""

    distance: Array  # the distance to try next
    is_moved: Array  # the entries that the next trial moves
    level: Array  # the longest distance at which the value had not changed
    higher: Array  # the shortest distance at which it had risen, or inf
    rose_behind: Array
    has_slope: Array  # some entry has shown a slope
    is_over: Array
    found: Array
    num_evals: Array


def _begin_scan(ray: Ray) -> _Scan:
    """Return the scan of `ray` before its first trial."""
    zero, no = jnp.zeros_like(ray.noise), jnp.asarray(False)
    return _Scan(ray.first, ray.vector != 0, zero, zero + jnp.inf, no, no, no, no, jnp.int32(0))


def _has_ended(ray: Ray, scan: _Scan) -> Array:
    """Return whether the scan has its answer, or has run out of distance or of trials."""
    can_go_on = (scan.higher - scan.level > NARROW * scan.level) & (scan.distance <= ray.limit)
    return scan.is_over | ~can_go_on | (scan.num_evals >= MAX_EVALS)


def _after_trial(ray: Ray, now: _Scan, change: Array, is_live: Array) -> _Scan:
    """Return the scan after a trial at `now.distance`, which changed the value by `change`.

    A scan seeks the distance at which the value first changes, by expansion and then bisection.
    `is_live` marks the entries known to have a derivative. The others are frozen, so a gain counts
    only once it is shown without moving them.
    """
    has_live, has_frozen = jnp.any(now.is_moved & is_live), jnp.any(now.is_moved & ~is_live)
    rose = ~(abs(change) <= ray.noise)
    found = jnp.isfinite(change) & (change < -ray.noise) & ~has_frozen
    is_ahead = now.distance > 0
    level = jnp.where(is_ahead & ~rose, now.distance, now.level)
    higher = jnp.where(is_ahead & rose, now.distance, now.higher)
    inside = jnp.where(level == 0, higher / GROWTH, (level + higher) / 2)
    after = _Scan(
        jnp.where(higher == jnp.inf, jnp.maximum(GROWTH * level, 1), inside),
        ray.vector != 0,
        level,
        higher,
        jnp.where(is_ahead, now.rose_behind, rose),
        now.has_slope | has_live,
        found | ray.is_axis & rose & (change <= MODEST_RISE * ray.noise),
        found,
        now.num_evals + 1,
    )
    again = now._replace(is_moved=now.is_moved & is_live, num_evals=after.num_evals)
    return trees.where(rose & has_live & has_frozen, again, after)


def _off_saddle_or_plateau(state: State, model: LocalModel) -> Array:
    """Return a direction of negative curvature, or failing that, one off a plateau.

    The latter takes each parameter that has no effect back towards its start, or towards zero if it
    never moved.
    """
    assert state.stopping is not None
    scales, newton, inward = model.scales, model.newton, model.inward
    x, origin = scales.x, state.stopping.origin
    # Stop short of zero itself, where symmetry can hide a slope.
    back = jnp.where(x != origin, origin - x, jnp.where(x == 0, scales.sizes, (NARROW - 1) * x))
    back = jnp.where(newton.is_unused, jnp.where(inward * back < 0, -back, back), 0)
    return jnp.where(jnp.any(newton.concave != 0), scales.sizes * newton.concave, back)


def _along_axes(state: State, scales: Scales, axes: Array, noise: Array) -> Ray:
    """Return the rays both ways along each of `axes`, stacked in one `Ray`.

    Each starts where the curvature predicts a rise of eight times the noise.
    """
    noises = scales.noise_along(state, axes, noise)
    vectors = jnp.sqrt(2 * EXPECTED_RISE * noises)[:, None] * axes * scales.sizes[None]
    spans = jnp.max(abs(vectors) / scales.lasting_sizes()[None], axis=1)
    vectors, spans = vectors / jnp.maximum(spans, 1)[:, None], jnp.minimum(spans, 1)
    rays = Ray(vectors, jnp.ones_like(spans), FURTHEST / spans, noises, spans > 0)
    return _joined(rays, rays._replace(vector=-vectors))


def _joined(first: Ray, second: Ray) -> Ray:
    """Return two stacks of rays as one."""
    return Ray(*(jnp.concatenate(pair) for pair in zip(first, second, strict=True)))


def _agreed_change(change: Array, by_slopes: Array, distances: Array, noise: Array) -> Array:
    """Return the change in value along an axis, as far as the values and the slopes agree on it.

    An axis is scanned so closely that the measured `change` may be all rounding. So a fall counts
    only if the trapezoid rule's `by_slopes` is negative too, and it is discounted by the square of
    the relative `distances`, with which rounding grows. A clear fall that the slopes deny gives
    inf, which makes the scan look closer.
    """
    far = jnp.maximum(jnp.max(distances), 1)
    agreed = jnp.where(by_slopes < 0, jnp.minimum(change, 0) / (2 * far) ** 2, by_slopes)
    return jnp.where((by_slopes >= 0) & (change < -noise), jnp.inf, agreed)


class Escape(NamedTuple):
    """The result of scanning all the rays."""

    found: Array
    point: Point  # the lower point, if one was found
    aux: Any
    is_endless: Array  # the point lies on a plateau that rises on one side at most
    num_evals: Array


def find_lower_point(
    objective: Objective, state: State, model: LocalModel, axes: Array, may_scan: Array
) -> Escape:
    """Scan off a saddle or a plateau if it `may_scan`, and then along the non-zero `axes`.

    The scans stop at the first lower value.
    """
    assert state.stopping is not None
    scales, newton, noise = model.scales, model.newton, model.noise
    here, x, is_saddle = state.point, scales.x, jnp.any(newton.concave != 0)
    has_moved, lasting_sizes = x != state.stopping.origin, scales.lasting_sizes()
    vector = jnp.where(may_scan, _off_saddle_or_plateau(state, model), 0)
    limit = jnp.where(is_saddle, jnp.inf, jnp.ones_like(noise))
    own = Ray(vector, jnp.full_like(noise, BEHIND), limit, noise, jnp.asarray(False))
    rays = _joined(Ray(*(part[None] for part in own)), _along_axes(state, scales, axes, noise))

    def probe(ray: Ray, offset: Array) -> tuple[Array, Array, Any]:
        """Return the change in value, the entries with a derivative, and the point with its aux."""
        there, aux = objective.evaluate(unflatten(x + offset, here.params))
        step, slopes = flatten(there.params) - x, flatten(there.grad)
        change = (there.value - here.value).astype(noise.dtype)
        by_slopes = trees.dot(step, flatten(here.grad) + slopes) / 2
        agreed = _agreed_change(change, by_slopes, abs(step) / lasting_sizes, ray.noise)
        change = jnp.where(ray.is_axis, agreed, change)
        change = jnp.where(jnp.isfinite(by_slopes) | (change > 0), change, jnp.nan)
        if objective.feasible is not None:  # a bound counts as a rise
            wall = jnp.where(ray.is_axis, EXPECTED_RISE * ray.noise, jnp.inf)
            change = jnp.where(jnp.all(step == 0), wall, change)
        is_live = (flatten(there.smooth_gradient()) != 0) | has_moved | ~newton.is_unused
        return change, is_live, (there, aux)

    def is_endless(ray: Ray, scan: _Scan) -> Array:
        rose_ahead = scan.higher < jnp.inf
        is_suspect = (rose_ahead & scan.has_slope) | jnp.any(has_moved & newton.is_unused)
        is_open = ~(scan.rose_behind & rose_ahead) & (is_suspect | newton.is_unused.all())
        return is_open & ~is_saddle & ~ray.is_axis

    def next_ray(is_left: Array) -> Ray:
        return Ray(*(part[jnp.argmax(is_left)] for part in rays))

    # One loop makes the trials of all the rays. With a loop for each ray, the lanes of a batch
    # would wait for the longest scan of every ray in turn.
    def make_trial(now: tuple[Array, _Scan, Escape]) -> tuple[Array, _Scan, Escape]:
        is_left, scan, out = now
        ray = next_ray(is_left)
        offset = jnp.where(scan.is_moved, scan.distance * ray.vector, 0)
        change, is_live, (point, aux) = probe(ray, offset)
        scan = _after_trial(ray, scan, change, is_live)
        has_ended = _has_ended(ray, scan)
        is_current = jnp.arange(len(is_left)) == jnp.argmax(is_left)
        is_left &= ~(is_current & has_ended) & ~scan.found
        endless = out.is_endless | has_ended & is_endless(ray, scan)
        out = Escape(scan.found, point, aux, endless, out.num_evals + 1)
        return is_left, trees.where(has_ended, _begin_scan(next_ray(is_left)), scan), out

    no, is_wanted = jnp.asarray(False), jnp.any(abs(rays.vector) > 0, axis=1)
    nothing = Escape(no, here, state.aux, no, jnp.int32(0))
    first = is_wanted, _begin_scan(next_ray(is_wanted)), nothing
    return trees.while_loop(lambda now: now[0].any(), make_trial, first)[2]
