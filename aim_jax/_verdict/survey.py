"""The curvature where a problem stands, as the careful test measures it."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from aim_jax._base.curvature import Edges, finite_or_zero
from aim_jax._base.flat import flatten, flatten_weights
from aim_jax._descent.objective import Objective
from aim_jax._descent.state import (
    State,
)
from aim_jax._step import rounding
from aim_jax._verdict import newton
from aim_jax._verdict.measures import Scales, scales_at


class Survey(NamedTuple):
    """The curvature where a problem stands. Vectors are flat."""

    scales: Scales
    model: newton.Newton
    step: Array  # Newton's
    noise: Array  # in the value
    is_faint: Array  # the promise is within that noise
    inward: Any  # the sign with which an entry may leave its bound


def survey_at(objective: Objective, state: State, is_patient: Array) -> Survey:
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
    return Survey(scales, model, step, noise, is_faint, inward)
