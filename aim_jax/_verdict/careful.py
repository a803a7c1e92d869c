"""The careful test: measure the curvature, and try to refute that this is a minimum.

The claim stands if the Newton step promises no more than rounding explains, the curvature is the
same at the step's end, and no lower value lies off a saddle, off a flat or beyond a shoulder.
Whatever refutes it is also the way on. Each measure is relative to the parameters' own
sizes or to the curvature, so no unit enters.
"""

import jax.numpy as jnp
from jax import Array

from aim_jax._base import trees
from aim_jax._base.flat import flatten, unflatten
from aim_jax._descent import stalls
from aim_jax._descent.method import Method
from aim_jax._descent.objective import Objective
from aim_jax._descent.state import (
    TESTING,
    State,
    first_that_holds,
    is_seeded,
)
from aim_jax._results.status import Status
from aim_jax._step import linesearch
from aim_jax._step.direction import Memory
from aim_jax._verdict import progress, refutation
from aim_jax._verdict.progress import MAX_IDLE, PATIENT_AFTER
from aim_jax._verdict.survey import Survey, survey_at


def _carry_on(
    method: Method, state: State, survey: Survey, is_first: Array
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
    objective = objective.by_jacobian(state.point.params)
    is_patient = state.evidence.num_idle >= PATIENT_AFTER
    survey = survey_at(objective, state, is_patient)
    evidence, is_running_off = progress.weigh(state, state.evidence, survey)
    evidence, is_futile = progress.is_futile(objective, state, evidence, survey.scales)
    leap = jnp.zeros_like(survey.noise)
    if objective.feasible is not None:
        # What runs off towards a bound has its minimum there.
        room = objective.feasible.room(state.point.params, unflatten(-survey.step, state.direction))
        is_bound = is_running_off & (evidence.num_idle > PATIENT_AFTER) & (room < jnp.inf)
        leap, is_running_off = jnp.where(is_bound, room, leap), is_running_off & ~is_bound
    found = refutation.try_to_refute(objective, state, evidence, survey, leap, is_patient)
    step, memory = _carry_on(
        method, state, survey, (state.evidence.last_test < 0) & (state.num_steps == 0)
    )

    moves = found.is_better & (state.num_steps < method.max_steps)
    point, aux = trees.where(moves, (found.point, found.aux), (state.point, state.aux))
    if objective.feasible is not None:
        evidence = evidence._replace(num_idle=jnp.where(is_bound & moves, 0, evidence.num_idle))
    num_steps = state.num_steps + moves.astype(jnp.int32)
    is_spent = (evidence.num_idle >= MAX_IDLE) & ~found.has_escaped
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
