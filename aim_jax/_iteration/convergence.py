"""The default stopping test: measure the curvature, and try to refute that this is a minimum.

The claim stands if the Newton step promises no more than rounding explains, the curvature is the
same at the step's end, and no lower value lies along a direction whose curvature is negative or
absent. Whatever refutes it is also the way on. Each measure is relative to the parameters' own
sizes or to the curvature, so no unit enters.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from aim_jax._base import trees
from aim_jax._base.curvature import SWEEP_LIMIT, Edges, finite_or_zero, sizes_of
from aim_jax._base.flat import epsilons, flatten, flatten_weights, num_reals, unflatten
from aim_jax._iteration import escape, newton, stalls
from aim_jax._iteration.method import Method
from aim_jax._iteration.objective import Objective
from aim_jax._iteration.state import TESTING, Evidence, State, first_that_holds
from aim_jax._results.status import Status
from aim_jax._step import linesearch, rounding
from aim_jax._step.direction import Memory
from aim_jax._step.trial import Point, measure

DRIFT = 1 / 16  # the share by which the curvature may change along the step
FINAL_ULPS = 16  # the error that this change leaves in the parameters after the step
# Rounding alone can move the curvature of a narrow valley. Once tests bring no progress, only
# H's own entries need hold, and loosely: on a plateau they change by over half with each step.
PATIENT_AFTER, PATIENT_DRIFT = 2, 1 / 4
MAX_IDLE = 5  # tests without progress
SHORTER = 0.9  # a Newton step this much shorter than the best is progress, even on x^8
# A term that goes on for this many steps may be crawling, and is tested all the same.
PERIOD_STEPS, PERIOD_PER_UNKNOWN = 50, 4
VANISHING = 1 / 4  # of a value on its way to zero, each Newton step takes at least this
SOARING = 1 / 4  # of a parameter on its way to infinity, each Newton step adds at least this
OVERSHOOT = 1.8  # a ratio above this is the trapezoid rule's sign of a step too long


def _is_seeded(method: Method, state: State) -> bool:
    is_swept = num_reals(state.direction) <= SWEEP_LIMIT
    return is_swept and method.term.keeps_matrix(state.memory.term)


def is_due(method: Method, state: State, is_unseen: Array) -> Array:
    """Whether the term predicts a negligible decrease, or its last one `is_unseen` in the value."""
    point, monitor, evidence = state.point, state.monitor, state.evidence
    assert evidence is not None
    eps = rounding.value_epsilon(point)
    predicted = state.search.step_size * trees.dot(point.grad, state.direction) / 2
    negligible = eps * abs(point.value).astype(predicted.dtype) + rounding.grain(
        point, monitor.first_sizes
    )
    # A value that only ever falls towards zero has no rounding to reach.
    negligible += eps**2 * monitor.peak_value
    is_due = (is_unseen | ~(predicted > negligible)) & ~(predicted > evidence.threshold)
    period = PERIOD_STEPS + PERIOD_PER_UNKNOWN * min(num_reals(point.params), SWEEP_LIMIT)
    is_late = state.num_steps >= evidence.last_step + period
    # The paper's own terms run undisturbed until they first claim to be done.
    is_due |= is_late & ((method.term.rule == "unit") | (evidence.last_step >= 0))
    is_due |= method.term.is_blind(state.memory.term)
    return is_due | (evidence.last_step < 0) if _is_seeded(method, state) else is_due


class _Survey(NamedTuple):
    """The curvature where a problem stands. Vectors are flat."""

    x: Array
    first_sizes: Array
    sizes: Array  # the units of `model`
    spacing: Array  # of floats at x
    model: newton.Newton
    step: Array  # Newton's
    noise: Array  # in the value
    is_faint: Array  # the promise is within that noise
    has_underflowed: Array


def _survey(objective: Objective, state: State, origin: Array, is_patient: Array) -> _Survey:
    here, first_sizes = state.point, state.monitor.first_sizes
    x, eps = flatten(here.params), rounding.value_epsilon(here)
    grad, edges, gaps = flatten(here.grad), None, None
    firsts = flatten_weights(first_sizes, here.params)
    sizes = sizes_of(x, firsts, origin, here.value, grad, eps)
    if objective.feasible is not None:
        parts = here.smooth_grad, *objective.feasible.slopes(here.params)
        edges = Edges(*(sizes * flatten(part) for part in parts))
        gaps = [
            flatten_weights(x, here.params) / sizes for x in objective.feasible.gaps(here.params)
        ]
    spacing = flatten_weights(rounding.spacing(here.params, first_sizes), here.params)
    product = objective.linearize(here.params, sizes)[2]
    model = newton.measure(product, sizes * grad, here.value, edges, gaps, eps, is_patient)
    # Only a value on its way to zero has need of sizes that the parameters no longer have.
    is_vanishing = model.promise > VANISHING * abs(here.value)
    grains = jnp.where(is_vanishing, spacing, epsilons(here.params) * abs(x))
    rounding_cost = jnp.sum((jnp.sqrt(model.diagonal) * (grains / sizes)) ** 2)
    noise = rounding.noise_at_minimum(here.value, eps, rounding_cost) + state.search.noise
    is_faint = (model.promise <= noise) & jnp.isfinite(noise)
    step = finite_or_zero(sizes * model.step)
    is_lost = rounding.has_underflowed(here, state.monitor.peak_value + model.diagonal.sum())
    return _Survey(x, firsts, sizes, spacing, model, step, noise, is_faint, is_lost)


class _WayOut(NamedTuple):
    found: Array
    step: Array
    is_open: Array  # the flat that the point lies on ends on one side only
    num_evals: Array


def _find_way_out(objective: Objective, here: Point, origin: Array, survey: _Survey) -> _WayOut:
    """Look along negative curvature. Failing that, take each parameter that has no effect back
    towards its start, or towards zero if it never moved."""
    x, model = survey.x, survey.model
    has_moved, is_saddle = model.is_dead & (x != origin), jnp.any(model.concave != 0)
    back = jnp.where(has_moved, origin - x, jnp.where(x == 0, survey.sizes, -x))
    way = jnp.where(is_saddle, survey.sizes * model.concave, jnp.where(model.is_dead, back, 0))

    def value_at(distance: Array) -> Array:
        there, _ = objective.evaluate(unflatten(x + distance * way, here.params))
        if objective.feasible is None:
            return there.value
        return jnp.where(jnp.all(flatten(there.params) == x), jnp.inf, there.value)  # a wall

    limit, wanted = jnp.where(is_saddle, jnp.inf, 1), survey.is_faint & jnp.any(way != 0)
    sought = escape.look(value_at, here.value, survey.noise, limit, wanted)
    rose_ahead = sought.higher < jnp.inf
    is_suspect = rose_ahead | has_moved.any() | model.is_dead.all()
    is_open = ~(sought.rose_behind & rose_ahead) & is_suspect & ~is_saddle
    return _WayOut(sought.found, sought.distance * way, is_open, sought.num_evals)


class _Finding(NamedTuple):
    point: Point  # at the end of the Newton step, or of the way out
    aux: Any
    is_better: Array  # than where the problem stands, so it moves there with no search
    is_minimum: Array
    is_stranded: Array  # on a flat with no way down and no far side
    num_evals: Array


def _try_to_refute(
    objective: Objective, here: Point, way_out: _WayOut, survey: _Survey, is_patient: Array
) -> _Finding:
    step, like = jnp.where(way_out.found, way_out.step, survey.step), trees.widen(here.params)
    params = trees.round_like(unflatten(survey.x + step, like), here.params)
    if objective.feasible is not None:
        inside = objective.feasible.clip(params), objective.feasible.clip_step(here.params, params)
        params = trees.where(way_out.found, *inside)
        here = objective.feasible.facing(here, unflatten(-step, like))
    there, aux, product = objective.linearize(params, survey.sizes)
    line = measure(here, there, jnp.ones_like(survey.noise), "relaxed")
    is_sound = line.is_finite & (line.drop >= -survey.noise)

    drift = survey.model.drift(finite_or_zero(product(survey.model.probe)))
    spacing_cost = jnp.sum((jnp.sqrt(survey.model.diagonal) * (survey.spacing / survey.sizes)) ** 2)
    is_exact = drift**2 * survey.model.promise <= FINAL_ULPS**2 * spacing_cost
    holds = jnp.where(is_patient, drift <= PATIENT_DRIFT, (drift <= DRIFT) & is_exact)
    # With no curvature at the minimum, as in x^4, it never holds, but the step vanishes.
    holds |= jnp.all(abs(survey.step) <= survey.spacing / epsilons(here.params) ** 0.25)
    is_still = survey.is_faint & holds & ~way_out.found & (is_sound | is_patient)
    # A loss of exactly zero, such as a hinge's, is a minimum however far its flat goes on.
    is_stranded = is_still & (way_out.is_open & (here.value != 0) | survey.has_underflowed)

    is_safe = survey.is_faint & ((drift <= PATIENT_DRIFT) | ~(line.ratio > OVERSHOOT))
    has_stepped = jnp.any(flatten(params) != survey.x)
    is_better = has_stepped & is_sound & (way_out.found | is_safe)
    num_evals = way_out.num_evals + has_stepped.astype(jnp.int32)
    return _Finding(there, aux, is_better, is_still & ~is_stranded, is_stranded, num_evals)


def _weigh(state: State, evidence: Evidence, survey: _Survey) -> tuple[Evidence, Array]:
    """Count the tests that show no progress. Also says whether the parameters are running off:
    their steps point outward and do not shorten, for a gain that fades or with no end of growth."""
    eps, value = rounding.value_epsilon(state.point), state.point.value.astype(survey.x.dtype)
    reach, best = (
        abs(x) * trees.reciprocal(survey.spacing) for x in (survey.step, evidence.best_step)
    )
    is_shorter = reach.max() < SHORTER * best.max()
    grain = rounding.grain(state.point, state.monitor.first_sizes)
    is_lower = value < evidence.best_value - survey.noise - grain

    is_outward = jnp.any((reach >= reach.max() / 2) & (survey.step * jnp.sign(survey.x) > 0))
    is_vanishing = abs(value) <= eps**2 * state.monitor.peak_value
    is_vanishing &= abs(value) <= (1 - VANISHING) * evidence.best_value
    is_fading = (survey.model.promise <= survey.noise) | is_vanishing
    is_soaring = survey.step * jnp.sign(survey.x) > SOARING * abs(survey.x)
    is_soaring = jnp.any(is_soaring & (eps**2 * abs(survey.x) > survey.first_sizes))
    is_running_off = is_soaring | (is_outward & ~is_shorter & is_fading)
    has_progressed = (is_shorter | is_lower) & ~is_running_off
    is_new = is_shorter | (is_lower & ~is_outward) | (evidence.last_step < 0)
    return evidence._replace(
        best_step=jnp.where(is_new, survey.step, evidence.best_step),
        best_value=jnp.where(is_lower, value, evidence.best_value),
        num_idle=jnp.where(has_progressed | (evidence.last_step < 0), 0, evidence.num_idle + 1),
        threshold=eps**0.5 * survey.model.promise,
        last_step=state.num_steps,
        is_newton=jnp.ones_like(is_lower),
    ), is_running_off


def _carry_on(
    method: Method, state: State, survey: _Survey, is_first: Array
) -> tuple[Array, Memory]:
    """The step to search along, and the term's memory with the curvature that was measured."""
    if not _is_seeded(method, state):
        return survey.step, state.memory
    model, sizes = survey.model, survey.sizes
    assert model.inverse is not None and model.cautious is not None
    # Far from a minimum, an indefinite H sends a Newton step into some other basin.
    is_cautious = is_first & jnp.any(model.concave != 0)
    inverse = jnp.where(is_cautious, jnp.diag(model.cautious), model.inverse)
    scaled_gradient = sizes * model.cautious * (sizes * flatten(state.point.grad))
    memory = state.memory._replace(
        term=sizes[:, None] * inverse * sizes[None], is_stale=jnp.zeros_like(is_first)
    )
    return jnp.where(is_cautious, -scaled_gradient, survey.step), memory


def examine(method: Method, objective: Objective, state: State) -> State:
    """Run the test on a problem that is `TESTING`: end it, or send it on along what was found."""
    assert state.evidence is not None
    is_patient = state.evidence.num_idle >= PATIENT_AFTER
    survey = _survey(objective, state, state.evidence.origin, is_patient)
    evidence, is_running_off = _weigh(state, state.evidence, survey)
    way_out = _find_way_out(objective, state.point, evidence.origin, survey)
    if objective.feasible is not None:
        # What runs off towards a bound has its minimum there.
        room = objective.feasible.room(state.point.params, unflatten(-survey.step, state.direction))
        is_bound = is_running_off & (evidence.num_idle > PATIENT_AFTER) & (room < jnp.inf)
        leap = way_out._replace(found=is_bound, step=room * survey.step)
        way_out, is_running_off = trees.where(is_bound, leap, way_out), is_running_off & ~is_bound
    found = _try_to_refute(objective, state.point, way_out, survey, is_patient)
    step, memory = _carry_on(method, state, survey, state.evidence.last_step < 0)

    moves = found.is_better & (state.num_steps < method.max_steps)
    point, aux = trees.where(moves, (found.point, found.aux), (state.point, state.aux))
    if objective.feasible is not None:
        evidence = evidence._replace(num_idle=jnp.where(is_bound & moves, 0, evidence.num_idle))
    num_steps, is_spent = state.num_steps + moves.astype(jnp.int32), evidence.num_idle >= MAX_IDLE
    grad_norm = trees.norm(point.grad)
    has_diverged = moves & stalls.has_diverged(state.monitor, point, grad_norm)
    status = first_that_holds(
        (found.is_minimum, Status.CONVERGED),
        (has_diverged | (is_spent & is_running_off), Status.DIVERGED),
        (is_spent | found.is_stranded, Status.STALLED),
        (num_steps >= method.max_steps, Status.MAX_STEPS),
        (moves, TESTING),
    )
    return state._replace(
        point=point,
        grad_norm=grad_norm,
        aux=aux,
        direction=unflatten(-step, trees.widen(point.params)),
        memory=memory,
        search=linesearch.begin(jnp.ones_like(state.grad_norm), state.search.noise),
        monitor=stalls.refresh(state.monitor, point),
        evidence=evidence,
        status=status,
        num_steps=num_steps,
        num_evals=state.num_evals + found.num_evals,
        num_hvps=state.num_hvps + survey.model.num_products + 1,
    )
