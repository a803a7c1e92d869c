"""The full stopping test, for the points that the certificate leaves undecided.

It measures the noise (`noise`) and the curvature (`dense` or `iterative`), compares the result with
earlier tests (`progress`), and tries to refute that the point is a minimum (`refutation`). Whatever
refutes it is also a way down, so the problem goes on from there.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array

from aim_jax._base import trees
from aim_jax._base.curvature import SWEEP_LIMIT, Edges, finite_or_zero
from aim_jax._base.flat import flatten, flatten_weights, unflatten
from aim_jax._descent import stalls
from aim_jax._descent.method import Method
from aim_jax._descent.objective import Objective
from aim_jax._descent.state import TESTING, State, first_status, takes_measured_hessian
from aim_jax._results.status import Status
from aim_jax._step import linesearch, rounding
from aim_jax._verdict import dense, iterative, noise, progress, refutation
from aim_jax._verdict.measures import scales_at
from aim_jax._verdict.model import Model, Site
from aim_jax._verdict.progress import LENIENT_AFTER, MAX_WITHOUT_PROGRESS


def _measure_model(
    objective: Objective, state: State, is_lenient: Array, is_sampled: Array
) -> Model:
    """Measure the noise and the curvature at the current point."""
    here, scales, edges, gaps = state.point, scales_at(state), None, None
    sizes, eps = scales.sizes, rounding.value_epsilon(here)
    if (box := objective.feasible) is not None:
        parts = here.smooth_grad, *box.slopes(here.params)
        edges = Edges(*(sizes * flatten(part) for part in parts))
        down, up = (flatten_weights(x, here.params) / sizes for x in box.gaps(here.params))
        gaps = down, up
    product = objective.finite_products(here.params, sizes, scales.lasting_sizes())
    grad = sizes * flatten(here.grad)
    found = noise.measure(objective, here, scales, is_sampled)
    site = Site(product, grad, found, scales, edges, gaps, eps)
    is_small = len(grad) <= SWEEP_LIMIT
    newton, axes = dense.measure(site) if is_small else iterative.measure(site, is_lenient)
    step, cost = finite_or_zero(sizes * newton.step), scales.rounding_cost(newton.diagonal)
    return Model(site, newton, axes, step, cost, site.noise.value + cost)


def _next_search(method: Method, state: State, model: Model, may_go_on: Array) -> Any:
    """Return the step to search along next, the term's memory, and whether the step is Newton's.

    With an indefinite H, a Newton step could leap to another basin. So a descent that `may_go_on`,
    and still expects more than the noise, is then left undisturbed.
    """
    newton, sizes, memory = model.newton, model.site.scales.sizes, state.memory
    expected = state.search.step_size * trees.dot(state.point.grad, state.direction) / 2
    is_descending = (expected > model.noise) & (state.monitor.stall_score < stalls.NEGLIGIBLE_COST)
    is_newton = ~(may_go_on & is_descending & newton.concave.any())
    if takes_measured_hessian(method, state.direction, memory):
        assert newton.inverse is not None
        inverse = sizes[:, None] * newton.inverse * sizes[None]
        memory = memory._replace(term=inverse, is_stale=jnp.zeros_like(is_newton))
    unchanged = -flatten(state.direction), state.memory
    return trees.where(is_newton, (model.step, memory), unchanged), is_newton


def examine(method: Method, objective: Objective, state: State) -> State:
    """Run the test on a problem whose status is `TESTING`.

    The problem ends, moves to a lower point to be tested again, or goes back to the descent.
    """
    assert state.stopping is not None
    objective = objective.by_jacobian(state.point.params)
    is_lenient = state.stopping.tests_without_progress >= LENIENT_AFTER
    # A fit that has lost a quarter of its value since the last test is far above its noise. It
    # needs no samples, but then has no evidence for a claim. Zeros have no rounding to sample.
    best = state.stopping.best_value
    is_falling = (state.point.value < (1 - progress.VANISHING) * best) & (best < jnp.inf)
    is_falling &= (state.stopping.tests_without_progress == 0) & (objective.squares is not None)
    is_sampled = ~is_falling & flatten(state.point.params).any()
    model = _measure_model(objective, state, is_lenient, is_sampled)
    model = model._replace(
        newton=model.newton._replace(is_finished=model.newton.is_finished & ~is_falling)
    )
    stopping, is_running_off = progress.record_test(state, state.stopping, model)
    stopping, is_futile = progress.check_futility(objective, state, stopping, model.site.scales)

    stretch = jnp.zeros_like(model.noise)
    if objective.feasible is not None:
        # Parameters that run off towards a bound have their minimum on it, so jump there.
        direction = unflatten(-model.step, state.direction)
        step_to_edge = objective.feasible.step_to_edge(state.point.params, direction)
        jumps = is_running_off & (stopping.tests_without_progress > LENIENT_AFTER)
        jumps &= step_to_edge < jnp.inf
        stretch, is_running_off = jnp.where(jumps, step_to_edge, stretch), is_running_off & ~jumps
    found = refutation.try_to_refute(objective, state, stopping, model, stretch, is_running_off)
    # A fit's descent knows only J'J, and crawls along a valley without the Newton steps.
    may_go_on = (stopping.tests_without_progress == 0) & (objective.squares is None)
    (step, memory), is_newton = _next_search(method, state, model, may_go_on)

    moves = found.is_better & (state.num_steps < method.max_steps)
    point, aux = trees.where(moves, (found.point, found.aux), (state.point, state.aux))
    # An escape leads to new ground, of which the earlier tests say nothing.
    is_new = found.has_escaped & progress.is_lowest_yet(state, point, stopping, model)
    best = jnp.where(is_new, point.value.astype(model.noise.dtype), stopping.best_value)
    count = jnp.where(is_new, 0, stopping.tests_without_progress)
    # The test's own evaluations are no sign that the descent is futile.
    spent, last = model.site.noise.num_evals + found.num_evals, stopping.checkpoint
    stopping = stopping._replace(checkpoint=last._replace(num_evals=last.num_evals + spent))
    stopping = stopping._replace(tests_without_progress=count, best_value=best, is_newton=is_newton)
    num_steps = state.num_steps + moves.astype(jnp.int32)
    gives_up = count >= MAX_WITHOUT_PROGRESS
    grad_norm = trees.norm(point.grad)
    has_diverged = moves & stalls.has_diverged(state.monitor, point, grad_norm)
    # A step that promised no gain, and was then refused, is only noise.
    is_running_off &= found.is_better | (model.newton.decrease > model.noise)
    status = first_status(
        (found.is_minimum, Status.CONVERGED),
        (has_diverged | (gives_up & is_running_off), Status.DIVERGED),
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
        num_evals=state.num_evals + spent,
        num_hvps=state.num_hvps + model.newton.num_products,
    )
