"""The user's objective, traced once, as a function of explicit arrays."""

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

    def blank_row(self) -> list[Any]:
        """Zeros shaped like one problem's share of `mapped`."""
        return jax.tree.map(lambda x: jnp.zeros_like(x, shape=x.shape[1:]), self.mapped)

    def merge(self) -> list[Any]:
        return [b if a is None else a for a, b in zip(self.mapped, self.shared, strict=True)]


@dataclasses.dataclass(frozen=True)
class Problem:
    """`inputs` are the leaves of x0 and then all other arrays, closed-over ones included."""

    fun: Callable[[Tree, list[Any]], tuple[Array, Any]]  # (params, inputs) -> (value, aux)
    x0: Callable[[list[Any]], Tree]
    outputs: Any  # the shapes of the value and aux
    forward_mode: ForwardMode

    def objective(self, inputs: list[Any]) -> Objective:
        def evaluate(params: Tree) -> tuple[Point, Any]:
            (value, aux), grad = jax.value_and_grad(self.fun, has_aux=True)(params, inputs)
            return Point(params, value, trees.widen(trees.conj(grad))), aux

        return Objective(evaluate, self.forward_mode)

    def start(self, method: Method, inputs: list[Any]) -> state.State:
        blanks = jax.tree.map(lambda like: jnp.zeros_like(like), self.outputs)
        return state.start(method, self.x0(inputs), *blanks)


def _checked(output: Any, has_aux: bool) -> tuple[Array, Any]:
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


def trace(
    fun: Callable[[Tree, list[Any]], Any],
    x0: Callable[[list[Any]], Tree],
    inputs: Split,
    has_aux: bool,
    forward_mode: ForwardMode,
) -> tuple[Problem, Split]:
    """Trace `fun(params, inputs)` for one problem, and append what it closes over to the inputs.

    `jax.closure_convert` would do, but its cache keeps every closure's data alive.
    """
    sample = Split(inputs.blank_row(), inputs.shared).merge()
    traced, outputs = jax.make_jaxpr(
        lambda params, inputs: _checked(fun(params, inputs), has_aux), return_shape=True
    )(x0(sample), sample)

    # Inside shard_map, problems that differ between devices need parameters that do.
    axes = {axis for aval in traced.out_avals[:1] for axis in aval.manual_axis_type.varying}
    if any(axes - trees.varying_axes(leaf) for leaf in jax.tree.leaves(x0(sample))):
        return trace(
            fun, lambda inputs: trees.vary(x0(inputs), axes), inputs, has_aux, forward_mode
        )

    jaxpr, num_given, structure = traced.jaxpr, len(sample), jax.tree.structure(outputs)

    def replay(params: Tree, inputs: list[Any]) -> tuple[Array, Any]:
        arrays = *jax.tree.leaves(params), *inputs[:num_given]
        results = jax.core.eval_jaxpr(jaxpr, inputs[num_given:], *arrays)
        return jax.tree.unflatten(structure, map(jnp.asarray, results))

    closed_over = list(traced.consts)
    inputs = Split(inputs.mapped + [None] * len(closed_over), inputs.shared + closed_over)
    return Problem(replay, x0, outputs, forward_mode), inputs
