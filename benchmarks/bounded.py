"""An L1 term and box bounds, beside scikit-learn and JAXopt."""

import functools
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from sklearn.linear_model import Lasso, LogisticRegression

import aim_jax
from benchmarks import batches, workloads
from benchmarks.measure import print_table, race
from benchmarks.workloads import GTOL, Workload

with warnings.catch_warnings(action="ignore"):  # that it is no longer developed
    import jaxopt

MAX_ITERATIONS = 20_000
WEIGHT_SHARE = 0.01  # of the least weight that makes every coefficient zero
PEAK_BOX = np.array([0, -1.2, 0.3, -1]), np.array([10, 1.2, 1.4, 1])  # a quarter of fits touch it


class _Sparse(NamedTuple):
    smooth: Workload
    weight: float
    fit: Callable[[float], Any]  # by scikit-learn, to its tolerance

    def optimality(self, x: Any) -> float:
        """The norm of the least subgradient."""
        grad = np.asarray(jax.grad(self.smooth.fun)(jnp.asarray(x), *self.smooth.args))
        at_zero = np.maximum(abs(grad) - self.weight, 0)
        return float(np.linalg.norm(np.where(x == 0, at_zero, grad + self.weight * np.sign(x))))


def _misfit(x: Any, matrix: Any, target: Any) -> Any:
    return jnp.sum((matrix @ x - target) ** 2) / 2


def _fit(model: Any, features: Any, target: Any, tolerance: float) -> Any:
    with warnings.catch_warnings(action="ignore"):
        model.set_params(fit_intercept=False, tol=tolerance).fit(features, target)
    return model.coef_.ravel(), int(np.max(model.n_iter_))


def _problems(folder: Path | None) -> Iterator[tuple[str, _Sparse]]:
    for row in (row for row in workloads.paper_rows() if row["p"] == 1):
        _, x0, (matrix, target, weight, _) = workloads.paper_problem(row)
        data = np.asfortranarray(matrix), np.asarray(target)
        fit = functools.partial(_fit, Lasso(weight / len(target)), *data)
        name = f"Lasso n={row['n']:g} density={row['density']:g}"
        yield name, _Sparse(Workload(_misfit, x0, (matrix, target)), weight, fit)
    for name, features, labels in workloads.data_sets(folder):
        weight = WEIGHT_SHARE * float(abs(features.T @ labels).max()) / 2 / len(labels)
        model = LogisticRegression(C=1 / weight / len(labels), l1_ratio=1, solver="liblinear")
        smooth = Workload(*aim_jax.problems.logistic_regression(features, labels, 0.0))
        yield name, _Sparse(smooth, weight, functools.partial(_fit, model, features, labels))


def _to_our_optimality(problem: _Sparse, run: Callable[[float], Any]) -> Callable[[], Any]:
    """The peers' tolerances are in other measures, so take the loosest that reaches ours."""
    for tolerance in 10.0 ** -np.arange(3, 13, 0.5):
        x, count = run(tolerance)
        if problem.optimality(np.asarray(x)) <= GTOL or count >= MAX_ITERATIONS:
            break
    return functools.partial(run, tolerance)


def _fista(problem: _Sparse) -> Callable[[], Any]:
    """Stopped by our own measure, which costs it nothing once the count is known."""
    fun, x0, args = problem.smooth
    solver = jaxopt.ProximalGradient(fun, jaxopt.prox.prox_lasso, tol=0.0, implicit_diff=False)

    @jax.jit
    def advance(carry: Any, count: Any, args: Any) -> Any:
        step = lambda _, carry: solver.update(*carry, problem.weight, *args)  # noqa: E731
        return jax.lax.fori_loop(0, count, step, carry)

    first = jaxopt.OptStep(x0, solver.init_state(x0, problem.weight, *args))
    carry, count = first, 0
    while count < MAX_ITERATIONS and problem.optimality(np.asarray(carry[0])) > GTOL:
        more = max(count // 20, 1)
        carry, count = advance(carry, more, args), count + more
    return lambda: (advance(first, count, args)[0], count)


def run_l1(folder: Path | None) -> None:
    rows, ratios = [], {}
    for name, problem in _problems(folder):

        def ours(problem: _Sparse = problem) -> Any:
            solution = aim_jax.solve(*problem.smooth, l1=problem.weight, gtol=GTOL)
            return solution.params, solution.num_evals

        contestants = [ours, _fista(problem), _to_our_optimality(problem, problem.fit)]
        timings = race(dict(enumerate(contestants)), rounds=3, budget_seconds=1).values()
        cells = (
            f"{1000 * x.seconds:,.1f} ({x.result[1]})"
            + " unsolved" * (problem.optimality(np.asarray(x.result[0])) > GTOL)
            for x in timings
        )
        us, *them = timings
        rows.append([name, int(np.sum(us.result[0] != 0)), *cells])
        ratios[name] = [x.seconds / us.seconds for x in them]
    header = ["problem", "not zero", "aim_jax", "FISTA", "scikit-learn"]
    print_table("L1: ms (our evaluations, their iterations)", header, rows)
    batches.print_ratios("L1: their time over ours", ["problem", *header[3:]], ratios)


def run_boxes() -> None:
    fun, x0, args = workload = workloads.peak_batch()
    solver = jaxopt.LBFGSB(fun, tol=GTOL, maxiter=batches.MAX_EVALS, implicit_diff=False)
    one = lambda problem: solver.run(problem[0], PEAK_BOX, *problem[1])  # noqa: E731
    ours = {
        "in a box": lambda: batches.ours(workload, bounds=PEAK_BOX),
        "without it": lambda: batches.ours(workload),
    }
    timings = race(ours | batches.every_way("JAXopt LBFGSB", one, (x0, args)))
    boxed = timings["in a box"].seconds
    rows = (
        [name, f"{1000 * x.seconds:,.0f}", f"{x.seconds / boxed:.2f}"]
        for name, x in timings.items()
    )
    print_table("Peak fits with bounds", ["solver", "ms", "over ours in a box"], rows)
