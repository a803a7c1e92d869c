"""The tangents of the answers of a group of problems, or of a lone one."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from aim_jax._base import trees
from aim_jax._base.curvature import SWEEP_LIMIT, finite_or_zero
from aim_jax._base.flat import flatten, num_reals
from aim_jax._base.hessian import Operator, supports_forward_mode
from aim_jax._base.trees import Tree
from aim_jax._derivatives import dense, iterative, marks, tilts
from aim_jax._derivatives.inverse import Inverse, Standing
from aim_jax._derivatives.local import Frame, Local, frame_of, where_moving
from aim_jax._descent.problem import Problem, SplitInputs
from aim_jax._descent.squares import unscaled
from aim_jax._errors import covariance

MAX_ROW_ENTRIES = 2**16  # the most entries of a Jacobian that is formed


class Rows(NamedTuple):
    """What each problem has for itself. `tangents` has None for an input that does not move."""

    answer: Any  # a `Solution` or a `Fit`
    inputs: list[Any]
    tangents: list[Any]


def _jvp_in_range(
    local: Local, function: Operator, at: Tree, tangents: Tree
) -> tuple[Array, Array]:
    """Return `jax.jvp` of `function`, in a form whose transpose stays in the dtype's range.

    Reverse mode would run it on a cotangent with a parameter's unit squared, which can overflow. So
    a small Jacobian is formed first, from cotangents of 1.
    """
    by_rows = local.problem.is_reversible and not local.is_on_devices()
    if not by_rows or jax.eval_shape(function, at).size * num_reals(at) > MAX_ROW_ENTRIES:
        return jax.jvp(function, (at,), (tangents,))
    output, pull_back = jax.vjp(function, at)
    rows = jax.vmap(pull_back)(jnp.eye(len(output), dtype=output.dtype))[0]
    moves = jax.vmap(lambda row: trees.dot(trees.conj(row), tangents))(rows)
    return output, moves.astype(output.dtype)


def _solve_hessian(local: Local, inverse: Inverse, rhs: Array, is_stationary: Array) -> Array:
    """Solve H d = rhs, as a linear map with derivatives of every order."""

    def solve(is_reverse: bool, _: Operator, rhs: Array) -> Array:
        result, is_sound, is_in_range = inverse.solve(local.measured, rhs)
        # In forward mode a right-hand side may be all rounding, so `tilts` judges the inputs.
        if not is_reverse and local.problem.is_reversible:
            is_in_range |= inverse.flat.any() & jnp.all((inverse.units > 0) | (rhs == 0))
        return marks.nan_unless(is_sound & (is_in_range | ~is_stationary), result, rhs)

    modes = functools.partial(solve, False), functools.partial(solve, True)
    return lax.custom_linear_solve(local.measured(local.zero())[1], rhs, *modes, symmetric=True)


def _of_errors(local: Local, fit: Any, at: Any, moves: Any) -> dict[str, Any]:
    """Return the tangents of a fit's errors. `at` is the offset and the moving inputs."""

    def ingredients(at: tuple[Array, list[Any]]) -> Array:
        objective = local.problem.objective(SplitInputs(at[1], local.inputs).merge())
        return covariance.ingredients(objective, local.evaluate(*at)[1][0], errors)

    errors = finite_or_zero(flatten(fit.stderr))
    errors = jnp.where(errors > 0, errors, local.frame.sizes)
    both = _jvp_in_range(local, ingredients, at, moves)
    return covariance.tangents(local.problem.objective(local.inputs), fit, *both)


@dataclasses.dataclass(frozen=True)
class Group:
    """Problems that are differentiated together, with the inputs that they share."""

    problem: Problem
    shared: list[Any]
    d_shared: list[Any]
    rows: Rows

    def each(self, function: Callable[..., Any], *others: Any) -> Any:
        """Return `function(rows, *others)` for each problem."""
        return (jax.vmap(function) if self.rows.answer.status.ndim else function)(
            self.rows, *others
        )

    def inputs(self, own: Rows) -> list[Any]:
        return SplitInputs(own.inputs, self.shared).merge()

    def moving(self, own: Rows) -> tuple[list[Any], list[Any]]:
        """Return one problem's moving inputs, and their tangents."""
        tangents = SplitInputs(own.tangents, self.d_shared).merge()
        return where_moving(self.inputs(own), tangents), tangents

    def frame(self, own: Rows) -> Frame:
        return frame_of(self.problem, own.answer.params, self.inputs(own))

    def local(self, own: Rows, frame: Frame) -> Local:
        problem = self.problem.rescaled(frame.factor)
        return Local(problem, own.answer.params, self.inputs(own), frame)


def of_value(group: Group) -> dict[str, Any]:
    """Return the tangent of `value`, which needs no second derivative."""

    def of_one(own: Rows) -> Array:
        local, (moving, tangents) = group.local(own, group.frame(own)), group.moving(own)

        def value(moving: list[Any]) -> Array:
            return local.evaluate(local.zero(), moving)[0]

        if local.is_on_devices():
            change = jax.jvp(value, (moving,), (tangents,))[1]
        else:  # this serves forward mode even if the objective has only a `custom_vjp`
            change = trees.dot(trees.conj(jax.grad(value)(moving)), tangents)
        return unscaled(change.astype(own.answer.value.dtype), local.frame.factor)

    return {"value": group.each(of_one)}


def has_second_derivatives(group: Group, by_reverse: bool) -> bool:
    """Return whether this mode differentiates the gradient, in the parameters and in the inputs."""

    def of_one(own: Rows) -> bool:
        local = group.local(own, group.frame(own))
        at = local.zero(), group.moving(own)[0]
        if not by_reverse:
            return supports_forward_mode(lambda at: local.gradient(*at), at)
        grad, pull_back = jax.vjp(local.gradient, *at)
        return bool(pull_back(grad))

    found: list[bool] = []
    try:
        jax.eval_shape(lambda: group.each(lambda own: found.append(of_one(own))))
    except Exception:  # a user's rule may refuse in any way
        return False
    return found[0]


def _inverses(group: Group, frames: Frame, is_wanted: Array, may_be_saddle: bool) -> Any:
    """Return each problem's `Inverse`, and which entries of the inputs tilt a flat direction.

    Shared inputs are judged for the whole group, so that no problem needs its own copy of them.
    """
    eps = trees.epsilon(group.rows.answer.params)
    moving = SplitInputs(
        where_moving(group.rows.inputs, group.rows.tangents),
        where_moving(group.shared, group.d_shared),
    )
    moving, shared, rows = lax.stop_gradient(
        (moving, group.shared, group.rows._replace(tangents=[]))
    )
    group = dataclasses.replace(group, shared=shared, rows=rows)

    def invert(own: Rows, frame: Frame) -> Inverse:
        local = group.local(own, frame)
        method: Any = iterative if len(frame.sizes) > SWEEP_LIMIT else dense
        standing = Standing(is_wanted, own.answer.converged, may_be_saddle)
        return method.invert(local.measured, local.zero(), standing, eps)

    def slope(turn: Array, moving: SplitInputs) -> Array:
        def of_one(own: Rows, frame: Frame, inverse: Inverse, mapped: list[Any]) -> Array:
            offset, vector = tilts.direction(inverse, turn, eps)
            inputs = SplitInputs(mapped, moving.shared).merge()
            return jnp.sum(vector * group.local(own, frame).gradient(offset, inputs))

        return group.each(of_one, frames, inverses, moving.mapped).sum()

    inverses = group.each(invert, frames)
    if not group.problem.is_reversible:
        return inverses, jax.tree.map(lambda x: jnp.zeros_like(x, bool), moving)
    return inverses, tilts.find(slope, moving, inverses.flat.any())


def of_minimiser(group: Group, is_wanted: Array, may_be_saddle: bool) -> dict[str, Any]:
    """Return the tangents of the fields that move with the minimiser, by their names."""
    frames = group.each(group.frame)
    inverses, tilting = _inverses(group, frames, is_wanted, may_be_saddle)

    def of_one(own: Rows, frame: Frame, inverse: Inverse, own_tilting: list[Any]) -> dict[str, Any]:
        local, (moving, tangents) = group.local(own, frame), group.moving(own)
        zero = local.zero()
        _, d_grad = _jvp_in_range(local, lambda x: local.gradient(zero, x), moving, tangents)
        jump = marks.nan_if_moved(SplitInputs(own_tilting, tilting.shared).merge(), tangents)
        d_grad += jnp.where(inverse.flat != 0, jump.astype(zero.dtype), 0)
        d_offset = _solve_hessian(local, inverse, -d_grad, own.answer.converged)
        at, moves = (zero, moving), (d_offset, tangents)
        _, (d_params, d_aux) = jax.jvp(lambda *at: local.evaluate(*at)[1], at, moves)
        found = {"params": d_params, "aux": d_aux}
        if getattr(own.answer, "covariance", None) is None:
            return found
        return found | _of_errors(local, own.answer, at, moves)

    return group.each(of_one, frames, inverses, tilting.mapped)
