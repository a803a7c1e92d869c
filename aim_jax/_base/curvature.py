"""Measuring a Hessian from its products, whatever the units of the unknowns.

Vectors here are flat, and each entry is in units of that unknown's own size.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike

from aim_jax._base import trees
from aim_jax._base.products import inner_products, matvec

Product = Callable[[Array], Array]

SWEEP_LIMIT = 100  # above this many unknowns, a product for each costs more than most solves
# Up to this many rows a sum is used, since a product would split a CPU's kernel.
OUTER_SUM_LIMIT = 16
FLAT_ULPS = 8  # a direction whose terms cancel to this many roundings has no curvature
COUPLED_PIVOT = 1 / 64  # a zero pivot is replaced by this share of its row: small, but not rounding
BALANCING_ROUNDS = 6  # each halves the orders of magnitude between the rows
BALANCING_SAMPLES = 3  # a single random product is too often near zero
NUM_BALANCING = BALANCING_ROUNDS * BALANCING_SAMPLES
# A curvature that is truly there stays within this share when the point moves by its own error.
MAX_DRIFT = 1 / 4
MAX_RESCALINGS = 3  # each changes a unit by the fourth root of the largest float


def combine_rows(weights: Array, rows: Array) -> Array:
    """Return the sum of the rows, each multiplied by its weight."""
    return jnp.sum(weights[:, None] * rows, axis=0)


def outer_sum(rows: Array) -> Array:
    """Return the sum of the outer products of each row with itself."""
    if len(rows) > OUTER_SUM_LIMIT:
        return jnp.matmul(rows.T, rows, precision="highest")
    return jnp.sum(rows[:, :, None] * rows[:, None, :], axis=0)


def finite_or_zero(vector: Array) -> Array:
    return jnp.where(jnp.isfinite(vector), vector, 0)


def random_signs(key: Array, shape: tuple[int, ...], dtype: DTypeLike) -> Array:
    """Return random signs. They are drawn in float32, since a TPU has no 64-bit bitcast."""
    return jnp.where(jax.random.bernoulli(key, jnp.float32(0.5), shape), 1, -1).astype(dtype)


def sizes_of(
    x: Array, first_sizes: Array, origin: Array, value: Array, grad: Array, eps: float
) -> Array:
    """Return a unit for each entry of `x`, which keeps Hessian products within the dtype's range.

    Results do not otherwise depend on these units. An entry whose `origin` is zero may have moved
    by next to nothing in its true unit, so it gets at least the distance over which its slope would
    show in the value.
    """
    felt = finite_or_zero(eps * abs(value).astype(x.dtype) / abs(grad))
    sizes = jnp.maximum(
        jnp.maximum(abs(x), eps**0.5 * first_sizes), jnp.where(origin == 0, felt, 0)
    )
    return jnp.where(sizes > 0, sizes, 1)


class Edges(NamedTuple):
    """A gradient, with the slopes that a box and an L1 term add to the left and to the right.

    A bound adds an infinite slope on its outer side.
    """

    grad: Array
    left: Array
    right: Array

    def inward(self) -> Array:
        """Return the one sign with which each entry on a bound may move, and 0 for the others."""
        return jnp.isinf(self.left).astype(self.grad.dtype) - jnp.isinf(self.right)

    def is_held(self) -> Array:
        """Return which entries have the objective rising strictly on both sides."""
        return (self.left < -self.grad) & (-self.grad < self.right)


class ConjugateBasis(NamedTuple):
    """Directions v_k with v_j.H v_k = 0 for j != k, which amount to an LDL' factorization.

    Each v_k is the k-th coordinate vector, less its components along the directions before it.
    """

    directions: Array  # rows v_k
    curvatures: Array  # c_k = v_k.H v_k
    diagonal: Array  # H's diagonal, with every c_k taken as positive

    def uncancelled(self) -> Array:
        """Return what each curvature would be if none of its terms cancelled."""
        return matvec(self.directions**2, self.diagonal)

    def floor(self, eps: float) -> Array:
        """Return the size below which each curvature is only rounding."""
        return (FLAT_ULPS * eps) ** 2 * self.uncancelled()


def _take(array: Array, k: Array, axis: int = 0, keepdims: bool = False) -> Array:
    """Return entry `k` along an axis. Allowing for a negative `k` would cost a kernel."""
    return lax.dynamic_index_in_dim(array, k, axis, keepdims, allow_negative_indices=False)


def eliminate(matrix: Array) -> ConjugateBasis:
    """Return the conjugate basis of a matrix, by Gaussian elimination without pivoting.

    This is the cheap way, while the condition number is far below 1 / eps.
    """
    size, index = len(matrix), jnp.arange(len(matrix), dtype=jnp.int32)

    def clear(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        k, rows = carry
        column, row = (_take(rows, k, axis, keepdims=True) for axis in (1, 0))
        pivot = _take(row, k, axis=1, keepdims=True)
        return k + 1, jnp.where(index[:, None] > k, rows - column / pivot * row, rows)

    rows = trees.count_loop(
        size - 1, clear, jnp.hstack([matrix, jnp.eye(size, dtype=matrix.dtype)])
    )
    upper = jnp.where(index[:, None] <= index[None], rows[:, :size], 0)
    pivots = jnp.sum(jnp.where(index[:, None] == index[None], upper, 0), axis=1)
    diagonal = jnp.sum(upper * (upper / abs(pivots)[:, None]), axis=0)
    return ConjugateBasis(rows[:, size:], pivots, diagonal)


def orthogonalize(columns: Array, eps: float) -> ConjugateBasis:
    """Return the conjugate basis of J'J, by Gram-Schmidt on the `columns` of J.

    Unlike forming J'J, this does not square the condition number.
    """
    index, diagonal = jnp.arange(len(columns), dtype=jnp.int32), jnp.sum(columns**2, axis=1)

    def clear(carry: tuple[Array, tuple[Array, Array]]) -> tuple[Array, tuple[Array, Array]]:
        k, now = carry
        column, direction = (_take(x, k) for x in now)
        couplings = inner_products(now[0], column)
        curvature = _take(couplings, k)
        is_curved = curvature > (2 * eps) ** 2 * jnp.sum(direction**2 * diagonal)
        shares = jnp.where((index > k) & is_curved, couplings / curvature, 0)[:, None]
        return k + 1, (now[0] - shares * column[None], now[1] - shares * direction[None])

    eye = jnp.eye(len(columns), dtype=columns.dtype)
    columns, directions = trees.count_loop(len(columns) - 1, clear, (columns, eye))
    return ConjugateBasis(directions, jnp.sum(columns**2, axis=1), diagonal)


class Sweep(NamedTuple):
    """A conjugate basis that was measured with one Hessian product for each direction."""

    conjugates: ConjugateBasis
    is_unused: Array  # H e_k is exactly zero
    is_unknown: Array  # the product was not finite


def blank_sweep(like: Array) -> Sweep:
    """Return a sweep that holds no product yet, for vectors like `like`."""
    zeros, eye = jnp.zeros_like(like), jnp.eye(len(like), dtype=like.dtype)
    return Sweep(ConjugateBasis(eye, zeros, zeros), zeros > 0, zeros > 0)


def sweep(product: Product, is_held: Array, like: Array, eps: float) -> Sweep:
    """Make each coordinate conjugate to the free ones before it, with one product for each.

    Forming H first would lose a valley's floor to rounding once the condition number is 1 / eps.
    A fresh product along the floor itself sees up to the square of that.
    """
    index = jnp.arange(len(like), dtype=jnp.int32)

    def conjugate(carry: tuple[Array, Sweep]) -> tuple[Array, Sweep]:
        k, now = carry
        is_this, (directions, curvatures, diagonal) = index == k, now.conjugates
        direction, is_later = _take(directions, k), (index > k) & ~_take(is_held, k)
        raw = product(direction)
        image = finite_or_zero(raw)
        is_unknown = jnp.any(~jnp.isfinite(raw) & (direction != 0)) & ~is_held
        couplings = matvec(directions, image)
        curvature = jnp.sum(jnp.where(is_this, couplings, 0))
        couplings = jnp.where(is_later & ~is_held, couplings, 0)
        uncancelled = jnp.sum(direction**2 * diagonal)
        # A zero pivot with couplings, as in f = x y, is a saddle. Any small pivot in its place
        # makes a later direction show the negative curvature.
        stand_in = COUPLED_PIVOT * jnp.max(abs(couplings))
        curvature = jnp.where((curvature == 0) & (uncancelled == 0), stand_in, curvature)
        is_curved = abs(curvature) > (FLAT_ULPS * eps) ** 2 * uncancelled
        shares = jnp.where(is_curved, couplings / curvature, 0)
        factor = jnp.where(is_this, 1, shares) * jnp.sqrt(abs(curvature))
        return k + 1, Sweep(
            ConjugateBasis(
                directions - shares[:, None] * direction[None],
                jnp.where(is_this, curvature, curvatures),
                diagonal + factor**2,
            ),
            jnp.where(is_this, jnp.all(image == 0) & (uncancelled == 0), now.is_unused),
            jnp.where(is_this, is_unknown, now.is_unknown),
        )

    return trees.count_loop(len(like), conjugate, blank_sweep(like))


def in_range(
    measure: Callable[[Array], tuple[Any, Array, Array]], blank: Any, like: Array
) -> tuple[Array, Any]:
    """Measure H, changing the units until its products neither underflow nor overflow.

    `measure` maps factors on the units to a result like `blank`, the size of each row of H, and
    which rows are not finite. This returns the last factors and their result. A parameter's size is
    no guide to its error, since an estimate may be zero but for rounding.
    """
    limits = jnp.finfo(like.dtype)
    least, factor = float(limits.tiny) / float(limits.eps) ** 2, 2.0 ** (limits.maxexp // 4)

    def attempt(now: tuple[Array, Array, Array, Any]) -> tuple[Array, Array, Array, Any]:
        tries, gains = now[:2]
        found, sizes, is_unknown = measure(gains)
        following = gains * jnp.where(is_unknown, 1 / factor, jnp.where(sizes < least, factor, 1))
        return jnp.where(jnp.all(following == gains), 0, tries - 1), following, gains, found

    ones = jnp.ones_like(like)
    first = jnp.int32(MAX_RESCALINGS + 1), ones, ones, blank
    return trees.while_loop(lambda now: now[0] > 0, attempt, first)[2:]


class Balance(NamedTuple):
    """Units in which every row of H has about unit length.

    `probe` and `image` are the last vector v that was tried, and H v.
    """

    units: Array  # about H_ii^-1/2; zero for a row of zeros
    probe: Array
    image: Array


def balance(product: Product, like: Array) -> Balance:
    """Equilibrate H by Ruiz's method, estimating the rows' lengths from random products."""

    def sample(carry: tuple[Array, tuple[Balance, Array]]) -> tuple[Array, tuple[Balance, Array]]:
        count, (now, lengths) = carry
        key = jax.random.fold_in(jax.random.key(0, impl="threefry2x32"), count)
        probe = now.units * random_signs(key, like.shape, like.dtype)
        image = finite_or_zero(product(probe))
        lengths = jnp.hypot(lengths, now.units * image / BALANCING_SAMPLES**0.5)
        is_full = (count + 1) % BALANCING_SAMPLES == 0
        units = jnp.where(is_full, now.units * trees.reciprocal(jnp.sqrt(lengths)), now.units)
        return count + 1, (Balance(units, probe, image), jnp.where(is_full, 0, lengths))

    zeros = jnp.zeros_like(like)
    first = Balance(zeros + 1, zeros, zeros), zeros
    return trees.count_loop(NUM_BALANCING, sample, first)[0]
