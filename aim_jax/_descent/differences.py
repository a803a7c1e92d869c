"""Hessian products from differences of gradients, for an objective with no forward mode.

Such an objective is often an integrator, each copy of which takes seconds to compile. So all the
evaluations for one product are passes through one loop. Vectors are flat, and in units of `sizes`.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from aim_jax._base import trees
from aim_jax._base.curvature import finite_or_zero
from aim_jax._base.flat import flatten, unflatten
from aim_jax._base.trees import Tree
from aim_jax._step import rounding
from aim_jax._step.trial import Point

SPACING_FACTOR = 16.0  # the ratio between the spacings that a difference tries
MAX_SPACINGS = 8  # so the spacings span ten orders of magnitude either way
VISIBLE = 1000  # an effect of this many times the value's rounding is well measured
MISMATCH = 1 / 16  # a spacing is too wide if values and gradients differ by more than this share

# These name where each pass evaluates. The last two alternate, once for each spacing.
CENTRE, BESIDE, AHEAD, BEHIND = range(4)

Evaluate = Callable[[Tree], tuple[Point, Any]]


class Centre(NamedTuple):
    """The evaluations that all the products at one point share."""

    point: Point
    aux: Any
    beside: Array  # the gradient close by, which shows the frozen entries and the largest curvature


class _Search(NamedTuple):
    turn: Array
    centre: Centre
    ahead: tuple[Array, Array]  # the value and the gradient there
    spacing: Array
    image: Array  # the product from the widest spacing that was not too wide
    was_wide: Array
    tries_left: Array


def _nudge(params: Tree, sizes: Array) -> Array:
    """Return a small offset with a different share of each parameter's size."""
    return trees.epsilon(params) ** 0.5 * sizes * jnp.cos(jnp.arange(len(sizes), dtype=sizes.dtype))


def centre_at(evaluate: Evaluate, params: Tree, sizes: Array) -> Centre:
    """Evaluate the `Centre` outside the loop, for callers that compile nothing."""
    beside = evaluate(unflatten(flatten(params) + _nudge(params, sizes), params))[0]
    return Centre(*evaluate(params), flatten(beside.smooth_gradient()))


def _after_pair(
    now: _Search, behind: tuple[Array, Array], direction: Array, sizes: Array
) -> _Search:
    """Judge the central difference over `now.spacing * way`, and choose the next spacing.

    It must be wide enough to show in the value, and narrow enough that values and gradients agree
    on the curvature.
    """
    point, offset = now.centre.point, now.spacing * direction
    x, eps = flatten(point.params), rounding.value_epsilon(point)
    nearby_change = finite_or_zero(now.centre.beside - flatten(point.smooth_gradient()))
    cost = trees.epsilon(point.params) * trees.extent(nearby_change, _nudge(point.params, sizes))
    noise = rounding.noise_at_minimum(point.value, eps, cost)
    noise += rounding.VALUE_ULPS * eps * trees.extent(now.ahead[1], x)

    change, value = (now.ahead[1] - behind[1]) / 2, point.value.astype(x.dtype)
    energy, rise = trees.dot(offset, change), (now.ahead[0] - value) + (behind[0] - value)
    # Once a spacing has proved too wide, rounding no longer excuses a narrower one.
    allowed = MISMATCH * abs(energy) + jnp.where(now.was_wide, 0, noise)
    is_wide, is_known = ~(abs(rise - energy) <= allowed), ~jnp.isnan(now.image).all()
    is_done = jnp.where(is_wide, is_known, now.was_wide | (abs(energy) >= VISIBLE * noise))
    is_done |= (energy == 0) & ~is_wide & is_known
    return now._replace(
        turn=now.turn - 1,
        spacing=now.spacing * jnp.where(is_wide, 1 / SPACING_FACTOR, SPACING_FACTOR),
        image=jnp.where(is_wide, now.image, sizes * change / now.spacing),
        was_wide=now.was_wide | is_wide,
        tries_left=jnp.where(is_done, 0, now.tries_left - 1),
    )


def product(
    evaluate: Evaluate, params: Tree, sizes: Array, vector: Array, known: Centre | None = None
) -> tuple[Point, Any, Array]:
    """Return the point and the auxiliary output at `params`, and H there times `vector`.

    At a kink, the product is NaN. If the centre is `known`, it is not evaluated again.
    """
    x = flatten(params)

    def live_part(centre: Centre) -> tuple[Array, Array]:
        """Return the vector without frozen entries and scaled to a maximum of 1, and that scale."""
        part = jnp.where(
            (centre.beside != 0) | (flatten(centre.point.smooth_gradient()) != 0), vector, 0
        )
        length = jnp.max(abs(part))
        return part * trees.reciprocal(length), length

    def is_wanted(now: _Search) -> Array:
        return (now.turn < AHEAD) | (now.tries_left > 0) & (live_part(now.centre)[1] > 0)

    def take_turn(now: _Search) -> _Search:
        direction = sizes * live_part(now.centre)[0]
        offsets = [
            jnp.zeros_like(x),
            _nudge(params, sizes),
            now.spacing * direction,
            -now.spacing * direction,
        ]
        point, aux = evaluate(unflatten(x + jnp.stack(offsets)[now.turn], params))
        seen, later = (point.value.astype(x.dtype), flatten(point.smooth_gradient())), now.turn + 1
        centre = trees.where(now.turn == CENTRE, Centre(point, aux, seen[1]), now.centre)
        centre = centre._replace(beside=jnp.where(now.turn == BESIDE, seen[1], centre.beside))
        stored = now._replace(turn=later, centre=centre, ahead=seen)
        return trees.where(now.turn == BEHIND, _after_pair(now, seen, direction, sizes), stored)

    centre = known
    if centre is None:
        point, aux = jax.tree.map(jnp.zeros_like, jax.eval_shape(evaluate, params))
        centre = Centre(point, aux, x)
    spacing = jnp.full_like(x, trees.epsilon(params) ** (1 / 3), shape=())
    turn, tries = jnp.int32(CENTRE if known is None else AHEAD), jnp.int32(MAX_SPACINGS)
    first = _Search(turn, centre, (spacing, x), spacing, x * jnp.nan, jnp.asarray(False), tries)
    last = trees.while_loop(is_wanted, take_turn, first)
    return last.centre.point, last.centre.aux, last.image * live_part(last.centre)[1]
