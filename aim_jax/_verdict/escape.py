"""Scanning along rays for a lower value, where the curvature cannot show that there is none.

There are three such places: a saddle, a plateau, and an axis whose curvature was not confirmed.
That may be a symmetry, a minimum such as that of x^4, or an inflection point such as that of x^3.

The soft axes share one ray. If it stays level, they are all flat. If it rises, it may have hidden a
fall. The axis that made most of the rise is then done, and is mixed into the rest so that they have
no slope there. A firm axis may be another's wall, so it has a ray of its own, unless there are too
many.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from aim_jax._base import packing, trees
from aim_jax._base.curvature import SWEEP_LIMIT, combine_rows, finite_or_zero
from aim_jax._base.flat import flatten, unflatten
from aim_jax._base.products import matvec
from aim_jax._descent.objective import Objective
from aim_jax._descent.state import State
from aim_jax._step import rounding
from aim_jax._step.trial import Point
from aim_jax._verdict import scans
from aim_jax._verdict.measures import FINAL_ULPS
from aim_jax._verdict.model import Model
from aim_jax._verdict.noise import scatter
from aim_jax._verdict.scans import CLEAR_CHANGE, NARROW, Ray, Reading, Scan

EXPECTED_RISE = 3  # the first trial along the axes aims at this many times the least clear rise
FURTHEST = 64  # the limit along a ray that stays level, in units of a parameter's size
BEHIND = 1 / 16  # the first trial behind a saddle or a plateau, as a share of that ahead
OVERSTATED = 8  # H may overstate the height of a true wall by this factor
LOST = -1  # this stands for the rise of an axis that was level until its floor was lost
# The rays are scanned in this order. Each is followed by its opposite.
OFF_SADDLE_OR_PLATEAU, ALONG_AXES, DONE = 0, 2, 4


class Escape(NamedTuple):
    """The result of the scans."""

    found: Array
    point: Point  # the lower point, if one was found
    aux: Any
    rises: Array  # each axis's lesser rise over H's prediction; 0 if level, or inf if not scanned
    num_rises: Array  # on how many sides the ray off a saddle or a plateau rose
    has_slope: Array  # which entries showed a slope along that ray
    num_evals: Array


class _Progress(NamedTuple):
    stage: Array
    is_left: Array  # the axes that are still to be scanned this way
    mix: Array  # each row of the axes, as the combination of them that a ray takes in its place
    at_rise: Array  # the slope along each where this ray rose
    scan: Scan
    result: Escape


def _ray(
    model: Model, own: Array, distances: Array, is_own: Array, way: Array, origin: Array
) -> Ray:
    """Return the ray along `own` if it `is_own`, or else along the axes by these `distances`.

    Along the axes, the first trial moves no entry by more than its size. The limit goes by the
    entries that lead the ray, since the size of one that started near zero says nothing.
    """
    scales, diagonal = model.site.scales, model.newton.diagonal
    lasting, vector = scales.lasting_sizes(), jnp.where(is_own, own, model.axes.move(distances))
    spans, curvature = vector * scales.sizes / lasting, jnp.sum(distances**2)
    longest = trees.reciprocal(jnp.max(abs(spans)))
    least = scales.cost_of(scales.epsilons * scales.sizes, diagonal)
    length = jnp.sqrt(2 * EXPECTED_RISE * CLEAR_CHANGE * (model.noise + least) / curvature)
    length = jnp.where(is_own, jnp.where(way > 0, 1, BEHIND), jnp.fmin(length, longest))
    travel = abs(trees.dot(spans, (scales.x - origin) / lasting)) / trees.dot(spans, spans)
    is_plateau = is_own & jnp.all(model.newton.concave == 0)
    weights = jnp.sqrt(diagonal) * abs(vector)
    reach = jnp.sum(weights**2 * trees.reciprocal(abs(spans))) / jnp.sum(weights**2)
    limit = jnp.where(is_plateau, 1, FURTHEST * jnp.fmax(reach, longest)) / length
    predicted = jnp.where(is_own, 0, curvature * length**2 / 2)
    return Ray(length * vector, limit, travel / length, predicted)


def _noise_of_move(model: Model, straight: Array, bend: Array) -> Array:
    """Return the noise in the change that a trial makes to the value.

    Rounding puts an entry off by no more than its move, so a large parameter that stays still hides
    nothing. The move also adds terms of sum H_ii move_i^2. Along a valley they cancel, but their
    rounding does not. It is taken to be the same share of them as at the point itself.
    """
    site, scales = model.site, model.site.scales
    move, own = scales.sizes * abs(straight + bend), model.rounding_cost / rounding.VALUE_ULPS
    share = jnp.sqrt(jnp.fmin(site.eps, site.eps**2 * site.noise.value / own))
    errors = jnp.minimum(move, scales.spacing()) + site.eps * move
    errors += share * scales.sizes * abs(straight)
    cost = finite_or_zero(scales.cost_of(errors, model.newton.diagonal))
    # A scan that is made although D is visible comes after steps that all failed to gain it.
    missed = finite_or_zero(model.newton.decrease)
    return site.noise.value + rounding.VALUE_ULPS * cost + missed * (missed > model.noise)


def _agreed_change(change: Array, by_slopes: Array, noise: Array) -> Array:
    """Return the change in value along the axes, as far as the values and the slopes agree on it.

    They are scanned so closely that the measured `change` may be all rounding. So it counts only as
    far as the trapezoid rule's `by_slopes` bears it out. If the slopes rise and the value does not,
    the trial may lie beyond a dip, and inf makes the scan look closer.
    """
    agreed = jnp.where(by_slopes < 0, jnp.minimum(change, 0), jnp.clip(change, 0, by_slopes))
    is_past_dip = by_slopes > noise * jnp.where(change < -noise, 1, CLEAR_CHANGE)
    return jnp.where(is_past_dip & (change <= noise), jnp.inf, agreed)


def find_lower_point(
    objective: Objective, state: State, model: Model, is_doubted: Array, may_scan: Array
) -> Escape:
    """Scan off a saddle or a plateau if it `may_scan`, and then along the axes that are in doubt.

    The scans stop at the first lower value.
    """
    assert state.stopping is not None
    here, site, newton, axes = state.point, model.site, model.newton, model.axes
    x, sizes, origin = site.scales.x, site.scales.sizes, state.stopping.origin
    # Off a plateau, each unused entry goes back towards its start, or towards zero if it never
    # moved. It stops short of zero itself, where symmetry can hide a slope.
    back = jnp.where(x != origin, origin - x, jnp.where(x == 0, sizes, (NARROW - 1) * x)) / sizes
    own = jnp.where(newton.concave.any(), newton.concave, jnp.where(newton.is_unused, back, 0))
    # Each axis brings terms of about the same size to a ray, however flat it is.
    shares = (2 + scatter(0, axes.terms)) * trees.reciprocal(jnp.sqrt(axes.terms))
    index, rank = jnp.arange(len(shares)), len(axes.rows)
    # Among coordinates, the softest direction overlaps any ray, and would only undo its move.
    may_be_wall = axes.is_curved & (index >= (0 if axes.units is None else rank))
    after_own = jnp.where(is_doubted.any(), ALONG_AXES, DONE).astype(jnp.int32)

    def make_trial(now: _Progress) -> _Progress:
        scan, is_own, way = now.scan, now.stage < ALONG_AXES, 1 - 2 * (now.stage % 2)
        is_soft, is_next = now.is_left & axes.is_soft, index == jnp.argmax(now.is_left)
        is_firm = now.is_left & (is_next | (jnp.sum(now.is_left) > SWEEP_LIMIT))
        is_on_ray = jnp.where(is_soft.any(), is_soft, is_firm) & ~is_own
        distances = jnp.where(is_on_ray, way * shares, 0)
        mixed = distances.at[:rank].set(combine_rows(distances[:rank], now.mix))
        ray = _ray(model, way * own, mixed, is_own, way, origin)
        straight = jnp.where(scan.is_frozen, 0, scan.distance * ray.vector)
        bend = scan.distance**2 * scan.path.bend
        aim = x + sizes * (straight + bend)
        there, aux = objective.evaluate(unflatten(aim, here.params))
        step, grad = (flatten(there.params) - x) / sizes, sizes * flatten(there.grad)
        change = (there.value - here.value).astype(x.dtype)
        noise = CLEAR_CHANGE * _noise_of_move(model, straight, bend)

        # This is the trapezoid rule along the parabola through the trial.
        by_slopes = jnp.sum((step - bend) * site.grad + (step + bend) * grad) / 2
        slopes = axes.along(grad - site.grad)
        # An axis that predicts more than the rise is flat at the point, and so is no wall. But the
        # floor's fall may cancel the rise, so one that was a wall at this distance stays one.
        rise = jnp.maximum(abs(change), abs(by_slopes)) + noise
        is_wall = (slopes**2 / 2 <= OVERSTATED * rise) | (scan.path.slopes != 0)
        walls = jnp.where(is_wall & may_be_wall & ~is_on_ray, slopes, 0)
        by_slopes -= jnp.sum(walls**2)  # what remains is the floor's part

        has_changed = abs(change) > noise
        change = jnp.where(is_own, change, _agreed_change(change, by_slopes, noise))
        change = jnp.where(jnp.isfinite(by_slopes) | (change > 0), change, jnp.nan)
        if objective.feasible is not None:  # a bound this close counts as the expected rise
            least = jnp.minimum(jnp.max(abs(aim - x) / sizes) / 2, FINAL_ULPS * site.eps)
            change = jnp.where(jnp.max(abs(step)) < least, EXPECTED_RISE * noise, change)
        has_slope = flatten(there.smooth_gradient()) != 0
        reading = Reading(
            change=change,
            noise=noise,
            is_disputed=has_changed & (abs(change) <= noise),
            is_far=site.eps * site.scales.cost_of(sizes * bend, newton.diagonal) > noise,
            is_live=has_slope | (x != origin) | ~newton.is_unused,
            walls=walls,
            descent=-axes.move(walls),
        )
        after = scans.after_trial(ray, scan, reading, site.eps, axes.units is None)

        slopes = slopes.at[:rank].set(matvec(now.mix, slopes[:rank]))
        at_rise = jnp.where(scan.rise > 0, now.at_rise, jnp.where(is_on_ray, slopes, 0))
        parts = finite_or_zero(distances * at_rise)
        is_pivot = index == jnp.argmax(jnp.where(is_on_ray, parts, -jnp.inf))
        is_large = CLEAR_CHANGE * parts >= jnp.sum(parts) / jnp.sum(is_on_ray)
        is_rising = is_pivot | is_large & ~axes.is_soft
        ratios = finite_or_zero(at_rise / jnp.sum(jnp.where(is_pivot, at_rise, 0)))
        ratios = jnp.where(after.is_over, ratios, 0)
        mix = now.mix - ratios[:rank, None] * combine_rows(is_pivot[:rank], now.mix)[None]
        is_done = is_on_ray & after.is_over & (is_rising | (after.rise == 0))
        is_left = now.is_left & ~is_done
        turns = after.is_over & (is_own | ~is_left.any())
        stage = jnp.where(now.stage + 1 == ALONG_AXES, after_own, now.stage + 1)
        rise = jnp.where(after.is_lost & (after.rise == 0), LOST, after.rise)
        result = Escape(
            after.found,
            there,
            aux,
            jnp.minimum(now.result.rises, jnp.where(is_done, rise, jnp.inf)),
            now.result.num_rises + (is_own & after.is_over & (after.rise > 0)),
            now.result.has_slope | is_own & has_slope,
            now.result.num_evals + 1,
        )
        stage = jnp.where(after.found, DONE, jnp.where(turns, stage, now.stage))
        scan = trees.where(after.is_over, blank, after)
        is_left, mix = trees.where(turns, (is_doubted, unmixed), (is_left, mix))
        return _Progress(stage, is_left, mix, at_rise, scan, result)

    blank, unmixed, zero = scans.begin(x, axes.terms), jnp.eye(rank, dtype=x.dtype), jnp.int32(0)
    nothing = Escape(
        zero > 0, here, state.aux, shares + jnp.inf, zero, jnp.zeros_like(x, bool), zero
    )
    stage = jnp.where(may_scan & jnp.any(own != 0), OFF_SADDLE_OR_PLATEAU, after_own)
    first = _Progress(stage, is_doubted, unmixed, 0 * shares, blank, nothing)
    return packing.packed_loop(lambda now: now.stage < DONE, make_trial, first).result
