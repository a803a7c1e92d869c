"""The learning rate for minibatches, from the slope and the curvature along a direction d.

The rate is built from lengths in the parameters' units, and from ratios of two quantities that
both scale with the loss. So multiplying the loss by a constant does not change it. It is always
positive and finite.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from aim_jax._base import trees
from aim_jax._base.curvature import finite_or_zero
from aim_jax._base.hessian import ForwardMode, Hessian
from aim_jax._base.trees import Tree
from aim_jax._optax.states import ScaleByCurvatureState
from aim_jax._step.trial import Point

FIRST_MEASUREMENTS = 8  # the first steps each measure the curvature
# The decay of the mean slope and curvature at each measurement. The later ones are a period apart,
# and must soon forget the steep slopes of the start.
EARLY_MEMORY, LATE_MEMORY = 0.9, 0.75
LEAST_SLOPE = 0.25  # the mean slope keeps this share, so that an overshoot cannot stop training
REACH = 0.013  # networks usually bear a step of this share of the parameters' size
MOST_CHANGE = 0.25  # no step exceeds this share of that size, however flat the loss
LEAST_SHARE = 1 / 64  # the rate is at least this share of Newton's, so that it can leave zero
MOST_SHARE = 4.0  # and at most this multiple of it
SECANT_SHARE = 0.5  # an exact curvature below this share of the secant's has missed some kinks
LEAST_ULPS = 4  # a difference of gradients over fewer roundings of the parameters is noise

# The first measurement searches for a step that changes the gradient by a share in this range.
LEAST_TURN, MOST_TURN = 0.25, 1.0
MAX_TRIALS, EXPANSION = 16, 16.0  # so its first guess may be off by fifteen orders of magnitude


def _first_positive(*candidates: Array) -> Array:
    """The first candidate that is positive and finite, or 1 if there is none."""
    found = jnp.ones_like(candidates[0])
    for candidate in reversed(candidates):
        found = jnp.where((candidate > 0) & (candidate < jnp.inf), candidate, found)
    return found


def _moving_part(tree: Tree, direction: Tree) -> Tree:
    """`tree`, with zeros in the entries that `direction` does not move."""
    return jax.tree.map(lambda leaf, d: jnp.where(d != 0, leaf, 0), tree, direction)


def _parameter_size(params: Tree, grad: Tree, direction: Tree) -> Array:
    """The root mean square of each leaf's moving entries, averaged over the leaves.

    A leaf counts by its share of the slope. So a table of large numbers, on each of which the loss
    depends little, does not set the rate for the small weights beside it.
    """
    slopes = trees.where(trees.sum_abs(grad) > 0, trees.normalize(grad), direction)
    total = weights = jnp.zeros((), trees.scalar_dtype(direction))
    moving = _moving_part(params, direction)
    for x, slope, d in zip(*map(jax.tree.leaves, (moving, slopes, direction)), strict=True):
        count, weight = jnp.sum(d != 0, dtype=total.dtype), trees.extent(slope, d)
        length = jnp.where(x.any(), trees.norm(x), 0)  # a norm has no derivative at zero
        total += weight * length / jnp.sqrt(jnp.maximum(count, 1))
        weights += weight
    return total * trees.reciprocal(weights)


def _learning_rate(newton: Array, size: Array) -> Array:
    """The geometric mean of Newton's step size and `REACH * size`, within limits.

    Newton's step alone shrinks as training sharpens the loss, and is endless on a straight slope.
    """
    rate = jnp.minimum(jnp.sqrt(newton) * trees.root(REACH * size), MOST_CHANGE * size)
    rate = jnp.clip(rate, LEAST_SHARE * newton, MOST_SHARE * newton)
    return jnp.maximum(rate, jnp.finfo(rate.dtype).tiny)


class _Search(NamedTuple):
    step_size: Array  # the step size to try next
    short: Array  # the longest step that changed the gradient too little, or 0
    long: Array  # the shortest step that changed it too much, or inf
    curvature: Array
    trials_left: Array


def _secant_curvature(
    change_over: Callable[[Array], Tree], grad: Tree, direction: Tree, step: Array, is_first: Array
) -> Array:
    """|d.(g(x) - g(x - t d))| / t for t = `step`. Unlike the Hessian, this sees kinks.

    The first measurement has no rate to go by, so it searches for t. It also adds the entries'
    changes as magnitudes, because at a symmetric start, such as a uniform policy, they cancel.
    """
    steepness = trees.extent(direction, grad)

    def try_step(now: _Search) -> _Search:
        change = change_over(now.step_size)
        turn, along = trees.extent(direction, change), abs(trees.dot(direction, change))
        is_short, is_long = turn < LEAST_TURN * steepness, ~(turn <= MOST_TURN * steepness)
        # A step that leaves the loss's domain counts as one that reverses the gradient.
        seen = jnp.where(jnp.isfinite(turn), jnp.where(is_first, turn, along), 2 * steepness)
        has_tried = (now.short > 0) | (now.long < jnp.inf)
        curvature = jnp.where(is_short & has_tried, now.curvature, seen / now.step_size)
        short = jnp.where(is_short, now.step_size, now.short)
        long = jnp.where(is_long, now.step_size, now.long)
        inside = jnp.where(short > 0, jnp.sqrt(short) * jnp.sqrt(long), long / EXPANSION)
        following = jnp.where(long < jnp.inf, inside, EXPANSION * short)
        goes_on = (is_short | is_long) & (long > 2 * short)
        trials_left = jnp.where(goes_on, now.trials_left - 1, 0)
        return _Search(following, short, long, curvature, trials_left)

    zero, trials = jnp.zeros_like(step), jnp.where(is_first, MAX_TRIALS, 1).astype(jnp.int32)
    first = _Search(step, zero, zero + jnp.inf, zero, trials)
    return trees.while_loop(lambda now: now.trials_left > 0, try_step, first).curvature


def is_due(state: ScaleByCurvatureState, period: int) -> Array:
    """Whether the step after `state` is to measure the curvature."""
    is_early = (state.count < FIRST_MEASUREMENTS) | (state.learning_rate == 0)
    return is_early | (state.count % period == period - 1)


def measure(
    objective: Callable[[Tree], Point],
    params: Tree,
    direction: Tree,
    state: ScaleByCurvatureState,
    forward_mode: ForwardMode,
) -> ScaleByCurvatureState:
    """The state with this batch's slope and curvature blended in, and the rate that follows."""
    here = objective(params)  # the caller's gradient may be of other batches, or clipped
    grad = _moving_part(jax.tree.map(finite_or_zero, here.grad), direction)
    direction = trees.widen(direction)
    slope, size = trees.dot(direction, grad), _parameter_size(params, grad, direction)

    hessian = Hessian(lambda x: objective(x).grad, params, here.grad, forward_mode)
    product = _moving_part(hessian.operator()(direction), direction)
    exact = finite_or_zero(abs(trees.dot(direction, product)))

    def change_over(step_size: Array) -> Tree:
        there = trees.round_like(trees.add_scaled(params, -step_size, direction), params)
        change = _moving_part(trees.sub(grad, objective(there).grad), direction)
        return jax.tree.map(lambda x, g: jnp.where(jnp.isfinite(g), x, 0), change, here.grad)

    is_first = (state.slope == 0) | (state.learning_rate == 0)
    guess = _first_positive(abs(slope) / exact / 2, abs(here.value / slope), size)
    step = jnp.where(is_first, guess, state.learning_rate).astype(size.dtype)
    step = jnp.maximum(step, LEAST_ULPS * trees.epsilon(params) * size)
    secant = _secant_curvature(change_over, grad, direction, step, is_first)
    curvature = jnp.maximum(exact, SECANT_SHARE * secant)

    memory = jnp.where(state.count < FIRST_MEASUREMENTS, EARLY_MEMORY, LATE_MEMORY)
    later = (
        jnp.maximum(memory * state.slope + slope, LEAST_SLOPE * state.slope),
        memory * state.curvature + curvature,
    )
    means = trees.where(is_first, (abs(slope), curvature), later)
    means = trees.where(jnp.isfinite(sum(means)), means, (state.slope, state.curvature))
    newton = _first_positive(means[0] / means[1], REACH * size, step)
    rate = _learning_rate(newton, finite_or_zero(size))
    new = state._replace(learning_rate=rate, slope=means[0], curvature=means[1])
    return trees.round_like(new, state)
