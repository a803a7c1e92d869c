"""The transformation that turns a gradient into a direction."""

import jax
import jax.numpy as jnp
import optax
from jax import Array

from aim_jax._base import internals, trees
from aim_jax._base.hessian import ForwardMode, Hessian
from aim_jax._base.layout import Layout
from aim_jax._base.precision import where_needed
from aim_jax._base.trees import Tree
from aim_jax._optax.arguments import Constraints, Given, as_arrays, check_matching, free_entries
from aim_jax._optax.states import ScaleByInertiaState
from aim_jax._step.direction import Memory, init_memory, next_direction
from aim_jax._step.trial import Point, grad_change, gradients_agree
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


class Bending:
    """The work of `scale_by_inertia`, which also keeps to the constraints."""

    def __init__(self, term: Term, constraints: Constraints) -> None:
        self._term, self._constraints, self._forward_mode = term, constraints, ForwardMode()

    def init(self, params: Tree) -> ScaleByInertiaState:
        params = as_arrays(params)
        self._constraints.feasible(params, Layout())  # to refuse a mistake at once
        return ScaleByInertiaState(
            jnp.zeros((), jnp.int32),
            trees.round_like(trees.zeros(params), params),
            trees.zeros(params) if self._term.uses_grad_change else None,
            init_memory(self._term, params),
        )

    @internals.promotion()
    def update(
        self, updates: Tree, state: ScaleByInertiaState, given: Given
    ) -> tuple[Tree, ScaleByInertiaState]:
        given = given._replace(grad=updates) if given.grad is None else given
        check_matching(given.params, updates, given.grad)
        return where_needed(lambda: self._bend(updates, state, given))

    def _bend(
        self, updates: Tree, state: ScaleByInertiaState, given: Given
    ) -> tuple[Tree, ScaleByInertiaState]:
        term, params, grad = self._term, given.params, given.grad
        params = trees.round_like(trees.widen(params), params)
        types, has_matrix = jax.tree.map(jax.typeof, params), term.keeps_matrix(state.memory.term)
        layout = Layout(types, has_matrix) if term.ignores_leaves() else Layout()
        keep_free = free_entries(updates, grad, layout)
        feasible = self._constraints.feasible(params, layout)
        kept_params = jax.tree.map(jnp.copy, params)
        updates, grad = (trees.widen_like(x, params) for x in (updates, grad))
        kept_grad = jax.tree.map(jnp.copy, grad) if term.uses_grad_change else None
        params, grad = layout.join(params), layout.join(grad)

        here, vector = Point(params, jnp.zeros(()), grad), layout.join(updates)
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
            objective = given.objective(layout)

            def gradient(x: Tree) -> Tree:
                return not_held(objective(x if feasible is None else feasible.clip(x)).grad)

            return Hessian(gradient, params, not_held(grad), self._forward_mode)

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
            # Only a new loss gives a clearly different gradient at the same point.
            is_new = trees.branch(
                failed, lambda: ~gradients_agree(before.smooth_gradient(), grad), failed
            )
            failed, memory = failed & ~is_new, _without_failures(memory, is_new)
        direction, memory, _ = next_direction(term, memory, trajectory, vector, moved, failed)
        memory = memory._replace(term=term.map_vectors(layout.split, memory.term))
        if feasible is not None:
            direction = feasible.restrict(direction, here)
        state = ScaleByInertiaState(
            optax.safe_increment(state.count), kept_params, kept_grad, memory
        )
        return layout.split(keep_free(direction)), state
