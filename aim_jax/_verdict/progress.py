"""Whether successive careful tests show progress, a run to infinity, or a crawl for no gain."""

import jax.numpy as jnp
from jax import Array

from aim_jax._base import trees
from aim_jax._descent import trip
from aim_jax._descent.objective import Objective
from aim_jax._descent.state import (
    CAREFUL,
    Evidence,
    Mark,
    State,
)
from aim_jax._step import rounding
from aim_jax._step.trial import Point
from aim_jax._verdict.measures import VANISHING, WORTHY, Scales
from aim_jax._verdict.survey import Survey

PATIENT_AFTER = 2  # tests without progress; from then on, a weaker claim will do
MAX_IDLE = 5  # tests without progress
SHORTER = 0.9  # a Newton step this much shorter than the best is progress, even on x^8
SOARING = 1 / 4  # of a parameter on its way to infinity, each Newton step adds at least this
FUTILE_PERIODS = 2


def is_record(state: State, point: Point, evidence: Evidence) -> Array:
    """Whether the value is the least so far, by more than its own rounding.

    What the parameters' rounding may cost is left out, since one large parameter would then hide
    the progress of all the others. If it is truly there, it sets few records.
    """
    value = point.value.astype(evidence.best_value.dtype)
    own = rounding.VALUE_ULPS * rounding.value_epsilon(point) * abs(value)
    return value < evidence.best_value - own - state.search.noise


def weigh(state: State, evidence: Evidence, survey: Survey) -> tuple[Evidence, Array]:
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
    is_lower = is_record(state, state.point, evidence)

    is_outward = jnp.any((reach >= reach.max() / 2) & (survey.step * jnp.sign(survey.scales.x) > 0))
    is_vanishing = abs(value) <= eps**2 * state.monitor.peak_value
    is_vanishing &= abs(value) <= (1 - VANISHING) * evidence.best_value
    is_fading = (survey.model.promise <= rounding.VALUE_ULPS * eps * abs(value)) | is_vanishing
    is_soaring = survey.step * jnp.sign(survey.scales.x) > SOARING * abs(survey.scales.x)
    is_soaring = jnp.any(is_soaring & (eps**2 * abs(survey.scales.x) > survey.scales.first_sizes))
    is_running_off = is_soaring | (is_outward & ~is_shorter & is_fading)
    has_progressed = (is_shorter | is_lower) & ~is_running_off
    is_new = is_shorter | (is_lower & ~is_outward) | (evidence.last_test < 0)
    return evidence._replace(
        best_step=jnp.where(is_new, survey.step, evidence.best_step),
        best_value=jnp.where(is_lower, value, evidence.best_value),
        num_idle=jnp.where(has_progressed | (evidence.last_test < 0), 0, evidence.num_idle + 1),
        threshold=eps**0.5 * survey.model.promise,
        last_test=state.num_evals,
        is_newton=jnp.ones_like(is_lower),
        round=None if evidence.round is None else jnp.full_like(evidence.round, CAREFUL),
    ), is_running_off


def is_futile(
    objective: Objective, state: State, evidence: Evidence, scales: Scales
) -> tuple[Evidence, Array]:
    """Whether a fit crawls outward, for gains far below its scatter.

    A curve with no signal has no minimum, and does that for ever. A real fit may crawl as slowly
    from a far start, but its parameters are then on their way in.
    """
    if objective.scatter is None:
        return evidence, jnp.asarray(False)
    mark, value = evidence.mark, state.point.value.astype(evidence.mark.value.dtype)
    is_worthy = value < mark.value - WORTHY * objective.scatter(value)
    is_due = state.num_evals >= mark.num_evals + FUTILE_PERIODS * trip.period(state.direction)
    now, then = abs(scales.x), abs(mark.x)
    sizes = jnp.maximum(jnp.maximum(now, then), scales.first_sizes)
    growth = (now - then) * trees.reciprocal(sizes)
    is_outward = growth.max() >= abs(growth).max() / 2
    mark = trees.where(is_worthy | is_due, Mark(scales.x, value, state.num_evals), mark)
    return evidence._replace(mark=mark), is_due & is_outward & ~is_worthy
