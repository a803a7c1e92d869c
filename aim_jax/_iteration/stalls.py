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
WARM_ULPS = 128  # a start this near the minimum along the first line may be an earlier solution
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
    horizon: Array  # parameters beyond this have run away


def init(params: Tree) -> Monitor:
    dtype = trees.scalar_dtype(params)
    far = min(
        (min(trees.epsilon(trees.widen(x)) ** -3, float(jnp.finfo(x.dtype).max) / 2))
        for x in jax.tree.leaves(params) or [jnp.zeros((), dtype)]
    )
    horizon = jnp.maximum(far, 1000 * trees.max_abs(params))
    zero, inf = jnp.zeros((), dtype), jnp.full((), jnp.inf, dtype)
    return Monitor(inf, inf, zero, zero, horizon)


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
        monitor.horizon,
    )
    return monitor, is_negligible | verdict.failed, verdict.failed | (restart & is_negligible)


def may_be_warm(first_verdict: Verdict) -> Array:
    return ~(first_verdict.ulps > WARM_ULPS)  # NaN if the trial was too short to see


def has_stalled(monitor: Monitor) -> Array:
    return monitor.idleness >= PATIENCE


def has_diverged(monitor: Monitor, point: Point, grad_norm: Array) -> Array:
    # Weighted by the gradient: a parameter that has drifted along a flat does not count.
    extent = trees.extent(point.params, point.grad) / grad_norm
    limits = jnp.finfo(point.value.dtype)
    return (extent > monitor.horizon) | (point.value < -float(limits.max) * float(limits.eps))
