"""Gradients of a function that has forward mode only, as one with a `lax.while_loop` does."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero

from aim_jax._base import trees
from aim_jax._base.flat import flatten, num_reals, unflatten

MAX_UNKNOWNS = 100  # each costs a forward pass in every evaluation

_Function = Callable[[list[Any]], Any]


def has_reverse_mode(function: _Function, inputs: Sequence[object], num_params: int) -> bool:
    def pull_back(params: list[Array], rest: list[Array]) -> tuple[list[Array]]:
        output, back = jax.vjp(lambda params: function(params + rest)[0], params)
        return back(output)

    try:
        jax.eval_shape(pull_back, inputs[:num_params], inputs[num_params:])
    except ValueError:
        return False
    return True


def by_forward_mode(function: _Function) -> _Function:
    """Return `function` with a custom derivative that builds its Jacobian column by column.

    Reverse mode can transpose that, although it cannot go through the function itself.
    """
    wrapped = jax.custom_jvp(function)

    def rule(primals: tuple[list[Array]], tangents: tuple[list[Array]]) -> tuple[Any, Any]:
        (inputs,) = primals
        moving = [None if isinstance(dx, SymbolicZero) else dx for dx in tangents[0]]
        if num_reals(moving) > MAX_UNKNOWNS:
            raise ValueError(
                f"The objective has a while_loop, so only forward mode can differentiate it. That "
                f"serves up to {MAX_UNKNOWNS} numbers, but there are {num_reals(moving):,}. Use "
                "lax.scan or a fori_loop of fixed length, or give the loop a jax.custom_vjp."
            )

        def along(column: jax.Array) -> Any:
            at = [None if dx is None else x for x, dx in zip(inputs, moving, strict=True)]
            return jax.jvp(of_moving, (at,), (unflatten(column, moving),))

        def of_moving(at: list[Array | None]) -> Any:
            return function([x if new is None else new for x, new in zip(inputs, at, strict=True)])

        weights = flatten(moving)
        outputs, columns = jax.vmap(along, out_axes=(None, 0))(
            jnp.eye(len(weights), dtype=weights.dtype)
        )

        def combine(rows: Array) -> Array:
            if rows.dtype == jax.dtypes.float0:
                return rows[0]
            wide = trees.widen(rows)
            return jnp.tensordot(weights.astype(wide.dtype), wide, 1, precision="highest").astype(
                rows.dtype
            )

        return outputs, jax.tree.map(combine, columns)

    wrapped.defjvp(rule, symbolic_zeros=True)
    return wrapped
