"""The user's objective, as a function of explicit arrays."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from aim_jax._base import trees
from aim_jax._base.flat import flatten, flatten_weights, num_reals, unflatten
from aim_jax._base.hessian import ForwardMode
from aim_jax._base.leaves import Skeleton
from aim_jax._base.products import Forms
from aim_jax._base.trees import Tree
from aim_jax._descent import state
from aim_jax._descent.method import Method
from aim_jax._descent.objective import Objective
from aim_jax._descent.squares import Loss, Squares, magnifier
from aim_jax._results.fit import Fit
from aim_jax._step.feasible import Feasible, feasible_set
from aim_jax._step.trial import Point
from aim_jax.inertia._gauss_newton import is_formed

HESSIAN_BYTES = 2**26  # if all its products together would take more, they go one at a time


class Split(NamedTuple):
    """Arrays in two lists of one length, with None wherever the other list has the array."""

    mapped: list[Any]  # with a leading batch axis
    shared: list[Any]

    def size(self) -> int | None:
        return next((x.shape[0] for x in self.mapped if x is not None), None)

    def rows(self, problems: Array) -> list[Any]:
        return jax.tree.map(lambda x: x.at[problems].get(mode="clip"), self.mapped)

    def merge(self) -> list[Any]:
        return [b if a is None else a for a, b in zip(self.mapped, self.shared, strict=True)]


def _blank(like: Any) -> Array:
    is_sharded = any(getattr(like.sharding, "spec", ()))
    return jnp.zeros(like.shape, like.dtype, out_sharding=like.sharding if is_sharded else None)


def _closed(sides: tuple[Any, ...], start: Array) -> tuple[Any, Any, Any]:
    """What is fixed has both its bounds at its start."""
    lower, upper, l1, fixed = sides
    if fixed is not None:
        lower = jnp.where(fixed != 0, start, -jnp.inf if lower is None else lower)
        upper = jnp.where(fixed != 0, start, jnp.inf if upper is None else upper)
    return lower, upper, l1


class Form(NamedTuple):
    """What the objective is made of, besides the user's function."""

    sides: Skeleton | None = None  # the bounds, L1 weights and fixed marks, among the inputs
    loss: Loss | None = None  # if the function returns residuals and their scale, not a value
    is_unitless: bool = False  # no option refers to the residuals' units, so they may be changed
    is_likelihood: bool = False

    def has_errors(self) -> bool:
        return self.loss is not None or self.is_likelihood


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
    # Each leaf of the parameters costs a dozen kernels, so small ones descend as one vector.
    shapes: Tree = None  # of the parameters, if so
    pinned: Callable[[list[Any]], Any] | None = None  # where the residuals ignore the parameters
    is_reversible: bool = True  # whether reverse mode is the function's own
    forms: Forms = Forms()

    def x0(self, inputs: list[Any]) -> Tree:
        given = self.structure.unflatten(inputs[: self.structure.num_leaves])
        return given if self.shapes is None else flatten(given)

    def outer(self, params: Tree) -> Tree:
        return params if self.shapes is None else unflatten(params, self.shapes)

    def call(self, params: Tree, inputs: list[Any]) -> tuple[Any, Any]:
        leaves = jax.tree.leaves(self.outer(params))
        output, aux = self.function(leaves + inputs[len(leaves) :])
        if self.factor is None:
            return output, aux
        return (output[0] * self.factor, output[1] * self.factor, *output[2:]), aux

    def magnifier(self, params: Tree, inputs: list[Any]) -> Array | None:
        return magnifier(self.call(params, inputs)[0][0]) if self.form.is_unitless else None

    def magnified(self, factor: Array | None) -> "Problem":
        return dataclasses.replace(self, factor=factor)

    def fun(self, params: Tree, inputs: list[Any]) -> tuple[Array, Any]:
        """The smooth part of the objective."""
        output, aux = self.call(params, inputs)
        return (output if self.form.loss is None else self.form.loss.value(*output[:2])), aux

    def feasible(self, inputs: list[Any]) -> Feasible | None:
        sides, leaves = self.form.sides, inputs[: self.structure.num_leaves]
        found = feasible_set(sides and list(map(_closed, sides.fill(inputs), leaves)), leaves)
        return found if found is None or self.shapes is None else found.joined(leaves)

    def is_fixed(self, inputs: list[Any]) -> Any:
        """For each flat entry."""
        marks = [row[3] for row in self.form.sides.fill(inputs)] if self.form.sides else []
        if all(x is None for x in marks):
            return False
        return flatten_weights([0 if x is None else x for x in marks], inputs[: len(marks)]) != 0

    def squares(self, inputs: list[Any]) -> Squares | None:
        def pinned(params: Tree) -> Any:
            leaves = jax.tree.leaves(self.outer(params))
            return self.pinned(leaves + inputs[len(leaves) :]) if self.pinned else False

        call, loss = functools.partial(self.call, inputs=inputs), self.form.loss
        if loss is None:
            return None
        x0, size = self.x0(inputs), self.outputs[0][0].size
        return Squares(call, pinned, loss, x0, self.forward_mode, self.forms, size)

    def objective(self, inputs: list[Any]) -> Objective:
        def smooth(params: Tree) -> tuple[Point, Any]:
            (value, aux), grad = jax.value_and_grad(self.fun, has_aux=True)(params, inputs)
            return Point(params, value, trees.widen(trees.conj(grad))), aux

        def scatter(value: Array) -> Any:
            return 1.0 if self.form.is_likelihood else 2 * value / float(self.outputs[0][0].size)

        is_heavy = self.lane_bytes * num_reals(inputs[: self.structure.num_leaves]) > HESSIAN_BYTES
        forms = self.forms._replace(one_at_a_time=True) if is_heavy else self.forms
        parts = self.feasible(inputs), self.squares(inputs), forms
        return Objective(
            smooth, self.forward_mode, *parts, scatter if self.form.has_errors() else None
        )

    def start(self, method: Method, inputs: list[Any]) -> state.State:
        output, aux = self.outputs
        value = _blank(output) if self.form.loss is None else jnp.zeros((), output[0].dtype)
        aux = jax.tree.map(_blank, aux)
        x0, feasible = self.x0(inputs), self.feasible(inputs)
        # Without exact products the certificate seldom passes, and its copies compile for seconds.
        may_certify = method.gtol is None and self.objective(inputs).has_exact_products(x0)
        first = state.start(method, x0, value, aux, feasible, may_certify)
        return first._replace(magnifier=self.magnifier(first.point.params, inputs))

    def like_solution(self, like: state.State) -> Any:
        def finish(last: state.State) -> Any:
            solution = state.finish(last)
            solution = solution._replace(params=self.outer(solution.params))
            if not self.form.has_errors():
                return solution
            if not is_formed(solution.params):
                return Fit(*solution, None, None)
            x = flatten(solution.params)
            return Fit(*solution, jnp.outer(x, x), trees.widen(solution.params))

        return jax.eval_shape(finish, like)
