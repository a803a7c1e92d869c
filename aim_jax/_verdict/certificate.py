"""The certificate: a cheap proof of a plain, well-conditioned minimum. It says yes, or not sure.

Form the Hessian and take a Newton step. It is a minimum if every pivot is well above zero, the
value did not rise, the curvature held, and what is promised from there is only rounding. The
curvature must also hold as far out as the slope is lost in rounding, or this may be a shoulder.
Vectors are flat, and in units of each parameter's size.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from aim_jax._base import curvature, trees
from aim_jax._base.curvature import Conjugates, Edges, mix
from aim_jax._base.flat import epsilons, flatten, unflatten
from aim_jax._base.products import times
from aim_jax._descent import stalls
from aim_jax._descent.method import Method
from aim_jax._descent.objective import Objective
from aim_jax._descent.state import LATE, RUNNING, SEEDING, TESTING, State, is_seeded
from aim_jax._results.status import Status
from aim_jax._step import linesearch, rounding
from aim_jax._step.trial import Point, measure
from aim_jax._verdict.measures import DOUBTFUL_ULPS, DRIFT, Scales, scales_at

MAX_POLISHES = 4  # steps with the one Hessian; each gains as many digits as the curvature held
CANCELLED_ULPS = 4  # a step that leaves less than this of an entry lands on zero
OUTER_DRIFT = 1 / 2  # out there; at a shoulder the curvature would double or vanish
WITHIN_REACH = 64  # times sqrt(eps) of the value: one Newton step cannot end a larger promise


class _Polish(NamedTuple):
    point: Point
    aux: Any
    is_minimum: Array
    is_open: Array  # another step may show it, or one is needed to see that it is no shoulder
    num_evals: Array
    num_products: Array


def _is_held(objective: Objective, params: Any, smooth_grad: Array) -> Array:
    if objective.feasible is None:
        return jnp.zeros_like(smooth_grad, bool)
    return Edges(smooth_grad, *map(flatten, objective.feasible.slopes(params))).is_held()


def _polish(
    objective: Objective,
    state: State,
    scales: Scales,
    matrix: Array,
    found: Conjugates,
    held: Array,
) -> _Polish:
    here, sizes, box = state.point, scales.sizes, objective.feasible
    basis = jnp.where(held, 0, found.directions / jnp.sqrt(found.curvatures)[:, None])
    diagonal, eps = jnp.where(held, 0, found.diagonal), rounding.value_epsilon(here)

    def newton(point: Point) -> tuple[Array, Array]:
        pulls = times(basis, sizes * flatten(point.grad))
        return -mix(pulls, basis), jnp.sum(pulls**2) / 2

    promise = newton(here)[1]
    noise = scales.noise(state, promise, diagonal)

    # The terms of a sum of squares cannot cancel. Others may be as large as any value so far.
    terms = state.monitor.peak_value if objective.squares is None else abs(here.value)
    radii = scales.slope_radii(basis, terms.astype(noise.dtype), eps)

    def take_step(now: _Polish) -> _Polish:
        (step, promised), x = newton(now.point), flatten(now.point.params)
        step = jnp.where(now.is_minimum, mix(radii, basis), step)
        # What a cancellation leaves of an entry is rounding, and its square may underflow.
        is_cancelled = abs(x + sizes * step) <= CANCELLED_ULPS * epsilons(here.params) * abs(x)
        params = unflatten(jnp.where(is_cancelled, 0, x + sizes * step), trees.widen(here.params))
        params = trees.round_like(params, here.params)
        params = params if box is None else box.clip_step(here.params, params)
        there, aux, product = objective.linearize(params, sizes)
        image = jnp.where(held, 0, product(basis.sum(0)))
        drift = jnp.max(abs(times(basis, image) - jnp.where(held, 0, 1)))
        rest, remaining = newton(there)
        is_sound = (drift <= DRIFT) & ((there.value - here.value).astype(noise.dtype) <= noise)
        if box is not None:
            # At the minimum itself, for beside it a valley's wall can hide the slope of its floor.
            floor = flatten(there.curved()) + jnp.where(held, mix(rest, matrix) / sizes, 0)
            is_edge = jnp.less(*map(flatten, box.slopes(params)))
            is_sound &= jnp.all((_is_held(objective, params, floor) == held) & (is_edge == held))
        # What remains may be only the gradient's noise, if the values show as much. Then the drift
        # tells better how far the step has missed.
        line = measure(now.point, there, jnp.ones_like(noise), "relaxed")
        is_noisy = abs(line.drop - line.descent * (1 - line.ratio / 2)) > remaining / 4
        missed = drift**2 * promised
        is_drift_better = is_noisy & (missed < remaining)
        error, cost = trees.where(is_drift_better, (drift * step, missed), (rest, remaining))
        is_exact = scales.is_exact(jnp.minimum(remaining, missed), diagonal)
        is_exact &= scales.is_each_exact(there, error, cost, diagonal)
        is_minimum = is_sound & is_exact & (remaining <= noise)
        # As a rule the steps so far have shown that the curvature holds out to the radii.
        gone = abs(times(basis, mix((flatten(params) - scales.x) / sizes, matrix)))
        is_shown = jnp.all(held | (jnp.maximum(drift, eps) * radii <= OUTER_DRIFT * gone))
        may_go_on = is_sound & (now.num_products + 1 < MAX_POLISHES)
        num_evals = now.num_evals + jnp.any(flatten(params) != x).astype(jnp.int32)
        is_open = jnp.where(is_minimum, ~is_shown, may_go_on)
        stepped = _Polish(there, aux, is_minimum, is_open, num_evals, now.num_products + 1)
        looked = now._replace(is_minimum=drift <= OUTER_DRIFT, is_open=jnp.zeros_like(is_open))
        return trees.where(
            now.is_minimum, looked._replace(num_products=stepped.num_products), stepped
        )

    reach = WITHIN_REACH * (eps**0.5 * abs(here.value).astype(noise.dtype) + noise)
    is_open = jnp.all(found.curvatures > DOUBTFUL_ULPS * eps * found.gross()) & (promise <= reach)
    is_open &= jnp.isfinite(noise) & ~scales.has_underflowed(state, diagonal)
    first = _Polish(here, state.aux, jnp.zeros_like(is_open), is_open, *[jnp.int32(0)] * 2)
    return trees.while_loop(lambda now: now.is_open, take_step, first)


def _seeded(
    state: State, objective: Objective, sizes: Array, found: Conjugates, held: Any
) -> State:
    """Far from a minimum, an indefinite H would send a Newton step into some other basin."""
    basis = jnp.where(held, 0, found.directions / jnp.sqrt(abs(found.curvatures))[:, None])
    is_definite = jnp.all(found.curvatures > 0)
    inverse = jnp.where(is_definite, curvature.outer_sum(basis), 0)
    inverse += jnp.diag(jnp.where(is_definite & ~held, 0, 1 / found.diagonal))
    step = sizes * times(inverse, sizes * flatten(state.point.grad))
    direction = unflatten(step, state.direction)
    if objective.feasible is not None:
        direction = objective.feasible.restrict(direction, state.point)
    memory = state.memory._replace(
        term=sizes[:, None] * inverse * sizes[None], is_stale=jnp.zeros_like(is_definite)
    )
    search = linesearch.begin(jnp.ones_like(state.grad_norm), state.search.noise)
    monitor = stalls.refresh(state.monitor, state.point)
    return state._replace(direction=direction, memory=memory, search=search, monitor=monitor)


def certify(method: Method, objective: Objective, state: State) -> State:
    """End a problem that is `CERTIFYING`, or send it back to descend, or on to the careful test."""
    evidence, here = state.evidence, state.point
    assert evidence is not None and evidence.round is not None
    scales, eps = scales_at(state), rounding.value_epsilon(here)
    matrix = objective.hessian_matrix(here.params, scales.sizes)
    held = _is_held(objective, here.params, flatten(here.curved()))
    own = jnp.where(jnp.diagonal(matrix) == 0, 1, abs(jnp.diagonal(matrix)))
    found = curvature.eliminate(jnp.where(held[:, None] | held[None], jnp.diag(own), matrix))
    last = _polish(objective, state, scales, matrix, found, held)

    has_moved = last.is_minimum & (last.num_evals > 0)
    has_room = state.num_steps < method.max_steps
    is_regular = jnp.all(abs(found.curvatures) > DOUBTFUL_ULPS * eps * found.gross())
    goes_on = has_room & is_regular & (evidence.round < LATE)
    if is_seeded(method, here.params, state.memory):
        is_wanted = (evidence.round == SEEDING) | jnp.all(found.curvatures > 0)
        seeded = _seeded(state, objective, scales.sizes, found, held)
        goes_on &= trees.descends(seeded.direction, here.grad)
        state = trees.where(goes_on & is_wanted, seeded, state)
    is_done = last.is_minimum & (has_room | ~has_moved)
    point, aux = trees.where(is_done, (last.point, last.aux), (here, state.aux))
    status = jnp.where(is_done, int(Status.CONVERGED), jnp.where(goes_on, RUNNING, TESTING))
    return state._replace(
        point=point,
        grad_norm=trees.norm(point.grad),
        aux=aux,
        evidence=evidence._replace(round=evidence.round + 1),
        status=status.astype(jnp.int32),
        num_steps=state.num_steps + (is_done & has_moved).astype(jnp.int32),
        num_evals=state.num_evals + last.num_evals,
        num_hvps=state.num_hvps + len(matrix) + last.num_products,
    )
