"""The yardsticks that the certificate and the careful test share. None has a unit."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from aim_jax._base import trees
from aim_jax._base.curvature import sizes_of
from aim_jax._base.flat import epsilons, flatten, flatten_weights
from aim_jax._descent.state import State
from aim_jax._step import rounding
from aim_jax._step.trial import Point

DRIFT = 1 / 16  # the share by which the curvature may change along the step
FINAL_ULPS = 16  # the error that this change leaves in the parameters after the step
# In a curved objective, a curvature this many roundings of its terms may be only those.
DOUBTFUL_ULPS = 1000
SLOPE_ULPS = 64  # of the value's terms, for a move by a parameter's size: the slope's noise at most
VANISHING = 1 / 4  # of a value on its way to zero, each Newton step takes at least this
WORTHY = 0.005  # of a fit's scatter: the gain of a move by a tenth of a standard error


class Scales(NamedTuple):
    """Flat vectors. Each `diagonal` is that of H, in units of `sizes`."""

    x: Array
    first_sizes: Array
    sizes: Array
    spacing: Array  # of floats at x

    def _cost(self, errors: Array, diagonal: Array) -> Array:
        return jnp.sum((jnp.sqrt(diagonal) * (errors / self.sizes)) ** 2)

    def grain(self, state: State, promise: Array, diagonal: Array) -> Array:
        """What the rounding of the parameters costs."""
        here = state.point
        own = self._cost(epsilons(here.params) * abs(self.x), diagonal)
        # Only a value on its way to zero has need of sizes that the parameters no longer have.
        is_vanishing = promise > VANISHING * abs(here.value)
        least = rounding.value_epsilon(here) ** 2 * state.monitor.peak_value
        return jnp.where(
            is_vanishing, jnp.minimum(self._cost(self.spacing, diagonal), own + least), own
        )

    def noise(self, state: State, promise: Array, diagonal: Array) -> Array:
        """In the value."""
        cost, eps = self.grain(state, promise, diagonal), rounding.value_epsilon(state.point)
        return rounding.noise_at_minimum(state.point.value, eps, cost) + state.search.noise

    def reach(self) -> Array:
        """A size for each entry that does not vanish with it."""
        return jnp.maximum(self.sizes, self.first_sizes)

    def _energies(self, axes: Array) -> Array:
        """d.Hd for a move d along each row of unit curvature, until an entry has doubled."""
        shares = jnp.max(abs(axes) * (self.sizes * trees.reciprocal(abs(self.x)))[None], axis=1)
        return trees.reciprocal(shares) ** 2

    def noise_along(self, state: State, axes: Array, noise: Array) -> Array:
        """The most that the value's noise may be along each of these rows of unit curvature.

        The value may be what is left of terms as large as x.Hx, or as any value that it has had.
        """
        terms = jnp.minimum(self._energies(axes), state.monitor.peak_value)
        least = noise + rounding.UNDERFLOW_TERMS * jnp.finfo(noise.dtype).tiny
        return least + rounding.value_epsilon(state.point) * terms

    def slope_radii(self, axes: Array, terms: Array, eps: float) -> Array:
        """How far along each row of unit curvature the slope may be lost in rounding.

        `terms` is the size of the value's terms. At a shoulder, the slope is lost within about
        sqrt(eps) of a parameter's size, so no radius need be longer.
        """
        roots = jnp.sqrt(self._energies(axes))
        return jnp.minimum(
            SLOPE_ULPS * eps * terms * trees.reciprocal(roots), (2 * eps) ** 0.5 * roots
        )

    def is_exact(self, promise: Array, diagonal: Array) -> Array:
        """Whether a step that promises this is within the parameters' rounding, taken together."""
        return promise <= FINAL_ULPS**2 * self._cost(self.spacing, diagonal)

    def is_each_exact(self, here: Point, step: Array, promise: Array, diagonal: Array) -> Array:
        """Whether each entry of the step is within its own rounding, or too small for the value.

        Without this, the rounding of one large parameter would excuse all the others.
        """
        unseen = rounding.value_epsilon(here) * abs(here.value).astype(promise.dtype)
        is_rounding = abs(step) <= FINAL_ULPS * epsilons(here.params)
        return jnp.all(is_rounding | (diagonal * step**2 <= unseen)) | (promise <= unseen)

    def has_underflowed(self, state: State, diagonal: Array) -> Array:
        return rounding.has_underflowed(state.point, state.monitor.peak_value + diagonal.sum())


def scales_at(state: State) -> Scales:
    assert state.evidence is not None
    here, first_sizes = state.point, state.monitor.first_sizes
    x, firsts = flatten(here.params), flatten_weights(first_sizes, here.params)
    eps, origin = rounding.value_epsilon(here), state.evidence.origin
    sizes = sizes_of(x, firsts, origin, here.value, flatten(here.grad), eps)
    spacing = flatten_weights(rounding.spacing(here.params, first_sizes), here.params)
    return Scales(x, firsts, sizes, spacing)
