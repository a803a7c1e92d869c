"""Evaluating just inside a bound on which JAX's slope is NaN, although the value is finite.

The likelihood of no counts has 0 log(rate) in it, whose derivative at a rate of zero comes out as
0 / 0. The slope from inside the box is the one that matters there. An inset is how far inside each
entry is evaluated while it lies on a bound. It is zero until such a NaN has been met.
"""

import jax
import jax.numpy as jnp
from jax import Array

from aim_jax._base import trees
from aim_jax._base.trees import Tree
from aim_jax._step.feasible import Feasible
from aim_jax._step.trial import Point


def widened(box: Feasible, inset: Tree, trial: Point, first_sizes: Tree) -> tuple[Tree, Array]:
    """Return a wider inset, and whether the trial is to be evaluated again with it.

    The inset starts at the spacing of floats. It grows by steps to at most sqrt(eps) of an entry's
    size, because an expression such as 1 - exp(-x) rounds a smaller one away.
    """

    def wider(old: Array, x: Array, first: Array) -> Array:
        eps, size = trees.epsilon(x), abs(trees.widen(x))
        first = jnp.where(first > 0, first, 1)
        new = jnp.maximum(old / eps**0.5, 2 * eps * (size + eps * first))
        return jnp.where(new <= eps**0.5 * (size + first), new, old)

    new = jax.tree.map(wider, inset, trial.params, first_sizes)
    has_nan = ~trees.every(jax.tree.map(lambda x: x == x, trial.smooth_grad))
    can_widen = ~box.is_within(trial.params) & ~trees.are_equal(new, inset)
    return new, has_nan & jnp.isfinite(trial.value) & can_widen
