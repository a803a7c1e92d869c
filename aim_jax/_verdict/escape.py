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
from aim_jax._step import rounding
from aim_jax._step.trial import Point
from aim_jax._verdict import scans, walls
from aim_jax._verdict.local_model import LocalModel
from aim_jax._verdict.scans import EXPECTED_RISE, NARROW, Ray, Reading, Scan

BEHIND = -1 / 16  # the first distance, behind the point: far enough to see x^4 rise
FURTHEST = 64  # the limit along an axis that stays level, in units of a parameter's size
LEADING_SHARE = 1 / 4  # an entry leads an axis if sqrt(H_ii) |d_i| is this share of the largest
CLEAR_CHANGE = 4  # a change along an axis counts once it is this many times the noise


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


def _along_axes(state: State, model: LocalModel, axes: Array) -> Ray:
    """Return the rays both ways along each of `axes`, stacked in one `Ray`.

    Each starts where the curvature predicts a rise of eight times the most noise that there may be,
    but moves no entry by more than its size. It may go on until every leading entry has gone far,
    since an entry that happened to start near zero has a size that says nothing.
    """
    scales = model.scales
    hidden = scales.hidden_noise(state, axes, abs(scales.x))
    rises = EXPECTED_RISE * (model.noise + scales.hidden_noise(state, axes, scales.lasting_sizes()))
    vectors = jnp.sqrt(2 * rises)[:, None] * axes * scales.sizes[None]
    spans = abs(vectors) / scales.lasting_sizes()[None]
    longest = jnp.max(spans, axis=1)
    shrink = jnp.maximum(longest, 1)[:, None]
    weights = jnp.sqrt(model.newton.diagonal)[None] * abs(axes)
    is_leading = (weights >= LEADING_SHARE * jnp.max(weights, axis=1, keepdims=True)) & (spans > 0)
    limits = FURTHEST * jnp.max(jnp.where(is_leading, shrink / spans, 1), axis=1)
    predicted = rises / shrink[:, 0] ** 2
    rays = Ray(vectors / shrink, jnp.ones_like(rises), limits, hidden, predicted, longest > 0)
    return _joined(rays, rays._replace(vector=-rays.vector))


def _joined(first: Ray, second: Ray) -> Ray:
    """Return two stacks of rays as one."""
    return Ray(*(jnp.concatenate(pair) for pair in zip(first, second, strict=True)))


def _agreed_change(change: Array, by_slopes: Array, noise: Array) -> Array:
    """Return the change in value along an axis, as far as the values and the slopes agree on it.

    An axis is scanned so closely that the measured `change` may be all rounding. So a fall counts
    only if it is clear and the trapezoid rule's `by_slopes` is negative too. If the slopes clearly
    rise instead, the trial may lie beyond a dip, and inf makes the scan look closer.
    """
    agreed = jnp.where(by_slopes < 0, jnp.minimum(change, 0) / CLEAR_CHANGE, by_slopes)
    return jnp.where((by_slopes > noise) & (change < -noise), jnp.inf, agreed)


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
    zero = jnp.zeros_like(noise)
    own = Ray(vector, zero + BEHIND, limit, zero, zero, jnp.asarray(False))
    rays = _joined(Ray(*(part[None] for part in own)), _along_axes(state, model, axes))
    is_resolved = walls.is_resolved(axes, newton.diagonal, rounding.value_epsilon(here))

    def probe(ray: Ray, scan: Scan, index: Array) -> tuple[Reading, Point, Any]:
        """Make the scan's next trial. If the ray is an axis, `index` is its row in `axes`."""
        straight = jnp.where(scan.is_moved, scan.distance * ray.vector, 0)
        bend = scan.distance**2 * scan.path.bend
        there, aux = objective.evaluate(unflatten(x + straight + bend, here.params))
        step, slopes = flatten(there.params) - x, flatten(there.grad)
        change = (there.value - here.value).astype(noise.dtype)
        trial_noise = scales.noise_of_move(state, straight + bend, newton.decrease, newton.diagonal)
        trial_noise += ray.hidden_noise

        others = jnp.where(ray.is_axis, axes * scales.sizes[None], 0)
        climb = walls.measure(others, index, straight, slopes - flatten(here.grad), lasting_sizes)
        # This is the trapezoid rule along the parabola through the trial.
        by_slopes = trees.dot(step - bend, flatten(here.grad)) + trees.dot(step + bend, slopes)
        by_slopes /= 2
        largest_change = jnp.maximum(abs(change), abs(by_slopes)) + trial_noise
        climb = climb.on_walls(is_resolved, largest_change, scan.path.slopes)
        by_slopes -= 2 * climb.height()  # what remains is the floor's part

        has_changed = abs(change) > CLEAR_CHANGE * trial_noise
        change = jnp.where(ray.is_axis, _agreed_change(change, by_slopes, trial_noise), change)
        change = jnp.where(jnp.isfinite(by_slopes) | (change > 0), change, jnp.nan)
        if objective.feasible is not None:  # a bound counts as a rise
            rise = jnp.where(ray.is_axis, EXPECTED_RISE * trial_noise, jnp.inf)
            change = jnp.where(jnp.all(step == 0), rise, change)
        is_live = (flatten(there.smooth_gradient()) != 0) | has_moved | ~newton.is_unused
        is_disputed = has_changed & (abs(change) <= trial_noise)
        return Reading(change, trial_noise, is_disputed, is_live, climb), there, aux

    def is_endless(ray: Ray, scan: Scan) -> Array:
        rose_ahead = scan.higher < jnp.inf
        is_suspect = (rose_ahead & scan.has_slope) | jnp.any(has_moved & newton.is_unused)
        is_open = ~(scan.rose_behind & rose_ahead) & (is_suspect | newton.is_unused.all())
        return is_open & ~is_saddle & ~ray.is_axis

    def next_ray(is_left: Array) -> Ray:
        return Ray(*(part[jnp.argmax(is_left)] for part in rays))

    # One loop makes the trials of all the rays. With a loop for each ray, the lanes of a batch
    # would wait for the longest scan of every ray in turn.
    def make_trial(now: tuple[Array, Scan, Escape]) -> tuple[Array, Scan, Escape]:
        is_left, scan, out = now
        ray = next_ray(is_left)
        reading, point, aux = probe(ray, scan, (jnp.argmax(is_left) - 1) % len(axes))
        scan = scans.after_trial(ray, scan, reading)
        has_ended = scans.has_ended(ray, scan)
        is_current = jnp.arange(len(is_left)) == jnp.argmax(is_left)
        is_left &= ~(is_current & has_ended) & ~scan.found
        endless = out.is_endless | has_ended & is_endless(ray, scan)
        out = Escape(scan.found, point, aux, endless, out.num_evals + 1)
        return is_left, trees.where(has_ended, scans.begin(next_ray(is_left), len(axes)), scan), out

    no, is_wanted = jnp.asarray(False), jnp.any(abs(rays.vector) > 0, axis=1)
    nothing = Escape(no, here, state.aux, no, jnp.int32(0))
    first = is_wanted, scans.begin(next_ray(is_wanted), len(axes)), nothing
    return trees.while_loop(lambda now: now[0].any(), make_trial, first)[2]
