"""The optax driver: `aim` and the two transformations that it chains."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax
from jax.typing import ArrayLike

from aim_jax._base import trees
from aim_jax._base.trees import Tree
from aim_jax._optax import searching
from aim_jax._optax.arguments import (
    Constraints,
    check_matching,
    checked_constraints,
    read,
    trained_part,
)
from aim_jax._optax.bending import Bending, corrected
from aim_jax._optax.states import ScaleByAimLinesearchState
from aim_jax._step import linesearch
from aim_jax._step.direction import resolve_term
from aim_jax._step.linesearch import DEFAULT_ETA, DEFAULT_MAX_TRIALS
from aim_jax.inertia import Term


def scale_by_inertia(inertia: str | Term = "auto") -> optax.GradientTransformationExtraArgs:
    """Bend the updates by an inertial term: d = g - mu (m.g / m.m) m.

    `update` needs `params`, takes its curvature from `grad` (by default the updates), and needs
    `value_fn` for terms that use Hessian products. Entries that an earlier member of the chain
    has zeroed stay zero.

    Args:
        inertia: a term from `aim_jax.inertia`, or its name.

    Example:
        >>> import aim_jax, jax.numpy as jnp
        >>> link = aim_jax.scale_by_inertia("velocity")
        >>> grad, params = jnp.ones(2), jnp.zeros(2)
        >>> _, state = link.update(grad, link.init(params), params)
        >>> print(link.update(grad, state, jnp.array([1.0, 0.0]))[0])  # m is the move
        [0.25 1.  ]
    """
    bend = Bending(resolve_term(inertia), Constraints())

    def update(updates: Tree, state: Any, params: Tree = None, **rest: Any) -> tuple[Tree, Any]:
        return bend.update(updates, state, read(updates, params, **rest))

    return optax.GradientTransformationExtraArgs(bend.init, update)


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
        max_trials: the most trials in one search.

    Example:
        >>> import aim_jax, jax, jax.numpy as jnp, optax
        >>> loss, params = lambda x: jnp.sum(50 * x**2), jnp.ones(2)
        >>> optimizer = optax.chain(optax.scale(-1), aim_jax.scale_by_aim_linesearch())
        >>> value, grad = jax.value_and_grad(loss)(params)
        >>> updates, _ = optimizer.update(
        ...     grad, optimizer.init(params), params, value=value, grad=grad, value_fn=loss
        ... )
        >>> print(f'{loss(params + updates):.1f}')
        11.1
    """
    settings = linesearch.checked_settings(rule, eta, acceptance, max_trials)

    def update(updates: Tree, state: Any, params: Tree = None, **rest: Any) -> tuple[Tree, Any]:
        given = read(updates, params, **rest)
        return searching.take_step(settings, Constraints(), updates, state, given)[:2]

    return optax.GradientTransformationExtraArgs(searching.initial_state, update)


def aim(
    inertia: str | Term = "auto",
    *,
    bounds: object = None,
    l1: object = None,
    eta: ArrayLike = DEFAULT_ETA,
    acceptance: str = "relaxed",
    max_trials: int = DEFAULT_MAX_TRIALS,
) -> optax.GradientTransformationExtraArgs:
    """Return the Adaptive Inertial Method as an optax optimizer.

    Its step is x+ = x - beta (g - mu (m.g / m.m) m), with beta from a line search. It is called
    like `optax.lbfgs`: `update` needs `params`, `value`, `grad` and `value_fn`.

    Args:
        inertia: a term from `aim_jax.inertia`, or its name. "auto" is `multisecant`, which is BFGS
            curvature; the paper's Algorithm 1 is "hessian_gradient".
        bounds: a pair `(lower, upper)`, each None, a number or a pytree prefix of the parameters.
            From outside the box, the first update moves onto it.
        l1: weights, given like one side of `bounds`, for the term `sum(l1 * abs(x))`. Leave that
            term out of `value`, `grad` and `value_fn`.
        eta: the largest ratio r that the line search accepts, in (0, 1).
        acceptance: "relaxed" is Algorithm 1's ratio, and "plain" is the paper's stricter one.
        max_trials: the most trials in one search.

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
    settings = linesearch.checked_settings(term.rule, eta, acceptance, max_trials)
    constraints = checked_constraints(bounds, l1)
    bend = Bending(term, constraints)

    def init(params: Tree) -> tuple[optax.OptState, ...]:
        return bend.init(params), optax.EmptyState(), searching.initial_state(params)

    def update(updates: Tree, state: Any, params: Tree = None, **rest: Any) -> tuple[Tree, Any]:
        given = read(updates, params, **rest)
        direction, bent = bend.update(updates, state[0], given)
        updates, searched, *start = searching.take_step(
            settings, constraints, trees.scale(-1, direction), state[2], given
        )
        return updates, (corrected(bent, *start), state[1], searched)

    return optax.GradientTransformationExtraArgs(init, update)


def value_and_grad_from_state(value_fn: Callable[..., Any]) -> Callable[..., tuple[Array, Tree]]:
    """Return a `value_and_grad` that reuses the line search's last evaluation.

    Unlike `optax.value_and_grad_from_state`, it is safe when something follows `aim` in a chain,
    because it reuses an evaluation only at the point where it was made. After a change of the
    loss it gives the old one's once, from which the search recovers. On minibatches use
    `jax.value_and_grad`.

    Args:
        value_fn: the loss.

    Returns:
        A function `(params, *args, state, **kwargs)` that gives the value and the gradient.

    Example:
        >>> import aim_jax, jax.numpy as jnp
        >>> loss, params = lambda x: jnp.sum((x - 3) ** 2), jnp.zeros(2)
        >>> state = aim_jax.aim().init(params)
        >>> print(*aim_jax.value_and_grad_from_state(loss)(params, state=state))
        18.0 [-6. -6.]
    """

    def is_search(node: object) -> bool:
        return isinstance(node, ScaleByAimLinesearchState)

    def value_and_grad(
        params: Tree, *args: object, state: optax.OptState, **kwargs: object
    ) -> tuple[Array, Tree]:
        found = list(filter(is_search, jax.tree.leaves(state, is_leaf=is_search)))
        if len(found) != 1:
            raise ValueError(
                f"state must hold exactly one AIM line search, but holds {len(found)}. Pass the "
                "state of aim(), or of a chain that contains it."
            )
        (cached,) = found
        params, whole = trained_part(params, cached.point)
        check_matching(cached.point, params, params)

        def recompute() -> tuple[Array, Tree]:
            value, grad = jax.value_and_grad(lambda x: value_fn(whole(x), *args, **kwargs))(params)
            return value.astype(cached.value.dtype), grad

        is_same = trees.are_equal(params, cached.point)
        is_fresh = is_same & jnp.isfinite(cached.value)
        return lax.cond(is_fresh, lambda: (cached.value, cached.grad), recompute)

    return value_and_grad
