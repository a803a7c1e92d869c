"""The evaluations at points that are known beforehand. They share one copy of the objective.

The first is at the end of the Newton step. If the point may be a minimum, probes then test the
curvature along every axis at once, and kicks test whether the unused entries have any effect.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from aim_jax._base import packing, trees
from aim_jax._base.flat import flatten
from aim_jax._descent.objective import Objective
from aim_jax._descent.state import State
from aim_jax._step.trial import Point
from aim_jax._verdict.measures import MAX_MISS, as_params
from aim_jax._verdict.model import Model

PROBE_FACTOR = 8  # a probe changes each slope by this many times the most that any may be
# The firm axes are probed both ways, and then the soft ones, whose long moves could spoil the rest.
FIRM_END, SOFT_END = 2, 4
# A kick multiplies an entry by one of these. The slope of a peak shows only within a few widths of
# it, so they are closest together where a start of 1 is most often wrong.
KICKS = (
    *(2.0**k for k in (1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 15, 20, -1, -2, -4, -8, -20)),
    *(-(2.0**k) for k in (0, 3, 6, 12)),
)
KICK_STRIDE = 9  # each entry starts this much further on in the list, so that their ratios vary


class Judgement(NamedTuple):
    """What the end of the Newton step shows."""

    is_better: Array  # the problem should move there, with no line search
    is_settled: Array  # no further step is needed
    looks_around: Array  # the probes and the kicks are wanted


Judge = Callable[[Point, Array], Judgement]


class Survey(NamedTuple):
    """What the evaluations showed."""

    end: Point  # of the Newton step
    aux: Any
    judgement: Judgement
    is_confirmed: Array  # for each axis, whether its slope changed both ways as H predicts
    has_effect: Array  # which unused entries showed a slope once they were kicked
    extremes: Array  # the greatest fall and the greatest rise that a kick made
    num_evals: Array


def run(objective: Objective, state: State, model: Model, end: Array, judge: Judge) -> Survey:
    """Evaluate at the flat point `end`, and around the current point if `judge` says so.

    `judge` is given that point and the drift, which is the share of the slopes that the step left
    beyond their noise.
    """
    here, site, axes = state.point, model.site, model.axes
    scales, is_unused = site.scales, model.newton.is_unused
    x, phases = scales.x, KICK_STRIDE * jnp.arange(len(scales.x), dtype=jnp.int32)
    largest = jnp.max(abs(axes.slopes) + jnp.where(axes.is_soft, 0, axes.slope_noise))
    radius = PROBE_FACTOR * jnp.maximum(largest, axes.slope_noise)
    radius += jnp.sqrt(site.eps**0.5 * site.noise.value)  # a slope's noise may not show so close by
    per_slope = trees.reciprocal(axes.excess(axes.slopes))
    num_turns = SOFT_END + len(KICKS) * is_unused.any().astype(jnp.int32)

    def take_turn(carry: tuple[Array, Survey]) -> tuple[Array, Survey]:
        turn, now = carry
        is_end, is_kick = turn < 0, turn >= SOFT_END
        is_probed = axes.is_curved & (axes.is_soft == (turn >= FIRM_END)) & ~is_end & ~is_kick
        reach = jnp.where(is_probed, jnp.where(turn % 2 == 0, radius, -radius), 0)
        factors = jnp.asarray(KICKS, x.dtype)[(turn + phases) % len(KICKS)]
        kicked = factors * jnp.where(x == 0, scales.lasting_sizes(), x)
        place = x + scales.sizes * axes.move(reach * axes.signs)
        place = jnp.where(is_kick & is_unused, kicked, place)
        params = as_params(jnp.where(is_end, end, place), here.params, objective.feasible)
        there, aux = objective.evaluate(params)

        grad = flatten(there.smooth_gradient())
        change = scales.sizes * (grad - flatten(here.smooth_gradient()))
        changes = axes.along(jnp.where(model.newton.diagonal > 0, change, 0))
        drift = per_slope * axes.excess(axes.slopes + changes)
        is_as_predicted = abs(changes - reach * axes.responses) < MAX_MISS * radius
        rise = jnp.where(is_kick, (there.value - here.value).astype(x.dtype), 0)
        now = trees.where(is_end, Survey(there, aux, judge(there, drift), *now[3:]), now)
        return turn + 1, now._replace(
            is_confirmed=now.is_confirmed & (is_as_predicted | ~is_probed),
            has_effect=now.has_effect | is_kick & is_unused & (abs(grad) > 0),
            extremes=jnp.fmax(now.extremes, jnp.stack([-rise, rise])),
            num_evals=now.num_evals + jnp.any(flatten(params) != x).astype(jnp.int32),
        )

    def is_wanted(now: tuple[Array, Survey]) -> Array:
        return now[1].judgement.looks_around & (now[0] < num_turns)

    yes = jnp.asarray(True)
    nothing = jnp.zeros_like(is_unused), jnp.zeros_like(x, shape=2), jnp.int32(0)
    first = Survey(here, state.aux, Judgement(yes, yes, yes), axes.is_curved, *nothing)
    return packing.packed_loop(is_wanted, take_turn, (jnp.int32(-1), first))[1]
