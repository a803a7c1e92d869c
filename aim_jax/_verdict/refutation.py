"""Trying to refute that a point is a minimum, from the end of its Newton step and around it."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from aim_jax._base import trees
from aim_jax._base.curvature import finite_or_zero
from aim_jax._base.flat import epsilons, flatten, unflatten
from aim_jax._base.trees import Tree
from aim_jax._descent.objective import Objective
from aim_jax._descent.state import (
    Evidence,
    State,
)
from aim_jax._step.trial import Point, measure
from aim_jax._verdict import escape, progress, valleys
from aim_jax._verdict.measures import DRIFT
from aim_jax._verdict.survey import Survey

# Rounding alone can move the curvature of a narrow valley. Once tests bring no progress, only
# H's own entries need hold, and loosely: on a plateau they change by over half with each step.
PATIENT_DRIFT = 1 / 4
OVERSHOOT = 1.8  # a ratio above this is the trapezoid rule's sign of a step too long


class Finding(NamedTuple):
    point: Point  # at the end of the Newton step, or of the way out
    aux: Any
    is_better: Array  # than where the problem stands, so it moves there with no search
    has_escaped: Array  # that point lies off a saddle or a flat, or beyond a shoulder
    is_minimum: Array
    is_stranded: Array  # on a flat with no way down and no far side
    is_blurred: Array  # H says that this is a minimum, and J that it is not
    num_evals: Array


def _sample(
    objective: Objective, state: State, survey: Survey, params: Tree, floors: Array
) -> tuple[Point, Any, Array, Array]:
    """The evaluation at `params`, and H there times the model's probe. Last comes how H times the
    sum of the `floors` changes when the point is jogged.

    The three products are turns of a loop, so that the objective is compiled once for them.
    """
    x, along = survey.scales.x, floors.sum(0)
    places = jnp.stack([valleys.jogged(x, params), x, flatten(params)])
    vectors = jnp.stack([along, along, survey.model.probe])

    def take_turn(now: tuple[Array, Point, Any, Array]) -> tuple[Array, Point, Any, Array]:
        turn, images = now[0], now[3]
        place = unflatten(places[turn], params)
        place = place if objective.feasible is None else objective.feasible.clip(place)
        point, aux, image = objective.along(place, survey.scales.sizes, vectors[turn])
        return turn + 1, point, aux, images.at[turn].set(finite_or_zero(image))

    turn = jnp.where(jnp.any(floors != 0), 0, 2).astype(jnp.int32)
    first = turn, state.point, state.aux, jnp.zeros_like(places)
    _, there, aux, images = trees.while_loop(lambda now: now[0] < 3, take_turn, first)
    return there, aux, images[2], images[1] - images[0]


def try_to_refute(
    objective: Objective,
    state: State,
    evidence: Evidence,
    survey: Survey,
    leap: Array,
    is_patient: Array,
) -> Finding:
    """Go to the end of the Newton step, or if `leap` is above zero, that many times as far."""
    here, scales, model = state.point, survey.scales, survey.model
    step, like = jnp.where(leap > 0, leap, 1) * survey.step, trees.widen(here.params)
    params = trees.round_like(unflatten(scales.x + step, like), here.params)
    if objective.feasible is not None:
        inside = objective.feasible.clip(params), objective.feasible.clip_step(here.params, params)
        params = trees.where(leap > 0, *inside)
        here = objective.feasible.facing(here, unflatten(-step, like))
    # On a curved floor, each step promises less than the value's noise, but they add up.
    least = scales.grain(state, model.promise, model.diagonal) + model.blur
    floors = jnp.where(survey.is_faint, valleys.sloping_floors(model, least), 0)
    there, aux, image, jolt = _sample(objective, state, survey, params, floors)
    line = measure(here, there, jnp.ones_like(survey.noise), "relaxed")
    is_sound = line.is_finite & (line.drop >= -survey.noise)

    drift = model.drift(image)
    error, missed = drift * survey.step / scales.sizes, drift**2 * model.promise
    is_exact = scales.is_exact(missed, model.diagonal)
    is_exact &= scales.is_each_exact(here, error, missed, model.diagonal)
    is_level = (drift <= PATIENT_DRIFT) & (model.promise <= least + state.search.noise)
    is_level &= ~progress.is_record(state, there, evidence)
    holds = jnp.where(is_patient, is_level, (drift <= DRIFT) & is_exact)
    # With no curvature at the minimum, as in x^4, it never holds, but the step vanishes.
    holds |= jnp.all(abs(survey.step) <= scales.spacing / epsilons(here.params) ** 0.25)
    is_still = survey.is_faint & holds & (leap == 0) & (is_sound | is_patient)
    # At a shoulder the slope may be all rounding, so that no step ever holds.
    is_last = survey.is_faint & (evidence.num_idle >= progress.MAX_IDLE)
    axes = jnp.where(is_still | is_last, model.axes(image), 0)
    way_out = escape.find_way_out(objective, state, survey, axes, survey.is_faint & (leap == 0))
    is_still &= ~way_out.found
    is_still &= ~valleys.is_blind(floors, jolt)
    is_blurred = valleys.slopes_on(objective, state.point, model, survey.noise, is_still)
    is_still &= ~is_blurred
    is_lost = scales.has_underflowed(state, model.diagonal)
    is_lost |= valleys.has_sunk(state, model, survey.noise)
    # A loss of exactly zero, such as a hinge's, is a minimum however far its flat goes on.
    is_stranded = is_still & (way_out.is_open & (here.value != 0) | is_lost)

    is_safe = survey.is_faint & ((drift <= PATIENT_DRIFT) | ~(line.ratio > OVERSHOOT))
    has_stepped = jnp.any(flatten(params) != scales.x)
    is_better = way_out.found | has_stepped & is_sound & ((leap > 0) | is_safe)
    there, aux = trees.where(way_out.found, (way_out.point, way_out.aux), (there, aux))
    num_evals = way_out.num_evals + has_stepped.astype(jnp.int32)
    return Finding(
        there,
        aux,
        is_better,
        way_out.found,
        is_still & ~is_stranded,
        is_stranded,
        is_blurred,
        num_evals,
    )
