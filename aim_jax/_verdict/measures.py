"""The yardsticks that the certificate and the careful test share. None has a unit."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from aim_jax._base.curvature import sizes_of
from aim_jax._base.flat import epsilons, flatten, flatten_weights
from aim_jax._descent.state import State
from aim_jax._step import rounding

DRIFT = 1 / 16  # the share by which the curvature may change along the step
FINAL_ULPS = 16  # the error that this change leaves in the parameters after the step
# In a curved objective, a curvature this many roundings of its terms may be only those.
DOUBTFUL_ULPS = 1000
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
        # Only a value on its way to zero has need of sizes that the parameters no longer have.
        is_vanishing = promise > VANISHING * abs(here.value)
        errors = jnp.where(is_vanishing, self.spacing, epsilons(here.params) * abs(self.x))
        return self._cost(errors, diagonal)

    def noise(self, state: State, promise: Array, diagonal: Array) -> Array:
        """In the value."""
        cost, eps = self.grain(state, promise, diagonal), rounding.value_epsilon(state.point)
        return rounding.noise_at_minimum(state.point.value, eps, cost) + state.search.noise

    def is_exact(self, promise: Array, diagonal: Array) -> Array:
        """Whether a step that promises this is within the parameters' rounding."""
        return promise <= FINAL_ULPS**2 * self._cost(self.spacing, diagonal)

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
