"""AIM as a method of `scipy.optimize.minimize`: the same iterations, driven from Python."""

import warnings
from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from aim_jax._base import internals, prefixes
from aim_jax._base.checks import import_extra, parameters_of
from aim_jax._base.hessian import ForwardMode
from aim_jax._base.precision import where_needed
from aim_jax._descent import iteration
from aim_jax._descent.method import DEFAULT_MAX_STEPS, MAX_COUNT, Method, checked_method
from aim_jax._descent.objective import Objective
from aim_jax._descent.state import TESTING, State, start
from aim_jax._results.status import Status
from aim_jax._step.feasible import Feasible, feasible_set
from aim_jax._step.linesearch import DEFAULT_ETA
from aim_jax._step.trial import Point
from aim_jax._verdict import full_test
from aim_jax.inertia import Term

DIFFERENCE_GTOL = 1e-5  # SciPy's own; a differenced gradient is too noisy for the default test
ROUND_BITS = 12  # a value with no more than these may be exact in any precision
CALLBACK_STOPPED = 99  # SciPy's status for a callback that raised StopIteration


class _NumpyObjective:
    """Calls plain NumPy functions, and counts the calls."""

    def __init__(
        self,
        fun: Callable[..., ArrayLike],
        jac: Callable[..., ArrayLike] | None,
        args: tuple[object, ...],
        box: np.ndarray,
    ) -> None:
        self.fun, self.jac, self.args, self.box = fun, jac, args, box
        self.nfev = self.njev = 0
        self._checks = internals.nan_checks()
        self._narrow_values: set[float] = set()
        # The dtype that the functions compute in, as far as they have shown.
        self.dtype: type[np.floating] = np.float64

    def _observe(self, x: np.ndarray, value: np.ndarray) -> None:
        """Switch to float32 if the function's values show that it computes in that.

        In float64, the value at a point that float32 cannot hold almost never fits in float32.
        """
        bits = float(np.frexp(value.item())[0]) * 2**ROUND_BITS
        with np.errstate(over="ignore"):
            if np.float32(value) == value and not bits.is_integer() and np.any(np.float32(x) != x):
                self._narrow_values.add(value.item())
        if value.dtype == np.float32 or len(self._narrow_values - {np.inf, -np.inf}) > 1:
            self.dtype = np.float32

    def value(self, x: np.ndarray) -> float:
        self.nfev += 1
        value = np.asarray(self.fun(x.copy(), *self.args))
        if value.size != 1:
            raise ValueError(f"fun must return a scalar, but returned the shape {value.shape}.")
        self._observe(x, value)
        return float(value.item())

    def grad(self, x: np.ndarray, value: float) -> np.ndarray:
        self.njev += 1
        if self.jac is None:
            return np.array([self._partial(x, value, index) for index in range(x.size)])
        grad = np.asarray(self.jac(x.copy(), *self.args), float)
        if grad.size != x.size:
            raise ValueError(f"jac must return {x.size} numbers, but returned {grad.size}.")
        return grad.reshape(x.shape)

    def _partial(self, x: np.ndarray, value: float, index: int) -> float:
        """Return one partial derivative, by a central difference, or a one-sided one at a bound."""
        lower, upper = self.box[:, index]
        share = float(np.finfo(self.dtype).eps) ** (1 / 3)  # the best for central differences
        spacing = min(share * max(1, abs(x[index])), (upper - lower) / 4)

        def at(offset: float) -> float:
            moved = x.copy()
            moved[index] += offset
            return self.value(moved)

        if spacing == 0:
            return 0.0
        if lower <= x[index] - spacing and x[index] + spacing <= upper:
            return (at(spacing) - at(-spacing)) / (2 * float(spacing))
        inward = float(spacing if x[index] - spacing < lower else -spacing)
        return (4 * at(inward) - at(2 * inward) - 3 * value) / (2 * inward)

    def __call__(self, params: Array) -> tuple[Point, None]:
        x = np.clip(np.array(params, float), *self.box)
        with jax.disable_jit(False), np.errstate(over="ignore"):
            with internals.checking_nans(self._checks):
                value = self.value(x)
                grad = self.grad(x, value)
            found = (np.asarray(y, params.dtype) for y in (value, grad))
            return Point(params, *map(jnp.asarray, found)), None


def _box(bounds: Any, x0: np.ndarray) -> np.ndarray:
    """Return the lower and upper bounds as two rows, from either of SciPy's forms."""
    rows = list(bounds) if isinstance(bounds, Iterable) else []
    if bounds is None or hasattr(bounds, "lb"):
        pair = prefixes.as_pair(bounds)
    elif len(rows) in (1, len(x0)) and all(hasattr(x, "__len__") and len(x) == 2 for x in rows):
        pair = tuple(zip(*rows, strict=True))  # type: ignore[assignment]
    else:
        raise ValueError(
            f"bounds must be a Bounds, or a pair (lower, upper) for each of the {len(x0)} unknowns."
        )
    box = np.full((2, len(x0)), np.inf) * [[-1], [1]]
    for index, side in enumerate(pair):
        if side is not None:
            (box[index],) = prefixes.by_leaf(index, side, x0, "x0", [x0])
    prefixes.check_values("x0", (*box, None))
    return box


class _NeedsProducts(Exception):
    """Raised when a term asks for a Hessian product, which cannot be traced here."""


def _refuse(*_: object) -> tuple[Point, None]:
    raise _NeedsProducts


_ask = jax.jit(iteration.ask)


@jax.jit
def _tell(method: Method, feasible: Feasible | None, state: State, smooth: Point) -> State:
    objective = Objective(_refuse, ForwardMode(False), feasible)
    trial = smooth if feasible is None else feasible.point(smooth)
    return where_needed(lambda: iteration.tell(method, objective, state, trial, None, None))


def _notify(callback: Callable[..., object], result: Any) -> bool:
    """Call back in either of SciPy's styles. Returns whether the callback asked to stop."""
    names = {each.name for each in parameters_of(callback)}
    try:
        if names == {"intermediate_result"}:
            callback(intermediate_result=result)
        else:
            callback(result.x)
    except StopIteration:
        return True
    return False


@internals.promotion()
def scipy_method(
    fun: Callable[..., ArrayLike],
    x0: ArrayLike,
    args: tuple[object, ...] = (),
    *,
    jac: Callable[..., ArrayLike] | None = None,
    hess: object = None,
    hessp: object = None,
    bounds: Any = None,
    constraints: object = (),
    callback: Callable[..., object] | None = None,
    tol: float | None = None,
    gtol: float | None = None,
    maxiter: float | None = None,
    disp: bool = False,
    inertia: str | Term = "auto",
    eta: float = DEFAULT_ETA,
    **unknown: object,
) -> Any:
    """Minimise a NumPy function. Pass this as `method` to `scipy.optimize.minimize`.

    It computes in float64, unless your functions compute in float32. They run with JAX's x64 on.
    The arguments from `gtol` on come from `minimize`'s `options`.

    Args:
        fun: `fun(x, *args)` returns a number.
        x0: the start, as a vector.
        args: further arguments of `fun` and `jac`.
        jac: returns the gradient. Without it, differences are used.
        hess, hessp: ignored, with a warning.
        bounds: a pair for each unknown, or a `Bounds`. No function is called outside them.
        constraints: not supported, so any is an error.
        callback: called after each step, in either of SciPy's styles.
        tol, gtol: the most that the gradient's 2-norm may be. Without either, it is the default
            test of `solve` if there is a `jac`, and 1e-5 if not.
        maxiter: the most steps.
        disp: print the result.
        inertia: a term from `aim_jax.inertia`, or its name.
        eta: the largest ratio r that the line search accepts, in (0, 1).
        unknown: any other options, which are ignored with a warning.

    Returns:
        An `OptimizeResult`, whose `status` is the integer of a `Status`.

    Example:
        >>> import aim_jax
        >>> from scipy.optimize import minimize, rosen, rosen_der
        >>> result = minimize(rosen, [-1.2, 1.0], jac=rosen_der, method=aim_jax.scipy_method)
        >>> print(result.success, result.x.round(6))
        True [1. 1.]
    """
    optimize = import_extra("scipy.optimize", "scipy", "scipy_method")
    if constraints:
        raise ValueError('AIM takes bounds, but no other constraints. Use method="SLSQP".')
    ignored = [*unknown, *(k for k, v in (("hess", hess), ("hessp", hessp)) if v is not None)]
    if ignored:
        message = f"AIM does not use {', '.join(ignored)}."
        warnings.warn(message, optimize.OptimizeWarning, stacklevel=3)
    gtol = next((x for x in (gtol, tol) if x is not None), None if jac else DIFFERENCE_GTOL)
    max_steps = DEFAULT_MAX_STEPS if maxiter is None else min(maxiter, MAX_COUNT)
    method = checked_method(inertia, gtol, max_steps, eta, "relaxed")
    x0 = np.atleast_1d(np.asarray(x0, float))
    evaluate = _NumpyObjective(fun, jac, args, _box(bounds, x0))
    # A schedule is no argument for a jitted function.
    is_traceable, stopped = not any(map(callable, jax.tree.leaves(method))), False

    def summarize(state: State) -> Any:
        point = state.point
        x, value, grad = (
            np.array(x, float) for x in (point.params, point.value, point.smooth_gradient())
        )
        counts = {"nit": int(state.num_steps), "nfev": evaluate.nfev, "njev": evaluate.njev}
        x = np.clip(x, *evaluate.box)
        return optimize.OptimizeResult(x=x, fun=float(value), jac=grad, **counts)

    def advance(state: State) -> State:
        nonlocal is_traceable
        objective = Objective(evaluate, ForwardMode(False), feasible, inset=state.inset)
        if int(state.status) == TESTING:
            with jax.disable_jit():
                return full_test.examine(method, objective, state)
        params = _ask(state, feasible)
        trial = evaluate(objective.inside(params))[0]._replace(params=params)
        if is_traceable:
            try:
                return _tell(method, feasible, state, trial)
            except _NeedsProducts:
                is_traceable = False
        with jax.disable_jit():
            trial = trial if feasible is None else feasible.point(trial)
            return iteration.tell(method, objective, state, trial, None, None)

    with jax.enable_x64(True), internals.checking_nans((False, False)):
        state: Any = None
        while state is None or (int(state.status) < 0 and not stopped):
            if state is None or state.point.params.dtype != evaluate.dtype:
                x = jnp.asarray(x0 if state is None else state.point.params).astype(evaluate.dtype)
                feasible = feasible_set(None if bounds is None else [(*evaluate.box, None)], x)
                fresh = start(method, x, jnp.zeros((), x.dtype), None, feasible, may_certify=False)
                state = fresh._replace(num_steps=(state or fresh).num_steps)
            before, state = state, advance(state)
            if callback is not None and int(state.num_steps) > int(before.num_steps):
                stopped = _notify(callback, summarize(state))

    result = summarize(state)
    result.status = CALLBACK_STOPPED if stopped else int(state.status)
    result.success = result.status == Status.CONVERGED
    message = "The callback raised StopIteration." if stopped else str(Status(result.status))
    result.message = message.replace("max_steps", "maxiter").replace("solution.params", "x")
    if disp:
        print(result)
    return result
