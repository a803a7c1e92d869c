"""The certificate: a cheap proof of a well-conditioned minimum. It says yes, or gives no answer.

It forms H once, and takes up to four Newton steps with it. The point that they reach is a minimum
if all of these hold:

1. H is positive definite, beyond rounding (`_is_positive_definite`).
2. The value did not rise, and the curvature held along the steps (`_is_model_valid`).
3. The same entries are held by the bounds as at the start (`_has_same_active_set`).
4. The error that remains is only rounding (`_is_accurate`).
5. The curvature holds as far out as the slope is lost in rounding, or else this could be an
   inflection point (`_covers_slope_radii`).
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from aim_jax._base import curvature, trees
from aim_jax._base.curvature import ConjugateBasis, Edges, combine_rows
from aim_jax._base.flat import epsilons, flatten, unflatten
from aim_jax._base.products import matvec
from aim_jax._base.trees import Tree
from aim_jax._descent import stalls
from aim_jax._descent.method import Method
from aim_jax._descent.objective import Objective
from aim_jax._descent.state import LATE, RUNNING, SEEDING, TESTING, State, takes_measured_hessian
from aim_jax._results.status import Status
from aim_jax._step import linesearch, rounding
from aim_jax._step.feasible import Feasible
from aim_jax._step.trial import Point, measure
from aim_jax._verdict.measures import DOUBTFUL_ULPS, MAX_DRIFT, Scales, scales_at

MAX_NEWTON_STEPS = 4  # each step gains as many digits as the curvature held
CANCELLED_ULPS = 4  # a step that leaves less than this of an entry lands on zero
MAX_OUTER_DRIFT = 1 / 2  # near an inflection point, the curvature would double or vanish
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

    def drift(self, product: curvature.Product) -> Array:
        """Return how far another Hessian H' is from H, as max_k |a_k.H' (sum_j a_j) - 1|."""
        image = jnp.where(self.is_held, 0, product(self.axes.sum(0)))
        return jnp.max(abs(matvec(self.axes, image) - jnp.where(self.is_held, 0, 1)))


class _Attempt(NamedTuple):
    """The progress of the Newton steps."""

    point: Point
    aux: Any
    is_minimum: Array
    goes_on: Array  # one more step may prove a minimum, or must rule out an inflection point
    num_evals: Array
    num_products: Array


def _is_held(box: Feasible | None, params: Tree, smooth_grad: Array) -> Array:
    """Return which entries lie at an edge with the objective rising on both sides."""
    if box is None:
        return jnp.zeros_like(smooth_grad, bool)
    return Edges(smooth_grad, *map(flatten, box.slopes(params))).is_held()


def _exceeds_rounding(pivots: Array, basis: ConjugateBasis, eps: float) -> Array:
    """Check that every pivot > 1000 eps times what it would be if its terms did not cancel."""
    return jnp.all(pivots > DOUBTFUL_ULPS * eps * basis.uncancelled())


def _is_positive_definite(basis: ConjugateBasis, eps: float) -> Array:
    """Check that every pivot of H is positive, by more than rounding could explain."""
    return _exceeds_rounding(basis.curvatures, basis, eps)


def _is_close(here: Point, decrease: Array, noise: Array, eps: float) -> Array:
    """Check that D <= 64 (sqrt(eps) |f| + noise). From further away, the steps would be wasted."""
    return decrease <= CLOSE_ENOUGH * (eps**0.5 * abs(here.value).astype(noise.dtype) + noise)


def _is_model_valid(here: Point, there: Point, drift: Array, noise: Array) -> Array:
    """Check that drift <= 1/16 and f(there) - f(here) <= noise, so that H still describes f."""
    return (drift <= MAX_DRIFT) & ((there.value - here.value).astype(noise.dtype) <= noise)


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


def _is_accurate(
    model: _Model,
    ends: tuple[Point, Point],
    taken: tuple[Array, Array],
    following: tuple[Array, Array],
    drift: Array,
) -> Array:
    """Check that the error left after a step is within the parameters' rounding.

    `taken` is that step with its D, `ends` are its two ends, and `following` is the next step with
    its D. The next step estimates the error, unless the gradient is mostly noise. That shows as a
    mismatch between the values and the trapezoid rule, and `drift * step` is then the better guide.
    """
    (step, decrease), remaining = taken, following[1]
    line = measure(*ends, jnp.ones_like(remaining), "relaxed")
    is_noisy = abs(line.drop - line.descent * (1 - line.ratio / 2)) > remaining / 4
    missed = drift**2 * decrease
    error, cost = trees.where(is_noisy & (missed < remaining), (drift * step, missed), following)
    scales, diagonal = model.scales, model.diagonal
    is_total_small = scales.is_within_total_rounding(jnp.minimum(remaining, missed), diagonal)
    return is_total_small & scales.is_within_each_rounding(ends[1], error, cost, diagonal)


def _covers_slope_radii(
    model: _Model, params: Tree, drift: Array, radii: Array, eps: float
) -> Array:
    """Check that drift * radius / distance <= 1/2 along each axis.

    The drift was measured over the distance gone so far. Extrapolated to the radius within which
    the slope is lost in rounding, it must still be small. As a rule it is, which saves a product.
    """
    offset = (flatten(params) - model.scales.x) / model.scales.sizes
    distances = abs(matvec(model.axes, combine_rows(offset, model.matrix)))
    is_covered = jnp.maximum(drift, eps) * radii <= MAX_OUTER_DRIFT * distances
    return jnp.all(model.is_held | is_covered)


def _moved(box: Feasible | None, start: Tree, x: Array, offset: Array) -> Tree:
    """Return x + offset as parameters like `start`, and within the box. Units are the user's."""
    # What a cancellation leaves of an entry is rounding, and its square may underflow.
    is_cancelled = abs(x + offset) <= CANCELLED_ULPS * epsilons(start) * abs(x)
    params = unflatten(jnp.where(is_cancelled, 0, x + offset), trees.widen(start))
    params = trees.round_like(params, start)
    return params if box is None else box.clip_step(start, params)


def _try_newton_steps(
    objective: Objective, state: State, model: _Model, basis: ConjugateBasis
) -> _Attempt:
    """Take Newton steps until the module's five conditions hold, or one of them cannot."""
    here, scales, box = state.point, model.scales, objective.feasible
    eps, first_decrease = rounding.value_epsilon(here), model.newton_step(here)[1]
    noise = scales.value_noise(state, first_decrease, model.diagonal)
    # The terms of a sum of squares cannot cancel. Others may be as large as any value so far.
    terms = state.monitor.peak_value if objective.squares is None else abs(here.value)
    radii = scales.slope_radii(model.axes, terms.astype(noise.dtype), eps)

    def take_step(now: _Attempt) -> _Attempt:
        # Once only condition 5 is in doubt, a last pass measures the drift at the radii instead.
        # Sharing this loop saves compiling another copy of the objective.
        (step, decrease), x = model.newton_step(now.point), flatten(now.point.params)
        step = jnp.where(now.is_minimum, combine_rows(radii, model.axes), step)
        params = _moved(box, here.params, x, scales.sizes * step)
        there, aux, product = objective.linearize(params, scales.sizes)
        drift, following = model.drift(product), model.newton_step(there)

        is_valid = _is_model_valid(here, there, drift, noise)
        if box is not None:
            is_valid &= _has_same_active_set(box, model, there, following[0])
        is_accurate = _is_accurate(model, (now.point, there), (step, decrease), following, drift)
        is_minimum = is_valid & is_accurate & (following[1] <= noise)

        num_products = now.num_products + 1
        is_covered = _covers_slope_radii(model, params, drift, radii, eps)
        goes_on = jnp.where(is_minimum, ~is_covered, is_valid & (num_products < MAX_NEWTON_STEPS))
        num_evals = now.num_evals + jnp.any(flatten(params) != x).astype(jnp.int32)
        after_step = _Attempt(there, aux, is_minimum, goes_on, num_evals, num_products)
        after_radii = now._replace(
            is_minimum=drift <= MAX_OUTER_DRIFT,
            goes_on=jnp.zeros_like(goes_on),
            num_products=num_products,
        )
        return trees.where(now.is_minimum, after_radii, after_step)

    may_pass = _is_positive_definite(basis, eps) & _is_close(here, first_decrease, noise, eps)
    may_pass &= jnp.isfinite(noise) & ~scales.has_underflowed(state, model.diagonal)
    first = _Attempt(here, state.aux, jnp.zeros_like(may_pass), may_pass, *[jnp.int32(0)] * 2)
    return trees.while_loop(lambda now: now.goes_on, take_step, first)


def _with_measured_hessian(
    state: State, objective: Objective, sizes: Array, basis: ConjugateBasis, is_held: Array
) -> State:
    """Return the state with H^-1 as the term's matrix, ready to search along the Newton step.

    If H is indefinite, only its diagonal is used, because a Newton step could reach another basin.
    """
    axes = jnp.where(is_held, 0, basis.directions / jnp.sqrt(abs(basis.curvatures))[:, None])
    is_definite = jnp.all(basis.curvatures > 0)
    inverse = jnp.where(is_definite, curvature.outer_sum(axes), 0)
    inverse += jnp.diag(jnp.where(is_definite & ~is_held, 0, 1 / basis.diagonal))
    step = sizes * matvec(inverse, sizes * flatten(state.point.grad))
    direction = unflatten(step, state.direction)
    if objective.feasible is not None:
        direction = objective.feasible.restrict(direction, state.point)
    memory = state.memory._replace(
        term=sizes[:, None] * inverse * sizes[None], is_stale=jnp.zeros_like(is_definite)
    )
    search = linesearch.begin(jnp.ones_like(state.grad_norm), state.search.noise)
    monitor = stalls.refresh(state.monitor, state.point)
    return state._replace(direction=direction, memory=memory, search=search, monitor=monitor)


def _measure_model(objective: Objective, state: State) -> tuple[_Model, ConjugateBasis]:
    """Form H at the current point, and factorize it with the held entries decoupled."""
    here, scales = state.point, scales_at(state)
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
    last = _try_newton_steps(objective, state, model, basis)

    has_moved = last.is_minimum & (last.num_evals > 0)
    has_steps_left = state.num_steps < method.max_steps
    is_regular = _exceeds_rounding(abs(basis.curvatures), basis, rounding.value_epsilon(here))
    descends_on = has_steps_left & is_regular & (stopping.certificate_round < LATE)
    if takes_measured_hessian(method, here.params, state.memory):
        is_useful = (stopping.certificate_round == SEEDING) | jnp.all(basis.curvatures > 0)
        seeded = _with_measured_hessian(state, objective, model.scales.sizes, basis, model.is_held)
        descends_on &= trees.descends(seeded.direction, here.grad)
        state = trees.where(descends_on & is_useful, seeded, state)
    is_done = last.is_minimum & (has_steps_left | ~has_moved)
    point, aux = trees.where(is_done, (last.point, last.aux), (here, state.aux))
    status = jnp.where(is_done, int(Status.CONVERGED), jnp.where(descends_on, RUNNING, TESTING))
    return state._replace(
        point=point,
        grad_norm=trees.norm(point.grad),
        aux=aux,
        stopping=stopping._replace(certificate_round=stopping.certificate_round + 1),
        status=status.astype(jnp.int32),
        num_steps=state.num_steps + (is_done & has_moved).astype(jnp.int32),
        num_evals=state.num_evals + last.num_evals,
        num_hvps=state.num_hvps + len(model.matrix) + last.num_products,
    )
