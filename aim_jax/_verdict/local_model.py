"""The quadratic model of the objective at the current point, as the full test measures it."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from aim_jax._base.curvature import Edges, finite_or_zero
from aim_jax._base.flat import flatten, flatten_weights
from aim_jax._descent.objective import Objective
from aim_jax._descent.state import State
from aim_jax._step import rounding
from aim_jax._verdict import newton
from aim_jax._verdict.measures import Scales, scales_at


class LocalModel(NamedTuple):
    """The Newton step at the current point, with the scales that judge it."""

    scales: Scales
    newton: newton.Newton
    step: Array  # the Newton step in the user's units
    noise: Array  # the noise in the value
    is_negligible: Array  # D <= noise, so the value could not show the step's gain
    inward: Any  # the sign with which each entry may leave its bound, or 0 if it is on none


def measure(objective: Objective, state: State, is_lenient: Array) -> LocalModel:
    """Measure the curvature with Hessian products. `is_lenient` is as in `newton.measure`."""
    here, scales, edges, gaps = state.point, scales_at(state), None, None
    sizes, eps = scales.sizes, rounding.value_epsilon(here)
    if (box := objective.feasible) is not None:
        parts = here.smooth_grad, *box.slopes(here.params)
        edges = Edges(*(sizes * flatten(part) for part in parts))
        gaps = [flatten_weights(x, here.params) / sizes for x in box.gaps(here.params)]
    product, grad = objective.linearize(here.params, sizes)[2], sizes * flatten(here.grad)
    found = newton.measure(product, grad, here.value, edges, gaps, eps, is_lenient)
    noise = scales.value_noise(state, found.decrease, found.diagonal)
    is_negligible = (found.decrease <= noise) & jnp.isfinite(noise)
    step, inward = finite_or_zero(sizes * found.step), 0 if edges is None else edges.inward()
    return LocalModel(scales, found, step, noise, is_negligible, inward)
