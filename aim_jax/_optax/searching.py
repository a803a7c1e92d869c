"""The transformation that finds a step size."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array
from jax.typing import ArrayLike

from aim_jax._base import internals, trees
from aim_jax._base.layout import Layout
from aim_jax._base.precision import where_needed
from aim_jax._base.trees import Tree
from aim_jax._optax import pooling
from aim_jax._optax.arguments import Constraints, Given, as_arrays, check_matching, require
from aim_jax._optax.states import ScaleByAimLinesearchState
from aim_jax._step import linesearch, rounding
from aim_jax._step.feasible import Feasible
from aim_jax._step.linesearch import Decision
from aim_jax._step.trial import Point, gradients_agree, trial_params

# A value and a gradient from the last search are stale if the loss has changed since. So a search
# evaluates its start itself if it fails, if it needs more trials than this, or if a step changes
# the value by this many times what the slope promised.
TRIALS_BEFORE_CHECK, SUSPECT_GAIN = 2, 4


def _downhill(direction: Tree, grad: Tree) -> Tree:
    """Return `direction` if it descends, and otherwise the gradient at the same length.

    Entries in which `direction` is zero stay zero, since they may be frozen.
    """
    masked = jax.tree.map(lambda d, g: jnp.where(d != 0, g, 0), direction, grad)
    length = trees.norm(direction)
    fallback = trees.scale(jnp.where(jnp.isfinite(length), length, 1), trees.normalize(masked))
    return trees.where(trees.descends(direction, grad), direction, fallback)


def _toward_zero(step: Tree, like: Tree) -> Tree:
    """Return the step cut to the digits that `like` holds, which keeps it within any box."""

    def shortened(own: Array, other: ArrayLike) -> Array:
        wide = trees.widen(own)
        nearest = trees.widen(trees.round_like(wide, other))
        shorter = trees.widen(trees.round_like((1 - trees.epsilon(other)) * wide, other))
        return jnp.where(abs(nearest) > abs(wide), shorter, nearest).astype(own.dtype)

    return jax.tree.map(shortened, step, like)


class _Start(NamedTuple):
    """The value and the gradient from which a search sets out, without the bounds or L1 term."""

    value: Array
    grad: Tree
    is_new: Array  # they are the search's own, since those given were stale


class _Trials(NamedTuple):
    start: _Start
    decision: Decision
    updates: Tree
    trial: Point
    step_size: Array
    num_trials: Array  # a suspect one is made again after the check, and counts once
    wants_check: Array  # whether the next evaluation is of the start
    is_checked: Array


def _differ(given: Point, found: Point) -> Array:
    """Return whether two evaluations at one point are of different losses."""
    eps = max(trees.epsilon(given.params), trees.epsilon(given.value))
    is_level = abs(found.value - given.value) <= rounding.VALUE_ULPS * eps * abs(given.value)
    return ~(is_level & gradients_agree(given.grad, found.grad))


def _search(
    settings: linesearch.Settings,
    objective: Callable[[Tree], Point],
    feasible: Feasible | None,
    given: Point,
    proposed: Tree,
    state: ScaleByAimLinesearchState,
    carried: Callable[[Tree], Tree],
) -> tuple[_Trials, Array]:
    """Search against the `proposed` direction. Return the last trial, and the new peak value.

    `carried` maps a step to the nearest that an update can hold.
    """
    params, no = given.params, jnp.asarray(False)

    def point_of(start: _Start) -> Point:
        smooth = Point(params, start.value, start.grad)
        return smooth if feasible is None else feasible.point(smooth)

    def is_downhill(start: Point) -> Array:
        return jnp.isfinite(start.value) & trees.descends(direction, start.grad)

    first = _Start(given.value, given.grad, no)
    start = point_of(first)
    direction = _downhill(proposed, start.grad)
    is_sound, is_inside = is_downhill(start), ~no
    magnitude = jnp.where(is_sound, abs(start.value).astype(state.value.dtype), 0)
    peak_value = jnp.maximum(state.peak_value, magnitude)
    if feasible is not None:
        is_inside = trees.are_equal(feasible.clip(params), params)
        is_sound = (is_sound | ~is_inside) & feasible.is_valid()
        peak_value = jnp.where(is_inside, peak_value, state.peak_value)

    def step_of(step_size: Array) -> Tree:
        target = trial_params(params, step_size, direction)
        if feasible is None:
            return trees.round_like(trees.sub(target, params), params)
        target = feasible.clip_step(params, target)
        return feasible.update(params, trees.where(is_inside, target, feasible.clip(params)))

    def judge(search: linesearch.Search, start: Point, trial: Point) -> Decision:
        if feasible is None:
            return linesearch.judge(settings, search, start, trial, peak_value)
        trial, cut = feasible.point(trial), feasible.cut(start, search.step_size, direction)
        decision = linesearch.judge(settings, search, start, trial, peak_value, cut=cut)
        entry = decision._replace(accepted=jnp.asarray(True), search=search)
        return trees.where(is_inside, decision, entry)

    def begun(is_sound: Array) -> Decision:
        zero, search = jnp.zeros_like(state.value), linesearch.begin(state.next_step_size)
        return Decision(no, ~is_sound, search, zero, zero, zero, zero)

    def checked(now: _Trials, found: Point) -> tuple[_Start, Decision]:
        """Return the start and the decision once the start has been `found` again."""
        new, is_stale = _Start(found.value, found.grad, ~no), _differ(given, found)
        again = new, begun(is_downhill(point_of(new)) & (feasible is None or feasible.is_valid()))
        return trees.where(is_stale & is_inside, again, (now.start, now.decision))

    def try_next(now: _Trials) -> _Trials:
        search, is_check = now.decision.search, now.wants_check
        step = trees.where(is_check, no_step, carried(step_of(search.step_size)))
        # Evaluate exactly where `optax.apply_updates` will land.
        landed = trees.round_like(trees.add_scaled(params, 1, step), params)
        trial = objective(landed if feasible is None else feasible.clip(landed))
        decision = judge(search, point_of(now.start), trial)
        trial = trial._replace(value=trial.value.astype(given.value.dtype))
        is_suspect = decision.accepted & (abs(decision.gain) > SUSPECT_GAIN) & ~now.is_checked
        decision = trees.where(is_suspect, now.decision, decision)
        start, decision = trees.branch(is_check, lambda: checked(now, trial), (now.start, decision))
        is_checked = now.is_checked | is_check
        count = jnp.where(is_check | is_suspect, now.num_trials, now.num_trials + 1)
        is_hard = decision.failed | (~decision.accepted & (count >= TRIALS_BEFORE_CHECK))
        wants_check = (is_suspect | is_hard) & ~is_checked
        return _Trials(
            start, decision, step, trial, search.step_size, count, wants_check, is_checked
        )

    def goes_on(now: _Trials) -> Array:
        return now.wants_check | ~(now.decision.accepted | now.decision.failed)

    no_step, zero = trees.round_like(trees.zeros(params), params), jnp.zeros_like(state.value)
    unmoved = _Trials(first, begun(is_sound), no_step, given, zero, jnp.int32(0), ~is_sound, no)
    last = trees.while_loop(goes_on, try_next, unmoved)
    stayed = no_step, Point(params, last.start.value, last.start.grad), zero
    moved = last.updates, last.trial, last.step_size
    updates, trial, step_size = trees.where(last.decision.accepted, moved, stayed)
    return last._replace(updates=updates, trial=trial, step_size=step_size), peak_value


def initial_state(params: Tree) -> ScaleByAimLinesearchState:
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


@internals.promotion()
def take_step(
    settings: linesearch.Settings,
    constraints: Constraints,
    updates: Tree,
    state: ScaleByAimLinesearchState,
    given: Given,
) -> tuple[Tree, ScaleByAimLinesearchState, Tree, Array]:
    """Return the scaled updates, the new state, and the gradient that the search set out from.

    The last result says whether a step was taken from that gradient in place of a stale one.
    """
    params, value, grad = given.params, given.value, given.grad
    require(value=value, grad=grad, value_fn=given.loss)
    check_matching(params, updates, grad)
    pooling.check_mean(grad, given.axes)
    # An update has its gradient's dtype, as the other branch of `optax.apply_if_finite` has.
    pairs = zip(*map(jax.tree.leaves, (grad, params)), strict=True)
    is_coarse = any(jnp.result_type(g) != jnp.result_type(g, x) for g, x in pairs)

    def step(params: Tree) -> tuple[Tree, ScaleByAimLinesearchState, Tree, Array]:
        layout = Layout(jax.tree.map(jax.typeof, params))
        feasible = constraints.feasible(params, layout)
        here = Point(
            layout.join(params), jnp.asarray(value), layout.join(trees.widen_like(grad, params))
        )
        proposed = optax.tree.cast_like(trees.scale(-1, layout.join(updates)), here.grad)

        def carried(step: Tree) -> Tree:
            return layout.join(_toward_zero(layout.split(step), grad)) if is_coarse else step

        last, peak_value = _search(
            settings, given.objective(layout), feasible, here, proposed, state, carried
        )
        new = ScaleByAimLinesearchState(
            learning_rate=last.step_size,
            value=last.trial.value.astype(state.value.dtype),
            grad=layout.split(trees.round_like(trees.conj(last.trial.grad), here.params)),
            point=layout.split(last.trial.params),
            next_step_size=last.decision.search.step_size,
            peak_value=peak_value,
            num_linesearch_steps=last.num_trials,
        )
        is_new = last.start.is_new & last.decision.accepted
        taken = trees.round_like(layout.split(last.updates), grad)
        return taken, new, layout.split(last.start.grad), is_new

    return where_needed(lambda: step(trees.round_like(trees.widen(params), params)))
