"""Products of small matrices, in the form that suits the device that they are lowered for.

Under `vmap`, each becomes a batch of tiny products. A CPU has quick code for those. An accelerator
pads each to its tiles, and does far better with sums, whose batch axis it can put last.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

SUMMED_LIMIT = 8  # rows; up to here, a product of two matrices is slower than its parts

Linear = Callable[[Array], Array]


class Forms(NamedTuple):
    """What the caller knows of how a Jacobian or a Hessian is best formed."""

    is_cpu: bool | None = None  # None if the program may be lowered for any device
    one_at_a_time: bool = False  # its columns are made in a loop, not under `vmap`


def _matmul(left: Array, right: Array) -> Array:
    return jnp.matmul(left, right, precision="highest")


def times(matrix: Array, vector: Array) -> Array:
    """The product as a sum, which is several times quicker for a batch of small matrices."""
    return jnp.sum(matrix * vector[None], axis=1)


@jax.jit
def inner_products(rows: Array, vector: Array) -> Array:
    """The inner product of `vector` with each of a few long rows."""
    return lax.platform_dependent(rows, vector, cpu=_matmul, default=times)


def images(linear: Linear, vectors: Array, forms: Forms) -> Array:
    """The image of each row of `vectors` under a linear map, as rows."""
    return lax.map(linear, vectors) if forms.one_at_a_time else jax.vmap(linear)(vectors)


def _by_rows(rows: Array, weights: Array, slopes: Array) -> tuple[Array, Array]:
    weighted = rows * weights[None]
    if len(rows) > SUMMED_LIMIT:
        return times(rows, slopes), _matmul(rows, weighted.T)
    return times(rows, slopes), jnp.stack([_matmul(rows, row) for row in weighted])


@jax.jit
def _by_pairs(columns: list[Array], weights: Array, slopes: Array) -> tuple[Array, Array]:
    """For 65,536 Jacobians of 49 x 5, a TPU's compiler puts this at a fourth of `_by_rows`."""
    indices, weighted = range(len(columns)), [weights * column for column in columns]
    sums = {(i, j): jnp.sum(columns[i] * weighted[j]) for i in indices for j in range(i + 1)}
    matrix = jnp.stack([sums[max(i, j), min(i, j)] for i in indices for j in indices])
    return jnp.stack([jnp.sum(x * slopes) for x in columns]), matrix.reshape(len(columns), -1)


def normal_equations(
    push: Linear, basis: Array, weights: Array, slopes: Array, forms: Forms
) -> tuple[Array, Array]:
    """J' slopes and J' diag(weights) J, where J's columns are the images of the rows of `basis`."""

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
