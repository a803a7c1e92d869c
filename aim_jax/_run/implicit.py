"""Giving a solve the derivatives of `_derivatives`, for one problem or a batch."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero, zero_from_primal
from jax.typing import ArrayLike

from aim_jax._base import internals, precision
from aim_jax._base.layout import Layout
from aim_jax._derivatives import marks, tangents
from aim_jax._derivatives.local import inexact
from aim_jax._derivatives.tangents import Group, Rows
from aim_jax._descent.problem import Problem, SplitInputs
from aim_jax._results.fit import Result
from aim_jax._results.status import Status
from aim_jax._run.devices import by_target
from aim_jax._run.plan import Plan

_Fields = dict[str, Any]  # tangents, by the names of their fields


def _in_lanes(function: Callable[[Rows], _Fields], rows: Rows, lanes: int) -> _Fields:
    """Return `function(rows)`, run on `lanes` problems at a time.

    Reverse mode computes each group as it goes back. So it stores none, and it skips them all if
    none of these fields is used.
    """
    function = internals.checkpointed(function)
    size = rows.answer.status.size
    if size <= lanes:
        return function(rows)
    # Copies of the last problem fill the last group, and their results are dropped.
    groups = np.minimum(np.arange(-(-size // lanes) * lanes), size - 1).reshape(-1, lanes)
    results = lax.map(function, jax.tree.map(lambda x: x[groups], rows))
    return jax.tree.map(lambda x: x.reshape(groups.size, *x.shape[2:])[:size], results)


def _marked(group: Group, is_usable: Array, found: _Fields) -> _Fields:
    """Return the tangents, with NaN for the problems that are not usable.

    Those get NaN if any of their inputs moves, whether that matters to them or not.
    """

    def of_one(own: Rows, is_usable: Array, found: _Fields) -> _Fields:
        moves = group.moving(own)[1]
        # Constant flags keep shared inputs from being copied for each problem.
        mark = marks.nan_if_moved(jax.tree.map(lambda _: np.True_, moves), moves)
        mark = jnp.where(is_usable, 0, mark)
        return jax.tree.map(lambda dx: marks.only_if(is_usable, dx + mark.astype(dx.dtype)), found)

    return group.each(of_one, is_usable, found)


def _unknown(whole: Group, solution: Result) -> _Fields:
    """Return NaN tangents for the fields that move with the minimiser."""
    names = {"params", "aux", "covariance", "stderr"}.intersection(solution._fields)
    zeros = jax.tree.map(jnp.zeros_like, inexact({x: getattr(solution, x) for x in names}))
    return _marked(whole, jnp.zeros_like(solution.converged), zeros)


def _tangents(
    problem: Problem,
    plan: Plan,
    lanes: dict[bool, int],
    solution: Result,
    inputs: SplitInputs,
    moves: SplitInputs,
) -> _Fields:
    is_usable = solution.converged
    if plan.differentiate_unconverged:
        is_usable |= (solution.status == Status.MAX_STEPS) | (solution.status == Status.STALLED)
    own = solution._replace(aux=None, history=None), inputs.mapped
    if is_usable.ndim and is_usable.size:
        # A failed problem borrows a sound one's numbers, so that its own NaNs cannot reach shared
        # inputs when the caller has masked it out.
        sound = jnp.where(is_usable, jnp.arange(is_usable.size), jnp.argmax(is_usable))
        own = jax.tree.map(lambda x: x[sound], own)
    problem = dataclasses.replace(problem, layout=Layout())
    whole = Group(problem, inputs.shared, moves.shared, Rows(*own, moves.mapped))

    def over_groups(function: Callable[[Group], _Fields]) -> _Fields:
        def of_rows(rows: Rows) -> _Fields:
            group = dataclasses.replace(whole, rows=rows)
            return precision.in_full(lambda: function(group), None, has_lanes=True)

        return by_target(lanes, functools.partial(_in_lanes, of_rows, whole.rows))

    of_value = over_groups(tangents.of_value)
    if not (problem.is_elementary or tangents.has_second_derivatives(whole, by_reverse=True)):
        if not tangents.has_second_derivatives(whole, by_reverse=False):
            return _marked(whole, is_usable, of_value) | _unknown(whole, solution)
        whole = dataclasses.replace(
            whole, problem=dataclasses.replace(problem, is_reversible=False)
        )
    is_wanted, may_be_saddle = is_usable.any(), plan.may_end_at_saddle()
    of_minimiser = over_groups(
        functools.partial(tangents.of_minimiser, is_wanted=is_wanted, may_be_saddle=may_be_saddle)
    )
    return _marked(whole, is_usable, of_value | of_minimiser)


def differentiable(
    problem: Problem,
    plan: Plan,
    run: Callable[[SplitInputs, list[ArrayLike]], Result],
    lanes: dict[bool, int],
) -> Callable[[SplitInputs, list[ArrayLike]], Result]:
    """Give `run(inputs, settings)` the derivative of the exact minimiser.

    `lanes` says how many problems to differentiate at once, by whether the device is a CPU.
    """
    solve = jax.custom_jvp(run)

    @internals.promotion()
    def solve_jvp(
        primals: tuple[SplitInputs, list[ArrayLike]], given: tuple[SplitInputs, list[ArrayLike]]
    ) -> tuple[Result, Result]:
        solution = solve(*primals)
        zeros = zero_from_primal(solution, symbolic_zeros=True)
        moves = jax.tree.map(lambda dx: None if isinstance(dx, SymbolicZero) else dx, given[0])
        if not jax.tree.leaves(moves):
            return solution, zeros
        found = _tangents(problem, plan, lanes, solution, primals[0], moves)
        found["aux"] = jax.tree.map(
            lambda zero, dx: zero if dx is None else dx, zeros.aux, found["aux"]
        )
        return solution, zeros._replace(**found)

    solve.defjvp(solve_jvp, symbolic_zeros=True)
    return solve
