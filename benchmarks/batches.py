"""Batches of small problems, beside the peers."""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

import aim_jax
from benchmarks import peers
from benchmarks.measure import Timing, geometric_mean, print_table, race
from benchmarks.workloads import BATCHES, GTOL, Workload

PEERS = {
    "optax.lbfgs": peers.optax_lbfgs,
    "Optimistix BFGS": peers.optimistix_bfgs,
    "Optimistix LBFGS": peers.optimistix_lbfgs,
    "jax.scipy BFGS": peers.jax_scipy_bfgs,
}
CHUNK = 64
# Optimistix never stops on a problem that it cannot finish, and the whole batch waits. This cap
# is above what any solver needs on these problems, so it only saves the peers time.
MAX_EVALS = 300
OURS, BASELINE, ALONE = "aim_jax", "optax.lbfgs, vmap", "its evaluations alone"


def ours(workload: Workload, **options: Any) -> peers.Result:
    solution = aim_jax.solve(*workload, in_axes=0, gtol=GTOL, **options)
    return solution.params, solution.num_evals


def mapped(peer: Callable[..., Any], workload: Workload, chunk: int | None) -> Callable[[], Any]:
    def one(problem: Any) -> Any:
        return peer(workload.fun, *problem, max_evals=MAX_EVALS)

    many = functools.partial(lax.map, one, batch_size=chunk) if chunk else jax.vmap(one)
    return functools.partial(jax.jit(many), workload[1:])


def _evaluations_alone(workload: Workload, count: int) -> Callable[[], Any]:
    """As many evaluations for each problem as we average, in chunks, with no solver."""

    def one(problem: Any) -> Any:
        def evaluate(_: Any, carry: Any) -> Any:
            value, grad = jax.value_and_grad(workload.fun)(carry[0], *problem[1])
            return carry[0] - 1e-9 * grad, carry[1] + value

        return lax.fori_loop(0, count, evaluate, (problem[0], 0.0))

    return functools.partial(
        jax.jit(lambda each: lax.map(one, each, batch_size=CHUNK)), workload[1:]
    )


def share_solved(workload: Workload, params: Any) -> float:
    grads = jax.vmap(jax.grad(workload.fun))(params, *workload.args)
    return float(jnp.mean(jnp.linalg.norm(grads, axis=1) <= GTOL))


def _rows(name: str, workload: Workload, timings: dict[str, Timing]) -> Iterator[list[str]]:
    for solver, timing in timings.items():
        row = [name, solver, f"{1000 * timing.seconds:,.0f}", f"{timing.compile_seconds:.1f}"]
        if solver == ALONE:
            yield [*row, "", ""]
        else:
            params, evals = timing.result
            yield [*row, f"{np.mean(evals):.1f}", f"{share_solved(workload, params):.2%}"]


def run() -> None:
    rows, ratios = [], {}
    for name, make in BATCHES.items():
        workload = make()
        contestants: dict[str, Any] = {OURS: functools.partial(ours, workload)}
        for peer_name, peer in PEERS.items():
            contestants[f"{peer_name}, vmap"] = mapped(peer, workload, None)
            contestants[f"{peer_name}, chunks of {CHUNK}"] = mapped(peer, workload, CHUNK)
        # Another lane count is another program, so the timed one is still compiled afresh.
        count = round(float(ours(workload, lanes=CHUNK)[1].mean()))
        timings = race(contestants | {ALONE: _evaluations_alone(workload, count)})
        rows += _rows(name, workload, timings)
        best = min(timings[peer].seconds for peer in contestants if peer != OURS)
        ratios[name] = np.array([timings[BASELINE].seconds, best]) / timings[OURS].seconds
    header = ["workload", "solver", "ms", "compile s", "evaluations", "solved"]
    print_table("Batches", header, rows)
    ratios["geometric mean"] = np.array(
        [geometric_mean(x) for x in zip(*ratios.values(), strict=True)]
    )
    print_table(
        "Batches: our speed as a multiple of theirs",
        ["workload", BASELINE, "the fastest peer, however few it solves"],
        ([name, *(f"{ratio:.1f}" for ratio in pair)] for name, pair in ratios.items()),
    )
