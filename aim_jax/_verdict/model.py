"""The quadratic model of the objective at a point, as the full test uses it at any size."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from aim_jax._base import trees
from aim_jax._base.curvature import Edges, Product, combine_rows
from aim_jax._base.products import matvec
from aim_jax._verdict.measures import Scales
from aim_jax._verdict.noise import Noise

HOLDING = 64  # over an entry's size, a held slope must make this many times the value's noise


class Site(NamedTuple):
    """What a model is built from."""

    product: Product  # v -> H v
    grad: Array
    noise: Noise
    scales: Scales
    edges: Edges | None  # the slopes that a box and an L1 term add
    gaps: tuple[Array, Array] | None  # the distances down and up to the box
    eps: float

    def least_hold(self, direction: Array | None = None) -> Array:
        """Return the least slope, along `direction` or each entry, that an edge is seen to hold."""
        slope = self.noise.of_gradient() if direction is None else self.noise.of_slope(direction)
        return slope + jnp.where(self.scales.x == 0, 0, HOLDING * self.noise.value)


class Newton(NamedTuple):
    """The Newton step at a point, and what its measurement showed about H."""

    step: Array  # p, with negative curvature taken as positive, so that it leads downhill
    decrease: Array  # D. It is inf if some slope has no curvature, or none that is known
    is_finished: Array  # False if some direction was not measured, so that D may be far larger
    diagonal: Array  # with zeros for the held entries
    concave: Array  # a downhill direction of clearly negative curvature, or zeros
    is_unused: Array  # which entries have neither a slope nor curvature
    inverse: Array | None  # H^-1, if it is formed
    num_products: Array


class Axes(NamedTuple):
    """Directions that span the free entries. The fields after `units` have an entry for each.

    For few unknowns, they are all `rows`, and conjugate. For many, the softest direction is the
    only row, and each coordinate is a further axis, of length `units`.
    """

    rows: Array
    units: Array | None
    slopes: Array  # zero along a soft axis whose slope is only rounding
    slope_noise: Array
    terms: Array  # what d.Hd would be if none of its terms cancelled; zero for no axis
    lengths: Array  # the largest entry
    is_soft: Array
    is_curved: Array  # the curvature is positive, and above the least that can be measured
    signs: Array  # a probe moves this far along each axis,
    responses: Array  # and H predicts that the slope along it changes by this much
    shares: Array | None  # the share of each axis's terms that each pivot makes, if they are known

    def along(self, grad: Array) -> Array:
        """Return the slope of a gradient along each axis."""
        slopes = matvec(self.rows, grad)
        return slopes if self.units is None else jnp.append(slopes, self.units * grad)

    def excess(self, slopes: Array) -> Array:
        """Return the norm of these slopes beyond their noise, over the axes that have a slope."""
        beyond = jnp.maximum(abs(slopes) - self.slope_noise, 0)
        return jnp.sqrt(jnp.sum(jnp.where(self.slopes == 0, 0, beyond) ** 2))

    def are_spent(self, unseen: Array) -> Array:
        """Check that conjugate gradients can do no more, and leave a gain below `unseen`.

        They stop at the noise of all the slopes together, so a quiet one never reaches its own.
        """
        if self.units is None:
            return jnp.asarray(False)
        rank = len(self.rows)
        is_quiet = trees.norm(self.slopes[rank:]) <= trees.norm(self.slope_noise[rank:])
        return is_quiet & ~self.slopes[:rank].any() & (self.excess(self.slopes) ** 2 <= unseen)

    def move(self, distances: Array) -> Array:
        """Return the move that goes these distances along the axes."""
        move = combine_rows(distances[: len(self.rows)], self.rows)
        return move if self.units is None else move + self.units * distances[len(self.rows) :]


class Model(NamedTuple):
    """Everything that the full test measures before it moves."""

    site: Site
    newton: Newton
    axes: Axes
    step: Array  # the Newton step in the user's units
    rounding_cost: Array  # the most that rounding the parameters changes the value by
    noise: Array  # in the value, with that cost
