"""One iteration of one problem, which makes exactly one evaluation of the objective.

`ask` gives the point to evaluate, and `tell` takes the result. An iteration is one trial of a line
search. It has no loop inside it, so the problems of a batch never wait for each other's searches.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from aim_jax._base import trees
from aim_jax._base.curvature import SWEEP_LIMIT
from aim_jax._base.flat import flatten, num_reals
from aim_jax._base.trees import Tree
from aim_jax._descent import corrections, insets, stalls
from aim_jax._descent.method import Method
from aim_jax._descent.objective import Objective
from aim_jax._descent.state import (
    CERTIFYING,
    EARLY,
    EXHAUSTED,
    RUNNING,
    SEEDING,
    TESTING,
    State,
    first_status,
    takes_measured_hessian,
)
from aim_jax._results.status import Status
from aim_jax._step import linesearch, rounding
from aim_jax._step.direction import Memory, next_direction
from aim_jax._step.feasible import Feasible
from aim_jax._step.linesearch import Decision
from aim_jax._step.trial import Point, grad_change, trial_params
from aim_jax.inertia import Trajectory
from aim_jax.inertia._gauss_newton import Model

# A term may be crawling without knowing it, so it is tested periodically all the same.
PERIOD_EVALS, PERIOD_PER_UNKNOWN = 50, 4


def period(params: Tree) -> int:
    """Return the most evaluations between two stopping tests."""
    return PERIOD_EVALS + PERIOD_PER_UNKNOWN * min(num_reals(params), SWEEP_LIMIT)


def ask(state: State, feasible: Feasible | None) -> Tree:
    """Return the point to evaluate next. For a problem that is not running, that is its own."""
    target = trial_params(state.point.params, state.search.step_size, state.direction)
    target = trees.where(state.status == RUNNING, target, state.point.params)
    return target if feasible is None else feasible.clip_step(state.point.params, target)


def tell(
    method: Method,
    objective: Objective,
    before: State,
    trial: Point,
    aux: Any,
    matrix: Array | None,
) -> State:
    """Return the state after the evaluation that `ask` asked for.

    `matrix` is J'J at the trial, or None. A problem that is not running stays as it is.
    """
    if objective.feasible is None:
        return _update(method, objective, before, trial, aux, matrix)
    sizes = before.monitor.first_sizes
    inset, is_retried = insets.widened(objective.feasible, before.inset, trial, sizes)
    is_retried &= before.status == RUNNING
    # A problem that is to evaluate the same point again skips the update, as if it had ended.
    paused = before._replace(status=jnp.where(is_retried, int(Status.NONFINITE), before.status))
    after = _update(method, objective, paused, trial, aux, matrix)
    again, onward = (
        (before.status, before.direction, inset),
        (after.status, after.direction, after.inset),
    )
    status, direction, inset = trees.where(is_retried, again, onward)
    return after._replace(status=status, direction=direction, inset=inset)


def _update(
    method: Method,
    objective: Objective,
    before: State,
    trial: Point,
    aux: Any,
    matrix: Array | None,
) -> State:
    """Judge the trial, choose the next direction, and see whether a stopping test is due."""
    state, decision = _advance(method, objective.feasible, before, trial, aux)
    monitor, is_stuck, restart = stalls.observe(
        state.monitor, state.point, state.grad_norm, decision, state.num_steps
    )
    state = state._replace(monitor=monitor)
    state = state._replace(status=_status(method, before, state, decision.accepted))
    state = _with_next_direction(method, objective, before, state, decision, restart, trial, matrix)
    if before.stopping is None:
        return state

    # After a search along the test's Newton step, the term's direction is next, however that search
    # ended.
    is_newton = before.stopping.is_newton & ~decision.accepted & ~decision.failed
    is_due = (is_stuck & ~before.stopping.is_newton) | stalls.has_stalled(monitor)
    is_new = decision.accepted | (before.num_evals == 0)
    is_unseen = decision.accepted & (state.point.value == before.point.value)
    is_due |= is_new & _is_test_due(method, state, is_unseen)
    is_open = (state.status == RUNNING) | (state.status == int(Status.MAX_STEPS))
    attempt = before.stopping.certificate_round
    test = TESTING if attempt is None else jnp.where(attempt < EXHAUSTED, CERTIFYING, TESTING)
    return state._replace(
        direction=trees.where(is_newton, before.direction, state.direction),
        stopping=before.stopping._replace(is_newton=is_newton),
        status=jnp.where(is_due & is_open & (before.status == RUNNING), test, state.status),
    )


def _is_test_due(method: Method, state: State, is_unseen: Array) -> Array:
    """Return whether a stopping test should run at this new point.

    It should if the term predicts a negligible decrease, if the last step `is_unseen` in the value,
    or if a whole period has passed without a test.
    """
    point, monitor, stopping = state.point, state.monitor, state.stopping
    assert stopping is not None
    eps, is_first = rounding.value_epsilon(point), stopping.last_test < 0
    predicted = state.search.step_size * trees.dot(point.grad, state.direction) / 2
    negligible = eps * abs(point.value).astype(predicted.dtype)
    if stopping.certificate_round is not None:
        negligible = jnp.where(
            stopping.certificate_round == EARLY, negligible / eps**0.5, negligible
        )
        is_first = stopping.certificate_round == SEEDING
    # A value that only ever falls towards zero has no rounding to reach.
    negligible += (
        rounding.rounding_cost(point, None, monitor.peak_value) + eps**2 * monitor.peak_value
    )
    is_due = (is_unseen | ~(predicted > negligible)) & ~(predicted > stopping.threshold)
    is_late = state.num_evals >= stopping.last_test + period(point.params)
    # The paper's own terms run undisturbed until they first claim to be done.
    is_due |= is_late & ((method.term.rule == "unit") | (stopping.last_test >= 0))
    is_due |= method.term.is_ill_conditioned(state.memory.term)
    return (
        is_due | is_first if takes_measured_hessian(method, point.params, state.memory) else is_due
    )


def _advance(
    method: Method, feasible: Feasible | None, state: State, trial: Point, aux: Any
) -> tuple[State, Decision]:
    """Judge the trial, and move there if it is accepted or is the start."""
    is_running, is_first = state.status == RUNNING, state.num_evals == 0
    is_trial = is_running & ~is_first
    monitor = state.monitor
    is_newton = state.stopping is not None and state.stopping.is_newton
    start, cut = state.point, None
    if feasible is not None:
        start = feasible.facing(start, state.direction)
        cut = feasible.cut(start, state.search.step_size, state.direction)
    decision = linesearch.judge(
        method.search,
        state.search,
        start,
        trial,
        monitor.peak_value,
        monitor.first_sizes,
        is_newton,
        cut,
        state.correction and state.correction.promised,
    )
    if state.correction is not None:
        may_correct, size = is_trial & jnp.logical_not(is_newton), state.search.step_size
        may_correct &= ~state.memory.is_stale
        due = corrections.after(
            state.correction, state.memory.term, start, trial, decision, size, may_correct
        )
        state, is_trial = state._replace(correction=due), is_trial & (due.number == 0)
    moved = decision.accepted & is_trial
    point, aux = trees.where(moved | is_first, (trial, aux), (state.point, state.aux))
    state = state._replace(
        point=point,
        grad_norm=trees.norm(point.grad),
        aux=aux,
        search=trees.where(is_trial, decision.search, state.search),
        num_steps=state.num_steps + moved.astype(jnp.int32),
        num_evals=state.num_evals + is_running.astype(jnp.int32),
    )
    return state, decision._replace(accepted=moved, failed=decision.failed & is_trial)


def _status(method: Method, before: State, state: State, moved: Array) -> Array:
    """Return the status after an iteration, apart from what the default stopping test decides."""
    point, grad_norm = state.point, state.grad_norm
    # Only the start can be non-finite, since the search rejects every such trial.
    is_finite = jnp.isfinite(point.value) & jnp.isfinite(grad_norm)
    is_finite &= trees.every(jax.tree.map(jnp.isfinite, point.params))
    converged = stalled = jnp.asarray(False)  # the default test says these itself
    if method.gtol is not None:
        converged = grad_norm <= jnp.asarray(method.gtol).astype(grad_norm.dtype)
        stalled = stalls.has_stalled(state.monitor)
    status = first_status(
        (~is_finite & (before.num_evals == 0), Status.NONFINITE),
        (converged, Status.CONVERGED),
        (moved & stalls.has_diverged(state.monitor, point, grad_norm), Status.DIVERGED),
        (stalled, Status.STALLED),
        (state.num_steps >= method.max_steps, Status.MAX_STEPS),
    )
    return jnp.where(before.status == RUNNING, status, before.status)


def _model(
    objective: Objective,
    before: State,
    state: State,
    decision: Decision,
    origin: Point,
    matrix: Array | None,
) -> Model | None:
    """Return what a Gauss-Newton step from `origin` needs, or None if this is not a fit."""
    if objective.squares is None:
        return None
    point, gain, is_free = state.point, decision.gain, None
    if before.stopping is not None:
        gain = jnp.where(before.stopping.is_newton, jnp.nan, gain)  # it was not the term's step
    if objective.feasible is not None:
        left, right = map(flatten, objective.feasible.slopes(origin.params))
        is_free = (left == right) | (flatten(origin.grad) != 0)
    products = functools.partial(objective.squares.products, point.params)
    is_new = decision.accepted | (before.num_evals == 0)
    sizes, step_size = objective.squares.sizes(), state.search.step_size
    parts = point.value, is_new, gain, step_size, is_free
    return Model(matrix, sizes, products, *parts, state.is_correcting())


def _with_next_direction(
    method: Method,
    objective: Objective,
    before: State,
    state: State,
    decision: Decision,
    restart: Array,
    trial: Point,
    matrix: Array | None,
) -> State:
    """Return the state with the term's next direction, kept within the box."""
    point, moved, feasible = state.point, decision.accepted, objective.feasible
    origin = point if state.correction is None else trees.where(state.is_correcting(), trial, point)

    def redirect() -> tuple[Tree, Memory, Array]:
        step, change = trees.where(
            moved,
            (trees.sub(point.params, before.point.params), grad_change(before.point, point)),
            trees.zeros((point.params, point.grad)),
        )
        if feasible is not None:
            change = feasible.zero_at_edges(change, point.params, unless=step)
        hessian = functools.partial(objective.hessian, point)
        model = _model(objective, before, state, decision, origin, matrix)
        trajectory = Trajectory(
            point.params, point.grad, step, change, state.num_steps, hessian, _model=model
        )
        direction, *rest = next_direction(
            method.term, state.memory, trajectory, origin.grad, moved, restart
        )
        if feasible is not None:
            direction = feasible.restrict(direction, origin)
            # Damping would bend a shorter step, which would then miss the edge.
            if model is not None:
                step_to_edge = feasible.step_to_edge(point.params, before.direction)
                is_landing = ~(moved | model.is_correcting) & (
                    state.search.step_size == step_to_edge
                )
                direction = trees.where(is_landing, before.direction, direction)
        if state.correction is not None:  # the corrected trial is measured from the current point
            size = state.search.step_size
            whole = trees.add_scaled(
                trees.sub(point.params, trial.params), jnp.minimum(size, 1), direction
            )
            direction = trees.where(state.is_correcting(), trees.scale(1 / size, whole), direction)
        return trees.vary((direction, *rest), trees.varying_axes(before))

    if method.term.ignores_zero_steps:
        direction, memory, num_hvps = redirect()
    else:
        direction, memory, num_hvps = lax.cond(
            (moved | (before.num_evals == 0) | restart) & (state.status == RUNNING),
            redirect,
            lambda: (state.direction, state.memory, jnp.zeros_like(state.num_hvps)),
        )
    return state._replace(direction=direction, memory=memory, num_hvps=state.num_hvps + num_hvps)
