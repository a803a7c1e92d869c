"""Inverting H by conjugate gradients, for more than `SWEEP_LIMIT` unknowns."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from aim_jax._base import trees
from aim_jax._base.curvature import Product, balance
from aim_jax._base.hessian import conjugate_gradients
from aim_jax._derivatives import inverse
from aim_jax._derivatives.inverse import ROUNDING_ULPS, Measured, Standing

NEWTON_RTOL = 1 / 16  # the Newton step need only remove most of the gradient
PATIENCE = 3  # a solve that has come close may take this many times as long to come closer
SPARE = 100  # further products, for a few small curvatures that show only after the rest
NEGLIGIBLE = 0.01  # a random vector has less than this along a given direction once in 125 times


class _Iterate(NamedTuple):
    solution: Array
    residual: Array
    direction: Array
    square: Array  # of the residual
    best: Array  # the solution with the least residual so far
    least_square: Array
    lowest: Array  # the unit direction with the lowest curvature so far
    lowest_curvature: Array
    num_products: Array
    limit: Array  # on the products


def _lower(now: Any, direction: Array, curvature: Array) -> tuple[Array, Array]:
    """Return this direction and its curvature, or the lowest so far if that is lower."""
    before = now.lowest, now.lowest_curvature
    return trees.where(curvature < now.lowest_curvature, (direction, curvature), before)


def _best_iterate(product: Product, rhs: Array, budget: Array, eps: float) -> _Iterate:
    """Run conjugate gradients on `rhs`, scaled to unit length, until they meet no curvature.

    If H is singular, rounding puts `rhs` a little outside its range. The iterates then come close
    and stray again, so the best is kept.
    """

    def iterate(now: _Iterate) -> _Iterate:
        image, length = product(now.direction), trees.norm(now.direction)
        along = trees.dot(now.direction, image)
        share = along / length**2
        is_curved = abs(share) > eps
        step = jnp.where(is_curved, now.square / along, 0)
        solution, residual = now.solution + step * now.direction, now.residual - step * image
        square = trees.dot(residual, residual)
        best, least = trees.where(
            square < now.least_square, (solution, square), (now.best, now.least_square)
        )
        lowest, curvature = _lower(now, now.direction / length, share)
        count, is_close = now.num_products + 1, (square < now.least_square) & (square <= eps)
        limit = jnp.where(is_close, jnp.minimum(PATIENCE * count + SPARE, budget), now.limit)
        following = residual + square / now.square * now.direction
        found = best, least, lowest, curvature
        return _Iterate(solution, residual, following, square, *found, count, limit * is_curved)

    unit, zeros = trees.normalize(rhs), jnp.zeros_like(rhs)
    square = trees.dot(unit, unit)
    first = _Iterate(
        zeros, unit, unit, square, zeros, square, zeros, 0 * square, jnp.int32(0), budget
    )
    return trees.while_loop(
        lambda now: (now.square > eps**2) & (now.num_products < now.limit), iterate, first
    )


def _in_units(units: Array, product: Product) -> Product:
    return lambda vector: units * product(units * vector)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class IterativeInverse:
    """An `Inverse`, which iterates for each right-hand side."""

    units: Array
    flat: Array
    error: Array  # an offset as large as the answer's error
    budget: Array
    is_sound: Array
    is_solvable: Array  # H is singular, and a system in its range was solved within the budget
    eps: float = trees.static()

    def solve(self, measured: Measured, rhs: Array) -> tuple[Array, Array, Array]:
        here, moved = (_in_units(self.units, measured(x)[1]) for x in (0 * self.error, self.error))
        scaled = self.units * rhs
        found = _best_iterate(here, scaled, self.budget, self.eps)
        is_solved = found.least_square <= self.eps
        # A right-hand side with a part along a flat direction gives a solution that is mostly that.
        is_real = inverse.stays(moved, found.best, trees.dot(found.best, trees.normalize(scaled)))
        is_in_range = is_solved & is_real & jnp.all((self.units > 0) | (rhs == 0))
        is_sound = self.is_sound & (is_solved | self.is_solvable)
        return self.units * (trees.norm(scaled) * found.best), is_sound, is_in_range


class _Probe(NamedTuple):
    """What is left of a random vector once its curved parts have been recovered from its image."""

    rest: Array
    goes_on: Array
    is_solved: Array  # whether any of the systems was
    lowest: Array  # as in `_Iterate`
    lowest_curvature: Array


def _probe(here: Product, moved: Product, first: Array, budget: Array, eps: float) -> _Probe:
    """Repeat v <- v - H^-1 H' v, where H' is the `moved` Hessian, while that halves v.

    It removes the directions on which the two agree, and leaves the flat ones.
    """

    def sift(now: _Probe) -> _Probe:
        image = moved(now.rest)
        found = _best_iterate(here, image, budget, eps)
        rest = now.rest - trees.norm(image) * found.best
        length = trees.norm(rest)
        goes_on = (length > NEGLIGIBLE) & (length < trees.norm(now.rest) / 2)
        lowest = _lower(now, found.lowest, found.lowest_curvature)
        return _Probe(rest, goes_on, now.is_solved | (found.least_square <= eps), *lowest)

    start = _Probe(first, budget > 0, jnp.asarray(False), 0 * first, jnp.zeros((), first.dtype))
    return trees.while_loop(lambda now: now.goes_on, sift, start)


def invert(measured: Measured, like: Array, standing: Standing, eps: float) -> IterativeInverse:
    """Balance H, and look for flat directions."""
    grad, product = measured(jnp.zeros_like(like))
    units = balance(product, like).units
    here = _in_units(units, product)
    # Exact arithmetic would need n products; rounding calls for more.
    budget = jnp.where(standing.is_wanted, jnp.int32(min(SPARE + 20 * len(like), 2**29)), 0)
    tests = jnp.where(standing.is_stationary, budget, 0)
    newton = conjugate_gradients(here, -units * grad, inverse.damping(eps), NEWTON_RTOL, tests)
    error = inverse.own_error(units * newton.solution, standing, eps)
    moved = _in_units(units, measured(error)[1])

    found = _probe(here, moved, jnp.where(units > 0, inverse.random_like(like, 1), 0), tests, eps)
    is_singular = standing.is_stationary & (trees.norm(found.rest) > NEGLIGIBLE)
    # A curvature that the point's error can give is a measure of the slopes that it can give.
    doubt = jnp.maximum(jnp.sqrt(abs(found.lowest_curvature)), inverse.least_tilt(eps))
    flat = jnp.where(is_singular, units * trees.normalize(found.rest) / doubt, 0)
    is_saddle = jnp.asarray(False)
    if standing.may_be_saddle:
        lowest = found.lowest_curvature
        is_saddle = inverse.is_saddle(measured, units * found.lowest, lowest, standing, eps)
        is_saddle &= (lowest < -ROUNDING_ULPS * eps) & inverse.stays(moved, found.lowest, lowest)
    is_solvable = (is_singular & found.is_solved) | ~standing.is_stationary
    return IterativeInverse(units, flat, error, budget, ~is_saddle, is_solvable, eps)
