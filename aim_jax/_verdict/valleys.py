"""Second opinions on a valley so narrow that the Hessian's rounding hides its floor."""

import jax.numpy as jnp
from jax import Array

from aim_jax._base import trees
from aim_jax._base.flat import epsilons, flatten
from aim_jax._base.products import times
from aim_jax._base.trees import Tree
from aim_jax._descent.objective import Objective
from aim_jax._descent.state import State
from aim_jax._step import rounding
from aim_jax._step.trial import Point
from aim_jax._verdict.measures import WORTHY
from aim_jax._verdict.newton import Newton

JOG_ULPS, JOGGED_DRIFT = 2, 1 / 2
SLOPE_ULPS = 4  # a slope along a combination of J's columns is known to this many roundings


def sloping_floors(model: Newton, least: Array) -> Array:
    """Rows along those floors of valleys whose slopes promise more than `least`, and else zeros."""
    if model.floors is None or model.falls is None:
        return jnp.zeros_like(model.step)[None]
    return jnp.where(model.falls[:, None] > least, model.floors, 0)


def jogged(x: Array, like: Tree) -> Array:
    """The flat point, with each entry moved by a few roundings."""
    return x + JOG_ULPS * epsilons(like) * x * (2 + jnp.cos(jnp.arange(len(x), dtype=x.dtype)))


def is_blind(floors: Array, change: Array) -> Array:
    """Whether a valley slopes on, while the curvature along it is an artefact of rounding.

    A point lies a rounding off the floor. If the valley bends, that shows as curvature, which hides
    what the slope would gain. `change` is that in H times the sum of the `floors`, when the point
    is `jogged`.
    """
    return jnp.any(abs(times(floors, change)) > JOGGED_DRIFT)


def has_sunk(state: State, model: Newton, noise: Array) -> Array:
    """Whether the value has fallen down a valley with no end, until its noise outgrew it."""
    depth = -state.point.value.astype(noise.dtype)
    is_deepest = (depth > 0) & (depth > state.monitor.peak_value / 2) & (state.num_steps > 0)
    return is_deepest & (noise > depth) & (model.is_doubtful is None or model.is_doubtful)


def slopes_on(
    objective: Objective, here: Point, model: Newton, noise: Array, wanted: Array
) -> Array:
    """Whether a fit's J promises a worthy gain that H is too blurred to deny.

    Parameters that are truly collinear promise none. Two rates that have merged do.
    """
    squares, scatter, eps = objective.squares, objective.scatter, rounding.value_epsilon(here)
    if squares is None or scatter is None or model.is_doubtful is None:
        return jnp.asarray(False)

    def ask_the_jacobian(_: tuple[Array, Array]) -> tuple[Array, Array]:
        at = squares.linearize(objective.inside(here.params))
        sizes, no = squares.sizes(), jnp.asarray(False)
        if not at.is_small(sizes):
            return no, no
        units, found = at.conjugates(sizes, squares.weights(at, False), model.diagonal == 0, eps)
        value = abs(here.value).astype(noise.dtype)
        slopes = abs(times(found.directions, units * flatten(here.grad)))
        blur = SLOPE_ULPS * eps * jnp.sqrt(found.gross()) * jnp.sqrt(2 * value)
        pulls = jnp.where(slopes > blur, slopes / jnp.sqrt(found.curvatures + found.floor(eps)), 0)
        return no, jnp.sum(pulls**2) / 2 > noise + WORTHY * scatter(value)

    # Under `vmap`, a loop is skipped if no lane wants it, whereas a branch would always run.
    first = wanted & model.is_doubtful, jnp.asarray(False)
    return trees.while_loop(lambda now: now[0], ask_the_jacobian, first)[1]
