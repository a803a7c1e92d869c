"""The user's objective, as a function of explicit arrays."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from aim_jax._base import trees
from aim_jax._base.hessian import ForwardMode
from aim_jax._base.trees import Tree
from aim_jax._iteration import state
from aim_jax._iteration.method import Method
from aim_jax._iteration.objective import Objective
from aim_jax._run.arguments import ARRAY_TYPES
from aim_jax._step.trial import Point


class Split(NamedTuple):
    """Arrays in two lists of one length, with None wherever the other list has the array."""

    mapped: list[Any]  # with a leading batch axis
    shared: list[Any]

    def size(self) -> int | None:
        return next((x.shape[0] for x in self.mapped if x is not None), None)

    def rows(self, problems: Array) -> list[Any]:
        return jax.tree.map(lambda x: x.at[problems].get(mode="clip"), self.mapped)

    def blank_row(self) -> list[Any]:
        """Zeros shaped like one problem's share of `mapped`."""
        return jax.tree.map(lambda x: jnp.zeros_like(x, shape=x.shape[1:]), self.mapped)

    def merge(self) -> list[Any]:
        return [b if a is None else a for a, b in zip(self.mapped, self.shared, strict=True)]


def _blank(like: Any) -> Array:
    is_sharded = any(getattr(like.sharding, "spec", ()))
    return jnp.zeros(like.shape, like.dtype, out_sharding=like.sharding if is_sharded else None)


@dataclasses.dataclass(frozen=True)
class Problem:
    """`inputs` are the parameters of x0 and then all other arrays, closed-over ones included."""

    function: Callable[[list[Any]], tuple[Array, Any]]  # inputs -> (value, aux)
    structure: Any  # of the parameters, as terms and histories see them
    outputs: Any  # the shapes of the value and aux
    forward_mode: ForwardMode
    lane_bytes: int = 0  # the intermediates of one evaluation

    def x0(self, inputs: list[Any]) -> Tree:
        return self.structure.unflatten(inputs[: self.structure.num_leaves])

    def fun(self, params: Tree, inputs: list[Any]) -> tuple[Array, Any]:
        return self.function([*jax.tree.leaves(params), *inputs[self.structure.num_leaves :]])

    def objective(self, inputs: list[Any]) -> Objective:
        def evaluate(params: Tree) -> tuple[Point, Any]:
            (value, aux), grad = jax.value_and_grad(self.fun, has_aux=True)(params, inputs)
            return Point(params, value, trees.widen(trees.conj(grad))), aux

        return Objective(evaluate, self.forward_mode)

    def start(self, method: Method, inputs: list[Any]) -> state.State:
        blanks = jax.tree.map(_blank, self.outputs)
        return state.start(method, self.x0(inputs), *blanks)


def checked_output(output: Any, has_aux: bool) -> tuple[Array, Any]:
    is_pair = isinstance(output, tuple | list) and len(output) == 2
    if has_aux and not is_pair:
        raise TypeError("With has_aux=True, fun must return a pair (value, aux).")
    value, aux = output if has_aux else (output, None)
    if not isinstance(value, (*ARRAY_TYPES, int, float, complex)) or jnp.shape(value) != ():
        got = f"the shape {value.shape}" if hasattr(value, "shape") else type(value).__name__
        remedy = (
            "Pass has_aux=True if it returns (value, aux)."
            if isinstance(value, tuple | list)
            else "Sum it, or pass in_axes to solve a batch of problems."
        )
        raise TypeError(f"fun must return a scalar, but returned {got}. {remedy}")
    value = jnp.asarray(value)
    if not jnp.issubdtype(value.dtype, jnp.floating):
        raise TypeError(
            f"fun must return a real float, but returned {value.dtype}. Cast it, or for complex "
            "residuals sum their squared magnitudes."
        )
    return value.astype(value.dtype), aux
