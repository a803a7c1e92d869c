"""Factorizing a Hessian that may be singular, indefinite or very ill-conditioned, within a box."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from aim_jax._base import trees
from aim_jax._base.curvature import (
    COUPLED_PIVOT,
    FLAT_ULPS,
    ConjugateBasis,
    Edges,
    Product,
    combine_rows,
    finite_or_zero,
)
from aim_jax._base.products import matvec

Hold = Callable[[Array], Array]


def soft_share(eps: float) -> float:
    """Return the share of its terms below which a curvature is soft.

    Along a set of minima, the curvature is as large as the distance from the set. The value cannot
    show a distance of sqrt(eps), so the share lies well above that.
    """
    return eps ** (1 / 3)


class Factors(NamedTuple):
    """A conjugate basis of H, in which v_k is the k-th coordinate less the pivots before it."""

    matrix: Array  # H
    conjugates: ConjugateBasis
    images: Array  # rows H v_k
    weights: Array  # 1 / c_k for the pivots that have curvature, and zeros for the rest
    is_done: Array
    is_held: Array  # which entries a bound or the L1 term holds
    grad: Array  # g, plus the edge's slope on the side that each free entry moves to
    num_products: Array


def _next_pivot(now: Factors, is_edge: Array, lengths: Array, soft: float) -> Array:
    """Return the index of the best pivot that is left.

    A firm and positive curvature comes first, and a soft one last, so that it cannot spoil the
    others. Entries at an edge come later still, so that the slope along a valley's floor decides
    whether they are held, not that of its walls.
    """
    curvatures = jnp.sum(now.conjugates.directions * now.images, axis=1)
    shares = curvatures * trees.reciprocal(abs(curvatures) + now.conjugates.uncancelled())
    kinds = jnp.where(shares > soft, 2, shares < -soft) + 3 * ~is_edge
    kinds = jnp.where(now.is_done, -1, kinds)
    return jnp.argmax(jnp.where(kinds == kinds.max(), abs(shares * curvatures) * lengths**2, -1))


def _eliminated(
    now: Factors, is_this: Array, image: Array, edges: Edges | None, least_hold: Hold, eps: float
) -> Factors:
    """Return the factors with this direction as a pivot, and the later ones conjugate to it."""
    directions, curvatures, diagonal = now.conjugates
    direction = jnp.sum(jnp.where(is_this[:, None], directions, 0), axis=0)
    # Rounding has left a little of the earlier pivots in it, which would swamp a soft curvature.
    leaks = now.weights * matvec(directions, image)
    direction -= combine_rows(leaks, directions)
    image -= combine_rows(leaks, now.images)
    holds, grad = jnp.zeros_like(is_this), now.grad
    if edges is not None:
        pull = -jnp.sum(jnp.where(direction == 0, 0, direction * grad))
        margin = least_hold(direction)
        is_edge = is_this & (edges.left < edges.right)
        holds = is_edge & ((edges.left + margin < pull) & (pull < edges.right - margin))
        holds |= is_edge & jnp.isinf(pull)
        grad = jnp.where(holds, 0, grad + jnp.where(is_edge, jnp.clip(pull, *edges[1:]), 0))

    curvature, uncancelled = jnp.sum(direction * image), jnp.sum(direction**2 * diagonal)
    couplings = jnp.where(now.is_done | is_this | holds.any(), 0, matvec(directions, image))
    # A zero pivot with couplings, as in f = x y, is a saddle. Any small pivot in its place makes a
    # later direction show the negative curvature.
    stand_in = COUPLED_PIVOT * jnp.max(abs(couplings))
    pivot = jnp.where((curvature == 0) & (uncancelled == 0), stand_in, curvature)
    is_curved = (abs(pivot) > (FLAT_ULPS * eps) ** 2 * uncancelled) & ~holds.any()
    shares = jnp.where(is_curved, couplings / pivot, 0)

    def cleared(rows: Array, row: Array) -> Array:
        return jnp.where(is_this[:, None], row[None], rows - shares[:, None] * row[None])

    diagonal += (jnp.where(is_this, 1, shares) * jnp.sqrt(abs(pivot))) ** 2
    is_firm = abs(curvature) > soft_share(eps) * uncancelled
    return now._replace(
        conjugates=ConjugateBasis(
            cleared(directions, direction), jnp.where(is_this, pivot, curvatures), diagonal
        ),
        images=cleared(now.images, image),
        weights=jnp.where(is_this & is_curved & is_firm, 1 / pivot, now.weights),
        is_done=now.is_done | is_this,
        is_held=now.is_held | holds,
        grad=grad,
    )


def factorize(
    product: Product, grad: Array, lengths: Array, edges: Edges | None, least_hold: Hold, eps: float
) -> Factors:
    """Form H with a product for each unknown, and eliminate with the best pivot first.

    The formed H loses a valley's floor to rounding once the condition number is 1 / eps. So a soft
    direction gets a fresh product, which sees up to the square of that. Both kinds of product share
    one loop, which compiles the objective once.

    Pivots are compared over these `lengths`. `least_hold` maps a direction to the least slope along
    it with which an edge can be seen to hold an entry.
    """
    size, soft = len(grad), soft_share(eps)
    zeros, eye = jnp.zeros_like(grad), jnp.eye(size, dtype=grad.dtype)
    no, index = zeros > 0, jnp.arange(size, dtype=jnp.int32)
    is_edge = no if edges is None else edges.left < edges.right

    def take_turn(carry: tuple[Array, Factors]) -> tuple[Array, Factors]:
        turn, now = carry
        is_forming = turn < size
        is_this = index == jnp.where(is_forming, turn, _next_pivot(now, is_edge, lengths, soft))
        direction, image = (
            jnp.sum(jnp.where(is_this[:, None], rows, 0), axis=0)
            for rows in (now.conjugates.directions, now.images)
        )
        uncancelled = jnp.sum(direction**2 * now.conjugates.diagonal)
        is_fresh = is_forming | (abs(jnp.sum(direction * image)) < soft * uncancelled)
        image = trees.only_if(is_fresh, lambda: finite_or_zero(product(direction)), image)
        now = now._replace(num_products=now.num_products + is_fresh.astype(jnp.int32))
        matrix = jnp.where(is_this[:, None], image[None], now.matrix)
        formed = now._replace(matrix=matrix, images=matrix)
        eliminated = _eliminated(now, is_this, image, edges, least_hold, eps)
        return turn + 1, trees.where(is_forming, formed, eliminated)

    grad = grad if edges is None else edges.grad + jnp.where(is_edge, 0, edges.left)
    blank = Factors(
        0 * eye, ConjugateBasis(eye, zeros, zeros), 0 * eye, zeros, no, no, grad, jnp.int32(0)
    )
    return trees.count_loop(2 * size, take_turn, blank)
