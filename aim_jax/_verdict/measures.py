"""The scales and tolerances that the certificate and the full test share."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from aim_jax._base import trees
from aim_jax._base.curvature import sizes_of
from aim_jax._base.flat import epsilons, flatten, flatten_weights, unflatten
from aim_jax._base.trees import Tree
from aim_jax._descent.state import State
from aim_jax._step import rounding
from aim_jax._step.feasible import Feasible
from aim_jax._step.trial import Point

MAX_DRIFT = 1 / 16  # the curvature may change by this share along the Newton step
MAX_MISS = 1 / 4  # a probe confirms a curvature if the slope changes as predicted, to this share
FINAL_ULPS = 16  # the error that may remain in a parameter, in units of its last place
CANCELLED_ULPS = 4  # a step that leaves less than this of an entry lands on zero
DOUBTFUL_ULPS = 1000  # a curvature below this many roundings of its terms may be only rounding


class Scales(NamedTuple):
    """The magnitudes of the parameters at a point, as flat vectors in the user's units.

    In the methods, `diagonal` is the diagonal of H in units of `sizes`.
    """

    x: Array
    first_sizes: Array  # the first magnitude that each entry had, other than zero
    sizes: Array  # the unit of each entry, which is |x| unless that is close to zero
    epsilons: Array

    def spacing(self) -> Array:
        """Return about the distance between neighbouring floats at x."""
        return self.epsilons * abs(self.x)

    def lasting_sizes(self) -> Array:
        """Return a size for each entry that does not shrink as the entry tends to zero."""
        return jnp.maximum(self.sizes, self.first_sizes)

    def cost_of(self, errors: Array, diagonal: Array) -> Array:
        """Return sum H_ii errors_i^2, which is about what such errors add to the value."""
        return jnp.sum((jnp.sqrt(diagonal) * (errors / self.sizes)) ** 2)

    def rounding_cost(self, diagonal: Array) -> Array:
        """Return the most that rounding the parameters changes the value by."""
        return rounding.VALUE_ULPS * self.cost_of(self.spacing(), diagonal)

    def is_each_small(self, here: Point, error: Array, diagonal: Array, ulps: float) -> Array:
        """Check that each entry's error is within `ulps` roundings, or cannot show in the value.

        Without this, the rounding of one large parameter would excuse errors in all the others.
        """
        unseen = rounding.value_epsilon(here) * abs(here.value).astype(error.dtype)
        return jnp.all((abs(error) <= ulps * self.epsilons) | (diagonal * error**2 <= unseen))

    def is_accurate(self, here: Point, error: Array, cost: Array, diagonal: Array) -> Array:
        """Check that an `error` in x, which adds `cost` to the value, is within 16 roundings."""
        is_unseen = cost <= rounding.value_epsilon(here) * abs(here.value).astype(cost.dtype)
        is_total_small = cost <= FINAL_ULPS**2 * self.cost_of(self.spacing(), diagonal)
        return is_total_small & (is_unseen | self.is_each_small(here, error, diagonal, FINAL_ULPS))

    def landing(self, x: Array, step: Array) -> Array:
        """Return x + step in the user's units, with zeros for the entries that tend to zero.

        Such an entry would never reach its own rounding. It is one that the step cancels, or one
        that has shrunk to eps^(3/4) of its first size and has still not settled.
        """
        end = x + step
        is_cancelled = abs(end) <= CANCELLED_ULPS * self.epsilons * abs(x)
        is_fading = (abs(end) <= self.epsilons**0.75 * self.first_sizes) & (
            abs(step) > MAX_DRIFT * abs(x)
        )
        return jnp.where(is_cancelled | is_fading, 0, end)


def scales_at(state: State) -> Scales:
    """Return the scales at the state's current point."""
    assert state.stopping is not None
    here = state.point
    x, firsts = flatten(here.params), flatten_weights(state.monitor.first_sizes, here.params)
    eps, origin = rounding.value_epsilon(here), state.stopping.origin
    sizes = sizes_of(x, firsts, origin, here.value, flatten(here.grad), eps)
    return Scales(x, firsts, sizes, epsilons(here.params))


def as_params(x: Array, start: Tree, box: Feasible | None) -> Tree:
    """Return the flat point `x` as parameters, within the box that a step from `start` keeps to."""
    params = trees.round_like(unflatten(x, trees.widen(start)), start)
    return params if box is None else box.clip_step(start, params)


def unexplained_change(here: Point, there: Point, box: Feasible | None) -> Array:
    """Return how far the change in value differs from what the slopes at its two ends predict.

    Over a short step the trapezoid rule is all but exact, so this is the value's rounding.
    """
    step = flatten(there.params) - flatten(here.params)
    slopes = flatten(here.smooth_gradient()) + flatten(there.smooth_gradient())
    change = there.value.astype(step.dtype) - here.value.astype(step.dtype)
    if box is not None:
        change -= box.penalty(there.params) - box.penalty(here.params)
    return abs(change - trees.dot(step, jnp.where(step == 0, 0, slopes)) / 2)
