"""Training on minibatches: `aim_minibatch`, and the three links that it chains.

Each link skips a batch whose updates are all zero or not finite: it gives zeros, and keeps its
state. None uses an epsilon, so the loss may have any scale.
"""

from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax
from jax.typing import ArrayLike

from aim_jax._base import internals, trees
from aim_jax._base.annotations import Value
from aim_jax._base.checks import check_count, check_number
from aim_jax._base.hessian import ForwardMode
from aim_jax._base.layout import Layout
from aim_jax._base.trees import Tree
from aim_jax._optax import pooling, rates
from aim_jax._optax.arguments import as_arrays, check_matching, explaining_masks, read, require
from aim_jax._optax.states import PullToAverageState, ScaleByCurvatureState, ScaleByMomentsState

RECENCY = 10  # the average weighs step t as t to about this power


def _is_usable(updates: Tree, value: ArrayLike | None) -> Array:
    """Return whether the updates are finite and not all zero, and the value, if any, is finite."""
    size = trees.sum_abs(updates)
    return (size > 0) & trees.every(jax.tree.map(jnp.isfinite, (size, value)))


def _unless_skipped(
    is_usable: Array, new: tuple[Tree, Value], updates: Tree, state: Value
) -> tuple[Tree, Value]:
    """Return the `new` updates and state if the batch `is_usable`, or else zeros and `state`."""
    found = trees.round_like(new[0], updates), trees.round_like(new[1], state)
    return trees.where(is_usable, found, (jax.tree.map(jnp.zeros_like, updates), state))


def _check_share(name: str, share: object) -> None:
    check_number(name, share, lambda share: 0 <= share < 1, "a number in [0, 1)")


def scale_by_moments(
    b1: ArrayLike = 0.8, b2: ArrayLike = 0.99
) -> optax.GradientTransformationExtraArgs:
    """Adam's direction, with no epsilon and no square to underflow, in at least float32.

    Args:
        b1, b2: the decay of the gradients' mean, and of their mean square. A short memory of the
            square keeps the steps long while the gradient fades, as when a network fits its data.

    Example:
        >>> import aim_jax, jax.numpy as jnp
        >>> link, grad = aim_jax.scale_by_moments(), jnp.array([1e-20, -300.0])
        >>> print(link.update(grad, link.init(grad))[0].round(3))
        [ 1. -1.]
    """
    _check_share("b1", b1)
    _check_share("b2", b2)

    def init(params: Tree) -> ScaleByMomentsState:
        params = as_arrays(params)
        sizes = jax.tree.map(jnp.real, trees.zeros(params))
        return ScaleByMomentsState(jnp.zeros((), jnp.int32), trees.zeros(params), sizes)

    @internals.promotion()
    def update(
        updates: Tree,
        state: ScaleByMomentsState,
        params: Tree = None,
        *,
        value: ArrayLike | None = None,
        **_: object,
    ) -> tuple[Tree, ScaleByMomentsState]:
        count, grad = optax.safe_increment(state.num_batches), trees.widen(updates)
        first, second = ((1 - b) / (1 - jnp.asarray(b) ** count) for b in (b1, b2))

        def blend(old: Array, new: Array) -> Array:
            larger = jnp.maximum(old, abs(new))
            unit, share = trees.reciprocal(larger), second.astype(old.dtype)
            return larger * trees.root(
                (1 - share) * (old * unit) ** 2 + share * abs(new * unit) ** 2
            )

        mean = trees.add_scaled(state.mean, first, trees.sub(grad, state.mean))
        sizes = jax.tree.map(blend, state.root_mean_square, grad)
        direction = jax.tree.map(lambda x, size: x * trees.reciprocal(size), mean, sizes)
        new = direction, ScaleByMomentsState(count, mean, sizes)
        value = pooling.mean(value, pooling.shared_axes(updates, params))  # replicas skip together
        return _unless_skipped(_is_usable(updates, value), new, updates, state)

    return optax.GradientTransformationExtraArgs(init, update)


def scale_by_curvature(period: int = 16) -> optax.GradientTransformationExtraArgs:
    """Scale a direction d by a step size that comes from Newton's along it, g.d / |d.Hd|.

    The curvature d.Hd is from an exact Hessian product, or from a difference of gradients where
    that shows more, as at a kink. Entries in which d is zero have no effect on the step size.

    Put it after a direction whose entries are about 1, such as Adam's, and before `scale(-1)`.
    `update` needs `params` and `value_fn`, and passes `value_fn` the keywords that it can take.

    Args:
        period: the steps between measurements of the curvature, after the first eight.

    Example:
        >>> import aim_jax, jax.numpy as jnp
        >>> link, params = aim_jax.scale_by_curvature(), jnp.ones(2)
        >>> loss = lambda x: jnp.sum(x**2)
        >>> step, _ = link.update(jnp.ones(2), link.init(params), params, value_fn=loss)
        >>> print(f"{step[0]:.3f}")
        0.114
    """
    check_count("period", period, 1)
    forward_mode = ForwardMode()

    def init(params: Tree) -> ScaleByCurvatureState:
        dtype = trees.scalar_dtype(as_arrays(params))
        kinds = jnp.int32, dtype, jnp.int32, dtype, dtype
        return ScaleByCurvatureState(*(jnp.zeros((), kind) for kind in kinds))

    @internals.promotion()
    def update(
        updates: Tree, state: ScaleByCurvatureState, params: Tree = None, **rest: Any
    ) -> tuple[Tree, ScaleByCurvatureState]:
        require(params=params, value_fn=rest.get("value_fn"))
        given = read(updates, params, **rest)
        params, objective = given.params, given.objective(Layout())
        check_matching(params, updates, updates)
        is_usable = _is_usable(updates, given.value)

        def measure() -> ScaleByCurvatureState:
            new = rates.measure(objective, params, updates, state, forward_mode)
            return new._replace(num_hvps=optax.safe_increment(state.num_hvps))

        with explaining_masks(params, given.grad):
            new = lax.cond(rates.is_due(state, period) & is_usable, measure, lambda: state)
        new = new._replace(count=optax.safe_increment(state.count))
        return _unless_skipped(
            is_usable, (trees.scale(new.learning_rate, updates), new), updates, state
        )

    return optax.GradientTransformationExtraArgs(init, update)


def pull_to_average(weight: ArrayLike = 0.85) -> optax.GradientTransformationExtraArgs:
    """Keep the parameters between the plain iterate and its running average.

    That quiets the batches' noise as a decaying rate would, with no need to know when training
    ends. It is the interpolation of schedule-free learning (Defazio and others, 2024).

    Args:
        weight: the average's share.

    Example:
        >>> import aim_jax, jax.numpy as jnp
        >>> link, step = aim_jax.pull_to_average(), jnp.ones(1)
        >>> print(f"{link.update(step, link.init(step))[0][0]:.2f}")
        0.92
    """
    _check_share("weight", weight)

    def init(params: Tree) -> PullToAverageState:
        return PullToAverageState(jnp.zeros((), jnp.int32), trees.zeros(as_arrays(params)))

    @internals.promotion()
    def update(
        updates: Tree, state: PullToAverageState, params: Tree = None, **_: object
    ) -> tuple[Tree, PullToAverageState]:
        count = optax.safe_increment(state.num_averaged)
        lead = trees.add_scaled(state.lead, 1, updates)
        share = RECENCY / (count.astype(trees.scalar_dtype(lead)) + RECENCY)
        step = trees.add_scaled(trees.scale(1 - weight, updates), weight * share, lead)
        new = step, PullToAverageState(count, trees.scale(1 - share, lead))
        return _unless_skipped(_is_usable(updates, None), new, updates, state)

    return optax.GradientTransformationExtraArgs(init, update)


def aim_minibatch() -> optax.GradientTransformationExtraArgs:
    """An optimizer for minibatches that needs no learning rate.

    It chains `scale_by_moments()`, `scale_by_curvature()`, `pull_to_average()` and
    `optax.scale(-1)`. It minimises one loss, and is not for games such as a GAN.

    `update` takes what that of `aim` does, with the batch as keywords for `value_fn`.

    Example:
        >>> import aim_jax, jax, jax.numpy as jnp, optax
        >>> loss = lambda centre, batch: jnp.mean((centre - batch) ** 2)
        >>> optimizer = aim_jax.aim_minibatch()
        >>> def step(carry, batch):
        ...     params, state = carry
        ...     value, grad = jax.value_and_grad(loss)(params, batch)
        ...     updates, state = optimizer.update(
        ...         grad, state, params, value=value, grad=grad, value_fn=loss, batch=batch
        ...     )
        ...     return (optax.apply_updates(params, updates), state), None
        >>> batches = 3 + jax.random.normal(jax.random.key(0), (1000, 32))
        >>> (centre, _), _ = jax.lax.scan(step, (0.0, optimizer.init(0.0)), batches)
        >>> print(f"{centre:.1f}")
        3.0
    """
    return optax.chain(scale_by_moments(), scale_by_curvature(), pull_to_average(), optax.scale(-1))
