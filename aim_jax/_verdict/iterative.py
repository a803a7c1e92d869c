"""The Newton step and the axes for many unknowns, by conjugate gradients on an equilibrated H.

One solve finds the step. If the slopes are all noise, a second has a random right-hand side. It
cannot end before it has met every curvature, and its solution leans towards the softest. A third
solves for that solution in turn, as inverse iteration does, which leaves little but the softest.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array

from aim_jax._base import curvature, trees
from aim_jax._base.curvature import FLAT_ULPS, finite_or_zero
from aim_jax._base.factors import soft_share
from aim_jax._base.hessian import Iterate, Solved, conjugate_gradients
from aim_jax._step.feasible import LANDING_ULPS
from aim_jax._verdict import box
from aim_jax._verdict.model import Axes, Newton, Site
from aim_jax._verdict.noise import scatter

MAX_PRODUCTS = 10_000  # the most for the solves on which a claim may rest
STEP_PRODUCTS = 500  # the most for a step, once it is known to gain something
UNSEEN = 1e-3  # the random vector seldom has less than this along a given direction
PURITY, STEP_WEIGHT = 1 / 128, 4  # the third solve's relative residual, and the step's part in it
LANDING_SHARE = 1e-3  # an entry lands on an edge within this share of its own Newton step


def _solve(
    site: Site, units: Array, random: Array, is_lenient: Array
) -> tuple[Solved, Solved, Array, Array]:
    """Make the three solves in one loop, in `units`.

    Returns the step's solve, the last of the others with s.Hs for its solution s, and the products.
    """
    eps, downhill = site.eps, -units * site.grad
    length, enough = trees.norm(downhill), site.noise.value
    # What is left of the gradient may lie along the least curvature that can be measured.
    strict = jnp.minimum(eps**0.75 * jnp.sqrt(enough) / length, soft_share(eps))
    rtols = jnp.array([strict, UNSEEN / len(units) ** 0.5, PURITY], length.dtype)
    enough += site.scales.rounding_cost(trees.reciprocal(units) ** 2)

    is_quiet = is_lenient | (length <= trees.norm(units * site.noise.of_gradient()))

    def solve_next(now: tuple[Array, Solved, Solved, Array, Array]) -> Any:
        turn, step, softest, _, count = now
        # Near an inflection point, the step leans further towards it than the second solution.
        leaning = trees.normalize(softest.solution) + STEP_WEIGHT * trees.normalize(step.solution)
        rhs = jnp.where(turn == 0, downhill, jnp.where(turn == 1, random, leaning))

        def is_enough(at: Iterate, share: Array) -> Array:
            is_close = at.residual_square <= soft_share(eps) ** 2
            gains = length * trees.dot(rhs, at.solution) / 2 > enough
            # Along a symmetry, both the slope and the curvature are rounding.
            is_level = length * at.residual_square <= site.noise.of_slope(units * at.conjugate)
            has_step = gains & (is_close | (at.num_products >= STEP_PRODUCTS))
            has_step |= is_level & (share < eps**0.5)
            return jnp.where(turn == 0, has_step, share <= (FLAT_ULPS * eps) ** 2)

        def product(vector: Array) -> Array:
            return units * finite_or_zero(site.product(units * vector))

        found = conjugate_gradients(product, rhs, 0.0, rtols[turn], MAX_PRODUCTS, is_enough)
        energy = trees.dot(rhs, found.solution)
        is_last = jnp.where(turn == 0, (energy / 2 > enough) | ~is_quiet, found.curvature != 0)
        step, softest = trees.where(turn == 0, (found, softest), (step, found))
        return jnp.where(is_last, 3, turn + 1), step, softest, energy, count + found.num_products

    zeros, zero, none = jnp.zeros_like(units), jnp.zeros_like(length), jnp.int32(0)
    blank = Solved(zeros, none, zeros, zero)
    return trees.while_loop(lambda now: now[0] < 3, solve_next, (none, blank, blank, zero, none))[
        1:
    ]


def _axes(
    site: Site, found: curvature.Balance, units: Array, softest: Solved, energy: Array
) -> Axes:
    """Return the direction that stopped the last solve, or its solution, and the coordinates."""
    is_curved = softest.curvature == 0
    soft = jnp.where(is_curved, softest.solution, softest.last)
    length = trees.norm(soft)
    share = jnp.where(is_curved, energy / length / length, abs(softest.curvature))
    terms = trees.reciprocal(jnp.maximum(share, (FLAT_ULPS * site.eps) ** 2))
    row = units * soft * trees.reciprocal(length) * jnp.sqrt(terms)
    slope, noise, is_axis = trees.dot(row, site.grad), site.noise.of_slope(row), units > 0
    is_stepped = (abs(slope) > noise) | is_curved & (slope**2 / 2 > site.noise.value)
    return Axes(
        rows=row[None],
        units=units,
        slopes=jnp.append(jnp.where(is_stepped, slope, 0), units * site.grad),
        slope_noise=jnp.append(noise, units * site.noise.of_gradient()),
        terms=jnp.append(jnp.where(length > 0, terms, 0), is_axis),
        lengths=jnp.append(jnp.max(abs(row)), units),
        is_soft=jnp.append(True, jnp.zeros_like(is_axis)),
        is_curved=jnp.append(is_curved & (length > 0), is_axis),
        signs=jnp.append(1, found.probe * trees.reciprocal(units)),
        responses=jnp.append(1, units * found.image),
        shares=None,
    )


def measure(site: Site, is_lenient: Array) -> tuple[Newton, Axes]:
    """Return the Newton step, and as axes the softest direction and each coordinate.

    If it `is_lenient`, the slopes have stopped falling, and count as noise.
    """
    grad, edges, landing = site.grad, site.edges, jnp.zeros_like(site.grad)
    is_free = is_movable = jnp.ones_like(grad, bool)
    if edges is not None:
        margin = site.least_hold()
        is_movable = ~edges._replace(left=edges.left + margin, right=edges.right - margin).is_held()
        is_free = (edges.left == edges.right) | (grad != 0)
    found = curvature.balance(lambda vector: site.product(jnp.where(is_movable, vector, 0)), grad)
    if site.gaps is not None:
        # An entry that is pushed at an edge close by lands there, or it would cut every step short.
        gap = jnp.where(grad > 0, *site.gaps)
        is_landing = gap < LANDING_SHARE * found.units * (found.units * abs(grad))
        landing = jnp.where(is_landing, -jnp.sign(grad) * gap * (1 + LANDING_ULPS * site.eps), 0)
        is_free &= ~is_landing
    units, movable_units = (jnp.where(mask, found.units, 0) for mask in (is_free, is_movable))
    # With equal magnitudes, it would often have no part along the difference of two entries.
    random = jnp.where(units > 0, jnp.sign(found.probe) * (1 + scatter(0, grad) / 2), 0)
    solved, softest, energy, num_products = _solve(site, units, random, is_lenient)

    steepest = trees.where(solved.curvature < softest.curvature, solved, softest)
    concave = jnp.where(steepest.curvature < -soft_share(site.eps), units * steepest.last, 0)
    if edges is not None:
        inward = edges.inward()
        start = jnp.where(inward == 0, jnp.sign(found.probe), inward) * jnp.sign(movable_units)
        wanted = jnp.any((movable_units > 0) & ~is_free) & jnp.all(concave == 0)
        concave += box.concave(site.product, movable_units, start[None], inward, site.eps, wanted)
    is_straight, step = (found.units == 0) & (grad != 0), units * solved.solution
    axes = _axes(site, found, movable_units, softest, energy)
    # The first solve may have stopped at noise before it met the softest slope.
    is_missed = axes.slopes[0] ** 2 > -2 * trees.dot(grad, step)
    step -= jnp.where(is_missed, axes.slopes[0], 0) * axes.rows[0]
    newton = Newton(
        step=jnp.where(is_straight, -jnp.sign(grad), step + landing),
        decrease=-trees.dot(grad, jnp.where(is_straight, -jnp.inf * grad, step / 2 + landing)),
        is_finished=(num_products < MAX_PRODUCTS)
        & ((softest.num_products > 0) | jnp.all(units == 0)),
        diagonal=trees.reciprocal(movable_units) ** 2,
        concave=concave * trees.reciprocal(jnp.max(abs(concave))),
        is_unused=(found.units == 0) & is_movable & (grad == 0),
        inverse=None,
        num_products=num_products + curvature.NUM_BALANCING,
    )
    return newton, axes
