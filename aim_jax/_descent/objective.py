"""The objective as the iteration and the stopping tests use it: values, gradients and Hessians."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from aim_jax._base import trees
from aim_jax._base.curvature import Product
from aim_jax._base.flat import flatten, unflatten
from aim_jax._base.hessian import ForwardMode, Hessian
from aim_jax._base.internals import CONFIG
from aim_jax._base.products import ProductForms, images
from aim_jax._base.trees import Tree
from aim_jax._descent import differences
from aim_jax._descent.squares import Squares
from aim_jax._step.feasible import Feasible
from aim_jax._step.trial import Point
from aim_jax.inertia._gauss_newton import forms_normal_matrix


@dataclasses.dataclass(frozen=True)
class Objective:
    """One problem's objective, with its bounds and L1 term."""

    smooth: Callable[[Tree], tuple[Point, Any]]  # returns the point and the auxiliary output
    forward_mode: ForwardMode
    feasible: Feasible | None = None
    squares: Squares | None = None  # if the objective is a sum of squares
    forms: ProductForms = ProductForms()
    # For a fit, this maps the value to twice the rise that one standard error makes in it. For
    # least squares, that is the variance of one residual.
    scatter: Callable[[Array], Array | float] | None = None
    inset: Tree = None  # how far inside its bounds it is evaluated, as `insets` explains

    def inside(self, params: Tree) -> Tree:
        """Return where the function is really evaluated, for parameters within the box."""
        if self.feasible is None or self.inset is None:
            return params
        return self.feasible.inside(params, self.inset)

    def by_jacobian(self, like: Tree) -> "Objective":
        """Return the objective with a fit's gradient taken in forward mode, if that is cheap.

        Reverse mode multiplies a skipped point's slope by zero, which gives NaN at a pole.
        """
        if self.squares is None or not self.squares.has_cheap_jacobian(like):
            return self
        return dataclasses.replace(self, smooth=self.squares.by_jacobian)

    def evaluate(self, params: Tree) -> tuple[Point, Any]:
        """Return the point and the auxiliary output at `params`, which are clipped to the box."""
        if self.feasible is None:
            return self.smooth(params)
        params = self.feasible.clip(params)
        point, aux = self.smooth(self.inside(params))
        return self.feasible.point(point._replace(params=params)), aux

    def evaluate_trial(self, params: Tree) -> tuple[Point, Any, Array | None]:
        """Return the point, the auxiliary output, and J'J or None, for `params` in the box."""
        if self.squares is None or not forms_normal_matrix(params):
            point, aux, matrix = *self.smooth(self.inside(params)), None
        else:
            point, aux, matrix = self.squares.evaluate(self.inside(params), self.squares.sizes())
        point = point._replace(params=params)
        return (point if self.feasible is None else self.feasible.point(point)), aux, matrix

    def hessian(self, point: Point) -> Hessian:
        """Return the Hessian at `point`, restricted to the entries that are not held."""

        def free(grad: Tree) -> Tree:
            box = self.feasible
            return grad if box is None else box.zero_at_edges(grad, point.params, point.grad)

        def gradient(params: Tree) -> Tree:
            return free(self.evaluate(params)[0].smooth_gradient())

        return Hessian(gradient, point.params, free(point.smooth_gradient()), self.forward_mode)

    def _gradient(self, params: Tree) -> tuple[Array, tuple[Point, Any]]:
        point, aux = self.evaluate(params)
        return flatten(point.smooth_gradient()), (point, aux)

    def has_exact_products(self, like: Tree) -> bool:
        return self.forward_mode.exists(lambda x: self._gradient(x)[0], like)

    def linearize(self, params: Tree, sizes: Array) -> tuple[Point, Any, Product]:
        """Return the point, the auxiliary output, and v -> H v in units of `sizes`."""
        if self.has_exact_products(params):
            _, product, (point, aux) = jax.linearize(self._gradient, params, has_aux=True)
            return point, aux, lambda vector: sizes * product(unflatten(sizes * vector, params))
        given, known = (self.evaluate, params, sizes), None
        if CONFIG.jax_disable_jit:  # nothing is compiled, so only evaluations cost
            known = differences.centre_at(*given)
        point, aux = known[:2] if known else self.evaluate(params)
        return point, aux, lambda vector: differences.product(*given, vector, known)[2]

    def finite_products(self, params: Tree, sizes: Array, lengths: Array) -> Product:
        """Return v -> H v as `linearize` does, but from differences where JAX's is not finite.

        A smooth objective may have such a product, as one of eigenvalues has where two are equal.
        A difference moves no entry by more than sqrt(eps) times its one of the `lengths`.
        """
        point, _, product = self.linearize(params, sizes)
        if not self.has_exact_products(params):
            return product
        x, grad = flatten(params), flatten(point.smooth_gradient())

        def difference(vector: Array) -> Array:
            spacing = trees.epsilon(params) ** 0.5 / jnp.max(abs(sizes * vector) / lengths)
            moved = self._gradient(unflatten(x + spacing * sizes * vector, params))[0]
            return sizes * (moved - grad) / spacing

        def mended(vector: Array) -> Array:
            image = product(vector)
            is_lost = jnp.any(~jnp.isfinite(image) & (vector != 0))
            return trees.only_if(is_lost, lambda: difference(vector), image)

        return mended

    def hessian_matrix(self, params: Tree, sizes: Array) -> Array:
        """Return the Hessian at `params` as a matrix, in units of `sizes`."""
        product, eye = self.linearize(params, sizes)[2], jnp.eye(len(sizes), dtype=sizes.dtype)
        return images(product, eye, self.forms)
