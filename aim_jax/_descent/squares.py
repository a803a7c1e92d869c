"""An objective that is a sum over residuals: its losses, and its Jacobian J."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from aim_jax._base import trees
from aim_jax._base.checks import check_memory
from aim_jax._base.curvature import SWEEP_LIMIT, Conjugates, orthogonalize
from aim_jax._base.flat import flatten, num_reals, unflatten
from aim_jax._base.hessian import ForwardMode
from aim_jax._base.products import Forms, images, normal_equations, times
from aim_jax._base.trees import Tree
from aim_jax._step.trial import Point
from aim_jax.inertia._gauss_newton import MATRIX_LIMIT, Products

JACOBIAN_LIMIT = 2**24  # entries; a larger J is never held, and J'J is built from products
REVERSE_ROWS = 64  # of J at a time, where there is no forward mode


def _huber(z: Array) -> tuple[Array, Array, Array]:
    root = jnp.sqrt(jnp.where(z > 1, z, 1))
    return jnp.where(z > 1, 2 * root - 1, z), 1 / root, jnp.where(z > 1, 0, jnp.ones_like(z))


def _soft_l1(z: Array) -> tuple[Array, Array, Array]:
    root = jnp.sqrt(1 + z)
    return 2 * z / (root + 1), 1 / root, root**-3


# From z = (r / f_scale)^2: rho, its slope rho', and the curvature in r, rho' + 2 z rho''.
LOSSES: dict[str, Any] = {
    "linear": None,
    "huber": _huber,
    "soft_l1": _soft_l1,
    "cauchy": lambda z: (jnp.log1p(z), 1 / (1 + z), (1 - z) / (1 + z) / (1 + z)),
}


class Loss(NamedTuple):
    """For "poisson", the residuals are the means, and the scale is the counts."""

    name: str
    absolute_sigma: bool

    def value(self, residuals: Array, scale: Array) -> Array:
        if self.name == "linear":
            return jnp.sum(residuals**2) / 2
        if self.name == "poisson":
            ratio = jnp.where(scale > 0, residuals, 1) / jnp.where(scale > 0, scale, 1)
            empty = jnp.where(residuals < 0, jnp.nan, residuals)
            return jnp.sum(jnp.where(scale == 0, empty, scale * (ratio - 1 - jnp.log(ratio))))
        # Far below its scale every loss is the square, whereas z may underflow.
        z = (residuals / scale) ** 2
        is_square = z < trees.epsilon(z)
        rest = jnp.sum(jnp.where(is_square, 0, LOSSES[self.name](z)[0])) * scale * scale
        return (jnp.sum(jnp.where(is_square, residuals, 0) ** 2) + rest) / 2

    def weights(self, residuals: Array, scale: Array, is_exact: bool) -> Any:
        """For the rows of J'J. The slope's are always positive, and so are safer for a step."""
        if self.name == "linear":
            return 1.0
        if self.name == "poisson":
            return trees.reciprocal(residuals)
        _, slope, curvature = LOSSES[self.name]((residuals / scale) ** 2)
        return jnp.maximum(curvature, 0) if is_exact else slope

    def slopes(self, residuals: Array, scale: Array) -> Array:
        if self.name == "poisson":
            return jnp.where(scale == 0, 1, (residuals - scale) / residuals)
        return self.weights(residuals, scale, False) * residuals


def num_columns(num_unknowns: int, num_residuals: int) -> int:
    """How many vectors of residuals one evaluation holds."""
    is_held = num_unknowns <= MATRIX_LIMIT and num_unknowns * num_residuals <= JACOBIAN_LIMIT
    return 1 + num_unknowns if is_held else 1


def magnifier(residuals: Array) -> Array:
    """A power of two that keeps the squares of such residuals in range, with room to fall.

    It is 1 for all but extreme units, and changes no digit.
    """
    limits, (_, exponent) = jnp.finfo(residuals.dtype), jnp.frexp(jnp.max(abs(residuals)))
    shift = jnp.clip(exponent, limits.minexp // 8, 3 * limits.maxexp // 8) - exponent
    return lax.stop_gradient(jnp.ldexp(jnp.ones((), residuals.dtype), shift))


def shrunk(square: Array, factor: Array | None) -> Array:
    """Undo a `magnifier`, whose own square may be out of range."""
    return square if factor is None else (square / factor * (1 / factor)).astype(square.dtype)


class Linear(NamedTuple):
    """The residuals at a point, and their Jacobian for flat vectors."""

    residuals: Array
    scale: Array
    number: Array | None  # of the residuals, if the caller knows which are masked
    aux: Any
    push: Callable[[Array], Array]  # J v
    pull: Callable[[Array], Array]  # J' u
    forms: Forms

    def normal(self, weights: Any) -> Callable[[Array], Array]:
        return lambda vector: self.pull(weights * self.push(vector))

    def is_small(self, sizes: Array) -> bool:
        """Whether J may be held whole."""
        return num_columns(len(sizes), len(self.residuals)) > 1

    def conjugates(
        self, sizes: Array, weights: Array, is_held: Array, eps: float
    ) -> tuple[Array, Conjugates]:
        """Units, and in them J'J from J itself, which resolves twice the digits that H does."""
        columns = images(self.push, jnp.diag(sizes), self.forms) * jnp.sqrt(weights)[None]
        units = jnp.where(is_held, 0, trees.reciprocal(jnp.sum(abs(columns), axis=1)))
        columns = jnp.where(is_held[:, None], 0, columns * units[:, None])
        return sizes * units, orthogonalize(columns, eps)


@dataclasses.dataclass(frozen=True)
class Squares:
    call: Callable[[Tree], Any]  # gives ((residuals, f_scale, their number or None), aux)
    pinned: Callable[[Tree], Any]  # where the residuals are the same for any parameters
    loss: Loss
    x0: Tree
    forward_mode: ForwardMode
    forms: Forms
    num_residuals: int

    def sizes(self) -> Array:
        """Units in which J'J is about as large as the gradient, and so in range when that is."""
        x0 = flatten(self.x0)
        return jnp.where(x0 == 0, 1, jnp.sqrt(abs(x0)))

    def linearize(self, params: Tree) -> Linear:
        x = flatten(params)

        def residuals_at(x: Array) -> tuple[Array, tuple[Array, Array, Any, Any]]:
            (residuals, scale, number), aux = self.call(unflatten(x, params))
            return residuals.astype(x.dtype), (residuals, scale, number, aux)

        def pull(rows: Array) -> Array:
            return jax.vjp(residuals_at, x, has_aux=True)[1](rows.astype(x.dtype))[0]

        if self.forward_mode.exists(lambda x: residuals_at(x)[0], x, order=1):
            _, push, (found, scale, number, aux) = jax.linearize(residuals_at, x, has_aux=True)
            return Linear(found, scale, number, aux, push, pull, self.forms)

        residuals, pull_back, outputs = jax.vjp(residuals_at, x, has_aux=True)
        remedy = "The residuals have no forward mode: give them a custom_jvp, or use solve."
        check_memory("The Jacobian", len(residuals) * x.nbytes, remedy)
        index = jnp.arange(len(residuals))
        rows = lax.map(
            lambda i: pull_back((index == i).astype(x.dtype))[0], index, batch_size=REVERSE_ROWS
        )
        return Linear(
            outputs[0],
            outputs[1],
            outputs[2],
            outputs[3],
            lambda vector: jnp.matmul(rows, vector, precision="highest"),
            lambda vector: jnp.matmul(vector.astype(x.dtype), rows, precision="highest"),
            self.forms,
        )

    def weights(self, at: Linear, is_exact: bool) -> Array:
        weights = self.loss.weights(at.residuals, at.scale, is_exact)
        return jnp.atleast_1d(weights).astype(trees.scalar_dtype(self.x0))

    def count(self, params: Tree, at: Linear) -> Array:
        """The number of residuals. Unless told, it leaves out those that are always zero."""
        if at.number is not None:
            return at.number
        # A NaN change reaches a model that has underflowed, but not what a selection has masked.
        is_cut_off = at.push(flatten(params) * jnp.nan) == 0
        return jnp.sum((at.residuals != 0) | ~(is_cut_off | self.pinned(params)))

    def evaluate(
        self, params: Tree, sizes: Array, is_exact: bool = False
    ) -> tuple[Point, Any, Array]:
        """The point, the auxiliary output, and J'J in units of `sizes`."""
        at, x = self.linearize(params), flatten(params)
        weights, eye = self.weights(at, is_exact), jnp.eye(len(x), dtype=x.dtype)
        pulls = self.loss.slopes(at.residuals, at.scale).astype(x.dtype)
        if at.is_small(sizes):
            basis = jnp.diag(sizes)
            grad, matrix = normal_equations(at.push, basis, weights, pulls, self.forms)
            grad /= sizes
        else:
            grad = at.pull(pulls)
            matrix = lax.map(lambda column: sizes * at.normal(weights)(sizes * column), eye)
        value = self.loss.value(at.residuals, at.scale)
        return Point(params, value, unflatten(grad, trees.widen(params))), at.aux, matrix

    def has_cheap_jacobian(self, like: Tree) -> bool:
        """Whether forward mode gives J, and J is small enough to be formed for each product."""

        def residuals(params: Tree) -> Array:
            return self.call(params)[0][0]

        size = num_reals(like)
        is_small = size <= SWEEP_LIMIT and num_columns(size, self.num_residuals) > 1
        return is_small and self.forward_mode.exists(residuals, like, order=1)

    def by_jacobian(self, params: Tree) -> tuple[Point, Any]:
        """The point and the auxiliary output, with the gradient from J's columns."""
        at, sizes = self.linearize(params), self.sizes()
        pulls = self.loss.slopes(at.residuals, at.scale).astype(sizes.dtype)
        grad = times(images(at.push, jnp.diag(sizes), self.forms), pulls) / sizes
        value = self.loss.value(at.residuals, at.scale)
        return Point(params, value, unflatten(grad, trees.widen(params))), at.aux

    def products(self, params: Tree) -> Products:
        at = self.linearize(params)
        weights = self.weights(at, False)

        def sample(key: Array) -> Array:
            signs = jax.random.rademacher(key, at.residuals.shape, weights.dtype)
            return at.pull(jnp.sqrt(weights) * signs)

        return Products(at.normal(weights), sample)
