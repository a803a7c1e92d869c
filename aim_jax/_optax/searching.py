"""The transformation that finds a step size."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from aim_jax._base import trees
from aim_jax._base.layout import Layout
from aim_jax._base.precision import where_needed
from aim_jax._base.trees import Tree
from aim_jax._optax.arguments import (
    Constraints,
    as_arrays,
    as_objective,
    check_matching,
    require,
)
from aim_jax._optax.states import ScaleByAimLinesearchState
from aim_jax._step import linesearch
from aim_jax._step.linesearch import Decision
from aim_jax._step.trial import Point, trial_params


def _downhill(direction: Tree, grad: Tree) -> Tree:
    """Return `direction` if it descends, and otherwise the gradient at the same length.

    Entries in which `direction` is zero stay zero, since they may be frozen.
    """
    masked = jax.tree.map(lambda d, g: jnp.where(d != 0, g, 0), direction, grad)
    length = trees.norm(direction)
    fallback = trees.scale(jnp.where(jnp.isfinite(length), length, 1), trees.normalize(masked))
    return trees.where(trees.descends(direction, grad), direction, fallback)


class _Trials(NamedTuple):
    decision: Decision
    updates: Tree
    trial: Point
    step_size: Array
    num_evals: Array


def searching(
    settings: linesearch.Settings, constraints: Constraints
) -> optax.GradientTransformationExtraArgs:
    """Return the transformation behind `scale_by_aim_linesearch`, with these constraints."""

    def init(params: Tree) -> ScaleByAimLinesearchState:
        params = as_arrays(params)
        dtype = trees.scalar_dtype(params)
        return ScaleByAimLinesearchState(
            learning_rate=jnp.ones((), dtype),
            value=jnp.full((), jnp.inf, dtype),
            grad=trees.round_like(trees.zeros(params), params),
            point=trees.round_like(trees.zeros(params), params),
            next_step_size=jnp.ones((), dtype),
            peak_value=jnp.zeros((), dtype),
            num_linesearch_steps=jnp.zeros((), jnp.int32),
        )

    def update(
        updates: Tree,
        state: ScaleByAimLinesearchState,
        params: Tree = None,
        *,
        value: Any = None,
        grad: Tree = None,
        value_fn: Any = None,
        **extra: Any,
    ) -> tuple[Tree, ScaleByAimLinesearchState]:
        require(params=params, value=value, grad=grad, value_fn=value_fn)
        check_matching(params, updates, grad)
        return where_needed(lambda: take_step(updates, state, params, value, grad, value_fn, extra))

    def take_step(
        updates: Tree,
        state: ScaleByAimLinesearchState,
        params: Tree,
        value: Any,
        grad: Tree,
        value_fn: Any,
        extra: dict[str, Any],
    ) -> tuple[Tree, ScaleByAimLinesearchState]:
        params, dtype = trees.round_like(trees.widen(params), params), state.value.dtype
        layout = Layout(jax.tree.map(jax.typeof, params))
        objective, feasible = (
            as_objective(value_fn, extra, layout),
            constraints.feasible(params, layout),
        )
        params, updates, grad = map(layout.join, (params, updates, grad))
        smooth = start = Point(params, jnp.asarray(value), trees.widen(grad))
        if feasible is not None:
            start = feasible.point(smooth)
        direction = _downhill(
            optax.tree.cast_like(trees.scale(-1, updates), start.grad), start.grad
        )
        is_sound = jnp.isfinite(start.value) & trees.descends(direction, start.grad)
        magnitude = jnp.where(is_sound, abs(start.value).astype(dtype), 0)
        peak_value = jnp.maximum(state.peak_value, magnitude)
        if feasible is not None:
            is_inside = trees.every(jax.tree.map(jnp.equal, feasible.clip(params), params))
            is_sound = (is_sound | ~is_inside) & feasible.is_valid()
            peak_value = jnp.where(is_inside, peak_value, state.peak_value)

        def try_next(trials: _Trials) -> _Trials:
            search = trials.decision.search
            target = trial_params(params, search.step_size, direction)
            if feasible is None:
                step = trees.round_like(trees.sub(target, params), params)
            else:
                target = feasible.clip_step(params, target)
                step = feasible.update(
                    params, trees.where(is_inside, target, feasible.clip(params))
                )
            # Evaluate exactly where `optax.apply_updates` will land.
            landed = trees.round_like(trees.add_scaled(params, 1, step), params)
            if feasible is None:
                trial = objective(landed)
                decision = linesearch.judge(settings, search, start, trial, peak_value)
            else:
                trial, cut = (
                    objective(feasible.clip(landed)),
                    feasible.cut(start, search.step_size, direction),
                )
                decision = linesearch.judge(
                    settings, search, start, feasible.point(trial), peak_value, cut=cut
                )
                entry = decision._replace(accepted=jnp.asarray(True), search=search)
                decision = trees.where(is_inside, decision, entry)
            trial = trial._replace(value=trial.value.astype(dtype))
            return _Trials(decision, step, trial, search.step_size, trials.num_evals + 1)

        zero, search = jnp.zeros((), dtype), linesearch.begin(state.next_step_size)
        unmoved = _Trials(
            Decision(jnp.asarray(False), ~is_sound, search, zero, zero, zero, zero),
            trees.round_like(trees.zeros(params), params),
            smooth._replace(value=smooth.value.astype(dtype)),
            zero,
            jnp.zeros((), jnp.int32),
        )
        last = trees.while_loop(
            lambda trials: ~(trials.decision.accepted | trials.decision.failed), try_next, unmoved
        )
        taken = trees.where(last.decision.accepted, last, unmoved)
        return layout.split(taken.updates), ScaleByAimLinesearchState(
            learning_rate=taken.step_size,
            value=taken.trial.value,
            grad=layout.split(trees.round_like(trees.conj(taken.trial.grad), params)),
            point=layout.split(taken.trial.params),
            next_step_size=last.decision.search.step_size,
            peak_value=peak_value,
            num_linesearch_steps=last.num_evals,
        )

    return optax.GradientTransformationExtraArgs(init, update)
