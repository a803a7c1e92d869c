"""Finding negative curvature among the directions that stay in the box."""

import jax
import jax.numpy as jnp
from jax import Array

from aim_jax._base import trees
from aim_jax._base.curvature import Product, finite_or_zero

MAX_ROUNDS = 48


def project(vector: Array, inward: Array) -> Array:
    """Return `vector` with zeros in the entries that would leave the box.

    `inward` is the one sign that an entry on a bound may take, and zero elsewhere.
    """
    return jnp.where(vector * inward < 0, 0, vector)


def concave(product: Product, starts: Array, inward: Array, least: float, wanted: Array) -> Array:
    """Return a direction v within the box with v.Hv < -least v.v, or zeros if none is found.

    It runs projected gradient descent on the Rayleigh quotient from each row of `starts`, if it is
    `wanted`. The rows of H should have about unit length.
    """

    def descend_once(vector: Array) -> tuple[Array, Array, Array]:
        vector = trees.normalize(project(vector, inward))
        image = finite_or_zero(product(vector))
        quotient = jnp.sum(vector * image)
        slope = (image - quotient * vector) * trees.reciprocal(2 * trees.norm(image))
        return vector, quotient, vector - slope

    def advance(now: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        vectors, quotients, following = jax.vmap(descend_once)(now[1])
        is_found = quotients.min() < -least
        found = jnp.where(is_found, vectors[jnp.argmin(quotients)], 0)
        return jnp.where(is_found, 0, now[0] - 1), following, found

    first = jnp.where(wanted, MAX_ROUNDS, 0).astype(jnp.int32), starts, jnp.zeros_like(inward)
    return trees.while_loop(lambda now: now[0] > 0, advance, first)[2]
