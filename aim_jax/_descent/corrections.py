"""Bringing a fit's trial back to the floor of a curved valley, before the search judges it.

A straight step along such a valley climbs its wall, and so must be short. A step that is damped far
more, from the trial itself, goes back down the wall and hardly moves along the floor. The two are
then judged as one step. This is the second-order correction of constrained optimization. It does
what geodesic acceleration does, but needs no second derivative and costs an easy fit nothing.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from aim_jax._base.flat import flatten
from aim_jax._step import rounding
from aim_jax._step.linesearch import Decision
from aim_jax._step.trial import Point
from aim_jax.inertia._gauss_newton import is_off_the_floor

# A step is corrected only if it keeps this share of each parameter. One that goes nearer to zero
# needs no help, and with help it often reaches another basin, as when a decay becomes a growth.
LEAST_KEPT = 0.5
MAX_CORRECTIONS = 3  # the most for one trial


class Correction(NamedTuple):
    """The corrections that the next trial point has had."""

    number: Array  # how many
    promised: Array  # the drop that the slope promised before them, or 0 if it has had none
    last_value: Array  # the value before the last of them, or inf


def none(zero: Array) -> Correction:
    """Return the record for a trial that has had no correction. `zero` gives the dtype."""
    return Correction(jnp.zeros((), jnp.int32), zero, zero + jnp.inf)


def after(
    before: Correction,
    term: Any,
    start: Point,
    trial: Point,
    decision: Decision,
    step_size: Array,
    may_correct: Array,
) -> Correction:
    """Return the record after a trial. Its `number` is above zero if the trial is to be corrected.

    `term` is the state of the Gauss-Newton step, and `decision` is the line search's on the trial.
    """
    value = trial.value.astype(before.promised.dtype)
    noise = rounding.VALUE_ULPS * (
        rounding.value_epsilon(trial) * abs(value) + decision.rounding_cost
    )
    is_wanted = may_correct & (before.number < MAX_CORRECTIONS) & (value < before.last_value)
    is_wanted &= decision.descent > noise
    x = flatten(start.params)
    is_wanted &= jnp.all(flatten(trial.params) * jnp.sign(x) >= LEAST_KEPT * abs(x)) | (
        before.number > 0
    )
    is_wanted &= is_off_the_floor(term, trial.grad, decision.descent, decision.gain, step_size)
    return Correction(
        jnp.where(is_wanted, before.number + 1, 0),
        jnp.where(is_wanted, decision.descent, 0),
        jnp.where(is_wanted, value, jnp.inf),
    )
