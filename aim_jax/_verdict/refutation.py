"""Trying to refute that a point is a minimum.

The claim stands if all of these hold:

1. The Newton step is known, and predicts no more decrease than the value's noise.
2. The step has converged (`_has_converged`), or the value has and the steps gain no more.
3. Along each axis, a probe confirms the curvature (`survey`), or a scan finds no lower value
   (`escape`). Neither does a scan off a saddle or a plateau.
4. Rounding cannot have hidden a fall from the probes and the scans (`blind_spots`).
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from aim_jax._base import trees
from aim_jax._base.flat import flatten, unflatten
from aim_jax._descent.objective import Objective
from aim_jax._descent.state import State, StoppingState
from aim_jax._step.trial import Point, measure
from aim_jax._verdict import blind_spots, escape, progress, survey
from aim_jax._verdict.measures import MAX_DRIFT, MAX_MISS
from aim_jax._verdict.model import Model
from aim_jax._verdict.survey import Judgement

OVERSHOOT = 1.8  # by the trapezoid rule, a step with a ratio r above this was too long


class Finding(NamedTuple):
    """The result of an attempt to refute."""

    point: Point  # the end of the Newton step, or the lower point that `escape` found
    aux: Any
    is_better: Array  # the problem should move to that point, with no line search
    has_escaped: Array  # that point came from `escape`
    is_minimum: Array
    is_undecidable: Array  # nothing leads lower, and no further test could tell more
    num_evals: Array


def _has_converged(model: Model, here: Point, drift: Array) -> Array:
    """Check that drift <= 1/16, and that the step's own error, drift * p, is only rounding.

    At a minimum with no curvature, such as that of x^4, the drift never falls, but the step does.
    So it is also enough that |p_i| <= eps^(3/4) |x_i| in every entry.
    """
    scales, newton = model.site.scales, model.newton
    error, cost = drift * newton.step, drift**2 * newton.decrease
    is_accurate = (drift <= MAX_DRIFT) & scales.is_accurate(here, error, cost, newton.diagonal)
    most = scales.epsilons**0.75 * abs(scales.x)
    return is_accurate | jnp.all(abs(model.step) <= most)


def try_to_refute(
    objective: Objective,
    state: State,
    stopping: StoppingState,
    model: Model,
    stretch: Array,
    is_running_off: Array,
) -> Finding:
    """Test the module's four conditions, at the end of the Newton step and around the point.

    If `stretch` is above zero, the step is that many times as long and ends on a bound. No minimum
    is claimed then.
    """
    assert state.stopping is not None
    here, newton, scales, box = state.point, model.newton, model.site.scales, objective.feasible
    step = jnp.where(stretch > 0, stretch, 1) * model.step
    start = here if box is None else box.facing(here, unflatten(-step, trees.widen(here.params)))
    is_negligible = (newton.decrease <= model.noise) & jnp.isfinite(model.noise)
    may_claim = is_negligible & (stretch == 0) & newton.is_finished
    is_short = jnp.all(abs(step) <= scales.epsilons**0.25 * scales.lasting_sizes())
    is_lenient = state.stopping.tests_without_progress >= progress.LENIENT_AFTER
    is_spent = model.axes.are_spent(model.site.eps * abs(here.value).astype(step.dtype))
    # At an inflection point, the slope may be all rounding, so that the steps never settle. The
    # last test before giving up therefore looks beyond the point too.
    is_last = (stopping.tests_without_progress >= progress.MAX_WITHOUT_PROGRESS) & ~is_running_off
    end = scales.landing(scales.x, step)
    lands_on_zero = jnp.any((end == 0) & (scales.x != 0))

    def judge(there: Point, drift: Array) -> Judgement:
        line = measure(start, there, jnp.ones_like(drift), "relaxed")
        has_not_risen = line.is_finite & (line.drop >= -model.noise)
        is_lower = progress.is_lowest_yet(state, there, stopping, model)
        is_level = (is_lenient | is_spent) & ~is_lower
        is_settled = may_claim & (_has_converged(model, here, drift) & has_not_risen | is_level)
        is_safe = is_negligible & ((drift <= MAX_MISS) | is_lower | ~(line.ratio > OVERSHOOT))
        is_better = has_not_risen & ((stretch > 0) | is_safe | lands_on_zero & (line.drop > 0))
        is_better &= jnp.any(flatten(there.params) != scales.x)
        return Judgement(is_better, is_settled, is_settled | is_last & is_short)

    seen = survey.run(objective, state, model, end, judge)
    is_doubted = ~seen.is_confirmed & (model.axes.terms > 0) & seen.judgement.looks_around
    lower = escape.find_lower_point(objective, state, model, is_doubted, may_claim)
    stands = seen.judgement.is_settled & ~lower.found
    is_undecidable = stands & blind_spots.is_undecidable(objective, state, model, seen, lower)
    is_hidden, is_blind = blind_spots.hides_a_slope(objective, model, here, seen, lower)
    # A fit's next tests would repeat these scans, once its steps have stopped gaining anything.
    is_undecidable |= stands & is_blind & is_lenient & ~is_running_off
    stands &= ~is_hidden
    point, aux = trees.where(lower.found, (lower.point, lower.aux), (seen.end, seen.aux))
    is_better, num_evals = lower.found | seen.judgement.is_better, seen.num_evals + lower.num_evals
    is_minimum = stands & ~is_undecidable
    return Finding(point, aux, is_better, lower.found, is_minimum, is_undecidable, num_evals)
