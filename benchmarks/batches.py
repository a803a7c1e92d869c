"""Batches of small problems, beside the peers."""

import functools
import itertools
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optimistix
from jax import lax

import aim_jax
from aim_jax._cpu import cores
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
OURS, JITTED, ONE_THREAD = "aim_jax", "aim_jax in jax.jit", "aim_jax, threads=1"
BASELINE, ALONE, SPLIT = "optax.lbfgs, vmap", "its evaluations alone", "the fastest peer on threads"
SMALL_SIZES = 16, 256
FLOAT32_TOLERANCE = 1e-4  # of Optimistix


def ours(workload: Workload, **options: Any) -> peers.Result:
    solution = aim_jax.solve(*workload, in_axes=0, gtol=GTOL, **options)
    return solution.params, solution.num_evals


def over_batch(one: Callable[[Any], Any], chunk: int | None) -> Callable[[Any], Any]:
    return jax.jit(functools.partial(lax.map, one, batch_size=chunk) if chunk else jax.vmap(one))


def mapped(peer: Callable[..., Any], workload: Workload, chunk: int | None) -> Callable[[], Any]:
    many = over_batch(lambda problem: peer(workload.fun, *problem, max_evals=MAX_EVALS), chunk)
    return functools.partial(many, workload[1:])


def both_ways(name: str, one: Callable[[Any], Any], batch: Any) -> dict[str, Any]:
    return {
        f"{name}, {way}": functools.partial(over_batch(one, chunk), batch)
        for way, chunk in (("vmap", None), (f"chunks of {CHUNK}", CHUNK))
        if chunk is None or len(jax.tree.leaves(batch)[0]) > chunk
    }


def _peers(workload: Workload) -> dict[str, Any]:
    found: dict[str, Any] = {}
    for name, peer in PEERS.items():
        run = functools.partial(peer, workload.fun, max_evals=MAX_EVALS)
        found |= both_ways(name, lambda problem, run=run: run(*problem), workload[1:])
    return found


def on_threads(contestant: Any) -> Callable[[], Any]:
    """The same peer, with its batch split over as many threads as we use."""
    count, (batch,) = cores.available(), contestant.args
    parts = [jax.tree.map(lambda x, k=k: x[k::count], batch) for k in range(count)]

    def run() -> Any:
        with ThreadPoolExecutor(count) as pool:
            return list(pool.map(lambda x: jax.block_until_ready(contestant.func(x)), parts))

    return run


def fastest(timings: dict[str, Timing], names: Iterable[str]) -> str:
    return min(names, key=lambda name: timings[name].seconds)


def print_ratios(title: str, header: list[str], ratios: dict[str, list[float]]) -> None:
    means = [geometric_mean(column) for column in zip(*ratios.values(), strict=True)]
    rows = ratios | {"geometric mean": means}
    print_table(title, header, ([name, *(f"{x:.2f}" for x in row)] for name, row in rows.items()))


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
        params, evals = timing.result
        times = f"{1000 * timing.seconds:,.0f}", f"{timing.compile_seconds:.1f}"
        yield [
            name,
            solver,
            *times,
            f"{np.mean(evals):.1f}",
            f"{share_solved(workload, params):.2%}",
        ]


def run() -> None:
    rows, ratios = [], {}
    for name, make in BATCHES.items():
        theirs = _peers(workload := make())
        in_jit = jax.jit(lambda problem, fun=workload.fun: ours(Workload(fun, *problem)))
        contestants = {
            OURS: functools.partial(ours, workload),
            JITTED: functools.partial(in_jit, workload[1:]),
            ONE_THREAD: functools.partial(ours, workload, threads=1),
        }
        timings = race(contestants | theirs, rounds=1)
        rows += _rows(name, workload, timings)
        best, count = fastest(timings, theirs), round(float(timings[OURS].result[1].mean()))
        others = {SPLIT: on_threads(theirs[best]), ALONE: _evaluations_alone(workload, count)}
        final = race(contestants | {x: theirs[x] for x in (best, BASELINE)} | others)
        us, them = final[OURS].seconds, final[best].seconds
        ratios[name] = [
            them / us,
            them / final[JITTED].seconds,
            final[SPLIT].seconds / us,
            final[BASELINE].seconds / us,
            final[ONE_THREAD].seconds / us,
            final[ALONE].seconds / final[JITTED].seconds,
        ]
    header = ["workload", "solver", "ms", "compile s", "evaluations", "solved"]
    print_table("Batches, one round to find the fastest peer", header, rows)
    header = ["the fastest peer", "it, with us in jit", SPLIT, BASELINE, ONE_THREAD]
    title = "Batches: their time over ours"
    print_ratios(title, ["workload", *header, "evaluations alone, with us in jit"], ratios)


def run_small() -> None:
    ratios: dict[str, list[float]] = {name: [] for name in BATCHES}
    for (name, make), size in itertools.product(BATCHES.items(), SMALL_SIZES):
        theirs = _peers(workload := make(size))
        best = fastest(race(theirs, rounds=1), theirs)
        both = workload, workload._replace(fun=jax.jit(workload.fun))
        contestants = {k: functools.partial(ours, x) for k, x in enumerate(both)}
        *us, them = race(contestants | {best: theirs[best]}).values()
        ratios[name] += [them.seconds / x.seconds for x in us]
    header = [f"{size}{kind}" for size in SMALL_SIZES for kind in ("", ", function jitted")]
    print_ratios("Small batches: the fastest peer's time over ours", ["", *header], ratios)


def _float32_row(workload: Workload) -> list[Any]:
    solver = optimistix.BFGS(rtol=FLOAT32_TOLERANCE, atol=FLOAT32_TOLERANCE)

    def one(problem: Any) -> Any:
        fun = lambda x, args: workload.fun(x, *args)  # noqa: E731
        return optimistix.minimise(fun, solver, *problem, max_steps=MAX_EVALS, throw=False).value

    def error(params: Any) -> str:
        """From the minimum that float64 reaches from there."""
        wide = np.asarray(params, float)
        best = aim_jax.solve(workload.fun, wide, workload.args, in_axes=0).params
        errors = np.linalg.norm(wide - best, axis=1) / np.linalg.norm(best, axis=1)
        return f"{np.median(errors):.0e}, {errors.max():.0e}"

    with jax.enable_x64(False):
        narrow = jax.tree.map(lambda x: jnp.asarray(np.asarray(x, "float32")), workload[1:])
        theirs = both_ways("Optimistix BFGS", one, narrow)
        timings = race({OURS: lambda: aim_jax.solve(workload.fun, *narrow, in_axes=0)} | theirs)
    us, them = timings[OURS], timings[fastest(timings, theirs)]
    converged = f"{np.mean(us.result.converged):.1%}"
    return [them.seconds / us.seconds, converged, error(us.result.params), error(them.result)]


def run_float32() -> None:
    rows = {name: _float32_row(make()) for name, make in BATCHES.items()}
    rows["geometric mean"] = [geometric_mean(row[0] for row in rows.values()), "", "", ""]
    print_table(
        "float32 at default settings, beside Optimistix BFGS",
        ["workload", "its time over ours", "converged", "our median and worst error", "its"],
        ([name, f"{row[0]:.2f}", *row[1:]] for name, row in rows.items()),
    )
