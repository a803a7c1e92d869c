"""Linear maps that mark a derivative as NaN, in forward and in reverse mode.

A zero is never marked, so that what the caller has masked out stays out.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from aim_jax._base import trees
from aim_jax._base.trees import Tree


def _in_both_modes(function: Callable[[Array], Array], tangent: Array) -> Array:
    """Return `function(tangent)`, as a map that is its own transpose though it is not linear."""
    return lax.custom_linear_solve(lambda x: x, tangent, lambda _, x: function(x), symmetric=True)


def nan_unless(is_sound: Array, result: Array, source: Array) -> Array:
    """Return `result` if it `is_sound`, and otherwise NaN. For a zero `source`, return zero."""
    return jnp.where(jnp.all(source == 0), 0, jnp.where(is_sound, result, jnp.nan))


def only_if(is_sound: Array, tangent: Array) -> Array:
    """Return `tangent` if it `is_sound`, and otherwise NaN."""
    tangent = trees.vary(tangent, trees.varying_axes(is_sound))
    return _in_both_modes(lambda x: nan_unless(is_sound, x, x), tangent)


def nan_if_moved(flags: Tree, tangents: Tree) -> Array:
    """Return NaN if an entry with a flag moves, and otherwise zero.

    In reverse mode, those entries get NaN. Each leaf has one flag, or one for each entry.
    """

    def mark(flag: Array, tangent: Array) -> Array:
        tangent = trees.vary(tangent, trees.varying_axes(flag))
        found = _in_both_modes(
            lambda x: jnp.where(flag & (x != 0), jnp.nan, jnp.zeros_like(x)), tangent
        )
        return found.real.sum().astype("float32")

    return jnp.asarray(sum(jax.tree.leaves(jax.tree.map(mark, flags, tangents))))
