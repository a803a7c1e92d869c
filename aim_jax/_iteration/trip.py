"""One problem: its state, and one trip, which is exactly one evaluation of the objective.

A trip may be the start, a trial of the line search or a probe of the stopping test. With no
loop inside it, the problems of a batch never wait for each other's searches.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from aim_jax._base import trees
from aim_jax._base.hessian import Hessian, Operator
from aim_jax._base.trees import Tree
from aim_jax._iteration import stalls, stationarity
from aim_jax._iteration.method import Method
from aim_jax._results.solution import Solution
from aim_jax._results.status import Status
from aim_jax._step import linesearch
from aim_jax._step.direction import Memory, init_memory, next_direction
from aim_jax._step.trial import Point, trial_params
from aim_jax.inertia import Trajectory

RUNNING = -1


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
    search: linesearch.Search
    monitor: stalls.Monitor
    probe: stationarity.Probe | None  # for the default stopping test only
    status: Array
    num_steps: Array
    num_evals: Array
    num_hvps: Array


def start(method: Method, params: Tree, value: Array, aux: Any) -> State:
    """The state before any evaluation. `value` and `aux` are placeholders."""
    zero, count = jnp.zeros((), trees.scalar_dtype(params)), jnp.zeros((), jnp.int32)
    return State(
        point=Point(params, value, trees.zeros(params)),
        grad_norm=zero,
        aux=aux,
        direction=trees.zeros(params),
        memory=init_memory(method.term, params),
        search=linesearch.begin(zero + 1),
        monitor=stalls.init(params),
        probe=stationarity.init(params) if method.gtol is None else None,
        status=count + RUNNING,
        num_steps=count,
        num_evals=count,
        num_hvps=count,
    )


def ask(state: State) -> Tree:
    """Where to evaluate next."""
    params = trial_params(state.point.params, state.search.step_size, state.direction)
    if state.probe is None:
        return params
    probe_params = stationarity.probe_params(state.probe, state.point)
    return trees.where(state.probe.stage == stationarity.OFF, params, probe_params)


def _first_that_holds(*cases: tuple[Array, int]) -> Array:
    status = jnp.asarray(RUNNING, jnp.int32)
    for holds, code in reversed(cases):
        status = jnp.where(holds, int(code), status)
    return status


def tell(method: Method, objective: Objective, state: State, trial: Point, aux: Any) -> State:
    """Take in the evaluation that `ask` asked for. A finished problem keeps its answer."""
    after, verdict, is_trial = _advance(method, state, trial, aux)
    monitor, is_stuck, restart = stalls.observe(
        state.monitor, after.point, after.grad_norm, verdict, after.num_steps
    )
    after, is_due = after._replace(monitor=monitor), is_trial & is_stuck
    is_due |= is_trial & stalls.has_stalled(monitor)
    is_due |= is_trial & (state.num_evals == 1) & stalls.may_be_warm(verdict)
    after = _conclude(method, state, after, trial, verdict.accepted, is_due)
    return _turn(method, objective, state, after, verdict.accepted, restart)


def _advance(
    method: Method, state: State, trial: Point, aux: Any
) -> tuple[State, linesearch.Verdict, Array]:
    """Judge the trial, and move there if it is accepted or is the start."""
    is_running, is_first = state.status == RUNNING, state.num_evals == 0
    is_trial = is_running & ~is_first
    if state.probe is not None:
        is_trial &= state.probe.stage == stationarity.OFF
    verdict = linesearch.judge(
        method.search, state.search, state.point, trial, state.monitor.peak_value
    )
    moved = verdict.accepted & is_trial
    point, aux = trees.where(moved | is_first, (trial, aux), (state.point, state.aux))
    after = state._replace(
        point=point,
        grad_norm=trees.norm(point.grad),
        aux=aux,
        search=trees.where(is_trial, verdict.search, state.search),
        num_steps=state.num_steps + moved.astype(jnp.int32),
        num_evals=state.num_evals + is_running.astype(jnp.int32),
    )
    return after, verdict._replace(accepted=moved, failed=verdict.failed & is_trial), is_trial


def _conclude(
    method: Method, before: State, state: State, trial: Point, moved: Array, is_due: Array
) -> State:
    """Set the status."""
    point, grad_norm, monitor = state.point, state.grad_norm, state.monitor
    stalled, out_of_steps = stalls.has_stalled(monitor), state.num_steps >= method.max_steps
    if state.probe is None:
        probe, converged = None, grad_norm <= jnp.asarray(method.gtol).astype(grad_norm.dtype)
    else:
        probe, converged = stationarity.observe(
            state.probe, before.point, trial, monitor.peak_value, stalled
        )
        stage = jnp.where(is_due, stationarity.ALL, probe.stage)
        probe, converged = probe._replace(stage=stage), converged | (grad_norm == 0)
        stalled &= stage == stationarity.OFF
        out_of_steps &= stage == stationarity.OFF

    # Only the start can be non-finite, since the search rejects every such trial.
    is_finite = jnp.isfinite(point.value) & jnp.isfinite(grad_norm)
    is_finite &= trees.every(jax.tree.map(jnp.isfinite, point.params))
    status = _first_that_holds(
        (~is_finite & (before.num_evals == 0), Status.NONFINITE),
        (converged, Status.CONVERGED),
        (moved & stalls.has_diverged(monitor, point, grad_norm), Status.DIVERGED),
        (stalled, Status.STALLED),
        (out_of_steps, Status.MAX_STEPS),
    )
    return state._replace(
        probe=probe, status=jnp.where(before.status == RUNNING, status, before.status)
    )


def _turn(
    method: Method, objective: Objective, before: State, state: State, moved: Array, restart: Array
) -> State:
    """Ask the term for the next direction."""
    point = state.point

    def redirect() -> tuple[Tree, Memory, Array]:
        step, grad_change = trees.where(
            moved,
            trees.sub((point.params, point.grad), (before.point.params, before.point.grad)),
            trees.zeros((point.params, point.grad)),
        )
        hessian = functools.partial(objective.hessian, point)
        trajectory = Trajectory(
            point.params, point.grad, step, grad_change, state.num_steps, hessian
        )
        result = next_direction(method.term, state.memory, trajectory, point.grad, moved, restart)
        return trees.vary(result, trees.varying_axes(before))

    if method.term.ignores_zero_steps:
        direction, memory, num_hvps = redirect()
    else:
        direction, memory, num_hvps = lax.cond(
            (moved | (before.num_evals == 0) | restart) & (state.status == RUNNING),
            redirect,
            lambda: (state.direction, state.memory, jnp.zeros_like(state.num_hvps)),
        )
    return state._replace(direction=direction, memory=memory, num_hvps=state.num_hvps + num_hvps)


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
