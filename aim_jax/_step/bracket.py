"""The step sizes that a search has ruled out, and the next one to try."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from aim_jax._step.trial import Line

NARROW = 2.0  # a bracket whose ends are within this factor is not worth another trial


class Bracket(NamedTuple):
    low: Array  # the longest step size that was too short, or 0
    high: Array  # the shortest that was too long, or inf

    def after(self, size: Array, too_long: Array) -> "Bracket":
        return Bracket(jnp.where(too_long, self.low, size), jnp.where(too_long, size, self.high))

    def extends_beyond(self, size: Array) -> Array:
        """Return whether a step much longer than `size` is still worth trying."""
        return self.high > NARROW * size

    def is_exhausted(self, size: Array) -> Array:
        """Return whether no step size is left to try, after a trial at `size`."""
        return (~self.extends_beyond(self.low) & (size == self.low)) | (self.high <= self.low)

    def following(self, size: Array, line: Line, shrink: Array, expansion: Array) -> Array:
        """Return the next step size: shorter or longer until both ends are known, then between."""
        low, high = self
        shorter = size * jnp.where(line.is_finite & (shrink > 0), shrink, expansion**-2)
        growth = jnp.where(line.ratio > 0, jnp.minimum(1 / line.ratio, expansion**3), expansion**3)
        between = jnp.where(self.extends_beyond(low), jnp.sqrt(low) * jnp.sqrt(high), low)
        return jnp.where(low == 0, shorter, jnp.where(high == jnp.inf, size * growth, between))
