"""What the iteration may ask of an objective."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from aim_jax._base import trees
from aim_jax._base.curvature import Product, finite_or_zero
from aim_jax._base.flat import flatten, unflatten
from aim_jax._base.hessian import ForwardMode, Hessian
from aim_jax._base.products import Forms, images
from aim_jax._base.trees import Tree
from aim_jax._descent.squares import Squares
from aim_jax._step import rounding
from aim_jax._step.feasible import Feasible
from aim_jax._step.trial import Point
from aim_jax.inertia._gauss_newton import is_formed

SPACING_FACTOR = 16.0  # between the spacings that a difference tries
MAX_SPACINGS = 8  # which then span ten orders of magnitude either way
VISIBLE = 1000  # times the value's rounding, the curvature's effect is well measured
MISMATCH = 1 / 16  # between what values and gradients say, beyond which a spacing is too wide


@dataclasses.dataclass(frozen=True)
class Objective:
    smooth: Callable[[Tree], tuple[Point, Any]]  # the point, and the auxiliary output
    forward_mode: ForwardMode
    feasible: Feasible | None = None
    squares: Squares | None = None  # if the objective is a sum of them
    forms: Forms = Forms()
    # For a fit: from the value, twice the rise in it that one standard error makes.
    scatter: Callable[[Array], Any] | None = None

    def evaluate(self, params: Tree) -> tuple[Point, Any]:
        """Never outside the box."""
        if self.feasible is None:
            return self.smooth(params)
        point, aux = self.smooth(self.feasible.clip(params))
        return self.feasible.point(point), aux

    def evaluate_trial(self, params: Tree) -> tuple[Point, Any, Array | None]:
        """With J'J as well, if that is to be formed. A trial is inside the box already."""
        if self.squares is None or not is_formed(params):
            point, aux, matrix = *self.smooth(params), None
        else:
            point, aux, matrix = self.squares.evaluate(params, self.squares.sizes())
        return (point if self.feasible is None else self.feasible.point(point)), aux, matrix

    def hessian(self, point: Point) -> Hessian:
        """Among the entries that are not held."""

        def free(grad: Tree) -> Tree:
            box = self.feasible
            return grad if box is None else box.zero_at_edges(grad, point.params, point.grad)

        def gradient(params: Tree) -> Tree:
            return free(self.evaluate(params)[0].curved())

        return Hessian(gradient, point.params, free(point.curved()), self.forward_mode)

    def linearize(self, params: Tree, sizes: Array) -> tuple[Point, Any, Product]:
        """The evaluation at `params`, and H there for flat vectors in units of `sizes`."""

        def gradient(params: Tree) -> tuple[Array, tuple[Point, Any]]:
            point, aux = self.evaluate(params)
            return flatten(point.curved()), (point, aux)

        if not self.forward_mode.exists(lambda x: gradient(x)[0], params):
            point, aux = self.evaluate(params)
            return point, aux, self._differences(point, sizes)
        _, product, (point, aux) = jax.linearize(gradient, params, has_aux=True)
        return point, aux, lambda vector: sizes * product(unflatten(sizes * vector, params))

    def hessian_matrix(self, params: Tree, sizes: Array) -> Array:
        """In units of `sizes`."""
        product, eye = self.linearize(params, sizes)[2], jnp.eye(len(sizes), dtype=sizes.dtype)
        return images(product, eye, self.forms)

    def _differences(self, point: Point, sizes: Array) -> Product:
        """One gradient close by shows which entries are frozen, and how steep the walls are."""
        x, grad, eps = flatten(point.params), flatten(point.curved()), trees.epsilon(point.params)
        jog = eps**0.5 * sizes * jnp.cos(jnp.arange(len(x), dtype=x.dtype))
        beside = flatten(self.evaluate(unflatten(x + jog, point.params))[0].curved())
        cost = eps * trees.extent(finite_or_zero(beside - grad), jog)
        noise = rounding.noise_at_minimum(point.value, rounding.value_epsilon(point), cost)
        is_live = (beside != 0) | (grad != 0)
        return lambda vector: self._difference(point, sizes, noise, jnp.where(is_live, vector, 0))

    def _difference(self, point: Point, sizes: Array, least_noise: Array, vector: Array) -> Array:
        """A central difference, at a spacing wide enough to show in the value, and narrow enough
        that values and gradients agree on the curvature. At a kink none is, which gives NaN.
        """
        x, eps = flatten(point.params), rounding.value_epsilon(point)
        value, unit = point.value.astype(x.dtype), trees.reciprocal(jnp.max(abs(vector)))

        def at(offset: Array) -> tuple[Array, Array]:
            there, _ = self.evaluate(unflatten(x + offset, point.params))
            return there.value.astype(x.dtype) - value, flatten(there.curved())

        def attempt(now: _Spacing) -> _Spacing:
            offset = now.spacing * unit * sizes * vector
            rises, grads = lax.map(at, jnp.stack([offset, -offset]))
            change = (grads[0] - grads[1]) / 2
            energy = trees.dot(offset, change)
            noise = least_noise + rounding.VALUE_ULPS * eps * trees.extent(grads[0], x)
            # Once a spacing has proved too wide, rounding no longer excuses a narrower one.
            allowed = MISMATCH * abs(energy) + jnp.where(now.was_wide, 0, noise)
            is_wide = ~(abs(rises.sum() - energy) <= allowed)
            is_known = ~jnp.isnan(now.image).all()
            is_done = jnp.where(is_wide, is_known, now.was_wide | (abs(energy) >= VISIBLE * noise))
            return _Spacing(
                now.spacing * jnp.where(is_wide, 1 / SPACING_FACTOR, SPACING_FACTOR),
                jnp.where(is_wide, now.image, sizes * change / (now.spacing * unit)),
                now.was_wide | is_wide,
                jnp.where(is_done | (energy == 0) & ~is_wide & is_known, 0, now.tries_left - 1),
            )

        spacing = jnp.full_like(value, trees.epsilon(point.params) ** (1 / 3))
        tries = jnp.where(unit > 0, MAX_SPACINGS, 0).astype(jnp.int32)
        first = _Spacing(spacing, x * jnp.nan, jnp.asarray(False), tries)
        return trees.while_loop(lambda now: now.tries_left > 0, attempt, first).image


class _Spacing(NamedTuple):
    spacing: Array
    image: Array  # from the widest spacing that was not too wide
    was_wide: Array
    tries_left: Array
