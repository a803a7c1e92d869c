"""Single problems, dense and sparse, beside the peers."""

import collections
import functools
import itertools
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
import optimistix
import scipy.special
from jax.experimental.sparse import BCOO
from sklearn.linear_model import LogisticRegression

import aim_jax
from aim_jax.problems import logistic_regression
from benchmarks import peers, workloads
from benchmarks.measure import Timing, geometric_mean, print_table, race
from benchmarks.workloads import GTOL, Workload

OURS, BASELINE = "aim_jax", "optax.lbfgs"
NETWORK_STEPS = 2000
LAMBDAS = (1e-5, 1e-7)
# Where Optimistix stalls short of the tolerance it never stops, so it needs a cap.
_CAPPED_OPTIMISTIX = functools.partial(peers.optimistix_lbfgs, max_evals=1500)


def _ours(problem: Workload) -> peers.Result:
    solution = aim_jax.solve(*problem, gtol=GTOL)
    return solution.params, solution.num_evals


@functools.cache
def _compiled(peer: Callable[..., Any], fun: Callable[..., Any]) -> Callable[..., Any]:
    return jax.jit(functools.partial(peer, fun))


def _jitted(peer: Callable[..., Any], problem: Workload) -> Callable[[], Any]:
    return functools.partial(_compiled(peer, problem.fun), *problem[1:])


def _value_and_grad(fun: Callable[..., Any], x: Any, args: Any) -> Any:
    return jax.value_and_grad(fun)(x, *args)


def _cell(problem: Workload, timing: Timing) -> str:
    params, evals = timing.result
    norm = jnp.linalg.norm(jax.grad(problem.fun)(jnp.asarray(params), *problem.args))
    return f"{1000 * timing.seconds:,.1f} ({evals})" + ("" if norm <= GTOL else " unsolved")


def _problems(folder: Path | None) -> Iterator[tuple[str, Workload]]:
    for row in workloads.paper_rows():
        yield workloads.paper_name(row), workloads.paper_problem(row)
    for name, features, labels in workloads.data_sets(folder):
        for l2 in LAMBDAS:
            yield f"{name} lambda={l2:g}", Workload(*logistic_regression(features, labels, l2))


def _race(problem: Workload) -> dict[str, Timing]:
    evaluate = _compiled(_value_and_grad, problem.fun)
    return race(
        {
            OURS: functools.partial(_ours, problem),
            BASELINE: _jitted(peers.optax_lbfgs, problem),
            "Optimistix LBFGS": _jitted(_CAPPED_OPTIMISTIX, problem),
            "SciPy L-BFGS-B": lambda: peers.scipy_minimize(
                "L-BFGS-B", lambda x: evaluate(x, problem.args), problem.x0
            ),
        },
        budget_seconds=1.0,
    )


def run(folder: Path | None) -> None:
    ratios: dict[str, list[float]] = collections.defaultdict(list)
    compiled_shapes = set()

    def rows() -> Iterator[list[str]]:
        for name, problem in _problems(folder):
            timings = _race(problem)
            us, them = timings[OURS], timings[BASELINE]
            kind = "time, L2-Lp" if name.startswith("L2-Lp") else "time, logistic regression"
            ratios[kind].append(them.seconds / us.seconds)
            ratios["evaluations"].append(int(them.result[1]) / int(us.result[1]))
            compiles = ""
            if problem.args[0].shape not in compiled_shapes:
                compiled_shapes.add(problem.args[0].shape)
                ratios["compile time"].append(them.compile_seconds / us.compile_seconds)
                compiles = f"{us.compile_seconds:.1f} / {them.compile_seconds:.1f}"
            cells = (_cell(problem, timing) for timing in timings.values())
            yield [name, *cells, f"{ratios[kind][-1]:.2f}", compiles]

    names = [OURS, BASELINE, "Optimistix LBFGS", "SciPy L-BFGS-B"]
    header = ["problem", *names, f"speed over {BASELINE}", "compile s, ours / its"]
    print_table("Single problems: ms (evaluations)", header, rows())
    print_table(
        f"Single problems: {BASELINE}'s figure over ours",
        ["", "geometric mean", "least"],
        ([name, f"{geometric_mean(x):.2f}", f"{min(x):.2f}"] for name, x in ratios.items()),
    )


def run_network() -> None:
    loss, optimizer = workloads.oscillator_loss, optax.lbfgs()
    by_optax = jax.jit(functools.partial(peers.trained, optimizer, NETWORK_STEPS, loss))

    def row(seed: int) -> list[Any]:
        problem = workloads.network(seed)
        solve = functools.partial(aim_jax.solve, *problem, max_steps=NETWORK_STEPS)
        us, them = race(
            {OURS: lambda: solve().value, BASELINE: lambda: by_optax(*problem[1:])}
        ).values()
        return [seed, f"{us.result:.1e}", f"{them.result:.1e}", f"{us.seconds / them.seconds:.2f}"]

    header = ["seed", "our loss", f"that of {BASELINE}", "our time over its"]
    print_table(f"A network, after {NETWORK_STEPS:,} steps", header, map(row, range(3)))


def run_iterate() -> None:
    """What watching costs, and what solving again from `params` loses."""
    problem, options = workloads.network(), {"max_steps": NETWORK_STEPS}

    def watched(every: int) -> Any:
        *_, last = aim_jax.iterate(*problem, every=every, **options)
        return last.value

    def restarted(every: int) -> Any:
        params = problem.x0
        for _ in range(NETWORK_STEPS // every):
            params = aim_jax.solve(problem.fun, params, problem.args, max_steps=every).params
        return problem.fun(params, *problem.args)

    timings = race(
        {
            "solve": lambda: aim_jax.solve(*problem, **options).value,
            "iterate, every=50": lambda: watched(50),
            "iterate, every=1": lambda: watched(1),
            "solve again, every 50": lambda: restarted(50),
        },
        budget_seconds=8,
    )
    rows = (
        [name, f"{x.result:.1e}", f"{x.seconds:.2f}", f"{x.seconds / timings['solve'].seconds:.2f}"]
        for name, x in timings.items()
    )
    header = ["way", "loss", "seconds", "over solve's"]
    print_table(f"A network's {NETWORK_STEPS:,} steps, in parts", header, rows)


def run_image() -> None:
    problem = workloads.denoising()
    contestants = {
        OURS: functools.partial(_ours, problem),
        BASELINE: _jitted(peers.optax_lbfgs, problem),
    }
    timings = race(contestants)
    rows = (
        [name, _cell(problem, x), f"{x.seconds / timings[BASELINE].seconds:.2f}"]
        for name, x in timings.items()
    )
    title = f"Denoising, with {problem.x0.size:,} unknowns"
    print_table(title, ["solver", "ms (evaluations)", f"over {BASELINE}'s"], rows)


def run_waiting() -> None:
    """What a call from Python costs, for two unknowns in float32."""
    solver, fun = optimistix.BFGS(rtol=1e-4, atol=1e-4), workloads.rosenbrock
    with jax.enable_x64(False):
        start, steepness = jnp.array([-1.2, 1.0]), jnp.array(100.0)
        data, jitted = itertools.cycle([steepness + k for k in range(50)]), jax.jit(fun)

        def fresh() -> Any:
            new = next(data)
            return aim_jax.solve(lambda x: fun(x, new), start).params

        timings = race(
            {
                "optimistix.minimise": lambda: (
                    optimistix.minimise(fun, solver, start, steepness, throw=False).value
                ),
                OURS: lambda: aim_jax.solve(fun, start, (steepness,)).params,
                "aim_jax, a jitted function": lambda: (
                    aim_jax.solve(jitted, start, (steepness,)).params
                ),
                "aim_jax, the same with gtol=1e-4": lambda: (
                    aim_jax.solve(jitted, start, (steepness,), gtol=1e-4).params
                ),
                "aim_jax, a fresh closure": fresh,
            },
            rounds=15,
        )
    rows = (
        [name, f"{x.first_seconds:.2f}", f"{1e6 * x.seconds:,.0f}"] for name, x in timings.items()
    )
    print_table("Waiting", ["call", "first, seconds", "warm, microseconds"], rows)


def _sparse_contestants(features: Any, labels: np.ndarray, l2: float, problem: Workload) -> Any:
    def value_and_grad(x: np.ndarray) -> tuple[float, np.ndarray]:
        margins = -labels * (features @ x)
        slopes = -labels * scipy.special.expit(margins) / len(labels)
        return np.logaddexp(0, margins).mean() + l2 / 2 * x @ x, features.T @ slopes + l2 * x

    def scikit_learn(max_iter: int) -> peers.Result:
        model = LogisticRegression(C=1 / (l2 * len(labels)), fit_intercept=False, tol=0)
        with warnings.catch_warnings(action="ignore"):  # it is stopped by max_iter on purpose
            model.set_params(max_iter=max_iter).fit(features, labels)
        return model.coef_[0], model.n_iter_[0]

    # Its tolerance is in another norm, so give it the fewest iterations that reach ours.
    start = np.zeros(features.shape[1])
    high = peers.scipy_minimize("L-BFGS-B", value_and_grad, start)[1] * 9 // 8
    low = high * 3 // 4
    while high - low > max(1, high // 50):
        middle = (low + high) // 2
        reached = np.linalg.norm(value_and_grad(scikit_learn(middle)[0])[1]) <= GTOL
        low, high = (low, middle) if reached else (middle, high)

    on_bcoo = Workload(*logistic_regression(BCOO.from_scipy_sparse(features), labels, l2))
    return {
        OURS: functools.partial(_ours, problem),
        "optax.lbfgs on BCOO": _jitted(peers.optax_lbfgs, on_bcoo),
        "SciPy L-BFGS-B": lambda: peers.scipy_minimize("L-BFGS-B", value_and_grad, start),
        "scikit-learn lbfgs": functools.partial(scikit_learn, high),
    }


def run_sparse(folder: Path | None) -> None:
    paths = sorted(folder.glob("real-sim*")) if folder else []
    if not paths:
        print("\nSparse: skipped, for it needs --data with real-sim or a sample of it.")
        return
    features, labels = workloads.stacked(*aim_jax.problems.load_libsvm(paths[0]))

    def rows() -> Iterator[list[str]]:
        for l2 in LAMBDAS:
            problem = Workload(*logistic_regression(features, labels, l2))
            timings = race(_sparse_contestants(features, labels, l2, problem), rounds=5)
            for name, x in timings.items():
                yield [
                    f"{l2:g}",
                    name,
                    _cell(problem, x),
                    f"{x.seconds / timings[OURS].seconds:.2f}",
                ]

    title = "Sparse logistic regression, {:,} x {:,}".format(*features.shape)
    print_table(title, ["lambda", "solver", "ms (evaluations)", "over ours"], rows())
