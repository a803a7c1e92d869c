"""The certificate: a cheap proof of a well-conditioned minimum. It says yes, or gives no answer.

It forms H once, and takes up to four Newton steps with it. The point that they reach is a minimum
if all of these hold:

1. H is positive definite, beyond rounding.
2. The value did not rise, and the same entries are held as at the start (`_has_same_active_set`).
3. The next step predicts no visible decrease, and is only rounding or has stopped shrinking.
4. Probes on both sides confirm H and the held slopes (`_is_confirmed`). Otherwise the gradient
   could be mostly rounding, or this could be an inflection point.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from aim_jax._base import curvature, trees
from aim_jax._base.curvature import ConjugateBasis, Edges, combine_rows
from aim_jax._base.flat import flatten, unflatten
from aim_jax._base.products import matvec
from aim_jax._base.trees import Tree
from aim_jax._descent import stalls
from aim_jax._descent import state as states
from aim_jax._descent.method import Method
from aim_jax._descent.objective import Objective
from aim_jax._descent.state import EXHAUSTED, LATE, RUNNING, SEEDING, TESTING, State
from aim_jax._results.status import Status
from aim_jax._step import linesearch, rounding
from aim_jax._step.feasible import Feasible
from aim_jax._step.trial import Point
from aim_jax._verdict import measures
from aim_jax._verdict.measures import DOUBTFUL_ULPS, FINAL_ULPS, MAX_MISS, Scales, as_params

MAX_NEWTON_STEPS = 4  # each step gains as many digits as the curvature held
PROBE_RISE = 16  # a probe aims at a rise of this many times the noise, along each axis
SHRINKING = 1 / 16  # while D falls to this share with each step, the steps are more than noise
CLOSE_ENOUGH = 64  # one Newton step cannot finish a decrease over this many times sqrt(eps) |f|


class _Model(NamedTuple):
    """The Hessian at the point where the certificate starts."""

    scales: Scales
    matrix: Array  # H
    is_held: Array  # for each entry, whether a bound or the L1 term holds it
    axes: Array  # rows a_k with a_j.H a_k = 1 if j == k and 0 otherwise, so H^-1 = sum a_k a_k'
    diagonal: Array  # H's diagonal, with zeros for the held entries

    def newton_step(self, point: Point) -> tuple[Array, Array]:
        """Return the step p from `point`, and the decrease D that it predicts."""
        slopes = matvec(self.axes, self.scales.sizes * flatten(point.grad))
        return -combine_rows(slopes, self.axes), jnp.sum(slopes**2) / 2


class _Attempt(NamedTuple):
    """The progress of the Newton steps and the probes."""

    point: Point
    aux: Any
    step: Array  # the next one
    decrease: Array  # its D
    is_valid: Array  # no condition has failed yet
    num_steps: Array
    num_evals: Array
    num_probes: Array  # -1 until the steps have ended


def _is_held(box: Feasible | None, params: Tree, smooth_grad: Array) -> Array:
    """Return which entries lie at an edge with the objective rising on both sides."""
    if box is None:
        return jnp.zeros_like(smooth_grad, bool)
    return Edges(smooth_grad, *map(flatten, box.slopes(params))).is_held()


def _has_same_active_set(box: Feasible, model: _Model, there: Point, next_step: Array) -> Array:
    """Check that the entries held at the start, and no others, are at an edge and held `there`.

    The gradient is that at the predicted minimum, g + H p. Elsewhere, the gradient along stiff
    directions can have the wrong sign.
    """
    change = combine_rows(next_step, model.matrix) / model.scales.sizes
    grad = flatten(there.smooth_gradient()) + jnp.where(model.is_held, change, 0)
    is_edge = jnp.less(*map(flatten, box.slopes(there.params)))
    is_held = _is_held(box, there.params, grad)
    return jnp.all((is_held == model.is_held) & (is_edge == model.is_held))


def _probe(box: Feasible | None, model: _Model, point: Point, radius: Array) -> Array:
    """Return a move of `radius` along each axis, and off each bound by as much in value."""
    move = radius * model.axes.sum(0)
    if box is None:
        return move
    scales, grad = model.scales, flatten(point.smooth_gradient())
    inward = Edges(grad, *map(flatten, box.slopes(point.params))).inward()
    lengths = jnp.fmin(radius**2 / abs(scales.sizes * grad), scales.epsilons**0.5)
    lengths += (2 + jnp.sign(radius)) * FINAL_ULPS * scales.epsilons
    return move + jnp.where(model.is_held, inward * lengths, 0)


def _is_confirmed(
    box: Feasible | None, model: _Model, here: Point, there: Point, radius: Array
) -> Array:
    """Check that a probe changed the slope along each axis as H predicts, to radius / 4.

    A held entry has only its slope to show, so then the value must have risen as that predicts.
    """
    sizes = model.scales.sizes
    move = (flatten(there.params) - flatten(here.params)) / sizes
    change = sizes * (flatten(there.smooth_gradient()) - flatten(here.smooth_gradient()))
    predicted = combine_rows(move, jnp.where(move[:, None] == 0, 0, model.matrix))
    misses = matvec(model.axes, jnp.where(model.is_held, 0, change - predicted))
    is_confirmed = jnp.all(abs(misses) <= MAX_MISS * radius)
    if box is None:
        return is_confirmed
    has_risen = measures.unexplained_change(here, there, box) <= MAX_MISS * radius**2
    return is_confirmed & (has_risen | jnp.all(~model.is_held | (move == 0)))


def _try_newton_steps(
    objective: Objective, state: State, model: _Model, is_definite: Array
) -> _Attempt:
    """Take Newton steps and then probe, until one of the module's conditions fails."""
    here, scales, box = state.point, model.scales, objective.feasible
    # This only guesses the noise, since a wrong guess costs a full test and no false claim. An
    # entry that has shrunk towards zero may be added to terms as large as it was.
    eps = rounding.value_epsilon(here)
    shrinkage = jnp.maximum(scales.first_sizes - abs(scales.x), 0)
    cost = scales.cost_of(scales.spacing() + eps**0.75 * shrinkage, model.diagonal)
    noise = rounding.noise_at_minimum(here.value, eps, cost) + state.search.noise
    radius = jnp.sqrt(PROBE_RISE * noise)

    def take_turn(now: _Attempt) -> _Attempt:
        # The probes are the last turns of this loop, which saves compiling the objective again.
        x, is_probe = flatten(now.point.params), now.num_probes >= 0
        probe = _probe(box, model, now.point, jnp.where(now.num_probes == 0, radius, -radius))
        end = scales.landing(x, scales.sizes * now.step)
        end = jnp.where(is_probe, x + scales.sizes * probe, end)
        there, aux = objective.evaluate(as_params(end, here.params, box))

        step, decrease = model.newton_step(there)
        is_stuck = ~(decrease < SHRINKING * now.decrease)
        is_stuck &= scales.is_each_small(there, step, model.diagonal, DOUBTFUL_ULPS)
        is_last = scales.is_accurate(there, step, decrease, model.diagonal) | is_stuck
        is_valid = (there.value - here.value).astype(noise.dtype) <= noise
        is_valid &= jnp.where(is_last, decrease <= noise, now.num_steps + 1 < MAX_NEWTON_STEPS)
        if box is not None:
            is_valid &= _has_same_active_set(box, model, there, step)
        num_evals = now.num_evals + jnp.any(flatten(there.params) != x).astype(jnp.int32)
        counts = now.num_steps + 1, num_evals, is_last.astype(jnp.int32) - 1
        is_confirmed = _is_confirmed(box, model, now.point, there, radius)
        after_probe = now._replace(is_valid=is_confirmed, num_probes=now.num_probes + 1)
        after_step = _Attempt(there, aux, step, decrease, is_valid, *counts)
        return trees.where(is_probe, after_probe, after_step)

    step, decrease = model.newton_step(here)
    is_close = decrease <= CLOSE_ENOUGH * (eps**0.5 * abs(here.value).astype(noise.dtype) + noise)
    may_pass = is_definite & is_close & jnp.isfinite(noise)
    may_pass &= ~rounding.has_underflowed(here, state.monitor.peak_value + model.diagonal.sum())
    first = _Attempt(here, state.aux, step, decrease, may_pass, *map(jnp.int32, (0, 0, -1)))
    return trees.while_loop(lambda now: now.is_valid & (now.num_probes < 2), take_turn, first)


def _with_measured_hessian(
    state: State, objective: Objective, model: _Model, basis: ConjugateBasis
) -> State:
    """Return the state with H^-1 as the term's matrix, or only its diagonal if H is indefinite."""
    is_definite = jnp.all(basis.curvatures > 0)
    inverse = jnp.where(is_definite, curvature.outer_sum(model.axes), 0)
    inverse += jnp.diag(jnp.where(is_definite & ~model.is_held, 0, 1 / basis.diagonal))
    sizes = model.scales.sizes
    step = sizes * matvec(inverse, sizes * flatten(state.point.grad))
    direction = unflatten(step, state.direction)
    if objective.feasible is not None:
        direction = objective.feasible.restrict(direction, state.point)
    memory = state.memory._replace(
        term=sizes[:, None] * inverse * sizes[None], is_stale=jnp.zeros_like(state.memory.is_stale)
    )
    search = linesearch.begin(jnp.ones_like(state.grad_norm), state.search.noise)
    monitor = stalls.refresh(state.monitor, state.point)
    return state._replace(direction=direction, memory=memory, search=search, monitor=monitor)


def _measure_model(objective: Objective, state: State) -> tuple[_Model, ConjugateBasis]:
    """Form H at the current point, and factorize it with the held entries decoupled."""
    here, scales = state.point, measures.scales_at(state)
    matrix = objective.hessian_matrix(here.params, scales.sizes)
    is_held = _is_held(objective.feasible, here.params, flatten(here.smooth_gradient()))
    decoupled = jnp.diag(jnp.where(jnp.diagonal(matrix) == 0, 1, abs(jnp.diagonal(matrix))))
    basis = curvature.eliminate(jnp.where(is_held[:, None] | is_held[None], decoupled, matrix))
    axes = jnp.where(is_held, 0, basis.directions / jnp.sqrt(basis.curvatures)[:, None])
    return _Model(scales, matrix, is_held, axes, jnp.where(is_held, 0, basis.diagonal)), basis


def certify(method: Method, objective: Objective, state: State) -> State:
    """Run the certificate on a problem whose status is `CERTIFYING`.

    The problem ends `CONVERGED`, goes back to the descent, or goes on to the full test.
    """
    stopping, here = state.stopping, state.point
    assert stopping is not None and stopping.certificate_round is not None
    model, basis = _measure_model(objective, state)
    # A pivot is regular if it is over 1000 eps times what it would be if its terms did not cancel.
    least = DOUBTFUL_ULPS * rounding.value_epsilon(here) * basis.uncancelled()
    is_positive, is_negative = basis.curvatures > least, basis.curvatures < -least
    is_regular, is_definite = jnp.all(is_positive | is_negative), jnp.all(is_positive)
    last = _try_newton_steps(objective, state, model, is_definite)

    has_moved = last.is_valid & (last.num_evals > 0)
    has_steps_left, attempt = state.num_steps < method.max_steps, stopping.certificate_round
    # At the start, only the full test can seed the term from an H that seems semidefinite. With any
    # other singular H, the descent is left to finish, and no other certificate is tried.
    descends_on = is_regular | is_negative.any() | (attempt > SEEDING)
    descends_on &= has_steps_left & (attempt < LATE)
    if states.takes_measured_hessian(method, here.params, state.memory):
        # From an indefinite H, a step could leap to another basin. Only a start so badly scaled
        # that the gradient is no guide is worth that risk.
        is_lopsided = is_regular & (attempt == SEEDING) & state.memory.in_own_units
        seeded = _with_measured_hessian(state, objective, model, basis)
        state = trees.where(descends_on & (is_definite | is_lopsided), seeded, state)
    descends_on &= trees.descends(state.direction, here.grad)
    is_done = last.is_valid & (has_steps_left | ~has_moved)
    point, aux = trees.where(is_done, (last.point, last.aux), (here, state.aux))
    status = jnp.where(is_done, int(Status.CONVERGED), jnp.where(descends_on, RUNNING, TESTING))
    return state._replace(
        point=point,
        grad_norm=trees.norm(point.grad),
        aux=aux,
        stopping=stopping._replace(certificate_round=jnp.where(is_regular, attempt + 1, EXHAUSTED)),
        status=status.astype(jnp.int32),
        num_steps=state.num_steps + (is_done & has_moved).astype(jnp.int32),
        num_evals=state.num_evals + last.num_evals,
        num_hvps=state.num_hvps + len(model.matrix) + jnp.maximum(last.num_probes, 0),
    )
