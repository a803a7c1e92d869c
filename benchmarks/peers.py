"""The solvers that we compare with, each stopped by the same gradient norm.

Each maps `(fun, x0, args)` to the parameters and the number of evaluations.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import jax.scipy.optimize
import numpy as np
import optax
import optimistix
import scipy.optimize
from jax import Array, lax

from benchmarks.workloads import GTOL

Result = tuple[Any, Any]


def optax_lbfgs(
    fun: Callable[..., Array], x0: Array, args: Any, gtol: float = GTOL, max_evals: int = 10_000
) -> Result:
    def loss(x: Array) -> Array:
        return fun(x, *args)

    optimizer = optax.lbfgs()

    def step(carry: Any) -> Any:
        # Straight from the state: under vmap, value_and_grad_from_state would evaluate again.
        x, state, value, grad, evals = carry
        updates, state = optimizer.update(grad, state, x, value=value, grad=grad, value_fn=loss)
        value, grad, trials = (
            optax.tree.get(state, name) for name in ("value", "grad", "num_linesearch_steps")
        )
        return x + updates, state, value, grad, evals + trials

    x, *_, evals = lax.while_loop(
        lambda carry: (jnp.linalg.norm(carry[3]) > gtol) & (carry[4] < max_evals),
        step,
        (x0, optimizer.init(x0), *jax.value_and_grad(loss)(x0), 1),
    )
    return x, evals


def trained(optimizer: Any, num_steps: int, fun: Callable[..., Array], x0: Any, args: Any) -> Array:
    """Return the loss after these steps of an optax optimizer that has a line search."""

    def loss(x: Any) -> Array:
        return fun(x, *args)

    def step(carry: Any, _: Any) -> Any:
        x, state = carry
        value, grad = optax.value_and_grad_from_state(loss)(x, state=state)
        updates, state = optimizer.update(grad, state, x, value=value, grad=grad, value_fn=loss)
        return (optax.apply_updates(x, updates), state), None

    return loss(lax.scan(step, (x0, optimizer.init(x0)), length=num_steps)[0][0])


def _optimistix(base: Any) -> Callable[..., Result]:
    class ToGradientNorm(base):
        def terminate(self, fn: Any, y: Any, args: Any, options: Any, state: Any, tags: Any) -> Any:
            reached = ~state.first_step & (jnp.linalg.norm(state.f_info.grad) <= self.atol)
            return reached, state.result

    def run(
        fun: Callable[..., Array], x0: Array, args: Any, gtol: float = GTOL, max_evals: int = 10_000
    ) -> Result:
        solver = ToGradientNorm(rtol=0.0, atol=gtol)
        solution = optimistix.minimise(
            lambda x, args: fun(x, *args), solver, x0, args, max_steps=max_evals, throw=False
        )
        return solution.value, solution.stats["num_steps"]

    return run


optimistix_bfgs = _optimistix(optimistix.BFGS)
optimistix_lbfgs = _optimistix(optimistix.LBFGS)


def jax_scipy_bfgs(
    fun: Callable[..., Array], x0: Array, args: Any, gtol: float = GTOL, max_evals: int = 10_000
) -> Result:
    options = {"gtol": gtol, "norm": 2, "maxiter": max_evals}
    result = jax.scipy.optimize.minimize(fun, x0, args, method="BFGS", options=options)
    return result.x, result.nfev


def projected(x: Any, grad: Any, bounds: Any = None) -> np.ndarray:
    """The gradient, less the entries that push against a bound."""
    if bounds is None:
        return np.asarray(grad)
    return np.where((x <= bounds[0]) & (grad > 0) | (x >= bounds[1]) & (grad < 0), 0, grad)


class _Reached(Exception):
    pass


def scipy_minimize(
    method: str,
    value_and_grad: Callable[[np.ndarray], Any],
    x0: Any,
    gtol: float = GTOL,
    max_evals: int = 10_000,
    bounds: Any = None,
) -> Result:
    """SciPy with its own tests turned off, stopped at the first point within `gtol`."""
    count, last = 0, np.asarray(x0)

    def evaluate(x: np.ndarray) -> tuple[float, np.ndarray]:
        nonlocal count, last
        value, grad = value_and_grad(x)
        count, last, grad = count + 1, x, np.asarray(grad)
        if np.linalg.norm(projected(x, grad, bounds)) <= gtol or count >= max_evals:
            raise _Reached
        return float(value), grad

    options = {"gtol": 0, "maxiter": max_evals} | ({"ftol": 0} if method == "L-BFGS-B" else {})
    try:
        box = bounds and scipy.optimize.Bounds(*bounds)
        last = scipy.optimize.minimize(
            evaluate, last, jac=True, method=method, bounds=box, options=options
        ).x
    except _Reached:
        return last, count
    return last, count
