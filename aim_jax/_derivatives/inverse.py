"""What the two ways of inverting H at an answer share.

Vectors are flat, and in units of each parameter's size. An unknown on which nothing depends is left
out, and spoils only a system whose right-hand side involves it.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array

from aim_jax._base import trees
from aim_jax._base.curvature import MAX_DRIFT, Product

# This maps an offset from the answer to the gradient and the Hessian product there.
Measured = Callable[[Array], tuple[Array, Product]]

ERROR_ULPS = 4  # even an answer with no gradient left is uncertain by this many roundings
ROUNDING_ULPS = 64  # rounding alone may give a curvature of this many roundings of its terms


class Standing(NamedTuple):
    """What is known of the point at which H is inverted."""

    is_wanted: Array  # if not, nothing is iterated
    is_stationary: Array  # if not, the gradient is no measure of the point's error
    may_be_saddle: bool  # False if the stopping test has ruled that out


class Inverse(Protocol):
    """A generalized inverse of H, which is a pytree of arrays."""

    @property
    def units(self) -> Array:
        """Steps along which H is about 1, or zero for an unknown on which nothing depends."""

    @property
    def flat(self) -> Array:
        """A random flat direction, or zeros if there is none.

        It is so long that a slope along it is real if it exceeds one along a vector of `units`.
        """

    def solve(self, measured: Measured, rhs: Array) -> tuple[Array, Array, Array]:
        """Return a solution, whether H could be inverted, and whether `rhs` lies in its range."""


def damping(eps: float) -> float:
    """Return the shift of H, as a share of its diagonal, that keeps a Newton step from sliding."""
    return eps**0.5


def least_tilt(eps: float) -> float:
    """Return the least slope along a flat direction that counts, as a share of other slopes."""
    return eps ** (1 / 3)


def random_like(like: Array, draw: Array | int) -> Array:
    """Return the normal random vector with this number, which is the same in every run."""
    key = jax.random.fold_in(jax.random.key(0, impl="threefry2x32"), draw)
    found = jax.random.normal(key, like.shape, "float32")  # a TPU cannot draw 64-bit numbers
    return trees.vary(found.astype(like.dtype), trees.varying_axes(like))


def own_error(newton_step: Array, standing: Standing, eps: float) -> Array:
    """Return an offset about as large as the answer's error.

    On a curved set of minima, the curvature along it is as large as the distance from it. So the
    Newton step removes that curvature, and leaves a real one as it was.
    """
    rounding = ERROR_ULPS * eps * random_like(newton_step, 0)
    return jnp.where(standing.is_stationary, newton_step, 0) + rounding


def stays(moved: Product, vector: Array, along: Array) -> Array:
    """Return whether the curvature `along` the vector is the same in the `moved` Hessian."""
    return abs(trees.dot(vector, moved(vector)) - along) <= MAX_DRIFT * abs(along)


def is_saddle(
    measured: Measured, vector: Array, along: Array, standing: Standing, eps: float
) -> Array:
    """Return whether the curvature `along` the vector is negative, here and well beyond rounding.

    A move by a few roundings can leave even an artefact exactly as it was.
    """
    moved = measured(eps**0.5 * random_like(vector, 0))[1]
    return standing.is_stationary & (along < 0) & stays(moved, vector, along)
