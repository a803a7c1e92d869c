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

    def has_room_above(self, size: Array) -> Array:
        return self.high > NARROW * size

    def is_spent(self, size: Array) -> Array:
        return (~self.has_room_above(self.low) & (size == self.low)) | (self.high <= self.low)

    def following(self, size: Array, line: Line, shrink: Array, boldness: Array) -> Array:
        """Shorter or longer until both ends are known, and then between them."""
        low, high = self
        shorter = size * jnp.where(line.is_finite & (shrink > 0), shrink, boldness**-2)
        growth = jnp.where(line.ratio > 0, jnp.minimum(1 / line.ratio, boldness**3), boldness**3)
        between = jnp.where(self.has_room_above(low), jnp.sqrt(low) * jnp.sqrt(high), low)
        return jnp.where(low == 0, shorter, jnp.where(high == jnp.inf, size * growth, between))
