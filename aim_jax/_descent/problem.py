"""The user's objective, as a function of explicit arrays."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import PyTreeDef
from jax.typing import ArrayLike

from aim_jax._base import trees
from aim_jax._base.annotations import Flag
from aim_jax._base.flat import flatten, flatten_weights, num_reals
from aim_jax._base.hessian import ForwardMode
from aim_jax._base.layout import Layout
from aim_jax._base.leaves import Skeleton
from aim_jax._base.products import ProductForms
from aim_jax._base.trees import Tree
from aim_jax._descent import state
from aim_jax._descent.method import Method
from aim_jax._descent.objective import Objective
from aim_jax._descent.squares import Loss, Squares, residual_scale
from aim_jax._results.fit import Fit, Result
from aim_jax._step.feasible import Feasible, feasible_set
from aim_jax._step.trial import Point
from aim_jax.inertia._gauss_newton import forms_normal_matrix

# From one problem's inputs to its value or its residuals, and the auxiliary output.
Function = Callable[[list[Array]], tuple[Tree, Tree]]

HESSIAN_BYTES = 2**26  # a Hessian's products are taken one at a time if together they need more
SHARED_CALL = "shared_objective"


class SplitInputs(NamedTuple):
    """The inputs of a batch, as two lists of one length.

    Each input is in one of the lists, and the other has None in its place.
    """

    mapped: list[Any]  # with a leading batch axis
    shared: list[Any]

    def size(self) -> int | None:
        """Return the size of the batch, or None if no input is mapped."""
        return next((x.shape[0] for x in self.mapped if x is not None), None)

    def rows(self, problems: Array) -> list[Array | None]:
        """Return the mapped inputs of the problems with these indices."""
        return jax.tree.map(lambda x: x.at[problems].get(mode="clip"), self.mapped)

    def merge(self) -> list[Any]:
        """Return all the inputs as one list."""
        return [b if a is None else a for a, b in zip(self.mapped, self.shared, strict=True)]


def _with_fixed_bounds(
    sides: tuple[ArrayLike | None, ...], start: Array
) -> tuple[ArrayLike | None, ...]:
    """Return one leaf's `(lower, upper, l1)`, with both bounds of a fixed entry at its start."""
    lower, upper, l1, fixed = sides
    if fixed is not None:
        lower = jnp.where(fixed != 0, start, -jnp.inf if lower is None else lower)
        upper = jnp.where(fixed != 0, start, jnp.inf if upper is None else upper)
    return lower, upper, l1


class ObjectiveForm(NamedTuple):
    """What the objective is made of, besides the user's function."""

    sides: Skeleton | None = None  # the bounds, L1 weights and fixed marks, among the inputs
    loss: Loss | None = None  # if the function returns residuals and their scale, not a value
    is_unitless: bool = False  # no option refers to the residuals' units, so they may be changed
    is_likelihood: bool = False

    def has_errors(self) -> bool:
        return self.loss is not None or self.is_likelihood


@dataclasses.dataclass(frozen=True)
class Problem:
    """The user's function, and how to make an `Objective` from it and one problem's inputs.

    In every method, `inputs` lists the parameters of x0 and then all other arrays, including those
    that the function closes over.
    """

    function: Function
    structure: PyTreeDef  # the parameters' structure, as terms and histories see it
    outputs: Any  # the shapes of what `function` returns
    form: ObjectiveForm
    forward_mode: ForwardMode
    lane_bytes: int = 0  # the memory that one evaluation's intermediate arrays take
    factor: Array | None = None  # the factor on the residuals, if they are rescaled
    layout: Layout = Layout()  # the form in which the parameters descend
    pinned: Callable[[list[Array]], Flag] | None = None  # where the residuals ignore the parameters
    is_reversible: bool = True  # False if its gradient has to be built from forward mode
    is_elementary: bool = False  # True if it is sure to have derivatives of every order
    forms: ProductForms = ProductForms()
    shared_call: Callable[..., tuple[Any, Any]] | None = None  # from `with_shared_call`

    def x0(self, inputs: list[Array]) -> Tree:
        """Return the start, in the form that the iteration uses."""
        return self.layout.join(self.structure.unflatten(inputs[: self.structure.num_leaves]))

    def call(self, params: Tree, inputs: list[Array]) -> tuple[Any, Any]:
        """Return the function's output, with any residuals rescaled, and its auxiliary output."""
        if self.shared_call:
            return self.shared_call(self.factor, params, inputs)
        leaves = jax.tree.leaves(self.layout.split(params))
        output, aux = self.function(leaves + inputs[len(leaves) :])
        if self.factor is None:
            return output, aux
        return (output[0] * self.factor, output[1] * self.factor, *output[2:]), aux

    def with_shared_call(self) -> "Problem":
        """Return the problem with `call` as a jitted function whose name is `SHARED_CALL`."""

        def call(factor: Array | None, params: Tree, inputs: list[Array]) -> tuple[Any, Any]:
            return self.rescaled(factor).call(params, inputs)

        call.__name__ = SHARED_CALL
        return dataclasses.replace(self, shared_call=jax.jit(call))

    def residual_scale(self, params: Tree, inputs: list[Array]) -> Array | None:
        """Return the factor that keeps the squared residuals in range, if one is allowed."""
        return residual_scale(self.call(params, inputs)[0][0]) if self.form.is_unitless else None

    def rescaled(self, factor: Array | None) -> "Problem":
        """Return the problem with its residuals multiplied by `factor`."""
        return dataclasses.replace(self, factor=factor)

    def fun(self, params: Tree, inputs: list[Array]) -> tuple[Array, Any]:
        """Return the smooth part of the objective, and the auxiliary output."""
        output, aux = self.call(params, inputs)
        return (output if self.form.loss is None else self.form.loss.value(*output[:2])), aux

    def feasible(self, inputs: list[Array]) -> Feasible | None:
        """Return the bounds and the L1 term, or None if there are neither."""
        sides, leaves = self.form.sides, inputs[: self.structure.num_leaves]
        found = feasible_set(
            sides and list(map(_with_fixed_bounds, sides.fill(inputs), leaves)), leaves
        )
        return found and found.joined(self.layout, leaves)

    def is_fixed(self, inputs: list[Array]) -> Flag:
        """Return which flat entries the user has fixed, or False for none."""
        marks = [row[3] for row in self.form.sides.fill(inputs)] if self.form.sides else []
        if all(x is None for x in marks):
            return False
        return flatten_weights([0 if x is None else x for x in marks], inputs[: len(marks)]) != 0

    def squares(self, inputs: list[Array]) -> Squares | None:
        def pinned(params: Tree) -> Flag:
            leaves = jax.tree.leaves(self.layout.split(params))
            return self.pinned(leaves + inputs[len(leaves) :]) if self.pinned else False

        call, loss = functools.partial(self.call, inputs=inputs), self.form.loss
        if loss is None:
            return None
        x0, size = self.x0(inputs), self.outputs[0][0].size
        return Squares(call, pinned, loss, x0, self.forward_mode, self.forms, size)

    def objective(self, inputs: list[Array]) -> Objective:
        def smooth(params: Tree) -> tuple[Point, Any]:
            (value, aux), grad = jax.value_and_grad(self.fun, has_aux=True)(params, inputs)
            return Point(params, value, trees.widen(trees.conj(grad))), aux

        def scatter(value: Array) -> Array | float:
            return 1.0 if self.form.is_likelihood else 2 * value / float(self.outputs[0][0].size)

        is_heavy = self.lane_bytes * num_reals(inputs[: self.structure.num_leaves]) > HESSIAN_BYTES
        forms = self.forms._replace(one_at_a_time=True) if is_heavy else self.forms
        parts = self.feasible(inputs), self.squares(inputs), forms
        return Objective(
            smooth, self.forward_mode, *parts, scatter if self.form.has_errors() else None
        )

    def start(self, method: Method, inputs: list[Array]) -> state.State:
        """Return the state before the first evaluation."""
        output, aux = self.outputs
        value = trees.zeros_of(output) if self.form.loss is None else jnp.zeros((), output[0].dtype)
        aux = jax.tree.map(trees.zeros_of, aux)
        x0, feasible = self.x0(inputs), self.feasible(inputs)
        # Without exact products the certificate seldom passes, and its copies compile for seconds.
        may_certify = method.gtol is None and self.objective(inputs).has_exact_products(x0)
        first = state.start(method, x0, value, aux, feasible, may_certify)
        return first._replace(residual_scale=self.residual_scale(first.point.params, inputs))

    def like_solution(self, like: state.State) -> Result:
        """Return the shapes of the `Solution` or `Fit`, from those of a state."""

        def finish(last: state.State) -> Result:
            solution = state.finish(last)
            solution = solution._replace(params=self.layout.split(solution.params))
            if not self.form.has_errors():
                return solution
            if not forms_normal_matrix(solution.params):
                return Fit(*solution, None, None)
            x = flatten(solution.params)
            return Fit(*solution, jnp.outer(x, x), trees.widen(solution.params))

        return jax.eval_shape(finish, like)
