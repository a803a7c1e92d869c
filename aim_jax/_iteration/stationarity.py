"""The default stopping test: is the gradient as small as rounding lets it be?

Once steps stop making a difference, probe the gradient a few roundings away. An entry of the
gradient is explained if a probe changes it by about its own size, for then its zero is that
close. Neither the scale nor the offset of the objective enters.

An entry near zero has no size to take roundings of, so later probes move it further. What they
explain must also be unable to lower the value beyond rounding, which keeps a parameter that is
small but matters from passing as zero. When all entries are explained, one far probe tells a
smooth minimum, where the gradient goes on growing, from a kink.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from aim_jax._base import trees
from aim_jax._base.trees import Tree
from aim_jax._step.rounding import least_ulp, value_epsilon
from aim_jax._step.trial import Point

# The probes, in order. The first moves every entry, the next ones those still unexplained.
# The loose pair allows for a noisy gradient, and runs only when the solve would stall.
OFF, ALL, NEAR_UP, NEAR_DOWN, LOOSE_UP, LOOSE_DOWN, FAR = range(7)

PROBE_ULPS = 16  # above the rounding noise of an ordinary gradient
SLACK = 2  # the zero may be this many probe lengths away
FAR_GROWTH = 10  # across a kink the gradient changes by a few times its size at most


class Probe(NamedTuple):
    stage: Array
    explained: Tree
    root_tolerance: Array  # the square root of a change in value that is only rounding
    reach: Array  # the share of the usual distance by which to move an entry near zero


def init(params: Tree) -> Probe:
    explained = jax.tree.map(lambda leaf: jnp.zeros_like(leaf, bool), params)
    zero = jnp.zeros((), trees.scalar_dtype(params))
    return Probe(jnp.zeros((), jnp.int32), explained, zero, zero + 1)


def probe_params(probe: Probe, point: Point) -> Tree:
    stage = probe.stage
    # An entry near zero is as uncertain as the terms that it is added to.
    terms = jnp.where(stage == ALL, 0, jnp.minimum(1, trees.max_abs(point.params)))
    terms = jnp.where(stage >= LOOSE_UP, 1, terms)
    # The first probe sets the tolerance, so it takes no entry for zero unless the value is too.
    least = jax.tree.map(lambda x: jnp.full_like(abs(trees.widen(x)), least_ulp(x)), point.params)
    is_zero = abs(point.value) <= PROBE_ULPS * trees.extent(point.grad, least)
    reach = jnp.where((stage != ALL) | is_zero, probe.reach, 0)
    is_down = (stage == ALL) | (stage == NEAR_DOWN) | (stage == LOOSE_DOWN)

    def move(x: Array, grad: Array, explained: Array) -> Array:
        eps, size = trees.epsilon(x), abs(trees.widen(x))
        ulps = min(PROBE_ULPS, eps**-0.5 / 8)  # 16-bit floats have few to spare
        near = ulps * (eps * size + (reach * (eps * terms + least_ulp(x))).astype(size.dtype))
        near += jnp.where(stage >= LOOSE_UP, eps**0.5 / 2 * size, 0)
        near = jnp.where(explained & (stage != ALL), 0, jnp.where(is_down, -near, near))
        far = max(eps ** (1 / 3), 1000 * eps) * (size + 1)
        distance = jnp.where(stage == FAR, far, near).astype(grad.dtype)
        return x.astype(grad.dtype) + distance * jnp.sign(grad)

    return trees.round_like(
        jax.tree.map(move, point.params, point.grad, probe.explained), point.params
    )


def observe(
    probe: Probe, point: Point, trial: Point, peak_value: Array, is_last_chance: Array
) -> tuple[Probe, Array]:
    """Take in the evaluation at the probe. Returns the next probe, and whether the test passed."""
    step, change = trees.sub((trial.params, trial.grad), (point.params, point.grad))
    root_energy = jnp.sqrt(trees.extent(step, change))
    eps = value_epsilon(point)
    # If the first probe has only zeros to move, earlier values are the one clue to the size of the
    # terms. Otherwise they must not count: after a wild start they are far too large.
    has_only_zeros = trees.max_abs(step) < PROBE_ULPS * eps**1.5
    cancelled = jnp.where(has_only_zeros, PROBE_ULPS**2 * eps * peak_value, 0)
    rounding = eps * (abs(point.value).astype(peak_value.dtype) + cancelled)
    first = jnp.where(jnp.isfinite(root_energy), SLACK * root_energy, 0) + jnp.sqrt(rounding)
    root_tolerance = jnp.where(probe.stage == ALL, first, probe.root_tolerance)
    # By Cauchy-Schwarz, entry i can lower the value by at most (g_i / change_i)^2 energy.
    slack = jnp.fmin(SLACK, root_tolerance / root_energy)
    # That holds for a quadratic, so a probe that went much further only aims the next one.
    is_too_long = ((probe.stage == NEAR_UP) | (probe.stage == LOOSE_UP)) & (slack < 1)
    reach = jnp.where(is_too_long & (slack > 0), slack, 1)
    slack = jnp.where(is_too_long, 0, slack)

    def explain(known: Array, grad: Array, change: Array) -> Array:
        is_small = (abs(grad) <= slack.astype(abs(grad).dtype) * abs(change)) & jnp.isfinite(change)
        return (known & (probe.stage != ALL)) | (grad == 0) | is_small

    explained = jax.tree.map(explain, probe.explained, point.grad, change)
    # A far probe that overflows or leaves the domain has not found a kink either.
    is_kink = trees.max_abs(change) < FAR_GROWTH * trees.max_abs(point.grad)
    last = jnp.where(is_last_chance, LOOSE_DOWN, NEAR_DOWN)
    following = jnp.where(probe.stage < last, probe.stage + 1, OFF)
    following = jnp.where(trees.every(explained), FAR, following)
    following = jnp.where((probe.stage == OFF) | (probe.stage == FAR), OFF, following)
    has_passed = (probe.stage == FAR) & ~is_kink
    return Probe(following.astype(jnp.int32), explained, root_tolerance, reach), has_passed
