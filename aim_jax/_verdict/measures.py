"""The tolerances that the certificate and the full test share."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from aim_jax._base import trees
from aim_jax._base.curvature import finite_or_zero, sizes_of
from aim_jax._base.flat import epsilons, flatten, flatten_weights
from aim_jax._descent.state import State
from aim_jax._step import rounding
from aim_jax._step.trial import Point

MAX_DRIFT = 1 / 16  # the curvature may change by this share along the Newton step
FINAL_ULPS = 16  # the error that may remain in a parameter, in units of its last place
DOUBTFUL_ULPS = 1000  # a curvature below this many roundings of its terms may be only rounding
SLOPE_ULPS = 64  # the slope's noise over a parameter's size, in roundings of the value's terms
LOST_SLOPE = 6  # at an inflection point, the slope is lost within this many sqrt(eps) of a size
VANISHING = 1 / 4  # each Newton step removes at least this share of a value that tends to zero
SIGNIFICANT = 0.005  # a move by 0.1 standard errors gains this share of the residual variance


class Scales(NamedTuple):
    """The magnitudes of the parameters at a point, as flat vectors in the user's units.

    In the methods, `diagonal` is the diagonal of H in units of `sizes`, and `axes` has directions
    d with d.Hd = 1 as its rows.
    """

    x: Array
    first_sizes: Array  # the first magnitude that each entry had, other than zero
    sizes: Array  # the unit of each entry, which is |x| unless that is close to zero
    spacing: Array  # the distance between neighbouring floats at x

    def _cost_of(self, errors: Array, diagonal: Array) -> Array:
        """Return sum H_ii errors_i^2, which is about what such errors add to the value."""
        return jnp.sum((jnp.sqrt(diagonal) * (errors / self.sizes)) ** 2)

    def rounding_cost(self, state: State, decrease: Array, diagonal: Array) -> Array:
        """Return sum H_ii (eps x_i)^2, the change in value from rounding the parameters.

        If both x and f tend to zero, that would shrink for ever and no test would pass. So when
        D > |f| / 4, an entry's rounding is taken relative to its first size as well, as long as
        that adds no more than eps^2 times the largest value so far.
        """
        here = state.point
        own = self._cost_of(epsilons(here.params) * abs(self.x), diagonal)
        is_vanishing = decrease > VANISHING * abs(here.value)
        most_added = rounding.value_epsilon(here) ** 2 * state.monitor.peak_value
        with_first_sizes = jnp.minimum(self._cost_of(self.spacing, diagonal), own + most_added)
        return jnp.where(is_vanishing, with_first_sizes, own)

    def value_noise(self, state: State, decrease: Array, diagonal: Array) -> Array:
        """Return the noise in the value: that estimated from sizes, plus that seen in searches."""
        cost = self.rounding_cost(state, decrease, diagonal)
        eps = rounding.value_epsilon(state.point)
        return rounding.noise_at_minimum(state.point.value, eps, cost) + state.search.noise

    def lasting_sizes(self) -> Array:
        """Return a size for each entry that does not shrink as the entry tends to zero."""
        return jnp.maximum(self.sizes, self.first_sizes)

    def _term_sizes(self, axes: Array, lengths: Array) -> Array:
        """Return d.Hd for the move d along each axis that first moves an entry by its length."""
        shares = jnp.max(abs(axes) * (self.sizes * trees.reciprocal(lengths))[None], axis=1)
        return trees.reciprocal(shares) ** 2

    def hidden_noise(self, state: State, axes: Array, lengths: Array) -> Array:
        """Return an upper bound on the rounding of terms that cancel, along each axis.

        A small value may be the difference of terms as large as x.Hx, for an x of these `lengths`,
        though no larger than any value so far.
        """
        terms = jnp.minimum(self._term_sizes(axes, lengths), state.monitor.peak_value)
        least = rounding.UNDERFLOW_TERMS * jnp.finfo(axes.dtype).tiny
        return least + rounding.value_epsilon(state.point) * terms

    def noise_of_move(self, state: State, move: Array, decrease: Array, diagonal: Array) -> Array:
        """Return the noise in the change that a `move` makes to the value.

        Rounding puts an entry off by no more than its move, so a large parameter that stays still
        hides nothing. The move also adds terms of sum H_ii move_i^2. Along a valley they cancel,
        but their rounding does not.
        """
        shares = jnp.minimum(abs(move) * trees.reciprocal(self.spacing), 1)
        added = rounding.value_epsilon(state.point) * finite_or_zero(self._cost_of(move, diagonal))
        return self.value_noise(state, decrease, shares**2 * diagonal) + rounding.VALUE_ULPS * added

    def slope_radii(self, axes: Array, terms: Array, eps: float) -> Array:
        """Return how far along each axis the slope may be smaller than its own rounding.

        `terms` is the size of the terms that make up the value. At an inflection point, the slope
        is lost only within about sqrt(eps) of a parameter's size, so no radius need be longer. That
        size may be its present one, or its first: near zero, the slope of x - sin x is 1 - 1.
        """

        def radii(lengths: Array) -> Array:
            roots = jnp.sqrt(self._term_sizes(axes, lengths))
            by_terms = SLOPE_ULPS * eps * terms * trees.reciprocal(roots)
            return jnp.minimum(by_terms, LOST_SLOPE * eps**0.5 * roots)

        return jnp.maximum(radii(abs(self.x)), radii(jnp.maximum(abs(self.x), self.first_sizes)))

    def is_within_total_rounding(self, decrease: Array, diagonal: Array) -> Array:
        """Check that decrease <= sum H_ii (16 spacing_i)^2.

        Then the step that predicts this decrease is no larger, in the norm of H, than the rounding
        of all the parameters together.
        """
        return decrease <= FINAL_ULPS**2 * self._cost_of(self.spacing, diagonal)

    def is_within_each_rounding(
        self, here: Point, step: Array, decrease: Array, diagonal: Array
    ) -> Array:
        """Check that each entry has |step_i| <= 16 eps or H_ii step_i^2 <= eps |f|.

        It also passes if decrease <= eps |f|, since the value cannot show such a step. Without this
        test, the rounding of one large parameter would excuse errors in all the others.
        """
        unseen = rounding.value_epsilon(here) * abs(here.value).astype(decrease.dtype)
        is_rounding = abs(step) <= FINAL_ULPS * epsilons(here.params)
        return jnp.all(is_rounding | (diagonal * step**2 <= unseen)) | (decrease <= unseen)

    def has_underflowed(self, state: State, diagonal: Array) -> Array:
        """Check whether the value is zero only because the dtype's range is too small for it."""
        return rounding.has_underflowed(state.point, state.monitor.peak_value + diagonal.sum())


def scales_at(state: State) -> Scales:
    """Return the scales at the state's current point."""
    assert state.stopping is not None
    here, first_sizes = state.point, state.monitor.first_sizes
    x, firsts = flatten(here.params), flatten_weights(first_sizes, here.params)
    eps, origin = rounding.value_epsilon(here), state.stopping.origin
    sizes = sizes_of(x, firsts, origin, here.value, flatten(here.grad), eps)
    spacing = flatten_weights(rounding.spacing(here.params, first_sizes), here.params)
    return Scales(x, firsts, sizes, spacing)
