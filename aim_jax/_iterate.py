"""One problem: its state, and one trip, which is exactly one evaluation of the objective.

A trip may be the start, a trial of the line search or a probe of the stopping test. With no
loop inside it, the problems of a batch never wait for each other's searches.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from aim_jax import _linesearch, _stationarity, _stopping, _tree
from aim_jax._direction import Memory, init_memory, next_direction
from aim_jax._hessian import Hessian, Operator
from aim_jax._linesearch import Point
from aim_jax._solution import Solution, Status
from aim_jax._tree import Tree
from aim_jax.inertia import Term, Trajectory

RUNNING = -1


class Method(NamedTuple):
    term: Term
    search: _linesearch.Settings
    gtol: ArrayLike | None
    max_steps: ArrayLike


@dataclasses.dataclass(frozen=True)
class Objective:
    evaluate: Callable[[Tree], tuple[Point, Any]]  # the point, and the auxiliary output
    is_exact: Callable[[Operator, Tree], bool]  # whether Hessian products can be exact

    def hessian(self, point: Point) -> Hessian:
        return Hessian(lambda x: self.evaluate(x)[0].grad, point.params, point.grad, self.is_exact)


class State(NamedTuple):
    point: Point
    grad_norm: Array
    aux: Any
    direction: Tree
    memory: Memory
    search: _linesearch.Search
    monitor: _stopping.Monitor
    probe: _stationarity.Probe | None  # for the default stopping test only
    status: Array
    num_steps: Array
    num_evals: Array
    num_hvps: Array


def start(method: Method, params: Tree, value: Array, aux: Any) -> State:
    """The state before any evaluation. `value` and `aux` are placeholders."""
    zero, count = jnp.zeros((), _tree.scalar_dtype(params)), jnp.zeros((), jnp.int32)
    return State(
        point=Point(params, value, _tree.zeros(params)),
        grad_norm=zero,
        aux=aux,
        direction=_tree.zeros(params),
        memory=init_memory(method.term, params),
        search=_linesearch.begin(zero + 1),
        monitor=_stopping.init(params),
        probe=_stationarity.init(params) if method.gtol is None else None,
        status=count + RUNNING,
        num_steps=count,
        num_evals=count,
        num_hvps=count,
    )


def ask(state: State) -> Tree:
    """Where to evaluate next."""
    params = _linesearch.trial_params(state.point.params, state.search.step_size, state.direction)
    if state.probe is None:
        return params
    probe_params = _stationarity.probe_params(state.probe, state.point)
    return _tree.where(state.probe.stage == _stationarity.OFF, params, probe_params)


def _first_that_holds(*cases: tuple[Array, int]) -> Array:
    status = jnp.asarray(RUNNING, jnp.int32)
    for holds, code in reversed(cases):
        status = jnp.where(holds, int(code), status)
    return status


def tell(method: Method, objective: Objective, state: State, trial: Point, aux: Any) -> State:
    """Take in the evaluation that `ask` asked for. A finished problem keeps its answer."""
    is_running = state.status == RUNNING
    is_first = state.num_evals == 0
    is_trial = is_running & ~is_first
    if state.probe is not None:
        is_trial &= state.probe.stage == _stationarity.OFF

    verdict = _linesearch.judge(
        method.search, state.search, state.point, trial, state.monitor.peak_value
    )
    moved = verdict.accepted & is_trial
    verdict = verdict._replace(accepted=moved, failed=verdict.failed & is_trial)
    point, aux = _tree.where(moved | is_first, (trial, aux), (state.point, state.aux))
    grad_norm, num_steps = _tree.norm(point.grad), state.num_steps + moved.astype(jnp.int32)
    monitor, is_stuck, restart = _stopping.observe(
        state.monitor, point, grad_norm, verdict, num_steps
    )
    stalled, out_of_steps = _stopping.has_stalled(monitor), num_steps >= method.max_steps

    if state.probe is None:
        probe, converged = None, grad_norm <= jnp.asarray(method.gtol).astype(grad_norm.dtype)
    else:
        probe, converged = _stationarity.observe(
            state.probe, state.point, trial, monitor.peak_value, stalled
        )
        is_warm = (state.num_evals == 1) & _stopping.may_be_warm(verdict)
        is_due = is_trial & (is_stuck | stalled | is_warm)
        stage = jnp.where(is_due, _stationarity.ALL, probe.stage)
        probe, converged = probe._replace(stage=stage), converged | (grad_norm == 0)
        stalled &= stage == _stationarity.OFF
        out_of_steps &= stage == _stationarity.OFF

    # Only the start can be non-finite, since the search rejects every such trial.
    is_finite = jnp.isfinite(point.value) & jnp.isfinite(grad_norm) & ~jnp.isnan(monitor.horizon)
    status = _first_that_holds(
        (~is_finite & is_first, Status.NONFINITE),
        (converged, Status.CONVERGED),
        (moved & _stopping.has_diverged(monitor, point, grad_norm), Status.DIVERGED),
        (stalled, Status.STALLED),
        (out_of_steps, Status.MAX_STEPS),
    )
    status = jnp.where(is_running, status, state.status)

    def redirect() -> tuple[Tree, Memory, Array]:
        step, grad_change = _tree.where(
            moved,
            _tree.sub((trial.params, trial.grad), (state.point.params, state.point.grad)),
            _tree.zeros((point.params, point.grad)),
        )
        trajectory = Trajectory(
            point.params, point.grad, step, grad_change, num_steps, lambda: objective.hessian(point)
        )
        result = next_direction(method.term, state.memory, trajectory, point.grad, moved, restart)
        return _tree.vary(result, _tree.varying_axes(state))

    if method.term.ignores_zero_steps:
        direction, memory, num_hvps = redirect()
    else:
        direction, memory, num_hvps = lax.cond(
            (moved | is_first | restart) & (status == RUNNING),
            redirect,
            lambda: (state.direction, state.memory, jnp.zeros_like(state.num_hvps)),
        )
    return State(
        point,
        grad_norm,
        aux,
        direction,
        memory,
        _tree.where(is_trial, verdict.search, state.search),
        monitor,
        probe,
        status,
        num_steps,
        state.num_evals + is_running.astype(jnp.int32),
        state.num_hvps + num_hvps,
    )


def finish(state: State) -> Solution:
    return Solution(
        params=state.point.params,
        value=state.point.value,
        grad_norm=state.grad_norm,
        converged=state.status == int(Status.CONVERGED),
        status=state.status,
        num_steps=state.num_steps,
        num_evals=state.num_evals,
        num_hvps=state.num_hvps,
        aux=state.aux,
        history=None,
    )
