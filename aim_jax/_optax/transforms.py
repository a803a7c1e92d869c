"""The optax driver: `aim` and the two transformations that it chains."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax
from jax.typing import ArrayLike

from aim_jax._base import trees
from aim_jax._base.hessian import ForwardMode, Hessian
from aim_jax._base.trees import Tree, register_for_export
from aim_jax._optax.arguments import as_arrays, bind_extras, check_matching, free_entries, require
from aim_jax._step import linesearch
from aim_jax._step.direction import Memory, init_memory, next_direction, resolve_term
from aim_jax._step.linesearch import DEFAULT_ETA, DEFAULT_MAX_TRIALS, Verdict
from aim_jax._step.trial import Point, trial_params
from aim_jax.inertia import Term, Trajectory


class ScaleByInertiaState(NamedTuple):
    count: Array  # type: ignore[assignment]  # optax's name for it hides tuple.count
    previous_params: Tree
    previous_grad: Tree  # None for terms that do not need it
    memory: Memory


class ScaleByAimLinesearchState(NamedTuple):
    learning_rate: Array  # the step size just taken; 0 if the search failed
    value: Array  # at `point`
    grad: Tree  # at `point`, as `jax.grad` returns it
    point: Tree  # the parameters after the update
    next_step_size: Array
    peak_value: Array
    num_linesearch_steps: Array  # evaluations in the last search


register_for_export(ScaleByInertiaState, ScaleByAimLinesearchState, Memory)


def _as_objective(value_fn: Callable[..., Any], extra: dict[str, Any]) -> Callable[[Tree], Point]:
    evaluate = jax.value_and_grad(bind_extras(value_fn, extra))

    def objective(params: Tree) -> Point:
        value, grad = evaluate(params)
        return Point(params, jnp.asarray(value), trees.widen(trees.conj(grad)))

    return objective


def scale_by_inertia(inertia: str | Term = "auto") -> optax.GradientTransformationExtraArgs:
    """Bend the updates by an inertial term: d = g - mu (m.g / m.m) m.

    `update` needs `params`, takes its curvature from `grad` (by default the updates), and needs
    `value_fn` for terms that use Hessian products. Entries that an earlier member of the chain
    has zeroed stay zero.

    Args:
        inertia: a term from `aim_jax.inertia`, or its name.
    """
    term = resolve_term(inertia)
    forward_mode = ForwardMode()

    def init(params: Tree) -> ScaleByInertiaState:
        params = as_arrays(params)
        return ScaleByInertiaState(
            jnp.zeros((), jnp.int32),
            trees.round_like(trees.zeros(params), params),
            trees.zeros(params) if term.uses_grad_change else None,
            init_memory(term, params),
        )

    def update(
        updates: Tree,
        state: ScaleByInertiaState,
        params: Tree = None,
        *,
        value: Any = None,
        grad: Tree = None,
        value_fn: Callable[..., Any] | None = None,
        **extra: Any,
    ) -> tuple[Tree, ScaleByInertiaState]:
        require(params=params)
        grad = updates if grad is None else grad
        check_matching(params, updates, grad)
        keep_free = free_entries(updates, grad)
        params, grad = trees.round_like(trees.widen(params), params), trees.widen(grad)

        def hessian() -> Hessian:
            require(value_fn=value_fn)
            objective = _as_objective(value_fn, extra)  # type: ignore[arg-type]
            return Hessian(
                lambda x: keep_free(objective(x).grad), params, keep_free(grad), forward_mode
            )

        started = state.count > 0
        moved = started & ~trees.every(jax.tree.map(jnp.equal, params, state.previous_params))

        def change(now: Tree, before: Tree) -> Tree:
            return trees.where(moved, keep_free(trees.sub(now, before)), trees.zeros(now))

        step = change(params, state.previous_params)
        grad_change = change(grad, state.previous_grad) if term.uses_grad_change else None
        trajectory = Trajectory(params, keep_free(grad), step, grad_change, state.count, hessian)
        direction, memory, _ = next_direction(
            term, state.memory, trajectory, trees.widen(updates), moved, started & ~moved
        )
        return keep_free(direction), ScaleByInertiaState(
            optax.safe_increment(state.count),
            jax.tree.map(jnp.copy, params),
            jax.tree.map(jnp.copy, grad) if term.uses_grad_change else None,
            memory,
        )

    return optax.GradientTransformationExtraArgs(init, update)


def _downhill(direction: Tree, grad: Tree) -> Tree:
    """`direction` if it descends; else the gradient, at its length and on its entries."""
    masked = jax.tree.map(lambda d, g: jnp.where(d != 0, g, 0), direction, grad)
    length = trees.norm(direction)
    fallback = trees.scale(jnp.where(jnp.isfinite(length), length, 1), trees.normalize(masked))
    return trees.where(trees.descends(direction, grad), direction, fallback)


class _Trials(NamedTuple):
    verdict: Verdict
    updates: Tree
    trial: Point
    step_size: Array
    num_evals: Array


def scale_by_aim_linesearch(
    rule: str = "paper",
    *,
    eta: ArrayLike = DEFAULT_ETA,
    acceptance: str = "relaxed",
    max_trials: int = DEFAULT_MAX_TRIALS,
) -> optax.GradientTransformationExtraArgs:
    """Scale the updates by a step size that passes the paper's test r <= eta.

    Put it last in a chain, behind any direction. One that points uphill is replaced by the
    gradient, and a search that fails gives a zero update. `update` needs `params`, `value`,
    `grad` and `value_fn`, and passes `value_fn` the further keywords that it can take.

    Args:
        rule: "paper" carries the step size over, as Algorithm 1 does. "unit" starts each search
            at 1, for directions with a length of their own: `multisecant`, `krylov` and
            `optax.scale_by_lbfgs`.
        eta: the largest ratio accepted, in (0, 1).
        acceptance: "relaxed" is Algorithm 1's ratio, "plain" the paper's stricter one.
        max_trials: the most evaluations in one search.
    """
    settings = linesearch.checked_settings(rule, eta, acceptance, max_trials)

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
        objective, dtype = _as_objective(value_fn, extra), state.value.dtype
        params = trees.round_like(trees.widen(params), params)
        start = Point(params, jnp.asarray(value), trees.widen(grad))
        direction = _downhill(
            optax.tree.cast_like(trees.scale(-1, updates), start.grad), start.grad
        )
        is_sound = jnp.isfinite(start.value) & trees.descends(direction, start.grad)
        magnitude = jnp.where(is_sound, abs(start.value).astype(dtype), 0)
        peak_value = jnp.maximum(state.peak_value, magnitude)

        def try_next(trials: _Trials) -> _Trials:
            search = trials.verdict.search
            target = trial_params(params, search.step_size, direction)
            # Evaluate exactly where `optax.apply_updates` will land.
            step = trees.round_like(trees.sub(target, params), params)
            trial = objective(trees.round_like(trees.add_scaled(params, 1, step), params))
            verdict = linesearch.judge(settings, search, start, trial, peak_value)
            trial = trial._replace(value=trial.value.astype(dtype))
            return _Trials(verdict, step, trial, search.step_size, trials.num_evals + 1)

        zero, search = jnp.zeros((), dtype), linesearch.begin(state.next_step_size)
        unmoved = _Trials(
            Verdict(jnp.asarray(False), ~is_sound, search, zero, zero),
            trees.round_like(trees.zeros(params), params),
            start._replace(value=start.value.astype(dtype)),
            zero,
            jnp.zeros((), jnp.int32),
        )
        last = trees.while_loop(
            lambda trials: ~(trials.verdict.accepted | trials.verdict.failed), try_next, unmoved
        )
        taken = trees.where(last.verdict.accepted, last, unmoved)
        return taken.updates, ScaleByAimLinesearchState(
            learning_rate=taken.step_size,
            value=taken.trial.value,
            grad=trees.round_like(trees.conj(taken.trial.grad), params),
            point=taken.trial.params,
            next_step_size=last.verdict.search.step_size,
            peak_value=peak_value,
            num_linesearch_steps=last.num_evals,
        )

    return optax.GradientTransformationExtraArgs(init, update)


def aim(
    inertia: str | Term = "auto",
    *,
    eta: ArrayLike = DEFAULT_ETA,
    acceptance: str = "relaxed",
    max_trials: int = DEFAULT_MAX_TRIALS,
) -> optax.GradientTransformationExtraArgs:
    """The Adaptive Inertial Method: x+ = x - beta (g - mu (m.g / m.m) m), with beta searched.

    Args:
        inertia: a term from `aim_jax.inertia`, or its name. "auto" is `multisecant`, which is
            BFGS curvature; the paper's Algorithm 1 is "hessian_gradient".
        eta, acceptance, max_trials: as in `scale_by_aim_linesearch`.

    Example:
        >>> import aim_jax, jax, jax.numpy as jnp, optax
        >>> loss = lambda x: jnp.sum((x - 3) ** 2)
        >>> optimizer, params = aim_jax.aim(), jnp.zeros(2)
        >>> state = optimizer.init(params)
        >>> for _ in range(3):
        ...     value, grad = jax.value_and_grad(loss)(params)
        ...     updates, state = optimizer.update(
        ...         grad, state, params, value=value, grad=grad, value_fn=loss
        ...     )
        ...     params = optax.apply_updates(params, updates)
        >>> print(params.round(4))
        [3. 3.]
    """
    term = resolve_term(inertia)
    search = scale_by_aim_linesearch(
        term.rule, eta=eta, acceptance=acceptance, max_trials=max_trials
    )
    return optax.chain(scale_by_inertia(term), optax.scale(-1), search)


def value_and_grad_from_state(value_fn: Callable[..., Any]) -> Callable[..., tuple[Array, Tree]]:
    """Like `optax.value_and_grad_from_state`, but safe when something follows `aim` in a chain.

    The result is called as `(params, *args, state=state, **kwargs)`. It reuses the search's
    value and gradient only if `params` is the point where they were taken. It cannot see a
    change of data: on minibatches use `jax.value_and_grad`.
    """

    def is_search(node: Any) -> bool:
        return isinstance(node, ScaleByAimLinesearchState)

    def value_and_grad(params: Tree, *args: Any, state: Any, **kwargs: Any) -> tuple[Array, Tree]:
        found = list(filter(is_search, jax.tree.leaves(state, is_leaf=is_search)))
        if len(found) != 1:
            raise ValueError(
                f"state must hold exactly one AIM line search, but holds {len(found)}. Pass the "
                "state of aim(), or of a chain that contains it."
            )
        (cached,) = found
        check_matching(cached.point, params, params)

        def recompute() -> tuple[Array, Tree]:
            value, grad = jax.value_and_grad(value_fn)(params, *args, **kwargs)
            return value.astype(cached.value.dtype), grad

        is_same = trees.every(jax.tree.map(jnp.equal, params, cached.point))
        is_fresh = is_same & jnp.isfinite(cached.value)
        return lax.cond(is_fresh, lambda: (cached.value, cached.grad), recompute)

    return value_and_grad
