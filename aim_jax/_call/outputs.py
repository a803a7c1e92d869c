"""Checking what a user's function returns, and that it has no state."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from aim_jax._base import graphs, internals, replicas
from aim_jax._base.flat import flatten
from aim_jax._base.internals import Graph, is_ref
from aim_jax._base.leaves import ARRAY_TYPES, as_float
from aim_jax._base.trees import Tree
from aim_jax._descent.points import Points


def _split_aux(output: Any, has_aux: bool, names: str) -> tuple[Any, Any]:
    if has_aux and not (isinstance(output, tuple | list) and len(output) == 2):
        raise TypeError(f"With has_aux=True, {names}, aux).")
    return output if has_aux else (output, None)


def checked_residuals(
    output: object, has_aux: bool, f_scale: ArrayLike
) -> tuple[tuple[Array, Array, ArrayLike | None], Tree]:
    """Return `((residuals, scale, number), aux)` from the output of a residual function.

    The residuals become one real vector. `number` counts those that are not masked, or is None.
    """
    residuals, aux = _split_aux(output, has_aux, "residuals must return a pair (residuals")
    number = None
    if isinstance(residuals, Points):
        residuals, counts, number = residuals
        f_scale = f_scale if counts is None else counts.ravel()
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
    flat = flatten([as_float(x) for x in leaves])
    return (flat, jnp.asarray(f_scale).astype(flat.dtype), number), aux


def checked_output(output: object, has_aux: bool) -> tuple[Array, Any]:
    """Return `(value, aux)` from the output of an objective."""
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


def refuse_refs(graph: Graph, is_traced: bool) -> None:
    """Refuse a function that is given a `jax.Ref`, or that makes one inside another program."""
    if any(map(is_ref, graph.inputs)):
        raise TypeError(
            "The function uses a jax.Ref, but a solve needs a pure function. Read the Ref first, "
            "as in args=(ref[...],), and return what it would write as aux."
        )
    makes_one = is_traced and graphs.contains(graph, lambda eqn: any(map(is_ref, eqn.results)))
    if makes_one:
        raise TypeError(
            "The function makes a jax.Ref, which JAX cannot carry through a solve under jit, vmap "
            "or grad. Use an array and .at[...] in its place."
        )


def refuse_exchanges(graph: Graph, num_params: int) -> None:
    """Refuse an objective that waits for other devices, unless they all solve one problem."""
    axes = replicas.exchanged_axes(graph) if internals.is_transformed() else set()
    types = [*graph.input_types()[:num_params], internals.type_of(graph.outputs[0])]
    if axes := axes - replicas.agreeing(types, axes):
        name = replicas.named(axes)
        raise ValueError(
            f"The objective exchanges numbers over {name}, but nothing shows that all those "
            "devices solve one problem, so they could deadlock or claim a wrong minimum. To pool "
            "their data, call solve outside pmap on sharded arrays. Or use jax.shard_map, with "
            f"the spec P() for x0, and end the objective with jax.lax.psum(value, {name})."
        )
