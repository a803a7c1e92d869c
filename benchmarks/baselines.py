"""The paper's baselines. Each returns the gradient norm at the start and after every step."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax

from benchmarks.workloads import GTOL, Workload

MAX_STEPS = 1000  # a method that needs more is shown as ">1000"
COARSE_RATES = np.geomspace(1e-4, 1e3, 8)
COARSE_STEPS = 100  # after which the least gradient norm picks among those
FINE_FACTORS = 10 ** (np.arange(-3, 5) / 5)  # around that one
ROUNDING = 16 * np.finfo(float).eps  # of a value, relative to it
NESTEROV_GROWTH = 1.1  # of the step size, before each search

TUNED = {
    "GD": optax.sgd,
    "HB": functools.partial(optax.sgd, momentum=0.9),
    "AdaGrad": optax.adagrad,
    "Adam": optax.adam,
}


@functools.partial(jax.jit, static_argnums=(0, 1))
def _race_rates(
    make: Any, fun: Any, x0: Array, args: Any, rates: Array, steps: int
) -> tuple[Array, Array]:
    """Run all rates until the first gets there. Returns the norms, and how many are filled in."""

    def step(rate: Array, x: Array, state: Any) -> tuple[Array, Any, Array]:
        grad = jax.grad(fun)(x, *args)
        updates, state = make(rate).update(grad, state)
        return x + updates, state, jnp.linalg.norm(grad)

    def advance(carry: Any) -> Any:
        count, x, state, norms = carry
        x, state, norm = jax.vmap(step)(rates, x, state)
        return count + 1, x, state, norms.at[count].set(norm)

    def unfinished(carry: Any) -> Array:
        return (carry[0] <= steps) & ~jnp.any(carry[3][carry[0] - 1] <= GTOL)

    x, state = jax.vmap(lambda rate: (x0, make(rate).init(x0)))(rates)
    blank = jnp.full((MAX_STEPS + 1, len(rates)), jnp.inf)
    count, _, _, norms = lax.while_loop(unfinished, advance, (0, x, state, blank))
    return norms, count


def tuned(make: Callable[..., Any], problem: Workload) -> np.ndarray:
    """An optax optimizer at the best learning rate of a coarse and then a fine grid."""

    def best(rates: np.ndarray, steps: int) -> tuple[float, np.ndarray]:
        norms, count = map(np.asarray, _race_rates(make, *problem, rates, steps))
        winner = np.argmin(np.nan_to_num(norms[count - 1], nan=np.inf))
        return rates[winner], norms[:count, winner]

    rate, _ = best(COARSE_RATES, COARSE_STEPS)
    return best(rate * FINE_FACTORS, MAX_STEPS)[1]


def _on_host(function: Callable[..., Any], problem: Workload) -> Callable[..., Any]:
    compiled = jax.jit(function)
    return lambda *vectors: jax.tree.map(np.asarray, compiled(*vectors, *problem.args))


def nesterov(problem: Workload) -> np.ndarray:
    """Nesterov's method with the paper's backtracking, and theta as large a step allows."""
    evaluate = _on_host(jax.value_and_grad(problem.fun), problem)
    x = anchor = np.asarray(problem.x0)
    beta, total, norms = 1.0, 0.0, [np.linalg.norm(evaluate(x)[1])]
    while norms[-1] > GTOL and len(norms) <= MAX_STEPS:
        beta *= 2 * NESTEROV_GROWTH
        for _ in range(100):
            beta /= 2
            # With total = beta / theta^2, this is (1 - theta) total = the previous total.
            weight = (beta + np.sqrt(beta**2 + 4 * beta * total)) / 2
            middle = x + weight / (total + weight) * (anchor - x)
            value, grad = evaluate(middle)
            new_value, new_grad = evaluate(middle - beta * grad)
            promised = beta / 2 * grad @ grad
            if promised > ROUNDING * abs(value):
                if new_value <= value - promised:
                    break
            elif new_grad @ grad >= 0:  # the same test by the trapezoid rule
                break
        x, anchor, total = middle - beta * grad, anchor - weight * grad, total + weight
        norms.append(np.linalg.norm(new_grad))
    return np.array(norms)


def drsom(problem: Workload) -> np.ndarray:
    """Minimise the quadratic model in the plane of the gradient and the last step (Zhang et al.),
    with more regularization for as long as the value does not fall."""

    def plane_hessian(x: Array, basis: Array, *args: Any) -> Array:
        _, product = jax.linearize(lambda x: jax.grad(problem.fun)(x, *args), x)
        return basis.T @ jnp.stack([product(column) for column in basis.T], axis=1)

    evaluate = _on_host(jax.value_and_grad(problem.fun), problem)
    model = _on_host(plane_hessian, problem)
    x, directions = np.asarray(problem.x0), []
    value, grad = evaluate(x)
    norms = [np.linalg.norm(grad)]
    while norms[-1] > GTOL and len(norms) <= MAX_STEPS:
        basis = np.linalg.qr(np.stack([grad, *directions], axis=1))[0]
        curvatures, axes = np.linalg.eigh(model(x, basis))
        shift, basis = max(0, -2 * curvatures[0]), basis @ axes
        for _ in range(100):
            step = -basis @ (basis.T @ grad / (curvatures + shift))
            new_value, new_grad = evaluate(x + step)
            if new_value <= value + ROUNDING * abs(value):
                break
            shift = max(4 * shift, abs(curvatures).min())
        x, value, grad, directions = x + step, new_value, new_grad, [step]
        norms.append(np.linalg.norm(grad))
    return np.array(norms)


def lbfgs(problem: Workload) -> np.ndarray:
    optimizer = optax.lbfgs()

    @jax.jit
    def step(x: Array, state: Any, args: Any) -> Any:
        def loss(x: Array) -> Array:
            return problem.fun(x, *args)

        value, grad = optax.value_and_grad_from_state(loss)(x, state=state)
        updates, state = optimizer.update(grad, state, x, value=value, grad=grad, value_fn=loss)
        return x + updates, state, jnp.linalg.norm(grad)

    x, state, norms = problem.x0, optimizer.init(problem.x0), []
    while not norms or (norms[-1] > GTOL and len(norms) <= MAX_STEPS):
        x, state, norm = step(x, state, problem.args)
        norms.append(float(norm))
    return np.array(norms)


BASELINES: dict[str, Callable[[Workload], np.ndarray]] = {
    **{name: functools.partial(tuned, make) for name, make in TUNED.items()},
    "NAG": nesterov,
    "DRSOM": drsom,
    "optax.lbfgs": lbfgs,
}
