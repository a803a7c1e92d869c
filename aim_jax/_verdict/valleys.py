"""Further tests for a valley so narrow that the Hessian's rounding hides the slope of its floor."""

import jax.numpy as jnp
from jax import Array

from aim_jax._base import trees
from aim_jax._base.flat import epsilons, flatten
from aim_jax._base.products import matvec
from aim_jax._base.trees import Tree
from aim_jax._descent.objective import Objective
from aim_jax._descent.state import State
from aim_jax._step import rounding
from aim_jax._step.trial import Point
from aim_jax._verdict.measures import SIGNIFICANT
from aim_jax._verdict.newton import Newton

NUDGE_ULPS, MAX_NUDGED_DRIFT = 2, 1 / 2
SLOPE_ULPS = 4  # a slope along a combination of J's columns is known to this many roundings


def sloping_floors(newton: Newton, least: Array) -> Array:
    """Return the valley directions whose slope predicts a gain above `least`, as rows.

    The other rows are zero.
    """
    if newton.floors is None or newton.floor_gains is None:
        return jnp.zeros_like(newton.step)[None]
    return jnp.where(newton.floor_gains[:, None] > least, newton.floors, 0)


def nudged(x: Array, like: Tree) -> Array:
    """Return the flat point `x`, with each entry moved by a few units in its last place."""
    return x + NUDGE_ULPS * epsilons(like) * x * (2 + jnp.cos(jnp.arange(len(x), dtype=x.dtype)))


def has_false_curvature(floors: Array, change: Array) -> Array:
    """Check whether |d.(H' - H) sum(floors)| > 1/2 for some row d of `floors`.

    H' is the Hessian at the `nudged` point, and `change` is (H' - H) sum(floors). Any point lies a
    rounding off a valley's floor. If the valley bends, that offset shows as curvature along it,
    which hides what the slope would gain. A true curvature would not change with so small a move.
    """
    return jnp.any(abs(matvec(floors, change)) > MAX_NUDGED_DRIFT)


def is_swamped_by_noise(state: State, newton: Newton, noise: Array) -> Array:
    """Check whether f < -peak / 2 and noise > |f|, with a curvature that may be rounding.

    The value has then fallen down a valley with no end, until its noise outgrew it.
    """
    depth = -state.point.value.astype(noise.dtype)
    is_deepest = (depth > 0) & (depth > state.monitor.peak_value / 2) & (state.num_steps > 0)
    return is_deepest & (noise > depth) & (newton.is_doubtful is None or newton.is_doubtful)


def jacobian_predicts_gain(
    objective: Objective, here: Point, newton: Newton, noise: Array, wanted: Array
) -> Array:
    """Check whether g.(J'J)^-1 g / 2 > noise + 0.005 times the residual variance, for a fit.

    This is asked only if it is `wanted` and some curvature of H may be rounding, since J resolves
    twice the digits that H does. Parameters that are truly collinear predict no gain. Two decay
    rates that have merged do.
    """
    squares, scatter, eps = objective.squares, objective.scatter, rounding.value_epsilon(here)
    if squares is None or scatter is None or newton.is_doubtful is None:
        return jnp.asarray(False)

    def ask_the_jacobian(_: tuple[Array, Array]) -> tuple[Array, Array]:
        at = squares.linearize(objective.inside(here.params))
        sizes, no = squares.sizes(), jnp.asarray(False)
        if not at.is_small(sizes):
            return no, no
        units, found = at.conjugates(sizes, squares.weights(at, False), newton.diagonal == 0, eps)
        value = abs(here.value).astype(noise.dtype)
        slopes = abs(matvec(found.directions, units * flatten(here.grad)))
        slope_noise = SLOPE_ULPS * eps * jnp.sqrt(found.uncancelled()) * jnp.sqrt(2 * value)
        unit_slopes = jnp.where(
            slopes > slope_noise, slopes / jnp.sqrt(found.curvatures + found.floor(eps)), 0
        )
        return no, jnp.sum(unit_slopes**2) / 2 > noise + SIGNIFICANT * scatter(value)

    # Under `vmap`, a loop is skipped if no lane wants it, whereas a branch would always run.
    first = wanted & newton.is_doubtful, jnp.asarray(False)
    return trees.while_loop(lambda now: now[0], ask_the_jacobian, first)[1]
