"""The paper's regularized Newton step with J'J for the Hessian, which is Levenberg-Marquardt's.

It solves (J'J + damping D) p = g. The search is the unit rule's, but a step that it shortens is
solved again with the damping that shortens it as much.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from aim_jax._base import trees
from aim_jax._base.annotations import Flag
from aim_jax._base.flat import flatten, num_reals, unflatten
from aim_jax._base.hessian import conjugate_gradients
from aim_jax._base.trees import Tree
from aim_jax.inertia._base import Proposal, Term, Trajectory
from aim_jax.inertia._dense import UNROLL_LIMIT

MATRIX_LIMIT = 500  # above this many unknowns, J is used through products only
FIRST_DAMPING = 0.01
MAX_DAMPING_CUT = 10  # one step that goes as predicted divides the damping by this
FADE = 0.5  # a column's remembered length fades by this each step, to forget a wild start
LEAST_DAMPING_ULPS = 4  # with less, rounding could make the matrix indefinite
DIAGONAL_SAMPLES = 4  # random products, for the diagonal of a J'J that is not formed
NARROW = 1e-2  # a valley needs corrections if its stiffness is below this share of its walls'
GOOD_GAIN = 0.75  # with less than this share of the predicted drop, the damping would hardly fall
INNER_RTOL, INNER_PRODUCTS = 0.01, 250


def forms_normal_matrix(params: Tree) -> bool:
    """Return whether there are few enough unknowns for J'J to be formed as a matrix."""
    return num_reals(params) <= MATRIX_LIMIT


class Products(NamedTuple):
    normal: Callable[[Array], Array]  # J'J v
    sample: Callable[[Array], Array]  # maps a random key to J' times random signs


class Model(NamedTuple):
    """What the iteration knows of a sum of squares. Vectors are flat."""

    matrix: Array | None  # J'J at the last trial
    matrix_units: Array
    products: Callable[[], Products]  # at the current point
    value: Array
    is_new: Array  # the last trial was accepted
    gain: Array  # the drop, as a share of what the slope promised; NaN for another's step
    step_size: Array  # the step size of the next trial
    is_free: Array | None
    is_correcting: Flag = False  # the next step is a correction, from the last trial


class _State(NamedTuple):
    matrix: Array | None
    lengths: Array  # the longest that each column of J has lately been (More)
    sizes: Array  # the largest that each parameter has been; inf if it began at zero
    damping: Array  # the damping for a step size of 1
    stiffness: Array  # p.g / p.Dp of the whole step
    used: Array  # the damping of the last trial
    share: Array  # the model's predicted drop for that trial, as a share of the slope's


def _solve(matrix: Array, rhs: Array) -> Array:
    """Return matrix^-1 rhs, for a positive definite matrix."""
    if len(rhs) > UNROLL_LIMIT:
        return jax.scipy.linalg.cho_solve(jax.scipy.linalg.cho_factor(matrix), rhs)
    # Gauss-Jordan, written out: LAPACK would be called once for each problem of a batch.
    rows = jnp.concatenate([matrix, rhs[:, None]], axis=1)
    for k in range(len(rhs)):
        pivot = rows[k, 1:] / rows[k, 0]
        is_pivot = (jnp.arange(len(rhs)) == k)[:, None]
        rows = jnp.where(is_pivot, pivot[None], rows[:, 1:] - rows[:, :1] * pivot[None])
    return rows[:, 0]


def _adapted(state: _State, model: Model, restart: Flag) -> Array:
    """Return the damping by Nielsen's rule: less after a step that went as predicted, else more."""
    factor = jnp.maximum(1 - (2 * model.gain / state.share - 1) ** 3, 1 / MAX_DAMPING_CUT)
    is_known = model.is_new & jnp.isfinite(factor)
    damping = jnp.where(is_known, state.used * jnp.minimum(factor, 2), state.damping)
    return jnp.where(restart, FIRST_DAMPING, damping)


def _correcting_damping(state: _State, step_size: Array) -> Array:
    """Return the damping for a second-order correction.

    It is the geometric mean of the stiffness along a valley and that across it, which is about 1.
    """
    return jnp.sqrt(state.stiffness / jnp.minimum(step_size, 1))


def is_off_the_floor(
    state: _State, grad: Tree, descent: Array, gain: Array, step_size: Array
) -> Array:
    """Return whether a trial has climbed the wall of a narrow valley.

    It has if it gained much less than predicted, and the gradient at its end could make up the
    rest.
    """
    damping, shortfall = _correcting_damping(state, step_size), (state.share - gain) * descent
    steepness = jnp.sum((flatten(grad) * trees.reciprocal(state.lengths)) ** 2)
    is_poor = (damping < NARROW**0.5) & (gain < GOOD_GAIN * state.share)
    return is_poor & (steepness < jnp.inf) & (steepness > damping * shortfall)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class GaussNewton(Term):
    rule = "unit"
    ignores_zero_steps = True

    def init(self, params: Tree) -> _State:
        x = flatten(params)
        zero = jnp.zeros((), x.dtype)
        matrix = jnp.zeros((len(x), len(x)), x.dtype) if forms_normal_matrix(params) else None
        sizes = jnp.where(x == 0, jnp.inf, abs(x))
        return _State(
            matrix, jnp.zeros_like(x), sizes, zero + FIRST_DAMPING, zero, zero, zero * jnp.nan
        )

    def optional_bytes(self, params: Tree) -> int:
        return (
            forms_normal_matrix(params)
            * num_reals(params) ** 2
            * trees.scalar_dtype(params).itemsize
        )

    def is_ill_conditioned(self, state: _State) -> Flag:
        """Return whether the step's stiffness is within the rounding of J'J.

        J'J squares the condition number, whereas the stopping test's own products do not.
        """
        least = 2 * LEAST_DAMPING_ULPS * trees.epsilon(state.stiffness)
        return state.matrix is not None and state.stiffness < least

    def propose(self, state: _State, trajectory: Trajectory, vector: Tree) -> Proposal:
        model: Model = trajectory._model
        grad, size, num_products = flatten(vector), model.step_size, jnp.int32(0)
        if model.matrix is None:
            matrix, products = None, model.products()
            keys = jax.random.split(jax.random.key(0, impl="threefry2x32"), DIAGONAL_SAMPLES)
            lengths = functools.reduce(jnp.hypot, jax.lax.map(products.sample, keys))
            lengths /= DIAGONAL_SAMPLES**0.5
        else:
            is_at_trial = model.is_new | model.is_correcting
            matrix = jnp.where(is_at_trial, model.matrix, state.matrix)  # type: ignore[arg-type]
            eye = jnp.eye(len(grad), dtype=grad.dtype)
            lengths = jnp.sqrt(jnp.sum(jnp.where(eye > 0, matrix, 0), axis=0)) / model.matrix_units
        lengths = jnp.maximum(
            lengths,
            jnp.where(trajectory.restart, 0, state.lengths * jnp.where(model.is_new, FADE, 1)),
        )
        sizes = jnp.maximum(state.sizes, abs(flatten(trajectory.params)))
        # A parameter that hardly matters yet would be thrown far, and matter even less. So
        # moving one by its own size costs at least as much as the whole misfit.
        misfit = jnp.sqrt(2 * model.value.astype(grad.dtype))
        units = trees.reciprocal(jnp.maximum(lengths, misfit / sizes))
        units = units if model.is_free is None else jnp.where(model.is_free, units, 0)

        eps = trees.epsilon(grad)
        damping = jnp.maximum(_adapted(state, model, trajectory.restart), eps**2)
        used = damping + jnp.maximum(1 / size - 1, 0) * state.stiffness
        used = jnp.where(model.is_correcting, _correcting_damping(state, size), used)
        if matrix is None:
            solved = conjugate_gradients(
                lambda v: units * products.normal(units * v),
                units * grad,
                used,
                INNER_RTOL,
                INNER_PRODUCTS,
            )
            step, num_products = solved.solution, solved.num_products + DIAGONAL_SAMPLES
        else:
            factors = units / model.matrix_units
            scaled = factors[:, None] * matrix * factors[None]
            shifted = scaled * (1 + LEAST_DAMPING_ULPS * eps) + used
            step = _solve(jnp.where(eye > 0, shifted, scaled), units * grad)
        stiffness = trees.dot(step, units * grad) / trees.dot(step, step)
        after = _State(
            matrix,
            lengths,
            sizes,
            damping,
            jnp.where(size == 1, stiffness, state.stiffness),
            used / jnp.maximum(size, 1),
            (1 + used / stiffness) / 2,
        )
        after = trees.where(model.is_correcting, state, after)
        return Proposal(unflatten(units * step / jnp.minimum(size, 1), vector), after, num_products)
