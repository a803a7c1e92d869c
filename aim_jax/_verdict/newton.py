"""The Newton step at a point, what it promises, and a way to see whether its curvature holds.

Vectors are flat, and in units of each parameter's size, as in `curvature`.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from aim_jax._base import curvature, trees
from aim_jax._base.curvature import Edges, Product, Sweep, mix
from aim_jax._base.hessian import conjugate_gradients
from aim_jax._base.products import times
from aim_jax._step.feasible import LANDING_ULPS
from aim_jax._verdict import cone
from aim_jax._verdict.measures import DOUBTFUL_ULPS

MAX_PRODUCTS = 500  # of conjugate gradients in one test
NARROW = 1 / 64  # of its walls' curvature, for the floor of a valley
CLOSE = 1e-3  # of the step that an entry would take alone


class Newton(NamedTuple):
    step: Array  # downhill: negative curvature counts as positive
    promise: Array  # the drop in value along it
    blur: Array  # what the rounding of the slopes alone would promise
    diagonal: Array  # of H, or zero where an entry is held
    concave: Array  # a downhill direction of negative curvature, or zeros
    is_dead: Array  # entries with neither gradient nor curvature
    is_unknown: Array  # some curvature along a slope is not finite
    probe: Array
    drift: Callable[[Array], Array]  # from H probe elsewhere, the relative change in H
    axes: Callable[[Array], Array]  # from the same, rows of unit curvature that may hide a shoulder
    inverse: Array | None  # of H
    cautious: Array | None  # the inverse of H's diagonal
    num_products: Array
    floors: Array | None = None  # rows along the floors of valleys, of unit curvature
    falls: Array | None = None  # the drop that each one's slope promises over a parameter's size
    is_doubtful: Array | None = None  # some curvature may be only the rounding of its terms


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
    return _by_conjugate_gradients(product, grad, size, edges, gaps, eps)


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
    (directions, curvatures, diagonal), gross = found.conjugates, found.conjugates.gross()
    slopes = times(directions, grad)
    # Collinear parameters: both the curvature and the slope are only rounding.
    slope_noise = eps * (jnp.sqrt(gross) * jnp.sqrt(size) + times(abs(directions), terms))
    is_doubtful = abs(curvatures) <= DOUBTFUL_ULPS * eps * gross
    is_level = is_doubtful & (abs(slopes) <= slope_noise) | ~is_free
    # A slope with no curvature promises no end of decrease. Step by the parameter's size.
    is_straight = (gross == 0) & ~is_level
    pivots = jnp.where(
        is_straight, abs(slopes), jnp.maximum(abs(curvatures), found.conjugates.floor(eps))
    )
    weights = jnp.where(is_level, 0, trees.reciprocal(jnp.sqrt(pivots)))
    basis = weights[:, None] * directions
    pulls = weights * slopes
    is_unknown = jnp.any(found.is_unknown & is_free & (grad != 0))
    promise = jnp.where(is_straight.any() | is_unknown, jnp.inf, jnp.sum(pulls**2) / 2)

    blur = jnp.sum((weights * slope_noise) ** 2) / 2

    is_concave = (curvatures < 0) & ~is_doubtful & is_free
    is_first = is_concave & (jnp.cumsum(is_concave) == 1)
    concave = mix(
        jnp.where(is_first, jnp.where(slopes > 0, -1, 1), 0).astype(grad.dtype), directions
    )

    units = trees.reciprocal(jnp.sqrt(diagonal))
    if edges is not None:
        concave = _turned_inward(found, concave, edges.inward(), jnp.where(is_free, units, 0), eps)
    signs = jnp.where(is_level, 0, jnp.sign(curvatures))
    probe = jnp.where(by_entry, jnp.where(is_free, units, 0), mix(abs(signs), basis))

    def drift(image: Array) -> Array:
        changes = jnp.where(
            by_entry, units * (image - found.product(probe)), times(basis, image) - signs
        )
        return jnp.max(jnp.where(is_free, abs(changes), 0))

    axes = jnp.where(is_free, trees.reciprocal(jnp.sqrt(pivots)), 0)[:, None] * directions
    inverse = curvature.outer_sum(basis)
    cautious = jnp.where(diagonal > 0, units**2, weights**2)
    if edges is not None:
        inverse += jnp.diag(jnp.where(is_free, 0, cautious))
    step = -mix(pulls, basis) if gaps is None else _within(basis, pulls, gaps[0], gaps[1], eps)
    is_dead = found.is_dead & is_free & (grad == 0)
    return Newton(
        step, promise, blur, jnp.where(is_free, diagonal, 0), concave, is_dead, is_unknown,
        probe, drift, lambda _: axes, inverse, cautious, jnp.int32(len(grad)),
        jnp.where((abs(curvatures) < NARROW * gross)[:, None], basis, 0),
        abs(slopes) / jnp.max(abs(directions), axis=1),
        jnp.any(is_doubtful & is_free & (gross > 0)),
    )  # fmt: skip


def _turned_inward(found: Sweep, concave: Array, inward: Array, units: Array, eps: float) -> Array:
    """The sweep's direction may lead out of the box while another, within it, curves down."""
    concave = jnp.where(jnp.sum(concave * inward) < 0, -concave, concave)
    is_out = jnp.any(concave * inward < 0)
    along = concave * trees.reciprocal(units)
    starts = jnp.vstack([jnp.diag(jnp.where(inward < 0, -1, 1) * jnp.sign(units)), along, -along])

    def product(vector: Array) -> Array:
        return units * found.product(units * vector)

    within = units * cone.concave(product, starts, inward, DOUBTFUL_ULPS * eps, is_out)
    return jnp.where(is_out, within * trees.reciprocal(jnp.max(abs(within))), concave)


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
    product: Product, grad: Array, size: Array, edges: Edges | None, gaps: Any, eps: float
) -> Newton:
    is_free = is_movable = jnp.ones_like(grad, bool)
    if edges is not None:
        is_free, is_movable = (edges.left == edges.right) | (grad != 0), ~edges.is_held()
    found = curvature.balance(lambda vector: product(jnp.where(is_movable, vector, 0)), grad)
    landing = jnp.zeros_like(grad)
    if gaps is not None:
        # An entry that is pushed at an edge close by lands there, or it would cut every step short.
        gap = jnp.where(grad > 0, gaps[0], gaps[1])
        is_landing = gap < CLOSE * found.units * (found.units * abs(grad))
        landing = jnp.where(is_landing, -jnp.sign(grad) * gap * (1 + LANDING_ULPS * eps), 0)
        is_free &= ~is_landing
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
    step = jnp.where(is_straight, -jnp.sign(grad), units * solution + landing)
    promise = jnp.where(is_straight.any(), jnp.inf, trees.dot(rhs, solution) / 2)
    promise -= trees.dot(grad, landing)
    concave = units * solved.concave
    if edges is not None:
        inward, loose = edges.inward(), jnp.where(is_movable, found.units, 0)
        start = jnp.where(inward == 0, jnp.sign(found.probe), inward) * jnp.sign(loose)
        wanted = jnp.any((loose > 0) & ~is_free) & jnp.all(concave == 0)
        least = DOUBTFUL_ULPS * eps
        concave += loose * cone.concave(
            lambda vector: loose * product(loose * vector), start[None], inward, least, wanted
        )
    concave *= trees.reciprocal(jnp.max(abs(concave)))
    return Newton(
        step,
        promise,
        eps * size,
        trees.reciprocal(units) ** 2,
        concave,
        (found.units == 0) & is_movable & (grad == 0),
        jnp.asarray(False),  # a row that is not finite counts as straight
        jnp.where(is_movable, found.probe, 0),
        lambda image: jnp.max(abs(units * (image - found.image))),
        # There is no time to try every axis, so take the one along which the curvature changed.
        lambda image: (units * trees.normalize(units * (image - found.image)))[None],
        None,
        None,
        solved.num_products + curvature.BALANCING_ROUNDS * curvature.BALANCING_SAMPLES,
    )
