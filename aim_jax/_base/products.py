"""Products of small matrices, in the form that suits the device that they are lowered for.

Under `vmap`, each becomes a batch of tiny products. A CPU has quick code for those. An accelerator
pads each to its tiles, and does far better with sums, whose batch axis it can put last.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

SUMMED_LIMIT = 8  # up to this many rows, a matrix product is slower than one product for each row

Linear = Callable[[Array], Array]


class ProductForms(NamedTuple):
    """How a Jacobian or a Hessian is best formed, as far as the caller knows."""

    is_cpu: bool | None = None  # None if the program may be lowered for any device
    one_at_a_time: bool = False  # its columns are made in a loop, not under `vmap`


def _matmul(left: Array, right: Array) -> Array:
    return jnp.matmul(left, right, precision="highest")


def matvec(matrix: Array, vector: Array) -> Array:
    """Return matrix @ vector as a sum, which is several times faster for many small matrices."""
    return jnp.sum(matrix * vector[None], axis=1)


@jax.jit
def inner_products(rows: Array, vector: Array) -> Array:
    """Return the inner product of `vector` with each of a few long rows."""
    return lax.platform_dependent(rows, vector, cpu=_matmul, default=matvec)


def images(linear: Linear, vectors: Array, forms: ProductForms) -> Array:
    """Apply a linear map to each row of `vectors`, and return the results as rows."""
    return lax.map(linear, vectors) if forms.one_at_a_time else jax.vmap(linear)(vectors)


def _by_rows(rows: Array, weights: Array, slopes: Array) -> tuple[Array, Array]:
    """Return J' slopes and J' diag(weights) J, from an array whose rows are J's columns."""
    weighted = rows * weights[None]
    if len(rows) > SUMMED_LIMIT:
        return matvec(rows, slopes), _matmul(rows, weighted.T)
    return matvec(rows, slopes), jnp.stack([_matmul(rows, row) for row in weighted])


@jax.jit
def _by_pairs(columns: list[Array], weights: Array, slopes: Array) -> tuple[Array, Array]:
    """Return J' slopes and J' diag(weights) J, with one sum for each pair of columns.

    For 65,536 Jacobians of 49 x 5, a TPU's compiler estimates a quarter of the cost of `_by_rows`.
    """
    indices, weighted = range(len(columns)), [weights * column for column in columns]
    sums = {(i, j): jnp.sum(columns[i] * weighted[j]) for i in indices for j in range(i + 1)}
    matrix = jnp.stack([sums[max(i, j), min(i, j)] for i in indices for j in indices])
    return jnp.stack([jnp.sum(x * slopes) for x in columns]), matrix.reshape(len(columns), -1)


def normal_equations(
    push: Linear, basis: Array, weights: Array, slopes: Array, forms: ProductForms
) -> tuple[Array, Array]:
    """Return J' slopes and J' diag(weights) J, where J's columns are `push` of each `basis` row."""

    def by_rows() -> tuple[Array, Array]:
        return _by_rows(images(push, basis, forms), weights, slopes)

    def by_pairs() -> tuple[Array, Array]:
        # Columns that are made apart keep their short axis out of an accelerator's tiles.
        return _by_pairs([push(row) for row in basis], weights, slopes)

    if forms.is_cpu or len(basis) > SUMMED_LIMIT:
        return by_rows()
    if forms.is_cpu is None:
        return lax.platform_dependent(cpu=by_rows, default=by_pairs)
    return by_pairs()
