"""Noticing that a solve has stalled or is running away."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from aim_jax._base import trees
from aim_jax._base.trees import Tree
from aim_jax._step.linesearch import Decision
from aim_jax._step.rounding import VALUE_ULPS, value_epsilon
from aim_jax._step.trial import Point

NEGLIGIBLE_ULPS = 2  # a step this short is rounding, not progress
RECORD_SHARE = 0.9  # a gradient norm below this share of the least so far is progress

# Each search without progress adds to a score, and the solve has stalled when that reaches
# `PATIENCE`. The paper's terms can go many ordinary steps without progress, the more so the longer
# the solve, so those add little.
PATIENCE = 12.0
FAILURE_COST = 3.0  # so that both kinds of gradient restart are tried
NEGLIGIBLE_COST = 1.0
ORDINARY_STEPS = 50  # this many ordinary steps, plus half the steps so far, reach `PATIENCE`


class Monitor(NamedTuple):
    """The record of a solve's progress, from which stalls and divergence are detected."""

    best_value: Array
    best_grad_norm: Array
    stall_score: Array
    peak_value: Array  # the largest |f| so far
    first_sizes: Tree  # for each entry, the first |x| that was not zero
    horizon: Array  # parameters beyond this have run away


def _sizes(params: Tree) -> Tree:
    return jax.tree.map(jnp.abs, trees.widen(params))


def _first_sizes(monitor: Monitor, point: Point) -> Tree:
    """Return the first magnitude other than zero that each entry has had, up to `point`.

    The largest would not do, since a parameter may be thrown forty orders out and then come back.
    """
    return jax.tree.map(
        lambda old, new: jnp.where(old > 0, old, new), monitor.first_sizes, _sizes(point.params)
    )


def _end_of_range(leaf: Array) -> float:
    """Return a magnitude that is close to overflow in this leaf's dtype."""
    wide = jnp.finfo(trees.wide_dtype(leaf))
    return min(float(wide.max) * float(wide.eps) ** 0.5, float(jnp.finfo(leaf.dtype).max) / 2)


def init(params: Tree, has_units: bool) -> Monitor:
    """Return the monitor at the start.

    A numeric gtol `has_units`, in which a parameter of 1 / eps^3 has clearly diverged. The default
    test has none, so only the dtype's range limits the parameters.
    """
    dtype = trees.scalar_dtype(params)
    zero, inf = jnp.zeros((), dtype), jnp.full((), jnp.inf, dtype)
    horizon = zero + min(map(_end_of_range, jax.tree.leaves(params)))
    if has_units:
        vast = jnp.minimum(horizon, trees.epsilon(trees.widen(params)) ** -3)
        horizon = jnp.maximum(vast, 1000 * trees.max_abs(params))
    return Monitor(inf, inf, zero, zero, _sizes(params), horizon)


def observe(
    monitor: Monitor, point: Point, grad_norm: Array, decision: Decision, num_steps: Array
) -> tuple[Monitor, Array, Array]:
    """Update the monitor with the search's decision on a trial, and the current point after it.

    Returns the monitor, whether the search has ended without a real step, and whether to restart
    from the gradient.
    """
    dtype = grad_norm.dtype
    value = point.value.astype(dtype)
    rounding = VALUE_ULPS * value_epsilon(point) * abs(value) + decision.rounding_cost
    is_lower = value < monitor.best_value - rounding
    is_flatter = grad_norm < RECORD_SHARE * monitor.best_grad_norm
    is_negligible = decision.accepted & (decision.ulps <= NEGLIGIBLE_ULPS)
    ordinary = PATIENCE / (ORDINARY_STEPS + num_steps.astype(dtype) / 2)
    cost = jnp.where(is_negligible, NEGLIGIBLE_COST, jnp.where(decision.accepted, ordinary, 0))
    cost = jnp.where(decision.failed, FAILURE_COST, cost)
    stall_score = jnp.where(is_lower | is_flatter, 0, monitor.stall_score + cost)
    # Negligible steps are no better than a failure, so restart each time they add up to one.
    restart = jnp.floor(stall_score / FAILURE_COST) > jnp.floor(monitor.stall_score / FAILURE_COST)
    monitor = Monitor(
        jnp.where(is_lower, value, monitor.best_value),
        jnp.where(is_flatter, grad_norm, monitor.best_grad_norm),
        stall_score,
        jnp.maximum(monitor.peak_value, abs(value)),
        _first_sizes(monitor, point),
        monitor.horizon,
    )
    return monitor, is_negligible | decision.failed, decision.failed | (restart & is_negligible)


def refresh(monitor: Monitor, point: Point) -> Monitor:
    """Reset the stall score after a stopping test, which keeps its own count of failures."""
    first_sizes = _first_sizes(monitor, point)
    return monitor._replace(
        stall_score=jnp.zeros_like(monitor.stall_score), first_sizes=first_sizes
    )


def has_stalled(monitor: Monitor) -> Array:
    return monitor.stall_score >= PATIENCE


def has_diverged(monitor: Monitor, point: Point, grad_norm: Array) -> Array:
    """Return whether the parameters have passed the horizon, or the value is close to -inf."""
    # The gradient weights the parameters, so that one that has drifted on a plateau does not count.
    extent = trees.extent(point.params, trees.scale(trees.reciprocal(grad_norm), point.grad))
    return (extent > monitor.horizon) | (point.value < -_end_of_range(point.value))
