"""One problem's objective near its answer, as a function of an offset and of its moving inputs."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from aim_jax._base import trees
from aim_jax._base.curvature import Product, sizes_of
from aim_jax._base.flat import flatten, unflatten
from aim_jax._base.hessian import supports_forward_mode
from aim_jax._base.trees import Tree
from aim_jax._descent.problem import Problem, SplitInputs
from aim_jax._step.trial import Point


class Frame(NamedTuple):
    """What is held fixed near an answer."""

    factor: Array | None  # on the residuals
    point: Point  # it decides which entries lie at an edge
    sizes: Array  # the units of an offset


def frame_of(problem: Problem, params: Tree, inputs: list[Any]) -> Frame:
    params, inputs = lax.stop_gradient((params, inputs))
    x0, box = problem.x0(inputs), problem.feasible(inputs)
    factor = problem.residual_scale(x0 if box is None else box.clip(x0), inputs)
    point = problem.rescaled(factor).objective(inputs).smooth(params)[0]
    x, start, eps = flatten(params), flatten(x0), trees.epsilon(params)
    reach = jnp.maximum(abs(x), abs(start))
    return Frame(factor, point, sizes_of(x, reach, start, point.value, flatten(point.grad), eps))


def where_moving(inputs: list[Any], tangents: list[Any]) -> list[Any]:
    """Return the inputs, with None for each whose tangent is None."""
    return [None if dx is None else x for x, dx in zip(inputs, tangents, strict=True)]


def inexact(tree: Tree) -> Tree:
    """Return the tree with None in place of the leaves that have no derivative."""
    return jax.tree.map(lambda x: x if jnp.issubdtype(x.dtype, jnp.inexact) else None, tree)


@dataclasses.dataclass(frozen=True)
class Local:
    """In each method, `moving` has the inputs that are differentiated, and None for the others."""

    problem: Problem  # rescaled by the frame's factor
    params: Tree
    inputs: list[Any]
    frame: Frame

    def zero(self) -> Array:
        return jnp.zeros_like(self.frame.sizes)

    def is_on_devices(self) -> bool:
        """Return whether the inputs differ between the devices of the user's `shard_map`.

        A gradient in an input that those share is then their sum, and not this problem's own.
        """
        return bool(trees.varying_axes(self.inputs))

    def evaluate(self, offset: Array, moving: list[Any]) -> tuple[Array, tuple[Tree, Any]]:
        """Return the value, and the parameters and aux, at this offset from the answer."""
        own, penalty = SplitInputs(moving, self.inputs).merge(), 0
        moved = unflatten(flatten(self.params) + self.frame.sizes * offset, self.params)
        if (feasible := self.problem.feasible(own)) is not None:
            moved, penalty = feasible.pinned(moved, self.frame.point)
        value, aux = self.problem.fun(moved, own)
        return value + jnp.asarray(penalty).astype(value.dtype), (moved, inexact(aux))

    def gradient(self, offset: Array, moving: list[Any]) -> Array:
        # Forward mode is not spoilt by a fit's skipped point that lies at a pole.
        squares = self.problem.squares(self.inputs)
        mode: Any = jax.jacfwd if squares and squares.has_cheap_jacobian(self.params) else jax.grad
        return mode(lambda x: self.evaluate(x, moving)[0])(offset)

    def measured(self, offset: Array) -> tuple[Array, Product]:
        """Return the gradient and the Hessian product at this offset."""

        def gradient(x: Array) -> Array:
            return self.gradient(x, self.inputs)

        if self.problem.is_elementary or supports_forward_mode(gradient, offset):
            return jax.linearize(gradient, offset)
        grad, pull_back = jax.vjp(gradient, offset)  # the same map, since H is symmetric
        return grad, lambda vector: pull_back(vector)[0]
