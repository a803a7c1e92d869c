"""Comparing a full test with the earlier ones, to end a solve that will never pass."""

import jax.numpy as jnp
from jax import Array

from aim_jax._base import trees
from aim_jax._descent import iteration
from aim_jax._descent.objective import Objective
from aim_jax._descent.state import EXHAUSTED, Checkpoint, State, StoppingState
from aim_jax._step import rounding
from aim_jax._step.trial import Point
from aim_jax._verdict.measures import DOUBTFUL_ULPS, Scales
from aim_jax._verdict.model import Model

LENIENT_AFTER = 2  # after this many tests without progress, a weaker test is enough
MAX_WITHOUT_PROGRESS = 5  # after this many, the solve ends
SHORTER = 0.9  # a Newton step this much shorter than the best is progress, even on x^8
GROWING = 1 / 4  # each Newton step adds at least this share to a parameter that tends to infinity
VANISHING = 1 / 4  # each Newton step removes at least this share of a value that tends to zero
SIGNIFICANT = 0.005  # a move by 0.1 standard errors gains this share of the residual variance
FUTILE_PERIODS = 2  # a fit must gain something within this many times `iteration.period`


def is_lowest_yet(state: State, point: Point, stopping: StoppingState, model: Model) -> Array:
    """Check that f is below the best so far by more than rounding typically makes.

    The worst that it makes would be too much, since small gains along a valley add up.
    """
    noise = model.site.noise.value / rounding.VALUE_ULPS + state.search.noise
    return point.value.astype(noise.dtype) < stopping.best_value - noise


def _points_outward(model: Model, ulps: Array) -> Array:
    """Check that one of the step's largest entries, as measured in `ulps`, increases |x_i|."""
    return jnp.any((ulps >= ulps.max() / 2) & (model.step * jnp.sign(model.site.scales.x) > 0))


def _has_fading_gain(state: State, stopping: StoppingState, model: Model) -> Array:
    """Check for what an asymptote shows, such as that of exp(-x).

    Either f is below eps^2 times its peak and still shrinking, or D <= 8 eps |f| and the value has
    fallen by at most sqrt(eps) |f| since the earlier tests. After a larger fall, a small D may as
    well mean that the minimum is reached.
    """
    eps = rounding.value_epsilon(state.point)
    value = state.point.value.astype(stopping.best_value.dtype)
    size = abs(value)
    is_vanishing = size <= eps**2 * state.monitor.peak_value
    is_vanishing &= size <= (1 - VANISHING) * stopping.best_value
    is_spent = model.newton.decrease <= rounding.VALUE_ULPS * eps * size
    is_spent &= stopping.best_value - value <= eps**0.5 * size
    return is_spent | is_vanishing


def _grows_without_end(model: Model, eps: float) -> Array:
    """Check that some |x_i| is over 1 / eps^2 times its first size, and is to grow by a quarter."""
    scales = model.site.scales
    is_growing = model.step * jnp.sign(scales.x) > GROWING * abs(scales.x)
    return jnp.any(is_growing & (eps**2 * abs(scales.x) > scales.first_sizes))


def record_test(state: State, stopping: StoppingState, model: Model) -> tuple[StoppingState, Array]:
    """Return the record with this test added, and whether the parameters are running to infinity.

    A test shows progress if its Newton step is the shortest yet, or its value the lowest yet. The
    parameters are running off if they grow without end, or if their steps point outward and do not
    shorten while the gain fades.
    """
    eps, is_first = rounding.value_epsilon(state.point), stopping.last_test < 0
    scales, step = model.site.scales, model.step
    per_ulp = trees.reciprocal(scales.spacing() + scales.epsilons**2 * scales.first_sizes)
    ulps, best_ulps = abs(step) * per_ulp, abs(stopping.best_step) * per_ulp
    is_shorter = ulps.max() < SHORTER * best_ulps.max()
    is_lower = is_lowest_yet(state, state.point, stopping, model)
    is_outward = _points_outward(model, ulps)

    is_running_off = is_outward & ~is_shorter & _has_fading_gain(state, stopping, model)
    is_running_off &= ulps.max() > DOUBTFUL_ULPS  # a step of a few roundings points anywhere
    is_running_off |= _grows_without_end(model, eps)
    has_progressed = (is_shorter | is_lower) & ~is_running_off | is_first
    is_new_best = is_shorter | (is_lower & ~is_outward) | is_first
    value, rounds = state.point.value.astype(stopping.best_value.dtype), stopping.certificate_round
    stopping = stopping._replace(
        best_step=jnp.where(is_new_best, step, stopping.best_step),
        best_value=jnp.where(is_lower, value, stopping.best_value),
        tests_without_progress=jnp.where(has_progressed, 0, stopping.tests_without_progress + 1),
        threshold=eps**0.5 * model.newton.decrease,
        last_test=state.num_evals,
        certificate_round=None if rounds is None else jnp.full_like(rounds, EXHAUSTED),
    )
    return stopping, is_running_off


def _has_grown(scales: Scales, earlier: Array) -> Array:
    """Check that the largest relative growth of an |x_i| is at least half the largest change."""
    now, then = abs(scales.x), abs(earlier)
    sizes = jnp.maximum(jnp.maximum(now, then), scales.first_sizes)
    growth = (now - then) * trees.reciprocal(sizes)
    return growth.max() >= abs(growth).max() / 2


def check_futility(
    objective: Objective, state: State, stopping: StoppingState, scales: Scales
) -> tuple[StoppingState, Array]:
    """Return the record with its checkpoint updated, and whether a fit is futile.

    A fit is futile if, in two periods, its parameters have grown and its value has fallen by under
    1/200 of the residual variance. A curve with no signal has no minimum, and does that for ever.
    A real fit may be as slow from a far start, but its parameters are then shrinking.
    """
    if objective.scatter is None:
        return stopping, jnp.asarray(False)
    last = stopping.checkpoint
    value = state.point.value.astype(last.value.dtype)
    has_gained = value < last.value - SIGNIFICANT * objective.scatter(value)
    is_due = state.num_evals >= last.num_evals + FUTILE_PERIODS * iteration.period(state.direction)
    is_futile = is_due & _has_grown(scales, last.x) & ~has_gained
    renewed = Checkpoint(scales.x, value, state.num_evals)
    return stopping._replace(checkpoint=trees.where(has_gained | is_due, renewed, last)), is_futile
