"""Finding the inputs that tilt a set of equal minima, as a field does for a free molecule.

The minimiser jumps when such an input moves, so it has no derivative in it.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from aim_jax._base import trees
from aim_jax._base.trees import Tree
from aim_jax._derivatives import inverse
from aim_jax._derivatives.inverse import Inverse

NUM_SAMPLES = 3  # the slope along a single random direction is too often near zero


def direction(found: Inverse, turn: Array, eps: float) -> tuple[Array, Array]:
    """Return the offset at which to take this turn's slope, and the direction along which.

    The last turn takes the flat direction. The others take random ones, a little away from the
    answer, since an input that only scales the objective changes no slope at the answer itself.
    """
    offset, vector = (inverse.random_like(found.flat, 2 * turn + k) for k in (2, 3))
    sample = inverse.least_tilt(eps) * offset, jnp.where(found.flat.any(), found.units * vector, 0)
    return trees.where(turn < NUM_SAMPLES, sample, (0 * offset, found.flat))


def find(slope: Callable[[Array, Any], Array], inputs: Tree, is_singular: Array) -> Tree:
    """Return which entries of the inputs change the flat direction's slope more than other slopes.

    `slope(turn, inputs)` is the objective's slope at and along `direction(turn)`.
    """
    axes = trees.varying_axes(is_singular)

    def take_turn(now: tuple[Array, Any]) -> tuple[Array, Any]:
        turn, (usual, last) = now
        change = jax.tree.map(jnp.abs, jax.grad(slope, 1)(turn, inputs))
        return turn + 1, (jax.tree.map(jnp.fmax, usual, last), change)

    zeros = trees.vary(jax.tree.map(lambda x: jnp.zeros_like(x.real), inputs), axes)
    # A derivative in an input that devices share is a collective, which all of them must reach.
    count = NUM_SAMPLES + 1 if axes else jnp.where(is_singular, NUM_SAMPLES + 1, 0)
    return jax.tree.map(jnp.less, *trees.count_loop(count, take_turn, (zeros, zeros)))
