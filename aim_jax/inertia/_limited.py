"""Limited-memory BFGS in the compact form of Byrd, Nocedal and Schnabel.

With the remembered pairs scaled to s.y = 1, as the columns of S and Y, and R the triangle of
S'Y in order of age, the inverse Hessian is

    (I - S R^-T Y') H0 (I - Y R^-1 S') + S R^-T R^-1 S'.

R^-1 is kept up to date in place, so a step is five matrix-vector products and no loop.
"""

import functools
import operator
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from aim_jax._base import trees
from aim_jax._base.trees import Tree
from aim_jax.inertia._base import Proposal, Trajectory, secant_pair


class LimitedMemory(NamedTuple):
    """A ring buffer of pairs (s, y). `slot` is always spare, so a write needs no condition."""

    steps: Tree
    grad_changes: Tree
    inverse_triangle: Array  # R^-1, with zero rows and columns for slots not in use
    diagonal: Tree  # H0
    slot: Array


trees.register_for_export(LimitedMemory)


def init(params: Tree, memory: int) -> LimitedMemory:
    def ring() -> Tree:
        return jax.tree.map(lambda x: lax.broadcast(x, (memory + 1,)), trees.zeros(params))

    triangle = jnp.zeros((memory + 1, memory + 1), trees.scalar_dtype(params))
    diagonal = jax.tree.map(jnp.real, trees.zeros(params))
    return LimitedMemory(ring(), ring(), triangle, diagonal, jnp.zeros((), jnp.int32))


def _dots(ring: Tree, vector: Tree) -> Array:
    """The inner product of `vector` with each row."""

    def dots(rows: Array, leaf: Array) -> Array:
        if trees.is_explicitly_sharded(leaf):
            return jnp.sum(rows * leaf[None], axis=range(1, rows.ndim))
        return jnp.tensordot(rows, leaf, leaf.ndim, precision="highest")

    dtype = trees.scalar_dtype(vector)
    parts = jax.tree.leaves(jax.tree.map(dots, ring, trees.conj(vector)))
    return functools.reduce(operator.add, (part.real.astype(dtype) for part in parts))


def _combine_rows(weights: Array, ring: Tree) -> Tree:
    """The weighted sum of the rows."""
    return jax.tree.map(
        lambda rows: jnp.tensordot(weights.astype(rows.dtype), rows, 1, precision="highest"), ring
    )


def _update_diagonal(diagonal: Tree, step: Tree, change: Tree) -> Tree:
    """The diagonal of the BFGS update of H0^-1, sized to the pair (Gilbert and Lemarechal)."""
    sized = trees.scale(1 / trees.dot(change, trees.multiply(diagonal, change)), diagonal)
    image = jax.tree.map(lambda s, d: s / d.astype(s.dtype), step, sized)
    curvature = trees.dot(step, image)

    def update(d: Array, s: Array, image: Array, y: Array) -> Array:
        factor = 1 - (s.conj() * image).real / curvature.astype(d.dtype) + abs(y) * d * abs(y)
        return d / jnp.maximum(factor, trees.epsilon(d))

    return jax.tree.map(update, sized, step, image, change)


def _remember(state: LimitedMemory, trajectory: Trajectory) -> LimitedMemory:
    """Return the memory with the last step's pair added, if its curvature is positive."""
    step, change, is_convex = secant_pair(trajectory.step, trajectory.grad_change)

    def write(rows: Array, row: Array) -> Array:
        rows = lax.dynamic_update_index_in_dim(rows, row, state.slot, 0)
        # XLA may repeat the write in each product that reshapes the rows, and copy them all for it.
        return lax.optimization_barrier(rows) if row.ndim != 1 else rows

    split = trajectory._layout.split
    steps = jax.tree.map(write, state.steps, split(step))
    grad_changes = jax.tree.map(write, state.grad_changes, split(change))

    slots = jnp.arange(len(state.inverse_triangle), dtype=jnp.int32)
    is_new = slots == state.slot
    triangle = jnp.where(trajectory.restart, 0, state.inverse_triangle)
    column = jnp.where(is_new, 1, -_dots(triangle, _dots(steps, split(change))))
    triangle = jnp.where(is_new[None, :], column[:, None], triangle)
    slot = jnp.where(is_convex, (state.slot + 1) % len(slots), state.slot)
    triangle = jnp.where((slots == slot)[None, :] | (slots == slot)[:, None], 0, triangle)

    # A restart without a pair leaves zeros, hence no direction, hence another restart.
    old = trees.where(
        trajectory.restart, trees.scale(is_convex, trajectory._metric), state.diagonal
    )
    diagonal = trees.where(is_convex, _update_diagonal(old, step, change), old)
    return LimitedMemory(steps, grad_changes, triangle, diagonal, slot)


def propose(state: LimitedMemory, trajectory: Trajectory, vector: Tree) -> Proposal:
    state = _remember(state, trajectory)
    # In `aim()` the pairs are stored leaf by leaf, and joining them would copy them at each step.
    split, join = trajectory._layout.split, trajectory._layout.join
    inner = _dots(state.inverse_triangle, _dots(state.steps, split(vector)))
    rest = trees.sub(vector, join(_combine_rows(inner, state.grad_changes)))
    rest = trees.multiply(state.diagonal, rest)
    outer = _combine_rows(inner - _dots(state.grad_changes, split(rest)), state.inverse_triangle)
    return Proposal(trees.add_scaled(rest, 1, join(_combine_rows(outer, state.steps))), state)
