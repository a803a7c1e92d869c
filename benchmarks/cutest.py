"""`python -m benchmarks.cutest`: robustness on CUTEst problems from sif2jax.

Solved means a recomputed (projected) gradient norm of 1e-5 within 10,000 evaluations, of which a
Hessian product is one.
"""

import argparse
import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from tqdm.auto import tqdm

import aim_jax
from benchmarks import measure, peers

GTOL, MAX_EVALS = 1e-5, 10_000
# The most unknowns, and the name from which problems are held out, so nothing is tuned to them.
UNCONSTRAINED, BOUNDED = (5000, "F"), (10_000, "L")
TOO_SLOW = {"DMN15102LS", "DMN15103LS", "CHARDIS0"}  # the costliest gradients
BASELINE = "optax.lbfgs"


class Outcome(NamedTuple):
    evals: float  # inf if not solved
    is_false_claim: bool
    is_worse: bool  # above the starting value, or not finite


def _ours(term: str, fun: Callable[..., Any], x0: Any, bounds: Any = None) -> tuple[Any, Any, bool]:
    # A step of krylov may take hundreds of products.
    max_steps = MAX_EVALS // 10 if term == "krylov" else MAX_EVALS
    solution = aim_jax.solve(fun, x0, bounds=bounds, inertia=term, gtol=GTOL, max_steps=max_steps)
    return solution.params, solution.num_evals + solution.num_hvps, bool(solution.converged)


def _jitted(peer: Callable[..., Any], fun: Callable[..., Any], x0: Any) -> tuple[Any, Any, bool]:
    return *jax.jit(lambda x0: peer(fun, x0, (), GTOL, MAX_EVALS))(x0), False


def _scipy(fun: Callable[..., Any], x0: Any, bounds: Any = None) -> tuple[Any, Any, bool]:
    evaluate = jax.jit(jax.value_and_grad(fun))
    return *peers.scipy_minimize("L-BFGS-B", evaluate, x0, GTOL, MAX_EVALS, bounds), False


PEERS = {
    BASELINE: functools.partial(_jitted, peers.optax_lbfgs),
    "Optimistix LBFGS": functools.partial(_jitted, peers.optimistix_lbfgs),
    "SciPy L-BFGS-B": _scipy,
}


def _outcomes(problem: Any, solvers: dict[str, Any]) -> dict[str, Outcome]:
    def fun(x: Any) -> Any:
        return problem.objective(x, problem.args)

    x0, evaluate = jnp.asarray(problem.y0, float), jax.jit(jax.value_and_grad(fun))
    outcomes, box = {}, {}
    if getattr(problem, "bounds", None) is not None:
        box = {"bounds": tuple(np.broadcast_to(side, x0.shape) for side in problem.bounds)}
        x0 = jnp.clip(x0, *box["bounds"])
    for name, solver in solvers.items():
        x, evals, claimed = solver(fun, x0, **box)
        value, grad = evaluate(jnp.asarray(x))
        reached = bool(np.linalg.norm(peers.projected(x, grad, **box)) <= GTOL)
        is_sound = bool(jnp.isfinite(x).all() & jnp.isfinite(value) & (value <= evaluate(x0)[0]))
        cost = float(evals) if reached and evals <= MAX_EVALS else np.inf
        outcomes[name] = Outcome(cost, claimed and not reached, not is_sound)
    jax.clear_caches()
    return outcomes


def _draw_profile(evals: dict[str, np.ndarray], path: Path) -> None:
    least, factors = np.min(list(evals.values()), axis=0), np.geomspace(1, 64, 400)
    _, ax = plt.subplots(figsize=(6.5, 4), layout="constrained")
    for name, costs in evals.items():
        shares = [np.mean(np.isfinite(costs) & (costs <= factor * least)) for factor in factors]
        ax.plot(factors, shares, "--" if name in PEERS else "-", label=name)
    ax.set_xscale("log", base=2)
    ax.set(
        xlabel="evaluations, as a multiple of the best solver's", ylabel="share solved", ylim=(0, 1)
    )
    ax.legend(loc="lower right")
    ax.figure.savefig(path, dpi=90)


def problems(is_bounded: bool = False) -> dict[str, Any]:
    """Return the problems that are not held out, by name."""
    import sif2jax  # slow, and wants float64 on first

    collection, limits = sif2jax.unconstrained_minimisation_problems, UNCONSTRAINED
    if is_bounded:
        collection, limits = sif2jax.bounded_minimisation_problems, BOUNDED
    max_size, first_held_out = limits
    return {
        problem.name: problem
        for problem in collection
        if problem.name < first_held_out
        and problem.name not in TOO_SLOW
        and problem.y0.size <= max_size
    }


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.cutest", description=__doc__)
    parser.add_argument("--terms", nargs="+", default=["auto"], help="the terms to run")
    parser.add_argument("--peers", nargs="*", choices=PEERS, default=list(PEERS))
    parser.add_argument("--out", type=Path, default=Path("build"), help="where the figure goes")
    parser.add_argument("--bounded", action="store_true", help="those with bounds, beside SciPy")
    options = parser.parse_args()
    measure.set_up()
    baseline, chosen = BASELINE, problems(options.bounded)
    if options.bounded:
        baseline = "SciPy L-BFGS-B"
        options.peers = [baseline]
    solvers = {f"aim_jax {term}": functools.partial(_ours, term) for term in options.terms}
    solvers |= {name: PEERS[name] for name in options.peers}
    results = [_outcomes(problem, solvers) for problem in tqdm(chosen.values(), mininterval=5)]
    evals = {name: np.array([each[name].evals for each in results]) for name in solvers}

    def row(name: str) -> list[Any]:
        solved, theirs = np.isfinite(evals[name]), evals.get(baseline, evals[name])
        both = solved & np.isfinite(theirs)
        saving = measure.geometric_mean(theirs[both] / evals[name][both])
        return [
            name,
            solved.sum(),
            f"{saving:.2f}" if baseline in evals else "",
            "" if name in PEERS else sum(each[name].is_false_claim for each in results),
            sum(each[name].is_worse for each in results),
            " ".join(np.array(list(chosen))[~solved]),
        ]

    header = ["solver", "solved", f"{baseline}'s evaluations over its", "false claims"]
    measure.print_table(
        f"CUTEst, {len(chosen)} problems", [*header, "ended worse", "unsolved"], map(row, solvers)
    )
    options.out.mkdir(parents=True, exist_ok=True)
    _draw_profile(evals, options.out / ("bounded.png" if options.bounded else "cutest.png"))


if __name__ == "__main__":
    main()
