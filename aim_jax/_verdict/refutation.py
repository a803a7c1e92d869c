"""Trying to refute that a point is a minimum.

The claim stands if all of these hold:

1. The Newton step predicts no more decrease than the value's noise (`LocalModel.is_negligible`).
2. The step has converged (`_has_converged`), or after tests without progress, the value has
   (`_has_levelled_off`). A step that is vanishingly short also counts (`_is_vanishing`).
3. No lower value lies off a saddle, off a plateau or beyond an inflection point (`escape`).
4. Rounding does not hide the slope of a narrow valley (`valleys`).
5. The point is not beside a pole (`_is_beside_pole`), and its value is not lost (`_is_value_lost`).
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from aim_jax._base import trees
from aim_jax._base.curvature import finite_or_zero
from aim_jax._base.flat import epsilons, flatten, unflatten
from aim_jax._base.trees import Tree
from aim_jax._descent.objective import Objective
from aim_jax._descent.state import State, StoppingState
from aim_jax._step import rounding
from aim_jax._step.trial import Point, measure
from aim_jax._verdict import escape, progress, valleys
from aim_jax._verdict.local_model import LocalModel
from aim_jax._verdict.measures import MAX_DRIFT

# Rounding alone can move the curvature of a narrow valley. So once tests bring no progress, only
# H's own entries need hold, and loosely. On a plateau, they change by over half with each step.
LENIENT_DRIFT = 1 / 4
OVERSHOOT = 1.8  # by the trapezoid rule, a step with a ratio r above this was too long


class Finding(NamedTuple):
    """The result of an attempt to refute."""

    point: Point  # the end of the Newton step, or the lower point that `escape` found
    aux: Any
    is_better: Array  # the problem should move to that point, with no line search
    has_escaped: Array  # that point came from `escape`
    is_minimum: Array
    is_undecidable: Array  # the point is on an endless plateau or by a pole, or its value is lost
    jacobian_disagrees: Array  # H says that this is a minimum, but a fit's Jacobian does not
    num_evals: Array


def _sample_curvature(
    objective: Objective, state: State, model: LocalModel, params: Tree, floors: Array
) -> tuple[Point, Any, Array, Array]:
    """Take the Hessian products that the tests need, in a loop that compiles the objective once.

    Returns:
        The point and the auxiliary output at `params`; H there times the model's probe; and the
        change in H times the sum of the `floors` when the current point is moved by a rounding.
    """
    x, along = model.scales.x, floors.sum(0)
    places = jnp.stack([valleys.nudged(x, params), x, flatten(params)])
    vectors = jnp.stack([along, along, model.newton.probe])

    def take_product(now: tuple[Array, Point, Any, Array]) -> tuple[Array, Point, Any, Array]:
        index, images = now[0], now[3]
        place = unflatten(places[index], params)
        place = place if objective.feasible is None else objective.feasible.clip(place)
        point, aux, image = objective.along(place, model.scales.sizes, vectors[index])
        return index + 1, point, aux, images.at[index].set(finite_or_zero(image))

    index = jnp.where(jnp.any(floors != 0), 0, 2).astype(jnp.int32)
    first = index, state.point, state.aux, jnp.zeros_like(places)
    _, there, aux, images = trees.while_loop(lambda now: now[0] < 3, take_product, first)
    return there, aux, images[2], images[1] - images[0]


def _has_converged(model: LocalModel, here: Point, drift: Array) -> Array:
    """Check that drift <= 1/16, and that the step's own error, drift * p, is only rounding."""
    scales, diagonal = model.scales, model.newton.diagonal
    error, cost = drift * model.step / scales.sizes, drift**2 * model.newton.decrease
    is_accurate = scales.is_within_total_rounding(cost, diagonal)
    is_accurate &= scales.is_within_each_rounding(here, error, cost, diagonal)
    return (drift <= MAX_DRIFT) & is_accurate


def _has_levelled_off(model: LocalModel, drift: Array, least_gain: Array, is_lower: Array) -> Array:
    """Check that drift <= 1/4, that D <= `least_gain`, and that the step found no lower value.

    This weaker test is for a point whose steps are all rounding, and so never get shorter.
    """
    return (drift <= LENIENT_DRIFT) & (model.newton.decrease <= least_gain) & ~is_lower


def _is_vanishing(model: LocalModel, params: Tree) -> Array:
    """Check that |p_i| <= eps^(3/4) |x_i| in every entry.

    At a minimum with no curvature, such as that of x^4, the drift never falls, but the step does.
    """
    return jnp.all(abs(model.step) <= model.scales.spacing / epsilons(params) ** 0.25)


def _is_value_lost(state: State, model: LocalModel) -> Array:
    """Check whether the value has underflowed, or has been swamped by its own noise."""
    has_underflowed = model.scales.has_underflowed(state, model.newton.diagonal)
    return has_underflowed | valleys.is_swamped_by_noise(state, model.newton, model.noise)


def _is_beside_pole(state: State, model: LocalModel) -> Array:
    """Check whether the slope along negative curvature, over a parameter's size, exceeds any value.

    Beside a pole such as that of log |x - 1|, the Newton step is a rounding and no float is lower,
    yet the point is not stationary. Where only rounding makes a curvature negative, the slope is
    small.
    """
    slope = trees.dot(model.scales.sizes * model.newton.concave, flatten(state.point.grad))
    return abs(slope) > state.monitor.peak_value


def _may_be_stationary(state: State, model: LocalModel, is_running_off: Array) -> Array:
    """Check that D <= noise, or that D <= eps peak while the parameters are not running off.

    Terms as large as any value so far may cancel, and leave that much rounding in the slope.
    """
    hidden = rounding.value_epsilon(state.point) * state.monitor.peak_value
    return model.is_negligible | (model.newton.decrease <= hidden) & ~is_running_off


def try_to_refute(
    objective: Objective,
    state: State,
    stopping: StoppingState,
    model: LocalModel,
    stretch: Array,
    is_lenient: Array,
    is_running_off: Array,
) -> Finding:
    """Test the module's five conditions, at the end of the Newton step and around the point.

    If `stretch` is above zero, the step is that many times as long and ends on a bound. No minimum
    is claimed then.
    """
    here, scales, newton = state.point, model.scales, model.newton
    step, like = jnp.where(stretch > 0, stretch, 1) * model.step, trees.widen(here.params)
    params = trees.round_like(unflatten(scales.x + step, like), here.params)
    if objective.feasible is not None:
        inside = objective.feasible.clip(params), objective.feasible.clip_step(here.params, params)
        params = trees.where(stretch > 0, *inside)
        here = objective.feasible.facing(here, unflatten(-step, like))

    # Along a curved valley, each step gains less than the value's noise, but the gains add up. So
    # a gain counts as none only below what rounding in the parameters and the slopes would predict.
    least_gain = scales.rounding_cost(state, newton.decrease, newton.diagonal)
    least_gain += newton.noise_decrease
    floors = jnp.where(model.is_negligible, valleys.sloping_floors(newton, least_gain), 0)
    there, aux, image, floor_change = _sample_curvature(objective, state, model, params, floors)
    line, drift = measure(here, there, jnp.ones_like(model.noise), "relaxed"), newton.drift(image)
    has_not_risen = line.is_finite & (line.drop >= -model.noise)

    is_lower = progress.is_lowest_yet(state, there, stopping, model.noise)
    is_level = _has_levelled_off(model, drift, least_gain + state.search.noise, is_lower)
    is_settled = jnp.where(is_lenient, is_level, _has_converged(model, here, drift))
    is_settled |= _is_vanishing(model, here.params)
    may_claim = model.is_negligible & (stretch == 0)
    stands = may_claim & is_settled & (has_not_risen | is_lenient)

    # At an inflection point, the slope may be all rounding, so that the steps never settle. The
    # last test before giving up therefore looks beyond the point too.
    is_last = stopping.tests_without_progress >= progress.MAX_WITHOUT_PROGRESS
    looks_beyond = stands | is_last & _may_be_stationary(state, model, is_running_off)
    # The way down from a saddle may bend, and only the scans along the axes can follow it. They
    # wait until the Newton steps bring no progress, or they would creep down an endless valley.
    looks_beyond |= may_claim & is_lenient & jnp.any(newton.concave != 0)
    axes = jnp.where(looks_beyond, newton.axes(image), 0)
    lower = escape.find_lower_point(objective, state, model, axes, may_claim)
    stands &= ~lower.found & ~valleys.has_false_curvature(floors, floor_change)
    disagrees = valleys.jacobian_predicts_gain(objective, state.point, newton, model.noise, stands)
    stands &= ~disagrees
    # A loss of exactly zero, such as a hinge's, is a minimum however far its plateau goes on.
    is_undecidable = lower.is_endless & (here.value != 0) | _is_value_lost(state, model)
    is_undecidable = stands & (is_undecidable | _is_beside_pole(state, model))

    is_safe = model.is_negligible & ((drift <= LENIENT_DRIFT) | ~(line.ratio > OVERSHOOT))
    has_stepped = jnp.any(flatten(params) != scales.x)
    there, aux = trees.where(lower.found, (lower.point, lower.aux), (there, aux))
    return Finding(
        point=there,
        aux=aux,
        is_better=lower.found | has_stepped & has_not_risen & ((stretch > 0) | is_safe),
        has_escaped=lower.found,
        is_minimum=stands & ~is_undecidable,
        is_undecidable=is_undecidable,
        jacobian_disagrees=disagrees,
        num_evals=lower.num_evals + has_stepped.astype(jnp.int32),
    )
