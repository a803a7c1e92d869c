"""The default stopping test: is the gradient as small as rounding lets it be?

Once steps stop making a difference, probe the gradient a few roundings away. An entry of the
gradient is explained if a probe changes it by about its own size, for then its zero is that
close. Neither the scale nor the offset of the objective enters. When all entries are explained,
one far probe tells a smooth minimum, where the gradient goes on growing, from a kink.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from aim_jax import _tree
from aim_jax._linesearch import Point, ulp
from aim_jax._tree import Tree

# The probes, in order. The first moves every entry, the next ones those still unexplained.
# The loose pair allows for a noisy gradient, and runs only when the solve would stall.
OFF, ALL, NEAR_UP, NEAR_DOWN, LOOSE_UP, LOOSE_DOWN, FAR = range(7)

PROBE_ULPS = 32  # above the rounding noise of an ordinary gradient
SLACK = 2  # the zero may be this many probe lengths away
FAR_GROWTH = 10  # across a kink the gradient changes by a few times its size at most


class Probe(NamedTuple):
    stage: Array
    explained: Tree


def init(params: Tree) -> Probe:
    explained = jax.tree.map(lambda leaf: jnp.zeros_like(leaf, bool), params)
    return Probe(jnp.zeros((), jnp.int32), explained)


def probe_params(probe: Probe, point: Point) -> Tree:
    stage = probe.stage
    # An entry near zero is as uncertain as the terms that it is added to.
    floor = jnp.where(stage == ALL, 0, jnp.minimum(1, _tree.max_abs(point.params)))
    floor = jnp.where(stage >= LOOSE_UP, 1, floor)
    is_down = (stage == ALL) | (stage == NEAR_DOWN) | (stage == LOOSE_DOWN)

    def move(x: Array, grad: Array, explained: Array) -> Array:
        eps, size = _tree.epsilon(x), abs(_tree.widen(x))
        ulps = min(PROBE_ULPS, eps**-0.5 / 8)  # 16-bit floats have few to spare
        near = ulps * (ulp(x) + eps * floor.astype(size.dtype))
        near += jnp.where(stage >= LOOSE_UP, eps**0.5 / 2 * size, 0)
        near = jnp.where(explained & (stage != ALL), 0, jnp.where(is_down, -near, near))
        far = max(eps ** (1 / 3), 1000 * eps) * (size + 1)
        distance = jnp.where(stage == FAR, far, near).astype(grad.dtype)
        return x.astype(grad.dtype) + distance * jnp.sign(grad)

    return _tree.round_like(
        jax.tree.map(move, point.params, point.grad, probe.explained), point.params
    )


def observe(probe: Probe, point: Point, grad: Tree, is_last_chance: Array) -> tuple[Probe, Array]:
    """Take in the gradient at the probe. Returns the next probe, and whether the test passed."""
    change = _tree.sub(grad, point.grad)
    explained = jax.tree.map(
        lambda known, g, dg: (known & (probe.stage != ALL))
        | (g == 0)
        | ((abs(g) <= SLACK * abs(dg)) & jnp.isfinite(dg)),
        probe.explained,
        point.grad,
        change,
    )
    # A far probe that overflows or leaves the domain has not found a kink either.
    is_kink = _tree.max_abs(change) < FAR_GROWTH * _tree.max_abs(point.grad)
    last = jnp.where(is_last_chance, LOOSE_DOWN, NEAR_DOWN)
    following = jnp.where(probe.stage < last, probe.stage + 1, OFF)
    following = jnp.where(_tree.every(explained), FAR, following)
    following = jnp.where((probe.stage == OFF) | (probe.stage == FAR), OFF, following)
    return Probe(following.astype(jnp.int32), explained), (probe.stage == FAR) & ~is_kink
