"""The transformation that turns a gradient into a direction."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax

from aim_jax._base import trees
from aim_jax._base.hessian import ForwardMode, Hessian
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
from aim_jax._step.direction import init_memory, next_direction
from aim_jax._step.trial import Point, grad_change
from aim_jax.inertia import Term, Trajectory


def bending(term: Term, constraints: Constraints) -> optax.GradientTransformationExtraArgs:
    """Return the transformation behind `scale_by_inertia`, which also keeps to the constraints."""
    forward_mode = ForwardMode()

    def init(params: Tree) -> ScaleByInertiaState:
        params = as_arrays(params)
        constraints.feasible(params)  # to refuse a mistake at once
        return ScaleByInertiaState(
            jnp.zeros((), jnp.int32),
            trees.round_like(trees.zeros(params), params),
            trees.zeros(params) if term.uses_grad_change else None,
            init_memory(term, params),
        )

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
        keep_free = free_entries(updates, grad)
        params, grad = trees.round_like(trees.widen(params), params), trees.widen(grad)

        here, vector = Point(params, jnp.zeros(()), grad), trees.widen(updates)
        before = Point(state.previous_params, here.value, state.previous_grad)
        if (feasible := constraints.feasible(params)) is not None:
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
            objective = as_objective(value_fn, extra)  # type: ignore[arg-type]

            def gradient(x: Tree) -> Tree:
                return not_held(objective(x if feasible is None else feasible.clip(x)).grad)

            return Hessian(gradient, params, not_held(grad), forward_mode)

        started = state.count > 0
        moved = started & ~trees.every(jax.tree.map(jnp.equal, params, before.params))
        zeros, change = trees.zeros(params), None
        step = trees.where(moved, keep_free(trees.sub(params, before.params)), zeros)
        if term.uses_grad_change:
            change = trees.where(moved, not_held(grad_change(before, here), step), zeros)
        trajectory = Trajectory(params, keep_free(here.grad), step, change, state.count, hessian)
        direction, memory, _ = next_direction(
            term, state.memory, trajectory, vector, moved, started & ~moved
        )
        if feasible is not None:
            direction = feasible.restrict(direction, here)
        return keep_free(direction), ScaleByInertiaState(
            optax.safe_increment(state.count),
            jax.tree.map(jnp.copy, params),
            jax.tree.map(jnp.copy, grad) if term.uses_grad_change else None,
            memory,
        )

    return optax.GradientTransformationExtraArgs(init, update)
