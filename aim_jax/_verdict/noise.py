"""Measuring the noise in the value and in the slopes, from points close by.

More and Wild ("Estimating computational noise", 2011) remove a function's smooth part with a table
of differences. Here the gradient is known, so the trapezoid rule does that with fewer points.

The near samples lie a few roundings away. That does not change how a sum such as 1 + tiny is
rounded, as in the loss of a confident classifier. So the far samples stretch two of those moves,
both ways, as far as the value cannot show them. The mean of a pair's gradients leaves out H.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from aim_jax._base import trees
from aim_jax._base.curvature import finite_or_zero
from aim_jax._base.flat import flatten
from aim_jax._base.products import matvec
from aim_jax._base.trees import Tree
from aim_jax._descent.objective import Objective
from aim_jax._step import rounding
from aim_jax._step.feasible import Feasible
from aim_jax._step.trial import Point
from aim_jax._verdict.measures import DOUBTFUL_ULPS, Scales, as_params, unexplained_change

NUM_NEAR, NUM_PAIRS = 4, 2
NUDGE_ULPS = 3  # each entry moves by one rounding, and by up to this many more
MARGIN = 3  # the worst of so few samples may be well below the worst that rounding can do
# Terms that a sum drops all err one way, which no sample changes. Along a mixture of entries, such
# as a symmetry, that may add up to this many times what the far samples show.
BIAS = 8
LEAST_STRETCH = 4  # far samples that are no further than this would show nothing new
MOST_STRETCH = 256  # this is enough for a sum that loses three digits, in any dtype
MOST_COST = 4  # a far sample that costs this many times what was planned has met a kink or a wall
GOLDEN_ANGLE = 2.39996  # its multiples spread evenly around the circle, and never repeat


class Noise(NamedTuple):
    """The noise at a point."""

    value: Array  # without the cost of rounding the parameters, which depends on which ones move
    changes: Array  # in each row, the change in the gradient at one of the samples
    num_evals: Array

    def of_slope(self, direction: Array) -> Array:
        """Return the size below which the slope along `direction` is only rounding."""
        sizes = abs(matvec(self.changes, direction))
        return MARGIN * jnp.max(sizes.at[NUM_NEAR:].multiply(BIAS))

    def of_gradient(self) -> Array:
        """Return that size for the slope along each coordinate."""
        return MARGIN * jnp.max(abs(self.changes), axis=0)


def scatter(count: Array | int, like: Array) -> Array:
    """Return numbers in [-1, 1] with no pattern, which differ from one `count` to the next."""
    index = jnp.arange(1, len(like) + 1, dtype=like.dtype)
    return jnp.cos(GOLDEN_ANGLE * index * (jnp.asarray(count).astype(like.dtype) + 1))


class _Samples(NamedTuple):
    """The near samples, and then the far ones."""

    number: Array  # of those taken
    errors: Array  # in the value
    costs: Array  # sum |move_i change_i|, which bounds what the curvature adds to the value
    changes: Array  # in the gradient, with one row for each pair of far samples


def _nudged(
    box: Feasible | None, here: Point, scales: Scales, move: Array, is_paired: Array
) -> Tree:
    """Return the parameters after a move that keeps to the box.

    An entry on a bound has only one way to go. If its move `is_paired`, it stays still.
    """
    x = scales.x
    if box is not None:
        ahead, behind = (flatten(as_params(end, here.params, box)) for end in (x + move, x - move))
        is_cut = abs((ahead - x) + (behind - x)) > 2 * scales.spacing()
        move = jnp.where(is_paired & is_cut, 0, jnp.where(ahead == x, -move, move))
    return as_params(x + move, here.params, box)


def measure(objective: Objective, here: Point, scales: Scales, is_wanted: Array) -> Noise:
    """Return the noise at `here`. A sample that is not finite counts for nothing."""
    box, grad = objective.feasible, flatten(here.smooth_gradient())
    own = rounding.VALUE_ULPS * rounding.value_epsilon(here) * abs(here.value).astype(grad.dtype)
    num_samples = NUM_NEAR + 2 * NUM_PAIRS
    # Any further, a pair would show third derivatives as well.
    furthest = min(trees.epsilon(here.params) ** (-1 / 3), MOST_STRETCH)

    def stretch(now: _Samples) -> Array:
        return jnp.minimum(jnp.sqrt(own / now.costs[:NUM_NEAR].max()), furthest)

    def sample(now: _Samples) -> _Samples:
        count, is_far = now.number, now.number >= NUM_NEAR
        shares = scatter(jnp.where(is_far, count // 2, count), grad)
        move = (jnp.sign(shares) + NUDGE_ULPS * shares) * scales.spacing()
        move *= jnp.where(is_far, jnp.where(count % 2 == 0, 1, -1) * stretch(now), 1)
        there = objective.evaluate(_nudged(box, here, scales, move, is_far))[0]
        change = flatten(there.smooth_gradient()) - grad
        row = jnp.where(is_far, (count + NUM_NEAR) // 2, count)
        return _Samples(
            count + 1,
            now.errors.at[count].set(finite_or_zero(unexplained_change(here, there, box))),
            now.costs.at[count].set(jnp.sum(abs(move * change))),
            now.changes.at[row].add(finite_or_zero(scales.sizes * change)),
        )

    def goes_on(now: _Samples) -> Array:
        # A fit's Jacobian decides its soft axes, so the far samples would gain it nothing.
        goes_far = (stretch(now) > LEAST_STRETCH) & (objective.squares is None)
        return is_wanted & (now.number < jnp.where(goes_far, num_samples, NUM_NEAR))

    zeros = jnp.zeros_like(grad, shape=num_samples)
    rows = [jnp.zeros_like(grad)] * (NUM_NEAR + NUM_PAIRS)
    found = trees.while_loop(goes_on, sample, _Samples(jnp.int32(0), zeros, zeros, jnp.stack(rows)))
    costs, errors = (x[NUM_NEAR:].reshape(NUM_PAIRS, 2) for x in (found.costs, found.errors))
    is_smooth = jnp.all(costs <= MOST_COST * own, axis=1)
    # An error as large as this is a jump in the value.
    is_rounding = is_smooth[:, None] & (errors <= DOUBTFUL_ULPS / rounding.VALUE_ULPS * own)
    error = jnp.maximum(found.errors[:NUM_NEAR].max(), jnp.max(is_rounding * errors))
    weights = jnp.append(jnp.ones_like(grad, shape=NUM_NEAR), is_smooth.astype(grad.dtype) / 2)
    least = rounding.UNDERFLOW_TERMS * float(jnp.finfo(grad.dtype).tiny)
    return Noise(own + least + MARGIN * error, weights[:, None] * found.changes, found.number)
