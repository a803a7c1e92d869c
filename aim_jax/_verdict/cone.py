"""Negative curvature among the directions that stay in the box."""

import jax
import jax.numpy as jnp
from jax import Array

from aim_jax._base import trees
from aim_jax._base.curvature import Product, finite_or_zero

MAX_ROUNDS = 48


def project(vector: Array, inward: Array) -> Array:
    """`inward` is the one sign that an entry on a bound may take, and zero elsewhere."""
    return jnp.where(vector * inward < 0, 0, vector)


def concave(product: Product, starts: Array, inward: Array, least: float, wanted: Array) -> Array:
    """Descend the Rayleigh quotient within the cone, from each start, until one is below -least.

    The rows of H should have about unit length. Gives zeros if there seems to be none.
    """

    def turn(vector: Array) -> tuple[Array, Array, Array]:
        vector = trees.normalize(project(vector, inward))
        image = finite_or_zero(product(vector))
        quotient = jnp.sum(vector * image)
        slope = (image - quotient * vector) * trees.reciprocal(2 * trees.norm(image))
        return vector, quotient, vector - slope

    def advance(now: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        vectors, quotients, following = jax.vmap(turn)(now[1])
        is_found = quotients.min() < -least
        found = jnp.where(is_found, vectors[jnp.argmin(quotients)], 0)
        return jnp.where(is_found, 0, now[0] - 1), following, found

    first = jnp.where(wanted, MAX_ROUNDS, 0).astype(jnp.int32), starts, jnp.zeros_like(inward)
    return trees.while_loop(lambda now: now[0] > 0, advance, first)[2]
