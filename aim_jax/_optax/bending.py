"""The transformation that turns a gradient into a direction."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array

from aim_jax._base import internals, trees
from aim_jax._base.hessian import ForwardMode, Hessian
from aim_jax._base.layout import Layout
from aim_jax._base.precision import where_needed
from aim_jax._base.trees import Tree
from aim_jax._optax.arguments import (
    Constraints,
    as_arrays,
    as_objective,
    check_matching,
    free_entries,
    require,
)
from aim_jax._optax.states import ScaleByInertiaState
from aim_jax._step.direction import Memory, init_memory, next_direction
from aim_jax._step.trial import Point, grad_change
from aim_jax.inertia import Term, Trajectory


def _without_failures(memory: Memory, is_new: Array) -> Memory:
    """Return the memory for a loss that `is_new`.

    Searches that failed at the old minimum say nothing against the curvature that was learnt.
    """
    return memory._replace(
        is_stale=memory.is_stale & ~is_new, is_second_try=memory.is_second_try & ~is_new
    )


def corrected(state: ScaleByInertiaState, grad: Tree, is_new: Array) -> ScaleByInertiaState:
    """Return the state with the gradient that a step set out from, if that `is_new` to it.

    A curvature made from the gradients of two losses would mislead for many steps.
    """
    if state.previous_grad is None:
        return state
    return state._replace(
        previous_grad=trees.where(is_new, grad, state.previous_grad),
        memory=_without_failures(state.memory, is_new),
    )


def bending(term: Term, constraints: Constraints) -> optax.GradientTransformationExtraArgs:
    """Return the transformation behind `scale_by_inertia`, which also keeps to the constraints."""
    forward_mode = ForwardMode()

    def init(params: Tree) -> ScaleByInertiaState:
        params = as_arrays(params)
        constraints.feasible(params, Layout())  # to refuse a mistake at once
        return ScaleByInertiaState(
            jnp.zeros((), jnp.int32),
            trees.round_like(trees.zeros(params), params),
            trees.zeros(params) if term.uses_grad_change else None,
            init_memory(term, params),
        )

    @internals.promotion()
    def update(
        updates: Tree,
        state: ScaleByInertiaState,
        params: Tree = None,
        *,
        value: Any = None,
        grad: Tree = None,
        value_fn: Callable[..., Any] | None = None,
        **extra: Any,
    ) -> tuple[Tree, ScaleByInertiaState]:
        require(params=params)
        grad = updates if grad is None else grad
        check_matching(params, updates, grad)
        return where_needed(lambda: bend(updates, state, params, grad, value_fn, extra))

    def bend(
        updates: Tree,
        state: ScaleByInertiaState,
        params: Tree,
        grad: Tree,
        value_fn: Callable[..., Any] | None,
        extra: dict[str, Any],
    ) -> tuple[Tree, ScaleByInertiaState]:
        params = trees.round_like(trees.widen(params), params)
        types, has_matrix = jax.tree.map(jax.typeof, params), term.keeps_matrix(state.memory.term)
        layout = Layout(types, has_matrix) if term.ignores_leaves() else Layout()
        keep_free = free_entries(updates, grad, layout)
        feasible = constraints.feasible(params, layout)
        kept_params = jax.tree.map(jnp.copy, params)
        kept_grad = jax.tree.map(jnp.copy, trees.widen(grad)) if term.uses_grad_change else None
        params, grad = layout.join(params), trees.widen(layout.join(grad))

        here, vector = Point(params, jnp.zeros(()), grad), trees.widen(layout.join(updates))
        before = Point(
            layout.join(state.previous_params), here.value, layout.join(state.previous_grad)
        )
        if feasible is not None:
            here, before = feasible.point(here), before._replace(smooth_grad=before.grad)
            # Whatever the chain has done to each entry of the gradient, do to the working one.
            vector = jax.tree.map(
                lambda v, g, working: jnp.where((v == g) | (g == 0), working, v / g * working),
                vector,
                grad,
                here.grad,
            )
            vector = keep_free(vector)

        def not_held(vector: Tree, unless: Tree = here.grad) -> Tree:
            vector = keep_free(vector)
            return vector if feasible is None else feasible.zero_at_edges(vector, params, unless)

        def hessian() -> Hessian:
            require(value_fn=value_fn)
            objective = as_objective(value_fn, extra, layout)  # type: ignore[arg-type]

            def gradient(x: Tree) -> Tree:
                return not_held(objective(x if feasible is None else feasible.clip(x)).grad)

            return Hessian(gradient, params, not_held(grad), forward_mode)

        started = state.count > 0
        moved = started & ~trees.are_equal(params, before.params)
        zeros, change = trees.zeros(params), None
        step = trees.where(moved, keep_free(trees.sub(params, before.params)), zeros)
        if term.uses_grad_change:
            change = trees.where(moved, not_held(grad_change(before, here), step), zeros)
        trajectory = Trajectory(
            params, keep_free(here.grad), step, change, state.count, hessian, _layout=layout
        )
        memory = state.memory._replace(term=term.map_vectors(layout.join, state.memory.term))
        failed = started & ~moved
        if term.uses_grad_change:
            # Only a new loss gives another gradient at the same point.
            is_new = trees.branch(failed, lambda: ~trees.are_equal(grad, before.grad), failed)
            failed, memory = failed & ~is_new, _without_failures(memory, is_new)
        direction, memory, _ = next_direction(term, memory, trajectory, vector, moved, failed)
        memory = memory._replace(term=term.map_vectors(layout.split, memory.term))
        if feasible is not None:
            direction = feasible.restrict(direction, here)
        state = ScaleByInertiaState(
            optax.safe_increment(state.count), kept_params, kept_grad, memory
        )
        return layout.split(keep_free(direction)), state

    return optax.GradientTransformationExtraArgs(init, update)
