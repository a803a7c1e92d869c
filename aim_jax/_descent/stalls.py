"""Noticing that a solve has stalled or is running away."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from aim_jax._base import trees
from aim_jax._base.trees import Tree
from aim_jax._step.linesearch import Verdict
from aim_jax._step.rounding import VALUE_ULPS, value_epsilon
from aim_jax._step.trial import Point

NEGLIGIBLE_ULPS = 2  # a step this short is rounding, not progress
RECORD_SHARE = 0.9  # of the least gradient norm so far, to count as progress

# Searches without progress use up patience. The paper's terms can go many ordinary steps
# without a record, the more so the longer the solve, so those cost little.
PATIENCE = 12.0
FAILURE_COST = 3.0  # leaves room for both kinds of gradient restart
NEGLIGIBLE_COST = 1.0
ORDINARY_STEPS = 50  # plus half the steps so far, use it all


class Monitor(NamedTuple):
    best_value: Array
    best_grad_norm: Array
    idleness: Array
    peak_value: Array  # the largest |f| so far
    first_sizes: Tree  # of each entry, the first |x| that was not zero
    horizon: Array  # parameters beyond this have run away


def _sizes(params: Tree) -> Tree:
    return jax.tree.map(jnp.abs, trees.widen(params))


def _first_sizes(monitor: Monitor, point: Point) -> Tree:
    """Not the largest: a parameter may be thrown forty orders out, and come back."""
    return jax.tree.map(
        lambda old, new: jnp.where(old > 0, old, new), monitor.first_sizes, _sizes(point.params)
    )


def _end_of_range(leaf: Array) -> float:
    wide = jnp.finfo(trees.wide_dtype(leaf))
    return min(float(wide.max) * float(wide.eps) ** 0.5, float(jnp.finfo(leaf.dtype).max) / 2)


def init(params: Tree, has_units: bool) -> Monitor:
    """A numeric gtol `has_units`, in which 1 / eps^3 is vast. The default test has none."""
    dtype = trees.scalar_dtype(params)
    zero, inf = jnp.zeros((), dtype), jnp.full((), jnp.inf, dtype)
    horizon = zero + min(map(_end_of_range, jax.tree.leaves(params)))
    if has_units:
        vast = jnp.minimum(horizon, trees.epsilon(trees.widen(params)) ** -3)
        horizon = jnp.maximum(vast, 1000 * trees.max_abs(params))
    return Monitor(inf, inf, zero, zero, _sizes(params), horizon)


def observe(
    monitor: Monitor, point: Point, grad_norm: Array, verdict: Verdict, num_steps: Array
) -> tuple[Monitor, Array, Array]:
    """Take in a trial's verdict and the point that stands after it.

    Returns the monitor, whether the search has ended without a real step, and whether to
    restart from the gradient.
    """
    dtype = grad_norm.dtype
    value = point.value.astype(dtype)
    rounding = VALUE_ULPS * value_epsilon(point) * abs(value) + verdict.grain
    is_lower = value < monitor.best_value - rounding
    is_flatter = grad_norm < RECORD_SHARE * monitor.best_grad_norm
    is_negligible = verdict.accepted & (verdict.ulps <= NEGLIGIBLE_ULPS)
    ordinary = PATIENCE / (ORDINARY_STEPS + num_steps.astype(dtype) / 2)
    cost = jnp.where(is_negligible, NEGLIGIBLE_COST, jnp.where(verdict.accepted, ordinary, 0))
    cost = jnp.where(verdict.failed, FAILURE_COST, cost)
    idleness = jnp.where(is_lower | is_flatter, 0, monitor.idleness + cost)
    # Creeping is no better than failing: restart each time it has cost as much.
    restart = jnp.floor(idleness / FAILURE_COST) > jnp.floor(monitor.idleness / FAILURE_COST)
    monitor = Monitor(
        jnp.where(is_lower, value, monitor.best_value),
        jnp.where(is_flatter, grad_norm, monitor.best_grad_norm),
        idleness,
        jnp.maximum(monitor.peak_value, abs(value)),
        _first_sizes(monitor, point),
        monitor.horizon,
    )
    return monitor, is_negligible | verdict.failed, verdict.failed | (restart & is_negligible)


def refresh(monitor: Monitor, point: Point) -> Monitor:
    """After a stopping test, which keeps its own count of what leads nowhere."""
    first_sizes = _first_sizes(monitor, point)
    return monitor._replace(idleness=jnp.zeros_like(monitor.idleness), first_sizes=first_sizes)


def has_stalled(monitor: Monitor) -> Array:
    return monitor.idleness >= PATIENCE


def has_diverged(monitor: Monitor, point: Point, grad_norm: Array) -> Array:
    # Weighted by the gradient: a parameter that has drifted along a flat does not count.
    extent = trees.extent(point.params, trees.scale(1 / grad_norm, point.grad))
    return (extent > monitor.horizon) | (point.value < -_end_of_range(point.value))
