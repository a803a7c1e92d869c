"""Derivatives through `solve`, by the implicit function theorem.

At a minimiser g(x, a) = 0, so H dx = -(dg/da) da, and the value changes only through a.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from aim_jax._base import inverse, precision, trees
from aim_jax._base.curvature import Product, finite_or_zero, sizes_of
from aim_jax._base.flat import flatten, num_reals, unflatten
from aim_jax._base.hessian import Operator, supports_forward_mode
from aim_jax._base.layout import Layout
from aim_jax._base.trees import Tree
from aim_jax._descent.problem import Problem, SplitInputs
from aim_jax._descent.squares import unscaled
from aim_jax._errors import covariance
from aim_jax._results.solution import Solution
from aim_jax._run.devices import by_target

MAX_ROW_ENTRIES = 2**16  # the most entries of a Jacobian that is formed


def _nan_unless(is_sound: Array, result: Tree, rhs: Tree) -> Tree:
    """Return `result` if it `is_sound`, and otherwise NaN.

    For a zero `rhs` it returns zero, so that a problem that the caller has masked out stays out.
    """
    is_unused = trees.every(jax.tree.map(lambda x: x == 0, rhs))
    return jax.tree.map(lambda x: jnp.where(is_unused, 0, jnp.where(is_sound, x, jnp.nan)), result)


def _only_if(converged: Array, tangent: Tree) -> Tree:
    """Return `tangent`, through a linear map that gives NaN in either mode unless `converged`."""
    return lax.custom_linear_solve(
        lambda x: x, tangent, lambda _, rhs: _nan_unless(converged, rhs, rhs), symmetric=True
    )


def _nan_if_failed(converged: Array, tangents: Tree) -> Array:
    """Return NaN if a failed problem's inputs move, whether they matter or not, and else zero."""
    # A constant flag keeps shared inputs from being copied per problem.
    marks = (_only_if(jnp.asarray(False), dx).real.sum() for dx in jax.tree.leaves(tangents))
    return jnp.where(converged, 0, sum(marks))


def _solve_hessian(grad_fn: Operator, rhs: Array, eps: float, is_minimiser: Array) -> Array:
    """Solve H d = rhs at zero, as a linear map with derivatives of every order."""

    def measured(offset: Array) -> tuple[Array, Product]:
        return grad_fn(offset), _hessian_product(grad_fn, offset)

    def solve(_: Operator, rhs: Array) -> Array:
        result, is_sound = inverse.solve(measured, rhs, eps, is_minimiser)
        return _nan_unless(is_sound & is_minimiser, result, rhs)

    product = _hessian_product(grad_fn, jnp.zeros(rhs.shape, rhs.dtype))
    return lax.custom_linear_solve(product, rhs, solve, symmetric=True)


def _jvp_in_range(
    function: Operator, at: Tree, tangents: Tree, by_rows: bool
) -> tuple[Array, Array]:
    """Return `jax.jvp` of `function`, in a form whose transpose stays in the dtype's range.

    Reverse mode would run it on a cotangent with a parameter's unit squared, which can overflow. So
    if `by_rows`, a small Jacobian is formed first, from cotangents of 1.
    """
    if not by_rows or jax.eval_shape(function, at).size * num_reals(at) > MAX_ROW_ENTRIES:
        return jax.jvp(function, (at,), (tangents,))
    output, pull_back = jax.vjp(function, at)
    basis = trees.vary(jnp.eye(len(output), dtype=output.dtype), trees.varying_axes(output))
    rows = jax.vmap(pull_back)(basis)[0]
    moves = jax.vmap(lambda row: trees.dot(trees.conj(row), tangents))(rows)
    return output, moves.astype(output.dtype)


def _hessian_product(grad_fn: Operator, params: Tree) -> Operator:
    if supports_forward_mode(grad_fn, params):
        return jax.linearize(grad_fn, params)[1]
    pull_back = jax.vjp(grad_fn, params)[1]  # the same map, since H is symmetric
    return lambda vector: pull_back(vector)[0]


def _tangents(
    problem: Problem, answer: Any, is_minimiser: Array, inputs: list[Any], tangents: list[Any]
) -> dict[str, Any]:
    """Return the tangents of one problem's answer, by the names of its fields.

    `tangents` has None for each input that does not move.
    """
    moving = [None if dx is None else x for x, dx in zip(inputs, tangents, strict=True)]
    params, problem = answer.params, dataclasses.replace(problem, layout=Layout())
    x0, box = problem.x0(inputs), problem.feasible(inputs)
    factor = problem.residual_scale(x0 if box is None else box.clip(x0), inputs)
    problem, x, eps = problem.rescaled(factor), flatten(params), trees.epsilon(params)
    point = lax.stop_gradient(problem.objective(inputs).smooth(params)[0])
    reach = jnp.maximum(abs(x), abs(flatten(x0)))
    sizes = sizes_of(x, reach, flatten(x0), point.value, flatten(point.grad), eps)
    sizes, zero = lax.stop_gradient(sizes), jnp.zeros_like(x)

    def fun(offset: Array, moving: list[Any]) -> tuple[Array, tuple[Tree, Any]]:
        """Return the value, parameters and aux at this offset from the answer, in `sizes`."""
        own, moved, penalty = (
            SplitInputs(moving, inputs).merge(),
            unflatten(x + sizes * offset, params),
            0,
        )
        if (feasible := problem.feasible(own)) is not None:
            moved, penalty = feasible.pinned(moved, point)
        value, aux = problem.fun(moved, own)
        return value + jnp.asarray(penalty).astype(value.dtype), (moved, _inexact(aux))

    # Forward mode is not spoilt by a fit's skipped point that lies at a pole.
    squares = problem.squares(inputs)
    gradient: Any = jax.jacfwd if squares and squares.has_cheap_jacobian(params) else jax.grad
    grad_fn, by_rows = gradient(lambda *at: fun(*at)[0]), problem.is_reversible
    d_grad = _jvp_in_range(lambda moving: grad_fn(zero, moving), moving, tangents, by_rows)[1]
    d_offset = _solve_hessian(lambda offset: grad_fn(offset, moving), -d_grad, eps, is_minimiser)

    slopes = jax.grad(lambda moving: fun(zero, moving)[0])(moving)
    d_value = unscaled(trees.dot(trees.conj(slopes), tangents).astype(answer.value.dtype), factor)
    _, (d_params, d_aux) = jax.jvp(lambda *at: fun(*at)[1], (zero, moving), (d_offset, tangents))
    found = {"params": d_params, "value": d_value, "aux": d_aux}
    if getattr(answer, "covariance", None) is None:
        return found

    def ingredients(at: tuple[Array, list[Any]]) -> Array:
        objective = problem.objective(SplitInputs(at[1], inputs).merge())
        return covariance.ingredients(objective, fun(*at)[1][0], errors)

    errors = finite_or_zero(flatten(answer.stderr))
    errors = jnp.where(errors > 0, errors, sizes)
    both = _jvp_in_range(ingredients, (zero, moving), (d_offset, tangents), by_rows)
    return found | covariance.tangents(problem.objective(inputs), answer, *both)


def _inexact(tree: Tree) -> Tree:
    """Return the tree with None in place of the leaves that have no derivative."""
    return jax.tree.map(lambda x: x if jnp.issubdtype(x.dtype, jnp.inexact) else None, tree)


def _zero_tangent(leaf: Array) -> Any:
    is_inexact = jnp.issubdtype(leaf.dtype, jnp.inexact)
    return jnp.zeros_like(leaf) if is_inexact else np.zeros(leaf.shape, jax.dtypes.float0)


def _in_lanes(function: Callable[..., Any], lanes: int) -> Callable[..., Any]:
    """Return `jax.vmap(function)`, run on `lanes` problems at a time.

    Reverse mode computes each group again, and stores none.
    """

    def mapped(converged: Array, *rest: Any) -> Any:
        size = len(converged)
        if size <= lanes:
            return jax.vmap(function)(converged, *rest)
        # Copies of the last problem fill the last group, and their results are dropped.
        groups = np.minimum(np.arange(-(-size // lanes) * lanes), size - 1).reshape(-1, lanes)
        grouped = jax.tree.map(lambda x: x[groups], (converged, *rest))
        results = lax.map(jax.checkpoint(lambda group: jax.vmap(function)(*group)), grouped)
        return jax.tree.map(lambda x: x.reshape(groups.size, *x.shape[2:])[:size], results)

    return mapped


def differentiable(
    problem: Problem, run: Callable[[SplitInputs, Any], Solution], lanes: dict[bool, int]
) -> Callable[[SplitInputs, Any], Solution]:
    """Give `run(inputs, settings)` the derivative of the exact minimiser.

    `lanes` says how many problems to differentiate at once, by whether the device is a CPU.
    """
    solve = jax.custom_jvp(run)

    def solve_jvp(
        primals: tuple[SplitInputs, Any], tangents: tuple[SplitInputs, Any]
    ) -> tuple[Any, Any]:
        solution, inputs = solve(*primals), primals[0]
        zeros = jax.tree.map(_zero_tangent, solution)
        moving = jax.tree.map(lambda dx: None if isinstance(dx, SymbolicZero) else dx, tangents[0])
        if not jax.tree.leaves(moving):
            return solution, zeros

        def for_one(converged: Array, answer: Any, rows: list[Any], d_rows: list[Any]) -> Any:
            own, d_own = (
                SplitInputs(rows, inputs.shared).merge(),
                SplitInputs(d_rows, moving.shared).merge(),
            )
            given = problem, answer, solution.converged.any(), own, d_own
            outputs = precision.where_needed(lambda: _tangents(*given))
            failure = _nan_if_failed(converged, d_own)
            return jax.tree.map(
                lambda dx: _only_if(converged, dx + failure.astype(dx.dtype)), outputs
            )

        converged, rows = solution.converged, inputs.mapped
        answer = solution._replace(aux=None, history=None)
        if converged.ndim and converged.size:
            # A failed problem borrows a sound one's numbers, so that its own NaNs cannot
            # reach shared inputs when the caller has masked it out.
            sound = jnp.where(converged, jnp.arange(converged.size), jnp.argmax(converged))
            answer, rows = jax.tree.map(lambda x: x[sound], (answer, rows))
        each = converged, answer, rows, moving.mapped
        if converged.ndim:
            found = by_target(lanes, lambda count: _in_lanes(for_one, count)(*each))
        else:
            found = for_one(*each)
        found["aux"] = jax.tree.map(
            lambda zero, dx: zero if dx is None else dx, zeros.aux, found["aux"]
        )
        return solution, zeros._replace(**found)

    solve.defjvp(solve_jvp, symbolic_zeros=True)
    return solve
