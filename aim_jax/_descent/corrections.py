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
from aim_jax._step.linesearch import Verdict
from aim_jax._step.trial import Point
from aim_jax.inertia._gauss_newton import is_off_the_floor

# Of each parameter. A step that takes one nearer to zero needs no help, and with help it often
# crosses into another basin, as when a decay becomes a growth.
LEAST_KEPT = 0.5
MAX_CORRECTIONS = 3  # of one trial


class Correction(NamedTuple):
    """What is known of the trial that is to be evaluated next."""

    number: Array  # of the corrections that it has had
    promised: Array  # the drop that the slope promised before them, or 0 if it has had none
    last_value: Array  # before the last of them, or inf


def none(zero: Array) -> Correction:
    """For a trial that has had no correction. `zero` gives the dtype."""
    return Correction(jnp.zeros((), jnp.int32), zero, zero + jnp.inf)


def after(
    before: Correction,
    term: Any,
    start: Point,
    trial: Point,
    verdict: Verdict,
    step_size: Array,
    may: Array,
) -> Correction:
    """With a number above zero if the trial is to be corrected. `term` is the step's own state."""
    value = trial.value.astype(before.promised.dtype)
    noise = rounding.VALUE_ULPS * (rounding.value_epsilon(trial) * abs(value) + verdict.grain)
    is_wanted = may & (before.number < MAX_CORRECTIONS) & (value < before.last_value)
    is_wanted &= verdict.descent > noise
    x = flatten(start.params)
    is_wanted &= jnp.all(flatten(trial.params) * jnp.sign(x) >= LEAST_KEPT * abs(x)) | (
        before.number > 0
    )
    is_wanted &= is_off_the_floor(term, trial.grad, verdict.descent, verdict.gain, step_size)
    return Correction(
        jnp.where(is_wanted, before.number + 1, 0),
        jnp.where(is_wanted, verdict.descent, 0),
        jnp.where(is_wanted, value, jnp.inf),
    )
