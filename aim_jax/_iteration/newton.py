"""The Newton step at a point, what it promises, and a way to see whether its curvature holds.

Vectors are flat, and in units of each parameter's size, as in `curvature`.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from aim_jax._base import curvature, trees
from aim_jax._base.curvature import Edges, Product, mix, times
from aim_jax._base.hessian import conjugate_gradients
from aim_jax._step.feasible import LANDING_ULPS

# In a curved objective, a curvature this many roundings of its terms may be only those.
DOUBTFUL_ULPS = 1000
MAX_PRODUCTS = 500  # of conjugate gradients in one test


class Newton(NamedTuple):
    step: Array  # downhill: negative curvature counts as positive
    promise: Array  # the drop in value along it
    diagonal: Array  # of H, or zero where an entry is held
    concave: Array  # a downhill direction of negative curvature, or zeros
    is_dead: Array  # entries with neither gradient nor curvature
    probe: Array
    drift: Callable[[Array], Array]  # from H probe elsewhere, the relative change in H
    inverse: Array | None  # of H
    cautious: Array | None  # the inverse of H's diagonal
    num_products: Array


def measure(
    product: Product,
    grad: Array,
    value: Array,
    edges: Edges | None,
    gaps: Any,
    eps: float,
    by_entry: Array,
) -> Newton:
    """`gaps` are those down and up to the box.

    `by_entry` asks for the drift of H's own entries, not that of each conjugate curvature.
    """
    size = abs(value).astype(grad.dtype)
    if len(grad) <= curvature.SWEEP_LIMIT:
        return _by_sweep(product, grad, size, edges, gaps, eps, by_entry)
    is_free = (
        jnp.ones_like(grad, bool) if edges is None else (edges.left == edges.right) | (grad != 0)
    )
    return _by_conjugate_gradients(product, grad, size, is_free, eps)


def _by_sweep(
    product: Product,
    grad: Array,
    size: Array,
    edges: Edges | None,
    gaps: Any,
    eps: float,
    by_entry: Array,
) -> Newton:
    found = curvature.sweep(product, grad, eps, edges)
    is_free, terms = jnp.ones_like(grad, bool), abs(grad)
    if edges is not None:
        is_free, grad = ~found.is_held, found.grad
        terms = jnp.where(is_free, abs(grad) + abs(grad - edges.grad), 0)
    directions, curvatures, gross = found.directions, found.curvatures, found.gross()
    slopes = times(directions, grad)
    # Collinear parameters: both the curvature and the slope are only rounding.
    slope_noise = eps * (jnp.sqrt(gross) * jnp.sqrt(size) + times(abs(directions), terms))
    is_doubtful = abs(curvatures) <= DOUBTFUL_ULPS * eps * gross
    is_level = is_doubtful & (abs(slopes) <= slope_noise) | ~is_free
    # A slope with no curvature promises no end of decrease. Step by the parameter's size.
    is_straight = (gross == 0) & ~is_level
    pivots = jnp.where(is_straight, abs(slopes), jnp.maximum(abs(curvatures), found.floor(eps)))
    weights = jnp.where(is_level, 0, trees.reciprocal(jnp.sqrt(pivots)))
    basis = weights[:, None] * directions
    pulls = weights * slopes
    promise = jnp.where(is_straight.any(), jnp.inf, jnp.sum(pulls**2) / 2)

    is_concave = (curvatures < 0) & ~is_doubtful & is_free
    is_first = is_concave & (jnp.cumsum(is_concave) == 1)
    concave = mix(
        jnp.where(is_first, jnp.where(slopes > 0, -1, 1), 0).astype(grad.dtype), directions
    )

    units = trees.reciprocal(jnp.sqrt(found.diagonal))
    signs = jnp.where(is_level, 0, jnp.sign(curvatures))
    probe = jnp.where(by_entry, jnp.where(is_free, units, 0), mix(abs(signs), basis))

    def drift(image: Array) -> Array:
        changes = jnp.where(
            by_entry, units * (image - found.product(probe)), times(basis, image) - signs
        )
        return jnp.max(jnp.where(is_free, abs(changes), 0))

    inverse = jnp.sum(basis[:, :, None] * basis[:, None, :], axis=0)
    cautious = jnp.where(found.diagonal > 0, units**2, weights**2)
    if edges is not None:
        inverse += jnp.diag(jnp.where(is_free, 0, cautious))
    step = -mix(pulls, basis) if gaps is None else _within(basis, pulls, gaps[0], gaps[1], eps)
    is_dead = found.is_dead & is_free & (grad == 0)
    return Newton(
        step, promise, jnp.where(is_free, found.diagonal, 0), concave, is_dead,
        probe, drift, inverse, cautious, jnp.int32(len(grad)),
    )  # fmt: skip


def _within(basis: Array, pulls: Array, down: Array, up: Array, eps: float) -> Array:
    """Walk towards the model's minimum, and keep each entry at the edge that it meets.

    Merely clipping the step would leave the floor of a narrow valley.
    """
    index = jnp.arange(len(pulls))

    def shares(at: Array, rest: Array) -> Array:
        """Of the rest of the way, until each edge."""
        return jnp.where(rest == 0, jnp.inf, jnp.where(rest > 0, up - at, down + at) / abs(rest))

    def meets_an_edge(now: tuple[Array, Array, Array, Array]) -> Array:
        basis, pulls, at, is_kept = now
        return jnp.any((shares(at, -mix(pulls, basis)) < 1) & ~is_kept)

    def walk(now: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        basis, pulls, at, is_kept = now
        rest = -mix(pulls, basis)
        each = jnp.where(is_kept, jnp.inf, jnp.nan_to_num(shares(at, rest), nan=jnp.inf))
        share, is_met = jnp.clip(each.min(), 0, 1), index == jnp.argmin(each)
        column = trees.normalize(times(basis, is_met.astype(basis.dtype)))
        basis = jnp.where(is_met[None], 0, basis - column[:, None] * mix(column, basis)[None])
        pulls = (1 - share) * (pulls - column * jnp.sum(column * pulls))
        edge = jnp.where(rest > 0, up, -down) * (1 + LANDING_ULPS * eps)
        return basis, pulls, jnp.where(is_met, edge, at + share * rest), is_kept | is_met

    first = basis, pulls, jnp.zeros_like(pulls), jnp.zeros_like(pulls, bool)
    basis, pulls, at, _ = trees.while_loop(meets_an_edge, walk, first)
    return at - mix(pulls, basis)


def _by_conjugate_gradients(
    product: Product, grad: Array, size: Array, is_free: Array, eps: float
) -> Newton:
    found = curvature.balance(lambda vector: product(jnp.where(is_free, vector, 0)), grad)
    units = jnp.where(is_free, found.units, 0)
    rhs = -units * grad
    # With no gradient there is no step to find, but there may be a saddle.
    is_level = jnp.all(rhs == 0)
    noise = eps * jnp.sqrt(size * len(grad))
    solved = conjugate_gradients(
        lambda vector: units * curvature.finite_or_zero(product(units * vector)),
        jnp.where(is_level, jnp.where(is_free, jnp.sign(found.probe), 0), rhs),
        0.0,
        jnp.where(is_level, eps ** (1 / 3), jnp.maximum(eps ** (1 / 3), noise / trees.norm(rhs))),
        MAX_PRODUCTS,
    )
    solution = jnp.where(is_level, 0, solved.solution)
    is_straight = (found.units == 0) & (grad != 0)
    step = jnp.where(is_straight, -jnp.sign(grad), units * solution)
    promise = jnp.where(is_straight.any(), jnp.inf, trees.dot(rhs, solution) / 2)
    concave = units * solved.concave
    concave *= trees.reciprocal(jnp.max(abs(concave)))
    return Newton(
        step,
        promise,
        trees.reciprocal(units) ** 2,
        concave,
        (found.units == 0) & is_free & (grad == 0),
        jnp.where(is_free, found.probe, 0),
        lambda image: jnp.max(abs(units * (image - found.image))),
        None,
        None,
        solved.num_products + curvature.BALANCING_ROUNDS * curvature.BALANCING_SAMPLES,
    )
