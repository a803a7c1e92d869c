"""The careful test: measure the curvature, and try to refute that this is a minimum.

The claim stands if the Newton step promises no more than rounding explains, the curvature is the
same at the step's end, and no lower value lies along a direction whose curvature is negative or
absent. Whatever refutes it is also the way on. Each measure is relative to the parameters' own
sizes or to the curvature, so no unit enters.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from aim_jax._base import trees
from aim_jax._base.curvature import Edges, finite_or_zero
from aim_jax._base.flat import epsilons, flatten, flatten_weights, unflatten
from aim_jax._descent import stalls, trip
from aim_jax._descent.method import Method
from aim_jax._descent.objective import Objective
from aim_jax._descent.state import CAREFUL, TESTING, Evidence, State, first_that_holds, is_seeded
from aim_jax._results.status import Status
from aim_jax._step import linesearch, rounding
from aim_jax._step.direction import Memory
from aim_jax._step.trial import Point, measure
from aim_jax._verdict import escape, newton, valleys
from aim_jax._verdict.measures import DRIFT, VANISHING, WORTHY, Scales, scales_at

# Rounding alone can move the curvature of a narrow valley. Once tests bring no progress, only
# H's own entries need hold, and loosely: on a plateau they change by over half with each step.
PATIENT_AFTER, PATIENT_DRIFT = 2, 1 / 4
MAX_IDLE = 5  # tests without progress
SHORTER = 0.9  # a Newton step this much shorter than the best is progress, even on x^8
SOARING = 1 / 4  # of a parameter on its way to infinity, each Newton step adds at least this
OVERSHOOT = 1.8  # a ratio above this is the trapezoid rule's sign of a step too long
FUTILE_PERIODS = 2


class _Survey(NamedTuple):
    """The curvature where a problem stands. Vectors are flat."""

    scales: Scales
    model: newton.Newton
    step: Array  # Newton's
    noise: Array  # in the value
    is_faint: Array  # the promise is within that noise
    inward: Any  # the sign with which an entry may leave its bound


def _survey(objective: Objective, state: State, is_patient: Array) -> _Survey:
    here, scales, edges, gaps = state.point, scales_at(state), None, None
    sizes, eps = scales.sizes, rounding.value_epsilon(here)
    if (box := objective.feasible) is not None:
        parts = here.smooth_grad, *box.slopes(here.params)
        edges = Edges(*(sizes * flatten(part) for part in parts))
        gaps = [flatten_weights(x, here.params) / sizes for x in box.gaps(here.params)]
    product, grad = objective.linearize(here.params, sizes)[2], sizes * flatten(here.grad)
    model = newton.measure(product, grad, here.value, edges, gaps, eps, is_patient)
    noise = scales.noise(state, model.promise, model.diagonal)
    is_faint = (model.promise <= noise) & jnp.isfinite(noise)
    step, inward = finite_or_zero(sizes * model.step), 0 if edges is None else edges.inward()
    return _Survey(scales, model, step, noise, is_faint, inward)


class _WayOut(NamedTuple):
    found: Array
    step: Array
    is_open: Array  # the flat that the point lies on ends on one side only
    num_evals: Array


def _find_way_out(objective: Objective, here: Point, origin: Array, survey: _Survey) -> _WayOut:
    """Look along negative curvature. Failing that, take each parameter that has no effect back
    towards its start, or towards zero if it never moved."""
    x, model = survey.scales.x, survey.model
    has_moved, is_saddle = model.is_dead & (x != origin), jnp.any(model.concave != 0)
    sizes = survey.scales.sizes
    # Short of zero itself, where symmetry can hide a slope.
    back = jnp.where(has_moved, origin - x, jnp.where(x == 0, sizes, (escape.NARROW - 1) * x))
    back = jnp.where(survey.inward * back < 0, -back, back)
    way = jnp.where(is_saddle, sizes * model.concave, jnp.where(model.is_dead, back, 0))

    def probe(offset: Array) -> tuple[Array, Array]:
        there, _ = objective.evaluate(unflatten(x + offset, here.params))
        change = (there.value - here.value).astype(survey.noise.dtype)
        if objective.feasible is not None:
            change = jnp.where(jnp.all(flatten(there.params) == x), jnp.inf, change)  # a wall
        return change, (flatten(there.curved()) != 0) | (x != origin) | ~model.is_dead

    limit, wanted = jnp.where(is_saddle, jnp.inf, 1), survey.is_faint & jnp.any(way != 0)
    sought = escape.look(probe, way, survey.noise, limit, wanted)
    rose_ahead = sought.higher < jnp.inf
    is_suspect = (rose_ahead & sought.has_felt) | has_moved.any() | model.is_dead.all()
    is_open = ~(sought.rose_behind & rose_ahead) & is_suspect & ~is_saddle
    step = jnp.where(sought.is_moved, sought.distance * way, 0)
    return _WayOut(sought.found, step, is_open, sought.num_evals)


class _Finding(NamedTuple):
    point: Point  # at the end of the Newton step, or of the way out
    aux: Any
    is_better: Array  # than where the problem stands, so it moves there with no search
    is_minimum: Array
    is_stranded: Array  # on a flat with no way down and no far side
    is_blurred: Array  # H says that this is a minimum, and J that it is not
    num_evals: Array


def _try_to_refute(
    objective: Objective, state: State, way_out: _WayOut, survey: _Survey, is_patient: Array
) -> _Finding:
    here = state.point
    step, like = jnp.where(way_out.found, way_out.step, survey.step), trees.widen(here.params)
    params = trees.round_like(unflatten(survey.scales.x + step, like), here.params)
    if objective.feasible is not None:
        inside = objective.feasible.clip(params), objective.feasible.clip_step(here.params, params)
        params = trees.where(way_out.found, *inside)
        here = objective.feasible.facing(here, unflatten(-step, like))
    there, aux, product = objective.linearize(params, survey.scales.sizes)
    line = measure(here, there, jnp.ones_like(survey.noise), "relaxed")
    is_sound = line.is_finite & (line.drop >= -survey.noise)

    drift = survey.model.drift(finite_or_zero(product(survey.model.probe)))
    is_exact = survey.scales.is_exact(drift**2 * survey.model.promise, survey.model.diagonal)
    # On a curved floor, each step promises less than the value's noise, but they add up.
    least = survey.scales.grain(state, survey.model.promise, survey.model.diagonal)
    least += survey.model.blur
    is_level = (drift <= PATIENT_DRIFT) & (survey.model.promise <= least + state.search.noise)
    holds = jnp.where(is_patient, is_level, (drift <= DRIFT) & is_exact)
    # With no curvature at the minimum, as in x^4, it never holds, but the step vanishes.
    holds |= jnp.all(abs(survey.step) <= survey.scales.spacing / epsilons(here.params) ** 0.25)
    is_still = survey.is_faint & holds & ~way_out.found & (is_sound | is_patient)
    is_still &= ~valleys.is_blind(
        objective, state.point, survey.scales, survey.model, least, is_still
    )
    is_blurred = valleys.slopes_on(objective, state.point, survey.model, survey.noise, is_still)
    is_still &= ~is_blurred
    # A loss of exactly zero, such as a hinge's, is a minimum however far its flat goes on.
    is_lost = survey.scales.has_underflowed(state, survey.model.diagonal)
    is_stranded = is_still & (way_out.is_open & (here.value != 0) | is_lost)

    is_safe = survey.is_faint & ((drift <= PATIENT_DRIFT) | ~(line.ratio > OVERSHOOT))
    has_stepped = jnp.any(flatten(params) != survey.scales.x)
    is_better = has_stepped & is_sound & (way_out.found | is_safe)
    num_evals = way_out.num_evals + has_stepped.astype(jnp.int32)
    return _Finding(
        there, aux, is_better, is_still & ~is_stranded, is_stranded, is_blurred, num_evals
    )


def _weigh(state: State, evidence: Evidence, survey: _Survey) -> tuple[Evidence, Array]:
    """Count the tests that show no progress. Also says whether the parameters are running off:
    their steps point outward and do not shorten, for a gain that fades or with no end of growth."""
    eps, value = (
        rounding.value_epsilon(state.point),
        state.point.value.astype(survey.scales.x.dtype),
    )
    reach, best = (
        abs(x) * trees.reciprocal(survey.scales.spacing) for x in (survey.step, evidence.best_step)
    )
    is_shorter = reach.max() < SHORTER * best.max()
    is_shorter &= ~survey.model.is_unknown
    grain = rounding.grain(state.point, state.monitor.first_sizes)
    is_lower = value < evidence.best_value - survey.noise - grain

    is_outward = jnp.any((reach >= reach.max() / 2) & (survey.step * jnp.sign(survey.scales.x) > 0))
    is_vanishing = abs(value) <= eps**2 * state.monitor.peak_value
    is_vanishing &= abs(value) <= (1 - VANISHING) * evidence.best_value
    is_fading = (survey.model.promise <= rounding.VALUE_ULPS * eps * abs(value)) | is_vanishing
    is_soaring = survey.step * jnp.sign(survey.scales.x) > SOARING * abs(survey.scales.x)
    is_soaring = jnp.any(is_soaring & (eps**2 * abs(survey.scales.x) > survey.scales.first_sizes))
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
        round=None if evidence.round is None else jnp.full_like(evidence.round, CAREFUL),
    ), is_running_off


def _is_futile(objective: Objective, state: State, evidence: Evidence) -> tuple[Evidence, Array]:
    """A curve with no signal has no minimum, and crawls on for gains far below its scatter."""
    if objective.scatter is None:
        return evidence, jnp.asarray(False)
    value = state.point.value.astype(evidence.worthy_value.dtype)
    is_worthy = value < evidence.worthy_value - WORTHY * objective.scatter(value)
    step = jnp.where(is_worthy, state.num_steps, evidence.worthy_step)
    value = jnp.where(is_worthy, value, evidence.worthy_value)
    is_futile = state.num_steps >= step + FUTILE_PERIODS * trip.period(state.direction)
    return evidence._replace(worthy_value=value, worthy_step=step), is_futile


def _carry_on(
    method: Method, state: State, survey: _Survey, is_first: Array
) -> tuple[Array, Memory]:
    """The step to search along, and the term's memory with the curvature that was measured."""
    kept = -flatten(state.direction), state.memory
    if not is_seeded(method, state.direction, state.memory):
        return jnp.where(survey.model.is_unknown, kept[0], survey.step), state.memory
    model, sizes = survey.model, survey.scales.sizes
    assert model.inverse is not None and model.cautious is not None
    # Far from a minimum, an indefinite H sends a Newton step into some other basin.
    is_cautious = is_first & jnp.any(model.concave != 0)
    inverse = jnp.where(is_cautious, jnp.diag(model.cautious), model.inverse)
    scaled_gradient = sizes * model.cautious * (sizes * flatten(state.point.grad))
    memory = state.memory._replace(
        term=sizes[:, None] * inverse * sizes[None], is_stale=jnp.zeros_like(is_first)
    )
    step = jnp.where(is_cautious, -scaled_gradient, survey.step)
    return trees.where(model.is_unknown, kept, (step, memory))


def examine(method: Method, objective: Objective, state: State) -> State:
    """Run the test on a problem that is `TESTING`: end it, or send it on along what was found."""
    assert state.evidence is not None
    is_patient = state.evidence.num_idle >= PATIENT_AFTER
    survey = _survey(objective, state, is_patient)
    evidence, is_running_off = _weigh(state, state.evidence, survey)
    evidence, is_futile = _is_futile(objective, state, evidence)
    way_out = _find_way_out(objective, state.point, evidence.origin, survey)
    if objective.feasible is not None:
        # What runs off towards a bound has its minimum there.
        room = objective.feasible.room(state.point.params, unflatten(-survey.step, state.direction))
        is_bound = is_running_off & (evidence.num_idle > PATIENT_AFTER) & (room < jnp.inf)
        leap = way_out._replace(found=is_bound, step=room * survey.step)
        way_out, is_running_off = trees.where(is_bound, leap, way_out), is_running_off & ~is_bound
    found = _try_to_refute(objective, state, way_out, survey, is_patient)
    step, memory = _carry_on(
        method, state, survey, (state.evidence.last_step < 0) & (state.num_steps == 0)
    )

    moves = found.is_better & (state.num_steps < method.max_steps)
    point, aux = trees.where(moves, (found.point, found.aux), (state.point, state.aux))
    if objective.feasible is not None:
        evidence = evidence._replace(num_idle=jnp.where(is_bound & moves, 0, evidence.num_idle))
    num_steps, is_spent = state.num_steps + moves.astype(jnp.int32), evidence.num_idle >= MAX_IDLE
    grad_norm = trees.norm(point.grad)
    has_diverged = moves & stalls.has_diverged(state.monitor, point, grad_norm)
    status = first_that_holds(
        (found.is_minimum, Status.CONVERGED),
        (has_diverged | (is_spent & is_running_off & ~found.is_blurred), Status.DIVERGED),
        (is_spent | is_futile | found.is_stranded, Status.STALLED),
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
