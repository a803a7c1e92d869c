"""How far rounding may move the value: estimated from sizes, and learnt from trials."""

import jax
import jax.numpy as jnp
from jax import Array

from aim_jax._base import trees
from aim_jax._base.trees import Tree
from aim_jax._step.rules import FLAT_RATIO
from aim_jax._step.trial import Line, Point

VALUE_ULPS = 8  # the rounding error of a typical sum, in units of the last place
UNDERFLOW_TERMS = 64  # a sum within this many of the least float has lost terms to underflow


def value_epsilon(*points: Point) -> float:
    """Return the machine epsilon of the coarsest value or gradient among these points."""
    return trees.epsilon([(point.value, point.grad) for point in points])


def spacing(params: Tree, first_sizes: Tree = None) -> Tree:
    """Return about the distance between neighbouring floats at each entry.

    An entry that tends to zero would have no least spacing. With `first_sizes`, it has at least
    eps^2 times its first size.
    """

    def at(x: Array, first: Array | None = None) -> Array:
        eps, size = trees.epsilon(x), abs(trees.widen(x))
        return eps * (size if first is None else size + trees.epsilon(size) * first)

    return (
        jax.tree.map(at, params) if first_sizes is None else jax.tree.map(at, params, first_sizes)
    )


def rounding_cost(point: Point, first_sizes: Tree, peak_value: Array) -> Array:
    """Return how much the value changes, to first order, when the parameters are rounded.

    First sizes count only as far as the value tends to zero too, since an amplitude may shrink by
    fifty orders and matter as much as ever. `peak_value` is the largest |f| accepted so far.
    """
    own = trees.extent(point.grad, spacing(point.params))
    if first_sizes is None:
        return own
    recalled = trees.extent(point.grad, spacing(point.params, first_sizes))
    return jnp.minimum(recalled, own + value_epsilon(point) ** 2 * peak_value)


def estimated_noise(
    start: Point, line: Line, eps: float, rounding_cost: Array, peak_value: Array
) -> Array:
    """Return the noise in the value at `start`, including that from cancelling terms.

    `peak_value` is the largest |f| accepted so far.
    """
    size = abs(start.value).astype(rounding_cost.dtype)
    # A value near zero may be the difference of terms as large as x'Hx, and carry their error.
    reach = rounding_cost / trees.epsilon(start.params)
    gain = line.descent / jnp.minimum(abs(line.ratio), 2)  # about g'H^-1 g
    cancelled = eps * reach * (reach / gain)
    # But such a difference is a multiple of that error, and far below the values seen before.
    plausible = jnp.minimum(jnp.where(size > 0, VALUE_ULPS * size, jnp.inf), eps**0.5 * peak_value)
    return VALUE_ULPS * eps * size + jnp.fmin(cancelled, plausible)


def is_noise_spike(line: Line, noise: Array, eps: float, peak_value: Array) -> Array:
    """Return whether the value rose far more than the slope explains, on a very short step.

    The slope hardly changes on such a step, so the rise must be noise.
    """
    rise, is_straight = -line.drop, (line.descent > 0) & (abs(line.ratio) < FLAT_RATIO)
    is_beyond = rise > jnp.maximum(VALUE_ULPS * line.descent, noise)
    return is_straight & is_beyond & (rise <= eps**0.5 * peak_value)


def noise_at_minimum(value: Array, eps: float, rounding_cost: Array) -> Array:
    """Return the noise in the value where the gradient vanishes.

    There, rounding the parameters costs E = sum H_ii (eps x_i)^2. The terms inside a sum of squares
    are rounded as much, which moves the value by about sqrt(E f).
    """
    size = abs(value).astype(rounding_cost.dtype)
    cross = jnp.sqrt(rounding_cost) * jnp.sqrt(size) / 4
    return VALUE_ULPS * (eps * size + rounding_cost + cross)


def has_underflowed(point: Point, scale: Array) -> Array:
    """Return whether the value is zero only because it never stood far above the least float.

    `scale` is the most that it has been, or would be with the parameters changed by their sizes.
    """
    limits = jnp.finfo(scale.dtype)
    is_lost = abs(point.value).astype(scale.dtype) < UNDERFLOW_TERMS * limits.tiny
    is_constant = (scale == 0) & (trees.max_abs(point.grad) == 0)
    return is_lost & (scale < limits.tiny / limits.eps) & ~is_constant
