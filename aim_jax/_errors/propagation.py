"""The linear error of a function of the parameters."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from aim_jax._base import trees
from aim_jax._base.hessian import supports_forward_mode

KNOWN_ULPS = 4  # a variance within this many roundings of its terms is not known


def errors_of(
    function: Callable[[Array], Array],
    x: Array,
    errors: Array,
    covariance: Array,
    is_elementary: bool,
) -> Array:
    """Return the standard error of each output of `function` at `x`, to first order.

    Vectors are flat. An entry of `errors` that is NaN or zero marks a constant, and inf marks a
    parameter that the data do not determine. A function that `is_elementary` is known to have
    forward mode.
    """
    is_known, is_loose = (errors > 0) & (errors < jnp.inf), errors == jnp.inf
    # An undetermined parameter's slope need only be told from zero, and a root keeps it from
    # underflow.
    roots = jnp.where(x == 0, 1, jnp.sqrt(abs(x)))
    units = jnp.where(is_known, errors, jnp.where(is_loose, roots, 0))
    if is_elementary or supports_forward_mode(function, x):
        slopes = jax.vmap(lambda column: jax.jvp(function, (x,), (column,))[1])(jnp.diag(units)).T
    else:
        slopes = jax.jacrev(function)(x) * units[None]
    has_loose = jnp.any(is_loose[None] & (slopes != 0), axis=1)
    slopes = jnp.where(is_known[None], slopes, 0)
    lengths = jnp.max(abs(slopes), axis=1)  # squares of the slopes themselves may be out of range
    slopes *= trees.reciprocal(lengths)[:, None]

    is_pair = is_known[:, None] & is_known[None] & ~jnp.eye(len(x), dtype=bool)
    limits, products = jnp.finfo(x.dtype), errors[:, None] * errors[None]
    is_lost = is_pair & ~((products > 16 * limits.tiny) & (products <= limits.max))
    correlation = jnp.where(
        is_pair & ~is_lost, covariance / products, jnp.eye(len(x), dtype=x.dtype)
    )

    def form(vectors: Array, matrix: Array) -> Array:
        return jnp.sum(jnp.matmul(vectors, matrix, precision="highest") * vectors, axis=1)

    variance, uncancelled = form(slopes, correlation), form(abs(slopes), abs(correlation))
    is_sound = (variance >= KNOWN_ULPS * limits.eps * uncancelled) & (
        form(abs(slopes), is_lost.astype(x.dtype)) == 0
    )
    found = jnp.where(is_sound, lengths * jnp.sqrt(jnp.where(variance > 0, variance, 1)), jnp.nan)
    return jnp.where(has_loose, jnp.inf, found)
