"""The covariance of a fit, as SciPy's `curve_fit` defines it."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from aim_jax._base import curvature, trees
from aim_jax._base.curvature import Edges, finite_or_zero
from aim_jax._base.flat import flatten, unflatten
from aim_jax._base.trees import Tree
from aim_jax._iteration.squares import SUMMED_LIMIT, Linear, Squares
from aim_jax._step.feasible import Feasible
from aim_jax.inertia._gauss_newton import is_formed

# A combination of J's columns that cancels to this many roundings is not determined by the data.
NULL_ULPS = 32


def _is_held(feasible: Feasible | None, params: Tree) -> Array:
    if feasible is None:
        return jnp.zeros_like(flatten(params), bool)
    left, right = map(flatten, feasible.slopes(params))
    return left < right


def _variance(squares: Squares, at: Linear, sizes: Array, is_held: Array) -> Array:
    """Of one residual. One that is always zero, as a masked one is, does not count."""
    if squares.loss.absolute_sigma:
        return jnp.ones((), sizes.dtype)
    uneven = sizes * jnp.sqrt(2 + jnp.arange(len(sizes), dtype=sizes.dtype))
    freedom = jnp.sum((at.residuals != 0) | (at.push(uneven) != 0)) - jnp.sum(~is_held)
    value = squares.loss.value(at.residuals, at.scale).astype(sizes.dtype)
    return jnp.where(freedom > 0, 2 * value / freedom.astype(sizes.dtype), jnp.inf)


def estimate(squares: Squares, feasible: Feasible | None, solution: Any) -> tuple[Any, Tree]:
    """The covariance and the standard errors, or None for too many unknowns."""
    params = solution.params
    if not is_formed(params):
        return None, None
    at, x, is_held = squares.linearize(params), flatten(params), _is_held(feasible, params)
    weights = jnp.asarray(squares.loss.weights(at.residuals, at.scale, True)).astype(x.dtype)
    eps, product = max(trees.epsilon(params), trees.epsilon(at.residuals)), at.normal(weights)
    # Units from J itself, in which its columns cannot overflow or underflow when squared.
    sizes = squares.column_units(at, x)
    reach = jnp.where(is_held, jnp.inf, jnp.zeros_like(x))
    edges = feasible and Edges(jnp.zeros_like(x), -reach, reach)
    found = curvature.sweep(lambda vector: sizes * product(sizes * vector), x, eps, edges)

    gross = found.gross()
    is_null = ~(found.curvatures > (NULL_ULPS * eps) ** 2 * gross) & ~is_held
    has_part = found.directions**2 * found.diagonal[None] > eps**0.75 * gross[:, None]
    is_loose = is_null | jnp.any(is_null[:, None] & has_part, axis=0)
    variance = _variance(squares, at, sizes, is_held)
    scales = jnp.where(is_null | is_held, 0, jnp.sqrt(variance / found.curvatures))
    basis = scales[:, None] * found.directions
    if len(x) <= SUMMED_LIMIT:
        scaled = jnp.sum(basis[:, :, None] * basis[:, None, :], axis=0)
    else:
        scaled = jnp.matmul(basis.T, basis, precision="highest")

    def marked(errors: Array, spread: Any) -> Array:
        errors = jnp.where(spread(is_loose | jnp.isinf(variance)), jnp.inf, errors)
        return jnp.where(spread(is_held | ~solution.converged), jnp.nan, errors)

    # The errors are found apart, for their squares may lie outside the dtype's range.
    stderr = marked(sizes * jnp.sqrt(jnp.sum(basis**2, axis=0)), lambda flags: flags)
    covariance = marked(sizes[:, None] * scaled * sizes[None], lambda x: x[:, None] | x[None])
    return covariance, unflatten(stderr, trees.widen(params))


def ingredients(squares: Any, params: Tree) -> tuple[Array, Array]:
    """What the covariance is made from: the value and J'J."""
    point, _, matrix = squares.evaluate(params, jnp.ones_like(flatten(params)), is_exact=True)
    return point.value.astype(matrix.dtype), matrix


def tangents(
    squares: Any, feasible: Feasible | None, fit: Any, at: tuple[Array, Array], moves: Any
) -> dict[str, Any]:
    """From those of the `ingredients`. With C = v A^-1, dC = C dv / v - C dA C / v."""
    (value, _), (d_value, d_matrix) = at, moves
    linear, x = squares.linearize(fit.params), flatten(fit.params)
    variance = _variance(
        squares, linear, squares.column_units(linear, x), _is_held(feasible, fit.params)
    )
    known = finite_or_zero(fit.covariance)
    inverse = known / jnp.where(variance > 0, variance, 1)
    change = -jnp.linalg.multi_dot([inverse, d_matrix, known], precision="highest")
    if not squares.loss.absolute_sigma:
        change += known * (d_value / jnp.where(value > 0, value, 1))
    errors = finite_or_zero(flatten(fit.stderr))
    d_errors = jnp.diagonal(change) / jnp.where(errors > 0, 2 * errors, 1)
    return {"covariance": change, "stderr": unflatten(d_errors, fit.stderr)}
