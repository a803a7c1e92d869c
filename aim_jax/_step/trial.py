"""A trial point, and what it shows about the line that leads to it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from aim_jax._base import trees
from aim_jax._base.trees import Tree

GRADIENT_AGREEMENT = 0.01  # a gradient that is wrong by less than this share still serves


class Point(NamedTuple):
    """The objective's value and gradient at some parameters."""

    params: Tree
    value: Array
    grad: Tree  # conjugated if complex, and at least float32
    # With bounds or an L1 term, `value` and `grad` include them, and this is the rest's gradient.
    smooth_grad: Tree = None

    def smooth_gradient(self) -> Tree:
        """Return the gradient without the box and the L1 term, whose changes show the curvature."""
        return self.grad if self.smooth_grad is None else self.smooth_grad


class Cut(NamedTuple):
    """What clipping to the box has done to a trial."""

    share: Array  # the share that is left of the drop that the slope predicted
    step_to_edge: Array  # the step size that just reaches the first edge


class Line(NamedTuple):
    """The measurements along a step s, over which the gradient changes by y."""

    descent: Array  # -s.g, the drop that the slope promised
    drop: Array  # f - f+
    ratio: Array  # the paper's r = s.y / (-s.g); 1 at the minimiser along s of a quadratic
    is_finite: Array


def trial_params(params: Tree, step_size: Array, direction: Tree) -> Tree:
    """x - beta d, as the parameters' dtypes hold it."""
    return trees.round_like(trees.add_scaled(params, -step_size, direction), params)


def gradients_agree(first: Tree, second: Tree) -> Array:
    """Return whether two gradients at one point may be of one loss.

    A GPU adds in no fixed order, so even those need not be equal.
    """
    return trees.norm(trees.sub(second, first)) <= GRADIENT_AGREEMENT * trees.norm(first)


def grad_change(start: Point, end: Point) -> Tree:
    """Return y, the change in the smooth gradient from `start` to `end`."""
    change = trees.sub(end.smooth_gradient(), start.smooth_gradient())
    if start.smooth_grad is None:
        return change
    # On a bound that holds, the gradient may be infinite, as that of a square root is.
    return jax.tree.map(
        lambda y, working: jnp.where(jnp.isfinite(y) | ~jnp.isfinite(working), y, 0),
        change,
        end.grad,
    )


def measure(start: Point, trial: Point, step_size: Array, acceptance: str) -> Line:
    """Return the measurements along the step from `start` to `trial`."""
    # Use the step as it was rounded. Near the end, that has little in common with the one intended.
    step = trees.sub(trial.params, start.params)
    descent = -trees.dot(step, start.grad)
    curvature = trees.dot(step, grad_change(start, trial))
    ratio = curvature / descent
    if acceptance == "plain":
        ratio = jnp.maximum(ratio, curvature * step_size / trees.dot(step, step))
    drop = start.value.astype(step_size.dtype) - trial.value.astype(step_size.dtype)
    is_finite = jnp.isfinite(drop) & jnp.isfinite(descent) & jnp.isfinite(curvature)
    return Line(descent, drop, ratio, is_finite)
