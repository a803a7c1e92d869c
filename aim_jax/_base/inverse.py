"""Solving with the Hessian at a minimum, and knowing when it is singular or indefinite.

Vectors are flat, and in units of each parameter's size, as in `curvature`. An unknown on which
nothing depends is left out, and only a system that asks about it is unsound.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from aim_jax._base import curvature, trees
from aim_jax._base.curvature import Product, mix, times
from aim_jax._base.hessian import conjugate_gradients

# A curvature that is truly there stays within this share when the point moves by its own error.
STEADY = 1 / 4


def solve(
    product_at: Callable[[Array], Product], grad: Array, rhs: Array, eps: float, wanted: Array
) -> tuple[Array, Array]:
    """H^-1 rhs, and whether it is sound. `product_at(offset)` is H that far from the point."""
    product = product_at(jnp.zeros_like(grad))
    if len(grad) > curvature.SWEEP_LIMIT:
        return _by_conjugate_gradients(product, rhs, eps, wanted)
    found = curvature.sweep(product, grad, eps)
    basis = trees.reciprocal(jnp.sqrt(found.curvatures))[:, None] * found.directions
    is_definite = jnp.all((found.curvatures > found.floor(eps)) | found.is_dead & (rhs == 0))
    # On a curved set of minima, the curvature along it is as large as the distance from it.
    error = -mix(times(basis, grad), basis) + eps * (
        1 + jnp.arange(len(grad), dtype=grad.dtype) % 2
    )
    drift = times(basis, product_at(error)(basis.sum(0))) - jnp.where(found.is_dead, 0, 1)
    return mix(times(basis, rhs), basis), is_definite & jnp.all(abs(drift) <= STEADY)


def _by_conjugate_gradients(
    product: Product, rhs: Array, eps: float, wanted: Array
) -> tuple[Array, Array]:
    units = curvature.balance(product, rhs).units
    # Exact arithmetic would need n products; rounding calls for more.
    budget = jnp.where(wanted, min(100 + 20 * len(rhs), 2**31 - 1), 0)
    solved = conjugate_gradients(
        lambda v: units * product(units * v), units * rhs, 0.0, eps, budget
    )
    # A singular H leaves a residual, beyond the one that rounding the solution leaves.
    residual = trees.norm(units * (product(units * solved.solution) - rhs))
    rounding = jnp.minimum(16 * eps * trees.norm(solved.solution), STEADY * trees.norm(units * rhs))
    is_solved = residual <= eps ** (1 / 3) * trees.norm(units * rhs) + rounding
    is_definite = jnp.all((solved.concave == 0) & ((units > 0) | (rhs == 0)))
    return units * solved.solution, is_solved & is_definite
