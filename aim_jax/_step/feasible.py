"""Box bounds and an L1 term, for both drivers.

An L1 term is linear within an orthant, and an orthant is a box, so one step sees only a box. An
entry is at an edge if it lies on a bound, or at zero under a positive weight. It is held there
if the objective falls on neither side.
"""

import functools
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from aim_jax._base import trees
from aim_jax._base.layout import Layout
from aim_jax._base.trees import Tree
from aim_jax._step.trial import Cut, Point, trial_params

LANDING_ULPS = 4  # a step aims this far past an edge, so that clipping lands exactly on it


class Limits(NamedTuple):
    """The bounds and the L1 weights of one leaf, in its shape."""

    lower: Array
    upper: Array
    l1: Array | None

    def clip(self, x: Array) -> Array:
        """Return `x` clipped to the bounds. Unlike `jnp.clip`, its derivative on a bound is 1."""
        return jnp.where(x < self.lower, self.lower, jnp.where(x > self.upper, self.upper, x))

    def inside(self, x: Array, inset: Array) -> Array:
        """Return `x` with each entry that lies on a bound moved inward by `inset`."""
        shift = jnp.where(x <= self.lower, inset, jnp.where(x >= self.upper, -inset, 0))
        half_width = (self.upper - self.lower) / 2
        return x + lax.stop_gradient(jnp.clip(shift, -half_width, half_width)).astype(x.dtype)

    def orthant(self, x: Array) -> "Limits":
        """Return the box in which a step from `x` stays, which ends at zero under an L1 weight."""
        if self.l1 is None:
            return self
        lower = jnp.where((x > 0) & (self.l1 > 0), jnp.maximum(self.lower, 0), self.lower)
        upper = jnp.where((x < 0) & (self.l1 > 0), jnp.minimum(self.upper, 0), self.upper)
        return Limits(lower, upper, self.l1)

    def slopes(self, x: Array) -> tuple[Array, Array]:
        """Return the slopes of the box and the L1 term, to the left and to the right of `x`."""
        l1 = jnp.zeros_like(trees.widen(x)) if self.l1 is None else self.l1
        left = jnp.where(x <= self.lower, -jnp.inf, jnp.where(x > 0, l1, -l1))
        return left, jnp.where(x >= self.upper, jnp.inf, jnp.where(x < 0, -l1, l1))

    def is_edge(self, x: Array) -> Array:
        return operator.lt(*self.slopes(x))

    def working(self, grad: Array, x: Array) -> Array:
        """Return the subgradient of least norm, which is zero in held entries."""
        left, right = self.slopes(x)
        # Compared, not added, for the gradient may be infinite on a bound.
        rest = jnp.where(jnp.isnan(grad), grad, 0)
        return jnp.where(grad > -left, grad + left, jnp.where(grad < -right, grad + right, rest))

    def facing(self, grad: Array, x: Array, direction: Array) -> Array:
        """Return the one-sided gradient on the side that a step against `direction` takes."""
        left, right = self.slopes(x)
        slope = jnp.where(direction > 0, left, right)
        is_still = jnp.isinf(slope) | (direction == 0) & (left < right)
        return jnp.where(is_still, 0, grad + slope)

    def step_to_edge(self, x: Array, direction: Array) -> Array:
        """Return the step size against `direction` at which the first entry reaches an edge."""
        lower, upper, _ = self.orthant(x)
        sizes = trees.sub(x, jnp.where(direction > 0, lower, upper)) / direction
        return jnp.min(jnp.where(sizes > 0, sizes, jnp.inf), initial=jnp.inf)


class Feasible(NamedTuple):
    """The limits of all the parameters. Most methods apply those of `Limits` to each leaf."""

    limits: tuple[Limits | None, ...]  # one for each leaf of the parameters

    def _map(self, function: Callable[..., Array], tree: Tree, *others: Tree) -> Tree:
        """Apply `function(limits, leaf, *others)` to each leaf of `tree` that has limits."""
        leaves, structure = jax.tree.flatten(tree)
        rows = zip(self.limits, leaves, *map(jax.tree.leaves, others), strict=True)
        return jax.tree.unflatten(structure, (x[1] if x[0] is None else function(*x) for x in rows))

    def _each(self, function: Callable[..., Array], *given: Tree) -> list[Array]:
        """Return `function(limits, *leaves)` for each leaf that has limits, as a list."""
        rows = zip(self.limits, *map(jax.tree.leaves, given), strict=True)
        return [function(*row) for row in rows if row[0] is not None]

    def joined(self, layout: Layout, params: Tree) -> "Feasible":
        """Return the limits of these parameters for the vectors that `layout` makes of them."""
        if layout.keeps_leaves():
            return self
        leaves = jax.tree.leaves(params)

        def side(index: int, absent: float, likes: list[Array]) -> list[Array]:
            given = (None if own is None else own[index] for own in self.limits)
            pairs = zip(given, likes, strict=True)
            return layout.join(
                [jnp.full_like(x, absent) if own is None else own for own, x in pairs]
            )

        # A group with no limits gets none, as complex parameters cannot have any.
        marks = layout.grouped(self.limits)
        sides = side(0, -jnp.inf, leaves), side(1, jnp.inf, leaves), side(2, 0, trees.widen(leaves))

        def of_group(marks: list[Limits | None], lower: Array, upper: Array, l1: Array) -> Any:
            has_l1 = any(own is not None and own.l1 is not None for own in marks)
            return Limits(lower, upper, l1 if has_l1 else None) if any(marks) else None

        return Feasible(tuple(map(of_group, marks, *sides)))

    def is_valid(self) -> Array:
        def check(own: Limits) -> Array:
            is_box = (own.lower <= own.upper) & (own.lower < jnp.inf) & (own.upper > -jnp.inf)
            return is_box if own.l1 is None else is_box & (own.l1 >= 0) & (own.l1 < jnp.inf)

        return trees.every(self._each(check))

    def clip(self, params: Tree) -> Tree:
        return self._map(Limits.clip, params)

    def is_within(self, params: Tree) -> Array:
        """Whether no entry lies on a bound."""
        return trees.every(self._each(lambda own, x: (own.lower < x) & (x < own.upper), params))

    def inside(self, params: Tree, inset: Tree) -> Tree:
        return self._map(Limits.inside, params, inset)

    def clip_step(self, params: Tree, target: Tree) -> Tree:
        """Return `target` clipped to the box in which a step from `params` stays."""
        return self._map(lambda own, new, x: own.orthant(x).clip(new), target, params)

    def penalty(self, params: Tree) -> Any:
        """Return the L1 term."""
        terms = self._each(lambda own, x: None if own.l1 is None else (own.l1, x), params)  # type: ignore[arg-type, return-value]
        return sum(trees.extent(*pair) for pair in terms if pair is not None)

    def point(self, smooth: Point) -> Point:
        """Return the `smooth` point with the L1 term added, and the least subgradient as `grad`."""
        params = smooth.params
        value = smooth.value + jnp.asarray(self.penalty(params)).astype(smooth.value.dtype)
        # A fixed entry's slope is never used, so it must not spoil the others by being NaN.
        grad = self._map(
            lambda own, g: jnp.where((own.lower >= own.upper) & (g != g), 0, g), smooth.grad
        )
        return Point(params, value, self._map(Limits.working, grad, params), grad)

    def slopes(self, params: Tree) -> tuple[Tree, Tree]:
        zeros = trees.zeros(params)
        left = self._map(lambda own, _, x: own.slopes(x)[0], zeros, params)
        return left, self._map(lambda own, _, x: own.slopes(x)[1], zeros, params)

    def gaps(self, params: Tree) -> tuple[Tree, Tree]:
        """Return how far one step may move each entry down, and how far up."""
        far = jax.tree.map(lambda x: jnp.full_like(x.real, jnp.inf), trees.widen(params))
        down = self._map(lambda own, _, x: trees.sub(x, own.orthant(x).lower), far, params)
        return down, self._map(lambda own, _, x: trees.sub(own.orthant(x).upper, x), far, params)

    def zero_at_edges(self, vector: Tree, params: Tree, unless: Tree) -> Tree:
        """Return `vector` with zeros at the edges, except where `unless` is not zero."""
        return self._map(
            lambda own, v, x, other: jnp.where(own.is_edge(x) & (other == 0), 0, v),
            vector,
            params,
            unless,
        )

    def restrict(self, direction: Tree, point: Point) -> Tree:
        """Return `direction` with zeros where it would leave an edge on a side that rises."""
        agrees = self._map(lambda _, d, g: jnp.sign(d) == jnp.sign(g), direction, point.grad)
        return self.zero_at_edges(direction, point.params, agrees)

    def facing(self, point: Point, direction: Tree) -> Point:
        grad = self._map(Limits.facing, point.smooth_grad, point.params, direction)
        return point._replace(grad=grad)

    def step_to_edge(self, params: Tree, direction: Tree) -> Array:
        dtype = trees.scalar_dtype(params)
        sizes = (x.astype(dtype) for x in self._each(Limits.step_to_edge, params, direction))
        return functools.reduce(jnp.minimum, sizes) * (1 + LANDING_ULPS * trees.epsilon(params))

    def cut(self, start: Point, step_size: Array, direction: Tree) -> Cut:
        """Return what clipping does to a step. `start` must be `facing` the direction."""
        target = trial_params(start.params, step_size, direction)
        lost = trees.dot(trees.sub(self.clip_step(start.params, target), target), start.grad)
        share = jnp.where(lost == 0, 1, 1 - lost / (step_size * trees.dot(direction, start.grad)))
        return Cut(share, self.step_to_edge(start.params, direction))

    def update(self, params: Tree, target: Tree) -> Tree:
        """Return `target - params`, adjusted so that adding it to `params` stays in the box."""

        def nudge(own: Limits, step: Array, x: Array) -> Array:
            landed = trees.round_like(trees.add_scaled(x, 1, step), x)
            inward = jnp.sign(trees.sub(own.clip(landed), landed))
            return trees.round_like(
                trees.add_scaled(step, trees.epsilon(x), inward * abs(trees.widen(step))), x
            )

        return self._map(nudge, trees.round_like(trees.sub(target, params), params), params)

    def pinned(self, params: Tree, answer: Point) -> tuple[Tree, Any]:
        """Return the parameters and the L1 term near an `answer`, in a form to differentiate.

        Entries at an edge follow that edge, and the L1 term is linear.
        """

        def place(own: Limits, x: Array, at: Array, grad: Array) -> Array:
            is_low = (at <= own.lower) & ((at < own.upper) | (grad > 0))
            inside = jnp.where(own.is_edge(at), 0, own.clip(x))
            return jnp.where(is_low, own.lower, jnp.where(at >= own.upper, own.upper, inside))

        def term(own: Limits, x: Array, at: Array) -> Any:
            return 0 if own.l1 is None else trees.dot(own.l1 * jnp.sign(trees.widen(at)), x)

        placed = self._map(place, params, answer.params, answer.grad)
        return placed, sum(self._each(term, placed, answer.params))


def feasible_set(sides: Any, params: Tree) -> Feasible | None:
    """Return the limits from a `(lower, upper, l1)` for each leaf, or None if all are None."""

    def limits(side: Any, leaf: Array) -> Limits | None:
        if all(x is None for x in side):
            return None

        def spread(given: ArrayLike | None, default: float, like: Array) -> Array:
            given = jnp.asarray(default if given is None else given)
            return jnp.zeros_like(like) + jnp.broadcast_to(given.astype(like.dtype), like.shape)

        lower, upper, l1 = side
        weights = None if l1 is None else spread(l1, 0, trees.widen(leaf))
        return Limits(spread(lower, -jnp.inf, leaf), spread(upper, jnp.inf, leaf), weights)

    found = () if sides is None else tuple(map(limits, sides, jax.tree.leaves(params)))
    return Feasible(found) if any(x is not None for x in found) else None
