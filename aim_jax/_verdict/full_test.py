"""The full stopping test, for the points that the certificate leaves undecided.

It measures the curvature (`local_model`), compares the result with earlier tests (`progress`), and
tries to refute that the point is a minimum (`refutation`). Whatever refutes it is also a way down,
so the problem goes on from there.
"""

import jax.numpy as jnp
from jax import Array

from aim_jax._base import trees
from aim_jax._base.flat import flatten, unflatten
from aim_jax._descent import stalls
from aim_jax._descent.method import Method
from aim_jax._descent.objective import Objective
from aim_jax._descent.state import TESTING, State, first_status, takes_measured_hessian
from aim_jax._results.status import Status
from aim_jax._step import linesearch
from aim_jax._step.direction import Memory
from aim_jax._verdict import local_model, progress, refutation
from aim_jax._verdict.local_model import LocalModel
from aim_jax._verdict.progress import LENIENT_AFTER, MAX_WITHOUT_PROGRESS


def _next_search(
    method: Method, state: State, model: LocalModel, is_start: Array
) -> tuple[Array, Memory]:
    """Return the step to search along next, and the term's memory with the measured curvature."""
    unchanged = -flatten(state.direction), state.memory
    newton, sizes = model.newton, model.scales.sizes
    if not takes_measured_hessian(method, state.direction, state.memory):
        return jnp.where(newton.is_unknown, unchanged[0], model.step), state.memory
    assert newton.inverse is not None and newton.inverse_diagonal is not None
    # Far from a minimum, a Newton step with an indefinite H could reach another basin.
    uses_diagonal = is_start & jnp.any(newton.concave != 0)
    inverse = jnp.where(uses_diagonal, jnp.diag(newton.inverse_diagonal), newton.inverse)
    scaled_gradient = sizes * newton.inverse_diagonal * (sizes * flatten(state.point.grad))
    memory = state.memory._replace(
        term=sizes[:, None] * inverse * sizes[None], is_stale=jnp.zeros_like(is_start)
    )
    step = jnp.where(uses_diagonal, -scaled_gradient, model.step)
    return trees.where(newton.is_unknown, unchanged, (step, memory))


def examine(method: Method, objective: Objective, state: State) -> State:
    """Run the test on a problem whose status is `TESTING`.

    The problem ends, moves to a lower point to be tested again, or goes back to the descent.
    """
    assert state.stopping is not None
    objective = objective.by_jacobian(state.point.params)
    is_lenient = state.stopping.tests_without_progress >= LENIENT_AFTER
    model = local_model.measure(objective, state, is_lenient)
    stopping, is_running_off = progress.record_test(state, state.stopping, model)
    stopping, is_futile = progress.check_futility(objective, state, stopping, model.scales)

    stretch = jnp.zeros_like(model.noise)
    if objective.feasible is not None:
        # Parameters that run off towards a bound have their minimum on it, so jump there.
        direction = unflatten(-model.step, state.direction)
        step_to_edge = objective.feasible.step_to_edge(state.point.params, direction)
        jumps = is_running_off & (stopping.tests_without_progress > LENIENT_AFTER)
        jumps &= step_to_edge < jnp.inf
        stretch, is_running_off = jnp.where(jumps, step_to_edge, stretch), is_running_off & ~jumps
    found = refutation.try_to_refute(
        objective, state, stopping, model, stretch, is_lenient, is_running_off
    )
    is_start = (state.stopping.last_test < 0) & (state.num_steps == 0)
    step, memory = _next_search(method, state, model, is_start)

    moves = found.is_better & (state.num_steps < method.max_steps)
    point, aux = trees.where(moves, (found.point, found.aux), (state.point, state.aux))
    # An escape or a jump leads to new ground, of which the earlier tests say nothing.
    starts_afresh = found.has_escaped | moves & (stretch > 0)
    count = jnp.where(starts_afresh, 0, stopping.tests_without_progress)
    stopping = stopping._replace(tests_without_progress=count)
    num_steps = state.num_steps + moves.astype(jnp.int32)
    gives_up = count >= MAX_WITHOUT_PROGRESS
    grad_norm = trees.norm(point.grad)
    has_diverged = moves & stalls.has_diverged(state.monitor, point, grad_norm)
    status = first_status(
        (found.is_minimum, Status.CONVERGED),
        (has_diverged | (gives_up & is_running_off & ~found.jacobian_disagrees), Status.DIVERGED),
        (gives_up | is_futile | found.is_undecidable, Status.STALLED),
        (num_steps >= method.max_steps, Status.MAX_STEPS),
        (moves, TESTING),
    )
    return state._replace(
        point=point,
        grad_norm=grad_norm,
        aux=aux,
        direction=unflatten(-step, trees.widen(point.params)),
        memory=memory,
        search=linesearch.begin(jnp.ones_like(state.grad_norm), state.search.noise),
        monitor=stalls.refresh(state.monitor, point),
        stopping=stopping,
        status=status,
        num_steps=num_steps,
        num_evals=state.num_evals + found.num_evals,
        num_hvps=state.num_hvps + model.newton.num_products + 1,
    )
