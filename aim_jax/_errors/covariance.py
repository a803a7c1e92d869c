"""The covariance of a fit, as SciPy's `curve_fit` defines it, or of a likelihood."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from aim_jax._base import curvature, trees
from aim_jax._base.curvature import ConjugateBasis, finite_or_zero
from aim_jax._base.flat import flatten, unflatten
from aim_jax._base.trees import Tree
from aim_jax._descent.objective import Objective
from aim_jax._descent.squares import Linear
from aim_jax._errors.stability import stable_sweep
from aim_jax.inertia._gauss_newton import forms_normal_matrix

# A combination of J's columns that cancels to this many roundings is not determined by the data.
NULL_ULPS = 4
PRODUCT_NULL_ULPS = 32  # the same, if J is known through products alone


def _is_held(objective: Objective, params: Tree) -> Array:
    """Return which flat entries lie on a bound, or at zero under an L1 weight."""
    if objective.feasible is None:
        return jnp.zeros_like(flatten(params), bool)
    return jnp.less(*map(flatten, objective.feasible.slopes(params)))


def _variance(objective: Objective, params: Tree, at: Linear | None, value: Array) -> Array:
    """Return the variance of one residual, or 1 if the errors are absolute.

    `at` is the linearization of the residuals, for a sum of squares.
    """
    squares = objective.squares
    if squares is None or at is None or squares.loss.absolute_sigma:
        return jnp.ones_like(value)
    freedom = squares.count(params, at) - jnp.sum(~_is_held(objective, params))
    return jnp.where(freedom > 0, 2 * value / freedom.astype(value.dtype), jnp.inf)


def _measure(
    objective: Objective, fit: Any, is_held: Array
) -> tuple[Array, ConjugateBasis, Any, Any]:
    """Measure the curvature at a fit's answer.

    Returns units for the parameters, the conjugate basis in them, which of its directions have no
    curvature, and the variance of one residual.
    """
    params, squares = fit.params, objective.squares
    x, eps = flatten(params), max(trees.epsilon(params), trees.epsilon(fit.value))
    ulps = PRODUCT_NULL_ULPS
    is_unstable: Any = False
    if squares is None:
        at, sizes, value = None, jnp.where(x == 0, 1, abs(x)), fit.value

        def measured(offset: Array) -> tuple[Array, curvature.Product]:
            moved = unflatten(jnp.where(is_held, x, x + sizes * offset), params)
            point, _, product = objective.linearize(moved, sizes)
            return sizes * flatten(point.grad), product

        gains, found, is_unstable = stable_sweep(measured, is_held, x, eps)
        sizes = sizes * gains
    else:
        at, sizes = squares.linearize(objective.inside(params)), squares.sizes()
        weights, value = squares.weights(at, True), squares.loss.value(at.residuals, at.scale)
        if at.is_small(sizes):
            (sizes, found), ulps = at.conjugates(sizes, weights, is_held, eps), NULL_ULPS
        else:
            product = at.normal(weights)
            found = curvature.sweep(
                lambda v: sizes * product(sizes * v), is_held, x, eps
            ).conjugates
    is_null = ~(found.curvatures > (ulps * eps) ** 2 * found.uncancelled()) | is_unstable
    return sizes, found, is_null & ~is_held, _variance(objective, params, at, value.astype(x.dtype))


def estimate(objective: Objective, fit: Any, is_fixed: Any) -> tuple[Any, Tree]:
    """Return the covariance and the standard errors, or two Nones for too many unknowns."""
    if not forms_normal_matrix(fit.params):
        return None, None
    is_held = _is_held(objective, fit.params)
    sizes, found, is_null, variance = _measure(objective, fit, is_held)
    shares, least = found.directions**2 * found.diagonal[None], trees.epsilon(fit.params) ** 0.75
    has_part = shares > least * found.uncancelled()[:, None]
    is_loose = is_null | jnp.any(is_null[:, None] & has_part, axis=0) | jnp.isinf(variance)
    scales = jnp.where(is_null | is_held, 0, jnp.sqrt(variance) / jnp.sqrt(found.curvatures))
    basis = scales[:, None] * found.directions
    # The errors are found apart, for their squares may lie outside the dtype's range.
    scaled = curvature.outer_sum(basis)
    marks = jnp.where(is_held | ~fit.converged, jnp.nan, jnp.where(is_loose, jnp.inf, 0))
    stderr = jnp.where(marks == 0, sizes * jnp.sqrt(jnp.sum(basis**2, axis=0)), marks)
    marks = marks[:, None] + marks[None]
    covariance = jnp.where(marks == 0, sizes[:, None] * scaled * sizes[None], marks)
    if is_fixed is not False:
        stderr = jnp.where(is_fixed, 0, stderr)
        covariance = jnp.where(is_fixed[:, None] | is_fixed[None], 0, covariance)
    return covariance.astype(sizes.dtype), unflatten(stderr, trees.widen(fit.params))


def ingredients(objective: Objective, params: Tree, sizes: Array) -> Array:
    """Return what the covariance is made from, as one vector that can be differentiated.

    It holds J'J or H in units of `sizes`, and then the value.
    """
    if objective.squares is None:
        return jnp.append(objective.hessian_matrix(params, sizes), jnp.ones_like(sizes[:1]))
    point, _, matrix = objective.squares.evaluate(params, sizes, is_exact=True)
    return jnp.append(matrix, point.value.astype(matrix.dtype))


def tangents(objective: Objective, fit: Any, at: Array, moves: Array) -> dict[str, Any]:
    """Return the tangents of `covariance` and `stderr`, by the names of those fields.

    `at` is the `ingredients` in units of the errors, and `moves` is their tangent. With C = v A^-1,
    dC = C dv / v - C dA C / v.
    """
    errors, value = finite_or_zero(flatten(fit.stderr)), at[-1]
    sizes, found, is_null, variance = _measure(
        objective, fit, held := _is_held(objective, fit.params)
    )
    known = jnp.where(errors > 0, errors, jnp.inf)
    roots = jnp.sqrt(variance) / jnp.sqrt(jnp.where(is_null | held, 1, found.curvatures))
    basis = finite_or_zero(jnp.where(is_null | held, 0, roots))[:, None] * found.directions
    correlation = curvature.outer_sum(basis * (sizes / known)[None])
    d_matrix = moves[:-1].reshape(correlation.shape) / jnp.where(variance > 0, variance, 1)
    change = -jnp.linalg.multi_dot([correlation, d_matrix, correlation], precision="highest")
    if objective.squares and not objective.squares.loss.absolute_sigma:
        change += correlation * (moves[-1] / jnp.where(value > 0, value, 1))
    d_errors = unflatten(errors * jnp.diagonal(change) / 2, fit.stderr)
    return {"covariance": errors[:, None] * change * errors[None], "stderr": d_errors}
