"""An objective that is a sum over residuals: its losses, and its Jacobian J."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from aim_jax._base import trees
from aim_jax._base.annotations import Flag
from aim_jax._base.checks import check_memory
from aim_jax._base.curvature import SWEEP_LIMIT, ConjugateBasis, orthogonalize, random_signs
from aim_jax._base.flat import flatten, num_reals, unflatten
from aim_jax._base.hessian import ForwardMode
from aim_jax._base.products import ProductForms, images, matvec, normal_equations
from aim_jax._base.trees import Tree
from aim_jax._step.trial import Point
from aim_jax.inertia._gauss_newton import MATRIX_LIMIT, Products

JACOBIAN_LIMIT = 2**24  # a J with more entries is never held, and J'J is built from products
REVERSE_ROWS = 64  # the rows of J that are found at once, where there is no forward mode
SLOPE_ULPS = 4  # a slope along a combination of J's columns is real beyond this many roundings


def _huber(z: Array) -> tuple[Array, Array, Array]:
    root = jnp.sqrt(jnp.where(z > 1, z, 1))
    return jnp.where(z > 1, 2 * root - 1, z), 1 / root, jnp.where(z > 1, 0, jnp.ones_like(z))


def _soft_l1(z: Array) -> tuple[Array, Array, Array]:
    root = jnp.sqrt(1 + z)
    return 2 * z / (root + 1), 1 / root, root**-3


# Each loss maps z = (r / f_scale)^2 to rho, its slope rho', and the curvature in r, which is rho' +
# 2 z rho''.
LOSSES: dict[str, Any] = {
    "linear": None,
    "huber": _huber,
    "soft_l1": _soft_l1,
    "cauchy": lambda z: (jnp.log1p(z), 1 / (1 + z), (1 - z) / (1 + z) / (1 + z)),
}


class Loss(NamedTuple):
    """The function of the residuals that a fit minimises.

    For "poisson", the residuals are the model's means, and the scale is the counts. Otherwise the
    scale is `f_scale`.
    """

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

    def weights(self, residuals: Array, scale: Array, is_exact: bool) -> Array | float:
        """Return the weight of each row of J in J'J.

        If `is_exact`, that is the loss's curvature. Otherwise it is rho', which is always positive
        and so gives a safer step.
        """
        if self.name == "linear":
            return 1.0
        if self.name == "poisson":
            return trees.reciprocal(residuals)
        _, slope, curvature = LOSSES[self.name]((residuals / scale) ** 2)
        return jnp.maximum(curvature, 0) if is_exact else slope

    def slopes(self, residuals: Array, scale: Array) -> Array:
        """Return the derivative of the value in each residual."""
        if self.name == "poisson":
            return jnp.where(scale == 0, 1, (residuals - scale) / residuals)
        return self.weights(residuals, scale, False) * residuals


def num_columns(num_unknowns: int, num_residuals: int) -> int:
    """Return how many vectors of residuals one evaluation holds, counting J's columns."""
    is_held = num_unknowns <= MATRIX_LIMIT and num_unknowns * num_residuals <= JACOBIAN_LIMIT
    return 1 + num_unknowns if is_held else 1


def residual_scale(residuals: Array) -> Array:
    """Return a power of two that keeps the squares of such residuals in range as they fall.

    It is 1 for all but extreme units, and changes no digit.
    """
    # A TPU has no 64-bit bitcast, which `frexp` needs.
    limits, largest = jnp.finfo(residuals.dtype), lax.stop_gradient(jnp.max(abs(residuals)))
    is_usable = (largest >= limits.tiny) & (largest < jnp.inf)
    exponent = jnp.floor(jnp.log2(jnp.where(is_usable, largest, 1))).astype("int32") + 1
    shift = jnp.clip(exponent, limits.minexp // 8, 3 * limits.maxexp // 8) - exponent
    # A product of exact powers is exact, whereas `exp2` need not be.
    bits = np.arange(int(limits.maxexp).bit_length() - 1, dtype="int32")
    powers = np.ldexp(1.0, 2**bits).astype(residuals.dtype)
    size = jnp.prod(jnp.where((abs(shift) >> bits) & 1 == 1, powers, 1))
    return jnp.where(shift < 0, 1 / size, size)


def unscaled(square: Array, factor: Array | None) -> Array:
    """Return `square / factor^2`, without forming `factor^2`, which may be out of range."""
    return square if factor is None else (square / factor * (1 / factor)).astype(square.dtype)


class Linear(NamedTuple):
    """The residuals at a point, and their Jacobian for flat vectors."""

    residuals: Array
    scale: Array
    number: Array | None  # how many residuals are not masked, if the caller knows
    aux: Any
    push: Callable[[Array], Array]  # J v
    pull: Callable[[Array], Array]  # J' u
    forms: ProductForms

    def normal(self, weights: Array | float) -> Callable[[Array], Array]:
        """Return the function v -> J' diag(weights) J v."""
        return lambda vector: self.pull(weights * self.push(vector))

    def is_small(self, sizes: Array) -> bool:
        """Whether J may be held whole."""
        return num_columns(len(sizes), len(self.residuals)) > 1

    def conjugates(
        self, sizes: Array, weights: Array, is_held: Array, eps: float
    ) -> tuple[Array, ConjugateBasis]:
        """Return units for the parameters, and the conjugate basis of J'J in them.

        It is computed from J itself, which resolves twice the digits that J'J or H would.
        """
        columns = images(self.push, jnp.diag(sizes), self.forms) * jnp.sqrt(weights)[None]
        units = jnp.where(is_held, 0, trees.reciprocal(jnp.sum(abs(columns), axis=1)))
        columns = jnp.where(is_held[:, None], 0, columns * units[:, None])
        return sizes * units, orthogonalize(columns, eps)


@dataclasses.dataclass(frozen=True)
class Squares:
    """The residuals of a fit, with their derivatives."""

    call: Callable[[Tree], Any]  # gives ((residuals, f_scale, their number or None), aux)
    pinned: Callable[[Tree], Flag]  # where the residuals are the same for any parameters
    loss: Loss
    x0: Tree
    forward_mode: ForwardMode
    forms: ProductForms
    num_residuals: int

    def sizes(self) -> Array:
        """Return units in which J'J is about as large as the gradient, and so is in range too."""
        x0 = flatten(self.x0)
        return jnp.where(x0 == 0, 1, jnp.sqrt(abs(x0)))

    def linearize(self, params: Tree) -> Linear:
        """Return the residuals at `params`, with their Jacobian."""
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
        """Return the number of residuals. Unless told, it leaves out those that are always zero."""
        if at.number is not None:
            return at.number
        # A NaN change reaches a model that has underflowed, but not what a selection has masked.
        is_cut_off = at.push(flatten(params) * jnp.nan) == 0
        return jnp.sum((at.residuals != 0) | ~(is_cut_off | self.pinned(params)))

    def evaluate(
        self, params: Tree, sizes: Array, is_exact: bool = False
    ) -> tuple[Point, Any, Array]:
        """Return the point, the auxiliary output, and J'J in units of `sizes`."""
        at, x = self.linearize(params), flatten(params)
        weights, eye = self.weights(at, is_exact), jnp.eye(len(x), dtype=x.dtype)
        loss_slopes = self.loss.slopes(at.residuals, at.scale).astype(x.dtype)
        if at.is_small(sizes):
            basis = jnp.diag(sizes)
            grad, matrix = normal_equations(at.push, basis, weights, loss_slopes, self.forms)
            grad /= sizes
        else:
            grad = at.pull(loss_slopes)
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
        """Return the point and the auxiliary output, with the gradient from J's columns."""
        at, sizes = self.linearize(params), self.sizes()
        loss_slopes = self.loss.slopes(at.residuals, at.scale).astype(sizes.dtype)
        grad = matvec(images(at.push, jnp.diag(sizes), self.forms), loss_slopes) / sizes
        value = self.loss.value(at.residuals, at.scale)
        return Point(params, value, unflatten(grad, trees.widen(params))), at.aux

    def predicted_gain(
        self, params: Tree, grad: Tree, is_held: Array, eps: float, noise_of: Callable[..., Array]
    ) -> tuple[Array, Array]:
        """Return g.(J'J)^-1 g / 2, and the gain that the `noise_of` each slope could hide.

        That is inf if J does not resolve some direction.
        """
        at, sizes = self.linearize(params), self.sizes()
        units, found = at.conjugates(sizes, self.weights(at, False), is_held, eps)
        value = abs(self.loss.value(at.residuals, at.scale)).astype(sizes.dtype)
        slopes = abs(matvec(found.directions, units * flatten(grad)))
        noise = eps * jnp.sqrt(found.uncancelled()) * jnp.sqrt(2 * value)
        floor = found.floor(eps)
        is_resolved = found.curvatures >= floor
        # Only along a symmetry is a slope expected to be noise. Elsewhere, it may hide a gain.
        counts = (found.curvatures > floor) | (slopes > SLOPE_ULPS * noise)
        slopes = jnp.where(counts, slopes / jnp.sqrt(found.curvatures + floor), 0)
        doubts = jax.vmap(noise_of)(found.directions * units) ** 2
        doubts = jnp.where(is_resolved, doubts * trees.reciprocal(found.curvatures), jnp.inf)
        return jnp.sum(slopes**2) / 2, jnp.sum(doubts) / 2

    def products(self, params: Tree) -> Products:
        """Return the products with J that a step needs when J'J is too large to form."""
        at = self.linearize(params)
        weights = self.weights(at, False)

        def sample(key: Array) -> Array:
            signs = random_signs(key, at.residuals.shape, weights.dtype)
            return at.pull(jnp.sqrt(weights) * signs)

        return Products(at.normal(weights), sample)
