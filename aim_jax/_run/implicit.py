"""Derivatives through `solve`, by the implicit function theorem.

At a minimiser g(x, a) = 0, so H dx = -(dg/da) da, and the value changes only through a.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from aim_jax._base import inverse, trees
from aim_jax._base.curvature import Product, sizes_of
from aim_jax._base.flat import flatten, unflatten
from aim_jax._base.hessian import Operator, supports_forward_mode
from aim_jax._base.trees import Tree
from aim_jax._iteration import uncertainty
from aim_jax._iteration.squares import shrunk
from aim_jax._results.solution import Solution
from aim_jax._run.problem import Problem, Split


def _nan_unless(is_sound: Array, result: Tree, rhs: Tree) -> Tree:
    """NaN for an unsound result, unless nothing was asked: a masked problem must stay out."""
    is_unused = trees.every(jax.tree.map(lambda x: x == 0, rhs))
    return jax.tree.map(lambda x: jnp.where(is_unused, 0, jnp.where(is_sound, x, jnp.nan)), result)


def _only_if(converged: Array, tangent: Tree) -> Tree:
    """The identity, as a linear map that gives NaN in either mode if not `converged`."""
    return lax.custom_linear_solve(
        lambda x: x, tangent, lambda _, rhs: _nan_unless(converged, rhs, rhs), symmetric=True
    )


def _taint(converged: Array, tangents: Tree) -> Array:
    """Zero, or NaN if a failed problem's inputs move, even where its last point ignores them."""
    # A constant flag keeps shared inputs from being copied per problem.
    marks = (_only_if(jnp.asarray(False), dx).real.sum() for dx in jax.tree.leaves(tangents))
    return jnp.where(converged, 0, sum(marks))


def _solve_hessian(
    grad_fn: Operator, x0: Tree, params: Tree, value: Array, rhs: Tree, is_minimiser: Array
) -> Tree:
    """Solve H d = rhs, as a linear map with derivatives of every order."""

    def product_at(params: Tree, sizes: Array) -> Product:
        product = _hessian_product(grad_fn, params)
        return lambda v: sizes * flatten(trees.conj(product(unflatten(sizes * v, params))))

    def solve(_: Operator, rhs: Tree) -> Tree:
        x, eps = flatten(params), trees.epsilon(params)
        origin, grad = flatten(x0), flatten(trees.conj(grad_fn(params)))
        sizes = sizes_of(x, jnp.maximum(abs(x), abs(origin)), origin, value, grad, eps)
        result, is_sound = inverse.solve(
            lambda offset: product_at(unflatten(x + sizes * offset, params), sizes),
            sizes * grad,
            sizes * flatten(trees.conj(rhs)),
            eps,
            is_minimiser,
        )
        return _nan_unless(is_sound & is_minimiser, unflatten(sizes * result, rhs), rhs)

    return lax.custom_linear_solve(_hessian_product(grad_fn, params), rhs, solve, symmetric=True)


def _hessian_product(grad_fn: Operator, params: Tree) -> Operator:
    if supports_forward_mode(grad_fn, params):
        return jax.linearize(grad_fn, params)[1]
    pull_back = jax.vjp(grad_fn, params)[1]  # the same map, since H is symmetric
    return lambda vector: pull_back(vector)[0]


def _tangents(
    problem: Problem, answer: Any, is_minimiser: Array, inputs: list[Any], tangents: list[Any]
) -> dict[str, Any]:
    """The tangents of the fields of one problem's answer. Fixed inputs have None."""
    moving = [None if dx is None else x for x, dx in zip(inputs, tangents, strict=True)]
    params = answer.params
    x0, box = problem.x0(inputs), problem.feasible(inputs)
    factor = problem.magnifier(x0 if box is None else box.clip(x0), inputs)
    problem = problem.magnified(factor)
    point: Any = box and problem.objective(inputs).smooth(params)[0]

    def fun(params: Tree, moving: list[Any]) -> tuple[Array, tuple[Tree, Any]]:
        own, penalty = Split(moving, inputs).merge(), 0
        if (feasible := problem.feasible(own)) is not None:
            params, penalty = feasible.pinned(params, lax.stop_gradient(point))
        value, aux = problem.fun(params, own)
        return value + jnp.asarray(penalty).astype(value.dtype), (params, _inexact(aux))

    grad_fn = jax.grad(lambda *point: fun(*point)[0])
    _, pull = jax.jvp(lambda moving: grad_fn(params, moving), (moving,), (tangents,))
    rhs, value = jax.tree.map(jnp.negative, pull), fun(params, moving)[0]
    d_free = _solve_hessian(lambda x: grad_fn(x, moving), x0, params, value, rhs, is_minimiser)

    slopes = jax.grad(lambda moving: fun(params, moving)[0])(moving)
    d_value = trees.dot(trees.conj(slopes), tangents).astype(answer.value.dtype)
    d_value = d_value if factor is None else shrunk(d_value, factor)
    _, (d_params, d_aux) = jax.jvp(lambda *at: fun(*at)[1], (params, moving), (d_free, tangents))
    found = {"params": d_params, "value": d_value, "aux": d_aux}
    if getattr(answer, "covariance", None) is None:
        return found

    def ingredients(params: Tree, moving: list[Any]) -> Any:
        return uncertainty.ingredients(problem.squares(Split(moving, inputs).merge()), params)

    both = jax.jvp(ingredients, (params, moving), (d_params, tangents))
    return found | uncertainty.tangents(problem.squares(inputs), box, answer, *both)


def _inexact(tree: Tree) -> Tree:
    """None in place of the leaves that have no derivative."""
    return jax.tree.map(lambda x: x if jnp.issubdtype(x.dtype, jnp.inexact) else None, tree)


def _zero_tangent(leaf: Array) -> Any:
    is_inexact = jnp.issubdtype(leaf.dtype, jnp.inexact)
    return jnp.zeros_like(leaf) if is_inexact else np.zeros(leaf.shape, jax.dtypes.float0)


def _in_lanes(function: Callable[..., Any], lanes: int) -> Callable[..., Any]:
    """`jax.vmap`, so many at a time. Reverse mode computes each group again, and stores none."""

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
    problem: Problem, run: Callable[[Split, Any], Solution], lanes: int
) -> Callable[[Split, Any], Solution]:
    """Give `run(inputs, settings)` the derivative of the exact minimiser."""
    solve = jax.custom_jvp(run)

    def solve_jvp(primals: tuple[Split, Any], tangents: tuple[Split, Any]) -> tuple[Any, Any]:
        solution, inputs = solve(*primals), primals[0]
        zeros = jax.tree.map(_zero_tangent, solution)
        moving = jax.tree.map(lambda dx: None if isinstance(dx, SymbolicZero) else dx, tangents[0])
        if not jax.tree.leaves(moving):
            return solution, zeros

        def for_one(converged: Array, answer: Any, rows: list[Any], d_rows: list[Any]) -> Any:
            own, d_own = Split(rows, inputs.shared).merge(), Split(d_rows, moving.shared).merge()
            outputs = _tangents(problem, answer, solution.converged.any(), own, d_own)
            taint = _taint(converged, d_own)
            return jax.tree.map(
                lambda dx: _only_if(converged, dx + taint.astype(dx.dtype)), outputs
            )

        converged, rows = solution.converged, inputs.mapped
        answer = solution._replace(aux=None, history=None)
        if converged.ndim and converged.size:
            # A failed problem borrows a sound one's numbers, so that its own NaNs cannot
            # reach shared inputs when the caller has masked it out.
            sound = jnp.where(converged, jnp.arange(converged.size), jnp.argmax(converged))
            answer, rows = jax.tree.map(lambda x: x[sound], (answer, rows))
        for_all = _in_lanes(for_one, lanes) if converged.ndim else for_one
        found = for_all(converged, answer, rows, moving.mapped)
        found["aux"] = jax.tree.map(
            lambda zero, dx: zero if dx is None else dx, zeros.aux, found["aux"]
        )
        return solution, zeros._replace(**found)

    solve.defjvp(solve_jvp, symbolic_zeros=True)
    return solve
