"""Hessian-vector products, and the conjugate gradients that need nothing else."""

import dataclasses
import warnings
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from aim_jax._base import trees
from aim_jax._base.annotations import Flag
from aim_jax._base.trees import Tree

Operator = Callable[[Tree], Tree]


def supports_forward_mode(function: Operator, point: Tree) -> bool:
    """Whether `jax.jvp` works on `function`; it does not on `odeint` and some `custom_vjp`s."""
    if not jax.tree.leaves(point):
        return True
    # JAX objects only when it batches or lowers such a product, so batch it.
    product = jax.vmap(lambda tangent: jax.jvp(function, (point,), (tangent,))[1])
    try:
        jax.eval_shape(product, jax.tree.map(lambda leaf: jnp.asarray(leaf)[None], point))
    except (TypeError, ValueError, NotImplementedError):
        return False
    return True


class ForwardMode:
    """A record of whether a function can be differentiated in forward mode, for exact products."""

    def __init__(self, is_traceable: bool = True, known: dict[int, bool] | None = None) -> None:
        """Set `is_traceable` to False for a function that JAX cannot trace, such as NumPy code.

        For an objective that never changes, pass a dict as `known` to cache the answer for each
        order of derivative.
        """
        self._known = known
        self._is_traceable, self._is_quiet = is_traceable, not is_traceable

    def exists(self, function: Operator, params: Tree, order: int = 2) -> bool:
        """Return whether `jax.jvp` works on `function`.

        `order` is 2 if `function` is a gradient, and 1 if it gives residuals.
        """
        known = {} if self._known is None else self._known
        if order not in known:
            known[order] = self._is_traceable and supports_forward_mode(function, params)
        return known[order]

    def warn_once(self) -> None:
        if not self._is_quiet:
            self._is_quiet = True
            warnings.warn(
                "The objective's gradient cannot be differentiated in forward mode (odeint, or "
                "a custom_vjp?), so Hessian products fall back to finite differences. "
                'inertia="multisecant" needs no such products.',
                stacklevel=2,
            )


@dataclasses.dataclass(frozen=True)
class Hessian:
    """The objective's Hessian at `params`, where the (conjugated) gradient is `grad`."""

    grad_fn: Operator
    params: Tree
    grad: Tree
    forward_mode: ForwardMode

    def operator(self) -> Operator:
        """Return the function v -> H v. The work that all products share is done once."""
        if not self.forward_mode.exists(self.grad_fn, self.params):
            self.forward_mode.warn_once()
            return self._difference
        _, product = jax.linearize(self.grad_fn, self.params)
        axes = trees.varying_axes(self.params)
        return lambda v: trees.widen(product(trees.vary(trees.round_like(v, self.params), axes)))

    def difference(self, vector: Tree, spacing: Array | float) -> Tree:
        """Return (g - grad f(x - spacing v)) / spacing, which approximates H v."""
        point = trees.round_like(trees.add_scaled(self.params, -spacing, vector), self.params)
        return trees.scale(1 / spacing, trees.sub(self.grad, self.grad_fn(point)))

    def _difference(self, vector: Tree) -> Tree:
        # The square root of epsilon balances truncation against rounding.
        distance = trees.epsilon(self.params) ** 0.5 * (1 + trees.norm(self.params))
        length = trees.norm(vector)
        return self.difference(vector, distance / jnp.where(length > 0, length, 1))


class Iterate(NamedTuple):
    """The progress of conjugate gradients, for a right-hand side of unit length."""

    solution: Tree
    residual: Tree
    conjugate: Tree
    residual_square: Array
    num_products: Array
    goes_on: Array
    share: Array  # the last curvature, over the squared length of its direction


class Solved(NamedTuple):
    solution: Tree
    num_products: Array
    last: Tree  # the direction that ended the solve early, or zeros
    curvature: Array  # that along its unit vector, or zero


def conjugate_gradients(
    product: Operator,
    rhs: Tree,
    shift: ArrayLike,
    rtol: ArrayLike,
    max_products: ArrayLike,
    is_enough: Callable[[Iterate, Array], Flag] = lambda *_: False,
) -> Solved:
    """Solve (shift I + H) p = rhs from p = 0.

    Along a direction of negative curvature it takes one last step, as if the curvature had the
    other sign, and at a non-finite product it stops. So p.rhs > 0 unless p is zero. It also stops,
    with no step, once `is_enough` holds for the iterate and its next direction's curvature.
    """

    def unfinished(state: Iterate) -> Array:
        inexact = state.residual_square > rtol**2
        return inexact & state.goes_on & (state.num_products < max_products)

    def iterate(state: Iterate) -> Iterate:
        conjugate = state.conjugate
        image = trees.add_scaled(product(conjugate), shift, conjugate)
        curvature = trees.dot(conjugate, image)
        mirrored = jnp.maximum(-curvature, shift * trees.dot(conjugate, conjugate))
        is_convex = (curvature > 0) & jnp.isfinite(curvature)
        length = state.residual_square * trees.reciprocal(jnp.where(is_convex, curvature, mirrored))
        share = curvature / trees.dot(conjugate, conjugate)
        stops = is_enough(state, share)
        length, goes_on = jnp.where(stops, 0, length), is_convex & jnp.logical_not(stops)
        residual = trees.add_scaled(state.residual, -length, image)
        square = trees.dot(residual, residual)
        following = trees.add_scaled(residual, square / state.residual_square, conjugate)
        return Iterate(
            trees.add_scaled(state.solution, length, conjugate),
            residual,
            trees.where(goes_on, following, conjugate),
            square,
            state.num_products + 1,
            goes_on,
            share,
        )

    unit = trees.normalize(rhs)  # keeps the squares in range at any scale
    square = trees.dot(unit, unit)
    first = Iterate(trees.zeros(unit), unit, unit, square, jnp.int32(0), jnp.asarray(True), square)
    last = trees.while_loop(unfinished, iterate, first)
    ending = last.conjugate, last.share
    ending = trees.where(last.goes_on | jnp.isnan(last.share), trees.zeros(ending), ending)
    return Solved(trees.scale(trees.norm(rhs), last.solution), last.num_products, *ending)
