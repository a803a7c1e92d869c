"""The Hessian of a likelihood at its maximum, and which of its curvatures are really there.

Vectors are flat, and in units of each parameter's size.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from aim_jax._base import curvature
from aim_jax._base.curvature import MAX_DRIFT, ConjugateBasis, Product, Sweep, combine_rows
from aim_jax._base.products import matvec


class StableHessian(NamedTuple):
    """The conjugate basis of H at a minimum, in units of the parameters' sizes times `gains`."""

    gains: Array
    conjugates: ConjugateBasis
    is_unstable: Array  # whether each direction's curvature is only an artefact of rounding


def stable_sweep(
    measured: Callable[[Array], tuple[Array, Product]], is_held: Array, like: Array, eps: float
) -> StableHessian:
    """Sweep H, and find the curvatures that change when the point moves by its own error.

    `measured(offset)` returns the gradient and the Hessian product at that offset from the point.
    """
    grad, product = measured(jnp.zeros_like(like))

    def measure(gains: Array) -> tuple[Sweep, Array, Array]:
        swept = curvature.sweep(lambda v: gains * product(gains * v), is_held, like, eps)
        return swept, jnp.where(is_held, jnp.inf, swept.conjugates.diagonal), swept.is_unknown

    gains, swept = curvature.in_range(measure, curvature.blank_sweep(like), like)
    found, is_out = swept.conjugates, swept.is_unused | is_held
    is_curved = (found.curvatures > found.floor(eps)) & ~is_out
    basis = jnp.where(is_curved, 1 / jnp.sqrt(found.curvatures), 0)[:, None] * found.directions
    basis *= gains[None]
    # On a curved set of minima, the curvature along it is as large as the distance from it.
    uneven = 1 + jnp.arange(len(like), dtype=like.dtype) % 2
    error = -combine_rows(matvec(basis, grad), basis) + eps * uneven * jnp.where(is_out, 1, gains)
    image = jnp.where(is_held, 0, measured(error)[1](basis.sum(0)))
    is_stable = is_curved & (abs(matvec(basis, image) - 1) <= MAX_DRIFT)
    return StableHessian(gains, found, ~is_stable & ~is_out | swept.is_unknown)
