"""Looking for a lower value where the curvature cannot say that there is none.

That is off a saddle, back off a flat, and beyond a shoulder: a point such as that of x^3, where the
curvature fades as fast as the point is neared, and the objective then falls on.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from aim_jax._base import trees
from aim_jax._base.flat import flatten, unflatten
from aim_jax._descent.objective import Objective
from aim_jax._descent.state import State
from aim_jax._step.trial import Point
from aim_jax._verdict.measures import Scales
from aim_jax._verdict.survey import Survey

BEHIND = -1 / 16  # of the direction: far enough to see x^4 rise
GROWTH = 8.0
MAX_EVALS = 48  # enough to cross float32's range, or to bisect a leap of many orders
NARROW = 2.0**-20  # a bracket this much of its length has no room for a minimum worth finding
# Along an axis, in units of the value's noise: the rise that the first look should meet, and the
# most that shows the foot of a wall. A greater rise may lie beyond a dip.
EXPECTED_RISE, MODEST_RISE = 8, 32
FURTHEST = 64  # times a parameter's size, along an axis that stays level


class Way(NamedTuple):
    """A line to look along, from the point. Distances are multiples of `vector`."""

    vector: Array
    first: Array  # the distance to try first
    limit: Array
    noise: Array  # a smaller change in the value is none
    is_axis: Array  # of the curvature; its look ends at the first modest rise


class _Look(NamedTuple):
    distance: Array  # to try next
    is_moved: Array  # the entries that go that far
    level: Array  # the longest at which the value had not changed
    higher: Array  # the shortest at which it had risen, or inf
    rose_behind: Array
    has_felt: Array  # some entry has shown a slope
    is_over: Array
    found: Array
    num_evals: Array
    seen: Any  # the point and the auxiliary output at the last distance


def _look(probe: Callable[[Array], tuple[Array, Array, Any]], way: Way, seen: Any) -> _Look:
    """Close in on where the value first changes.

    `probe(offset)` gives the change in value, the entries known to have a derivative, and what it
    has seen. A gain counts only once it is shown without the others, which are frozen.
    """

    def keep_looking(now: _Look) -> Array:
        has_room = (now.higher - now.level > NARROW * now.level) & (now.distance <= way.limit)
        return ~now.is_over & has_room & (now.num_evals < MAX_EVALS)

    def try_next(now: _Look) -> _Look:
        change, is_live, seen = probe(jnp.where(now.is_moved, now.distance * way.vector, 0))
        has_live, has_frozen = jnp.any(now.is_moved & is_live), jnp.any(now.is_moved & ~is_live)
        rose = ~(abs(change) <= way.noise)
        found = jnp.isfinite(change) & (change < -way.noise) & ~has_frozen
        is_ahead = now.distance > 0
        level = jnp.where(is_ahead & ~rose, now.distance, now.level)
        higher = jnp.where(is_ahead & rose, now.distance, now.higher)
        inside = jnp.where(level == 0, higher / GROWTH, (level + higher) / 2)
        after = _Look(
            jnp.where(higher == jnp.inf, jnp.maximum(GROWTH * level, 1), inside),
            way.vector != 0,
            level,
            higher,
            jnp.where(is_ahead, now.rose_behind, rose),
            now.has_felt | has_live,
            found | way.is_axis & rose & (change <= MODEST_RISE * way.noise),
            found,
            now.num_evals + 1,
            seen,
        )
        again = now._replace(is_moved=now.is_moved & is_live, num_evals=after.num_evals, seen=seen)
        return trees.where(rose & has_live & has_frozen, again, after)

    zero, no = jnp.zeros_like(way.noise), jnp.asarray(False)
    first = _Look(
        way.first, way.vector != 0, zero, zero + jnp.inf, no, no, no, no, jnp.int32(0), seen
    )
    return trees.while_loop(keep_looking, try_next, first)


def _off_saddle_or_flat(state: State, survey: Survey) -> Array:
    """Negative curvature. Failing that, take each parameter that has no effect back towards its
    start, or towards zero if it never moved."""
    assert state.evidence is not None
    scales, model, inward = survey.scales, survey.model, survey.inward
    x, origin = scales.x, state.evidence.origin
    # Short of zero itself, where symmetry can hide a slope.
    back = jnp.where(x != origin, origin - x, jnp.where(x == 0, scales.sizes, (NARROW - 1) * x))
    back = jnp.where(model.is_dead, jnp.where(inward * back < 0, -back, back), 0)
    return jnp.where(jnp.any(model.concave != 0), scales.sizes * model.concave, back)


def _along_axes(state: State, scales: Scales, axes: Array, noise: Array) -> Way:
    """Both ways along each of these rows of unit curvature, as the rows of a `Way`."""
    noises = scales.noise_along(state, axes, noise)
    vectors = jnp.sqrt(2 * EXPECTED_RISE * noises)[:, None] * axes * scales.sizes[None]
    spans = jnp.max(abs(vectors) / scales.reach()[None], axis=1)
    vectors, spans = vectors / jnp.maximum(spans, 1)[:, None], jnp.minimum(spans, 1)
    ways = Way(vectors, jnp.ones_like(spans), FURTHEST / spans, noises, spans > 0)
    return _joined(ways, ways._replace(vector=-vectors))


def _joined(first: Way, second: Way) -> Way:
    return Way(*(jnp.concatenate(pair) for pair in zip(first, second, strict=True)))


class WayOut(NamedTuple):
    found: Array
    point: Point  # a lower one, if it was found
    aux: Any
    is_open: Array  # the flat that the point lies on ends on one side only
    num_evals: Array


def find_way_out(
    objective: Objective, state: State, survey: Survey, axes: Array, may_look: Array
) -> WayOut:
    """Look off a saddle or a flat if it `may_look`, and then along the non-zero `axes`."""
    assert state.evidence is not None
    scales, model, noise = survey.scales, survey.model, survey.noise
    here, x, is_saddle = state.point, scales.x, jnp.any(model.concave != 0)
    has_moved, reach = x != state.evidence.origin, scales.reach()
    vector = jnp.where(may_look, _off_saddle_or_flat(state, survey), 0)
    limit = jnp.where(is_saddle, jnp.inf, jnp.ones_like(noise))
    own = Way(vector, jnp.full_like(noise, BEHIND), limit, noise, jnp.asarray(False))
    ways = _joined(Way(*(part[None] for part in own)), _along_axes(state, scales, axes, noise))

    def probe(way: Way, offset: Array) -> tuple[Array, Array, Any]:
        there, aux = objective.evaluate(unflatten(x + offset, here.params))
        step, slopes = flatten(there.params) - x, flatten(there.grad)
        change = (there.value - here.value).astype(noise.dtype)
        # An axis is seen so closely that values may be all rounding, so the slopes must agree.
        by_slopes = trees.dot(step, flatten(here.grad) + slopes) / 2
        far = jnp.maximum(jnp.max(abs(step) / reach), 1)  # rounding grows with the parameters
        agreed = jnp.where(by_slopes < 0, jnp.minimum(change, 0) / (2 * far) ** 2, by_slopes)
        agreed = jnp.where((by_slopes >= 0) & (change < -way.noise), jnp.inf, agreed)
        change = jnp.where(way.is_axis, agreed, change)
        change = jnp.where(jnp.isfinite(by_slopes) | (change > 0), change, jnp.nan)
        if objective.feasible is not None:  # a bound is a wall
            wall = jnp.where(way.is_axis, EXPECTED_RISE * way.noise, jnp.inf)
            change = jnp.where(jnp.all(step == 0), wall, change)
        is_live = (flatten(there.curved()) != 0) | has_moved | ~model.is_dead
        return change, is_live, (there, aux)

    def look_along_next(now: tuple[Array, WayOut]) -> tuple[Array, WayOut]:
        (is_left, out), index = now, jnp.argmax(now[0])
        way = Way(*(part[index] for part in ways))
        look = _look(lambda offset: probe(way, offset), way, (out.point, out.aux))
        rose_ahead = look.higher < jnp.inf
        is_suspect = (rose_ahead & look.has_felt) | jnp.any(has_moved & model.is_dead)
        is_open = ~(look.rose_behind & rose_ahead) & (is_suspect | model.is_dead.all())
        is_open = out.is_open | is_open & ~is_saddle & ~way.is_axis
        is_left &= (jnp.arange(len(is_left)) != index) & ~look.found
        point, aux = look.seen
        return is_left, WayOut(look.found, point, aux, is_open, out.num_evals + look.num_evals)

    no = jnp.asarray(False)
    first = jnp.any(abs(ways.vector) > 0, axis=1), WayOut(no, here, state.aux, no, jnp.int32(0))
    return trees.while_loop(lambda now: now[0].any(), look_along_next, first)[1]
