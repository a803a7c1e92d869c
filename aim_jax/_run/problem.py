"""The user's objective, as a function of explicit arrays."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from aim_jax._base import trees
from aim_jax._base.flat import flatten
from aim_jax._base.hessian import ForwardMode
from aim_jax._base.trees import Tree
from aim_jax._iteration import state, uncertainty
from aim_jax._iteration.method import Method
from aim_jax._iteration.objective import Objective
from aim_jax._iteration.squares import Loss, Squares, magnifier
from aim_jax._results.fit import Fit
from aim_jax._run.arguments import ARRAY_TYPES, Skeleton, as_float
from aim_jax._step.feasible import Feasible, feasible_set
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


class Form(NamedTuple):
    """What the objective is made of, besides the user's function."""

    sides: Skeleton | None = None  # the bounds and L1 weights, among the inputs
    loss: Loss | None = None  # if the function returns residuals and their scale, not a value
    is_unitless: bool = False  # no option refers to the residuals' units, so they may be changed


@dataclasses.dataclass(frozen=True)
class Problem:
    """`inputs` are the parameters of x0 and then all other arrays, closed-over ones included."""

    function: Callable[[list[Any]], tuple[Any, Any]]  # inputs -> (value or residuals, aux)
    structure: Any  # of the parameters, as terms and histories see them
    outputs: Any  # the shapes of what `function` returns
    form: Form
    forward_mode: ForwardMode
    lane_bytes: int = 0  # the intermediates of one evaluation
    factor: Array | None = None  # on the residuals

    def x0(self, inputs: list[Any]) -> Tree:
        return self.structure.unflatten(inputs[: self.structure.num_leaves])

    def call(self, params: Tree, inputs: list[Any]) -> tuple[Any, Any]:
        output, aux = self.function(jax.tree.leaves(params) + inputs[self.structure.num_leaves :])
        return (output if self.factor is None else tuple(x * self.factor for x in output)), aux

    def magnifier(self, params: Tree, inputs: list[Any]) -> Array | None:
        return magnifier(self.call(params, inputs)[0][0]) if self.form.is_unitless else None

    def magnified(self, factor: Array | None) -> "Problem":
        return dataclasses.replace(self, factor=factor)

    def fun(self, params: Tree, inputs: list[Any]) -> tuple[Array, Any]:
        """The smooth part of the objective."""
        output, aux = self.call(params, inputs)
        return (output if self.form.loss is None else self.form.loss.value(*output)), aux

    def feasible(self, inputs: list[Any]) -> Feasible | None:
        return feasible_set(self.form.sides and self.form.sides.fill(inputs), self.x0(inputs))

    def squares(self, inputs: list[Any]) -> Squares | None:
        call = functools.partial(self.call, inputs=inputs)
        return self.form.loss and Squares(call, self.form.loss, self.x0(inputs))

    def objective(self, inputs: list[Any]) -> Objective:
        def smooth(params: Tree) -> tuple[Point, Any]:
            (value, aux), grad = jax.value_and_grad(self.fun, has_aux=True)(params, inputs)
            return Point(params, value, trees.widen(trees.conj(grad))), aux

        return Objective(smooth, self.forward_mode, self.feasible(inputs), self.squares(inputs))

    def start(self, method: Method, inputs: list[Any]) -> state.State:
        output, aux = self.outputs
        value = _blank(output) if self.form.loss is None else jnp.zeros((), output[0].dtype)
        aux = jax.tree.map(_blank, aux)
        first = state.start(method, self.x0(inputs), value, aux, self.feasible(inputs))
        return first._replace(magnifier=self.magnifier(first.point.params, inputs))

    def finish(self, last: state.State, inputs: list[Any]) -> Any:
        """A `Solution`, or a `Fit` for a sum of squares."""
        solution, squares = state.finish(last), self.magnified(last.magnifier).squares(inputs)
        if squares is None:
            return solution
        errors = uncertainty.estimate(squares, self.feasible(inputs), solution)
        return Fit(*solution, *errors)


def _split_aux(output: Any, has_aux: bool, names: str) -> tuple[Any, Any]:
    if has_aux and not (isinstance(output, tuple | list) and len(output) == 2):
        raise TypeError(f"With has_aux=True, {names}, aux).")
    return output if has_aux else (output, None)


def checked_residuals(output: Any, has_aux: bool) -> tuple[Array, Any]:
    """As one real vector."""
    residuals, aux = _split_aux(output, has_aux, "residuals must return a pair (residuals")
    leaves = jax.tree.leaves(residuals)
    if not all(isinstance(x, (*ARRAY_TYPES, int, float, complex)) for x in leaves):
        raise TypeError(
            "residuals must return arrays of numbers. Pass has_aux=True if it returns more."
        )
    leaves = list(map(jnp.asarray, leaves))
    if len(leaves) == 1 and leaves[0].ndim == 0:
        raise TypeError(
            "residuals returned a scalar. Return the residuals themselves, such as model - data, "
            "not the sum of their squares; or minimise that with aim_jax.solve. One true residual "
            "needs the shape (1,)."
        )
    if not any(x.size and jnp.issubdtype(x.dtype, jnp.inexact) for x in leaves):
        raise TypeError("residuals must return at least one float, such as model - data.")
    return flatten([as_float(x) for x in leaves]), aux


def checked_output(output: Any, has_aux: bool) -> tuple[Array, Any]:
    value, aux = _split_aux(output, has_aux, "fun must return a pair (value")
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
