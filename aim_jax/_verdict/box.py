"""The quadratic model within a box: its minimum, and its directions of negative curvature."""

import jax
import jax.numpy as jnp
from jax import Array

from aim_jax._base import trees
from aim_jax._base.curvature import Product, combine_rows, finite_or_zero
from aim_jax._base.products import matvec
from aim_jax._step.feasible import LANDING_ULPS
from aim_jax._verdict.measures import DOUBTFUL_ULPS

MAX_ROUNDS = 48


def concave(
    product: Product, units: Array, starts: Array, inward: Array, eps: float, wanted: Array
) -> Array:
    """Return a direction of negative curvature within the box, or zeros if none is found.

    It runs projected gradient descent on the Rayleigh quotient from each row of `starts`, if it is
    `wanted`. The starts are in `units`, in which the rows of H have about unit length. `inward` is
    the one sign that an entry on a bound may take, and zero elsewhere.
    """

    def descend_once(vector: Array) -> tuple[Array, Array, Array]:
        vector = trees.normalize(jnp.where(vector * inward < 0, 0, vector))
        image = units * finite_or_zero(product(units * vector))
        quotient = jnp.sum(vector * image)
        slope = (image - quotient * vector) * trees.reciprocal(2 * trees.norm(image))
        return vector, quotient, vector - slope

    def advance(now: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        vectors, quotients, following = jax.vmap(descend_once)(now[1])
        is_found = quotients.min() < -DOUBTFUL_ULPS * eps
        found = jnp.where(is_found, vectors[jnp.argmin(quotients)], 0)
        return jnp.where(is_found, 0, now[0] - 1), following, found

    first = jnp.where(wanted, MAX_ROUNDS, 0).astype(jnp.int32), starts, jnp.zeros_like(inward)
    return units * trees.while_loop(lambda now: now[0] > 0, advance, first)[2]


def step(basis: Array, unit_slopes: Array, down: Array, up: Array, eps: float) -> Array:
    """Return the step towards the model's minimum that stops each entry at the edge that it meets.

    Merely clipping the Newton step would leave the floor of a narrow valley. `basis` has rows a_k
    with H^-1 = sum a_k a_k', and `unit_slopes` are a_k.g. `down` and `up` are the gaps to the box.
    """
    index = jnp.arange(len(unit_slopes))

    def shares_to_edges(at: Array, rest: Array) -> Array:
        """Return, for each entry, the share of the step `rest` that takes it to an edge."""
        return jnp.where(rest == 0, jnp.inf, jnp.where(rest > 0, up - at, down + at) / abs(rest))

    def meets_an_edge(now: tuple[Array, Array, Array, Array]) -> Array:
        basis, unit_slopes, at, is_stopped = now
        return jnp.any((shares_to_edges(at, -combine_rows(unit_slopes, basis)) < 1) & ~is_stopped)

    def walk(now: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        basis, unit_slopes, at, is_stopped = now
        rest = -combine_rows(unit_slopes, basis)
        each = jnp.where(
            is_stopped, jnp.inf, jnp.nan_to_num(shares_to_edges(at, rest), nan=jnp.inf)
        )
        share, is_met = jnp.clip(each.min(), 0, 1), index == jnp.argmin(each)
        column = trees.normalize(matvec(basis, is_met.astype(basis.dtype)))
        basis = jnp.where(
            is_met[None], 0, basis - column[:, None] * combine_rows(column, basis)[None]
        )
        unit_slopes = (1 - share) * (unit_slopes - column * jnp.sum(column * unit_slopes))
        edge = jnp.where(rest > 0, up, -down) * (1 + LANDING_ULPS * eps)
        return basis, unit_slopes, jnp.where(is_met, edge, at + share * rest), is_stopped | is_met

    first = basis, unit_slopes, jnp.zeros_like(unit_slopes), jnp.zeros_like(unit_slopes, bool)
    basis, unit_slopes, at, _ = trees.while_loop(meets_an_edge, walk, first)
    return at - combine_rows(unit_slopes, basis)
