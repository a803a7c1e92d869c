"""Measuring the Newton step from Hessian products, for any condition number and within a box."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from aim_jax._base import curvature, trees
from aim_jax._base.curvature import Edges, Product, Sweep, combine_rows
from aim_jax._base.hessian import conjugate_gradients
from aim_jax._base.products import matvec
from aim_jax._step.feasible import LANDING_ULPS
from aim_jax._verdict import cone
from aim_jax._verdict.measures import DOUBTFUL_ULPS

MAX_PRODUCTS = 500  # the most that conjugate gradients may take in one test
VALLEY_RATIO = 1 / 64  # a valley's floor has under this share of the curvature of its walls
LANDING_SHARE = 1e-3  # an entry lands on an edge within this share of its own Newton step


class Newton(NamedTuple):
    """The Newton step at a point, and what its measurement showed about H.

    Attributes:
        step: p, with negative curvature taken as positive, so that it leads downhill.
        decrease: D. It is inf if some direction has a slope and no curvature.
        noise_decrease: the D that the rounding of the slopes alone would give.
        diagonal: the diagonal of H, with zeros for the held entries.
        concave: a downhill direction of negative curvature, or zeros if there is none.
        is_unused: which entries have neither a gradient nor curvature.
        is_unknown: whether the curvature along some slope is not finite.
        probe: the vector by which to multiply the Hessian at another point, for the next two.
        drift: a function from that product to the relative change in H.
        axes: a function from that product to the directions that may hide an inflection point, as
            rows d with d.Hd = 1.
        inverse: H^-1. It and the fields after `num_products` are None above 100 unknowns.
        inverse_diagonal: the reciprocals of H's diagonal, or None likewise.
        num_products: the Hessian products that were taken.
        floors: the directions along narrow valleys, as rows d with d.Hd = 1, and zeros elsewhere.
        floor_gains: the decrease that each direction's slope predicts over a parameter's size.
        is_doubtful: whether some curvature may be only the rounding of its terms.
    """

    step: Array
    decrease: Array
    noise_decrease: Array
    diagonal: Array
    concave: Array
    is_unused: Array
    is_unknown: Array
    probe: Array
    drift: Callable[[Array], Array]
    axes: Callable[[Array], Array]
    inverse: Array | None
    inverse_diagonal: Array | None
    num_products: Array
    floors: Array | None = None
    floor_gains: Array | None = None
    is_doubtful: Array | None = None


def measure(
    product: Product,
    grad: Array,
    value: Array,
    edges: Edges | None,
    gaps: Any,
    eps: float,
    is_lenient: Array,
) -> Newton:
    """Return the Newton step for the Hessian `product` and the gradient `grad`.

    Args:
        product: the function v -> H v.
        grad, value: g and f.
        edges: the slopes that a box and an L1 term add, or None if there are neither.
        gaps: the distances down and up to the box, or None.
        eps: the machine epsilon of the value.
        is_lenient: measure the drift of H's own entries. Otherwise it is that of the curvature
            along each conjugate direction, which is stricter, but noisy in a narrow valley.
    """
    size = abs(value).astype(grad.dtype)
    if len(grad) <= curvature.SWEEP_LIMIT:
        return _by_sweep(product, grad, size, edges, gaps, eps, is_lenient)
    return _by_conjugate_gradients(product, grad, size, edges, gaps, eps)


def _by_sweep(
    product: Product,
    grad: Array,
    size: Array,
    edges: Edges | None,
    gaps: Any,
    eps: float,
    is_lenient: Array,
) -> Newton:
    """Return the Newton step from a conjugate basis, at one product for each unknown."""
    found = curvature.sweep(product, grad, eps, edges)
    is_free, terms = jnp.ones_like(grad, bool), abs(grad)
    if edges is not None:
        is_free, grad = ~found.is_held, found.grad
        terms = jnp.where(is_free, abs(grad) + abs(grad - edges.grad), 0)
    (directions, curvatures, diagonal), uncancelled = (
        found.conjugates,
        found.conjugates.uncancelled(),
    )
    slopes = matvec(directions, grad)
    # Along collinear parameters, both the curvature and the slope are only rounding.
    slope_noise = eps * (jnp.sqrt(uncancelled) * jnp.sqrt(size) + matvec(abs(directions), terms))
    is_doubtful = abs(curvatures) <= DOUBTFUL_ULPS * eps * uncancelled
    is_level = is_doubtful & (abs(slopes) <= slope_noise) | ~is_free
    # A slope with no curvature predicts an endless decrease, so step by the parameter's size.
    is_straight = (uncancelled == 0) & ~is_level
    pivots = jnp.where(
        is_straight, abs(slopes), jnp.maximum(abs(curvatures), found.conjugates.floor(eps))
    )
    weights = jnp.where(is_level, 0, trees.reciprocal(jnp.sqrt(pivots)))
    basis = weights[:, None] * directions
    unit_slopes = weights * slopes
    is_unknown = jnp.any(found.is_unknown & is_free & (grad != 0))
    decrease = jnp.where(is_straight.any() | is_unknown, jnp.inf, jnp.sum(unit_slopes**2) / 2)

    noise_decrease = jnp.sum((weights * slope_noise) ** 2) / 2

    is_concave = (curvatures < 0) & ~is_doubtful & is_free
    is_first = is_concave & (jnp.cumsum(is_concave) == 1)
    concave = combine_rows(
        jnp.where(is_first, jnp.where(slopes > 0, -1, 1), 0).astype(grad.dtype), directions
    )

    units = trees.reciprocal(jnp.sqrt(diagonal))
    if edges is not None:
        concave = _concave_within_box(
            found, concave, edges.inward(), jnp.where(is_free, units, 0), eps
        )
    signs = jnp.where(is_level, 0, jnp.sign(curvatures))
    probe = jnp.where(is_lenient, jnp.where(is_free, units, 0), combine_rows(abs(signs), basis))

    def drift(image: Array) -> Array:
        changes = jnp.where(
            is_lenient, units * (image - found.product(probe)), matvec(basis, image) - signs
        )
        return jnp.max(jnp.where(is_free, abs(changes), 0))

    axes = jnp.where(is_free, trees.reciprocal(jnp.sqrt(pivots)), 0)[:, None] * directions
    inverse = curvature.outer_sum(basis)
    inverse_diagonal = jnp.where(diagonal > 0, units**2, weights**2)
    if edges is not None:
        inverse += jnp.diag(jnp.where(is_free, 0, inverse_diagonal))
    step = (
        -combine_rows(unit_slopes, basis)
        if gaps is None
        else _step_within_box(basis, unit_slopes, gaps[0], gaps[1], eps)
    )
    is_unused = found.is_unused & is_free & (grad == 0)
    return Newton(
        step=step,
        decrease=decrease,
        noise_decrease=noise_decrease,
        diagonal=jnp.where(is_free, diagonal, 0),
        concave=concave,
        is_unused=is_unused,
        is_unknown=is_unknown,
        probe=probe,
        drift=drift,
        axes=lambda _: axes,
        inverse=inverse,
        inverse_diagonal=inverse_diagonal,
        num_products=jnp.int32(len(grad)),
        floors=jnp.where((abs(curvatures) < VALLEY_RATIO * uncancelled)[:, None], basis, 0),
        floor_gains=abs(slopes) / jnp.max(abs(directions), axis=1),
        is_doubtful=jnp.any(is_doubtful & is_free & (uncancelled > 0)),
    )


def _concave_within_box(
    found: Sweep, concave: Array, inward: Array, units: Array, eps: float
) -> Array:
    """Return a direction of negative curvature that stays in the box, or zeros.

    `concave` may lead out of the box both ways, while another direction within it curves down.
    """
    concave = jnp.where(jnp.sum(concave * inward) < 0, -concave, concave)
    is_out = jnp.any(concave * inward < 0)
    along = concave * trees.reciprocal(units)
    starts = jnp.vstack([jnp.diag(jnp.where(inward < 0, -1, 1) * jnp.sign(units)), along, -along])

    def product(vector: Array) -> Array:
        return units * found.product(units * vector)

    within = units * cone.concave(product, starts, inward, DOUBTFUL_ULPS * eps, is_out)
    return jnp.where(is_out, within * trees.reciprocal(jnp.max(abs(within))), concave)


def _step_within_box(basis: Array, unit_slopes: Array, down: Array, up: Array, eps: float) -> Array:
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


def _by_conjugate_gradients(
    product: Product, grad: Array, size: Array, edges: Edges | None, gaps: Any, eps: float
) -> Newton:
    """Return the Newton step for many unknowns, by conjugate gradients on an equilibrated H."""
    is_free = is_movable = jnp.ones_like(grad, bool)
    if edges is not None:
        is_free, is_movable = (edges.left == edges.right) | (grad != 0), ~edges.is_held()
    found = curvature.balance(lambda vector: product(jnp.where(is_movable, vector, 0)), grad)
    landing = jnp.zeros_like(grad)
    if gaps is not None:
        # An entry that is pushed at an edge close by lands there, or it would cut every step short.
        gap = jnp.where(grad > 0, gaps[0], gaps[1])
        is_landing = gap < LANDING_SHARE * found.units * (found.units * abs(grad))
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
    decrease = jnp.where(is_straight.any(), jnp.inf, trees.dot(rhs, solution) / 2)
    decrease -= trees.dot(grad, landing)
    concave = units * solved.concave
    if edges is not None:
        inward, movable_units = edges.inward(), jnp.where(is_movable, found.units, 0)
        start = jnp.where(inward == 0, jnp.sign(found.probe), inward) * jnp.sign(movable_units)
        wanted = jnp.any((movable_units > 0) & ~is_free) & jnp.all(concave == 0)
        least = DOUBTFUL_ULPS * eps
        concave += movable_units * cone.concave(
            lambda vector: movable_units * product(movable_units * vector),
            start[None],
            inward,
            least,
            wanted,
        )
    concave *= trees.reciprocal(jnp.max(abs(concave)))
    num_balancing = curvature.BALANCING_ROUNDS * curvature.BALANCING_SAMPLES
    return Newton(
        step=step,
        decrease=decrease,
        noise_decrease=eps * size,
        diagonal=trees.reciprocal(units) ** 2,
        concave=concave,
        is_unused=(found.units == 0) & is_movable & (grad == 0),
        is_unknown=jnp.asarray(False),  # a row that is not finite counts as having no curvature
        probe=jnp.where(is_movable, found.probe, 0),
        drift=lambda image: jnp.max(abs(units * (image - found.image))),
        # There is no time to try every axis, so take the one along which the curvature changed.
        axes=lambda image: (units * trees.normalize(units * (image - found.image)))[None],
        inverse=None,
        inverse_diagonal=None,
        num_products=solved.num_products + num_balancing,
    )
