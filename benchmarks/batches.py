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
BASELINE, SPLIT = "optax.lbfgs, vmap", "the fastest peer on threads"
SMALL_SIZES = 16, 256
FLOAT32_TOLERANCE = 1e-4  # of Optimistix


def ours(workload: Workload, **options: Any) -> peers.Result:
    solution = aim_jax.solve(*workload, in_axes=0, gtol=GTOL, **options)
    return solution.params, solution.num_evals


def every_way(name: str, one: Callable[[Any], Any], batch: Any) -> dict[str, Any]:
    """Return a contestant for each way of mapping a peer over the batch."""
    ways = {"vmap": jax.vmap(one), "in turn": functools.partial(lax.map, one)}
    if len(jax.tree.leaves(batch)[0]) > CHUNK:
        ways[f"chunks of {CHUNK}"] = functools.partial(lax.map, one, batch_size=CHUNK)
    return {f"{name}, {way}": functools.partial(jax.jit(x), batch) for way, x in ways.items()}


def all_peers(workload: Workload) -> dict[str, Any]:
    found: dict[str, Any] = {}
    for name, peer in PEERS.items():
        run = functools.partial(peer, workload.fun, max_evals=MAX_EVALS)
        found |= every_way(name, lambda problem, run=run: run(*problem), workload[1:])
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
    rows, cores_used, ratios = [], [], {}
    for name, make in BATCHES.items():
        theirs = all_peers(workload := make())
        in_jit = jax.jit(lambda problem, fun=workload.fun: ours(Workload(fun, *problem)))
        contestants = {
            OURS: functools.partial(ours, workload),
            JITTED: functools.partial(in_jit, workload[1:]),
            ONE_THREAD: functools.partial(ours, workload, threads=1),
        }
        timings = race(contestants | theirs, rounds=1)
        rows += _rows(name, workload, timings)
        best = fastest(timings, theirs)
        others = {best: theirs[best], BASELINE: theirs[BASELINE], SPLIT: on_threads(theirs[best])}
        final = race(contestants | others)
        cores_used.append([name, best, *(f"{final[x].cores:.1f}" for x in (best, OURS, JITTED))])
        us, them = final[OURS].seconds, final[best].seconds
        ratios[name] = [
            them / us,
            them / final[JITTED].seconds,
            *(final[x].seconds / us for x in (SPLIT, BASELINE, ONE_THREAD)),
        ]
    header = ["workload", "solver", "ms", "compile s", "evaluations", "solved"]
    print_table("Batches, one round to find the fastest peer", header, rows)
    header = ["workload", "the fastest peer", "its cores", "ours", "ours in jit"]
    print_table("Batches: the cores in use", header, cores_used)
    header = ["the fastest peer", "it, with us in jit", SPLIT, BASELINE, ONE_THREAD]
    print_ratios("Batches: their time over ours", ["workload", *header], ratios)


def run_small() -> None:
    ratios: dict[str, list[float]] = {name: [] for name in BATCHES}
    for (name, make), size in itertools.product(BATCHES.items(), SMALL_SIZES):
        theirs = all_peers(workload := make(size))
        best = fastest(race(theirs, rounds=1), theirs)
        both = workload, workload._replace(fun=jax.jit(workload.fun))
        contestants = {k: functools.partial(ours, x) for k, x in enumerate(both)}
        *us, them = race(contestants | {best: theirs[best]}).values()
        ratios[name] += [them.seconds / x.seconds for x in us]
    header = [f"{size}{kind}" for size in SMALL_SIZES for kind in ("", ", function jitted")]
    print_ratios("Small batches: the fastest peer's time over ours", ["", *header], ratios)


def _float32_row(workload: Workload) -> tuple[list[float], list[str]]:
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
        theirs = every_way("Optimistix BFGS", one, narrow)
        best = fastest(race(theirs, rounds=1), theirs)
        plain = functools.partial(aim_jax.solve, workload.fun, in_axes=0)
        calls = {OURS: plain, JITTED: jax.jit(plain)}
        contestants = {name: functools.partial(call, *narrow) for name, call in calls.items()}
        contestants |= {best: theirs[best], SPLIT: on_threads(theirs[best])}
        us, in_jit, them, split = race(contestants).values()
    notes = [
        best,
        ", ".join(f"{x.cores:.1f}" for x in (them, us, in_jit)),
        f"{np.mean(us.result.converged & in_jit.result.converged):.1%}",
        error(us.result.params),
        error(them.result),
    ]
    return [x.seconds / y.seconds for x, y in ((them, us), (them, in_jit), (split, us))], notes


def run_float32() -> None:
    rows = {name: _float32_row(make()) for name, make in BATCHES.items()}
    header = ["workload", "the peer", "its cores, ours, and ours in jit", "converged"]
    header += ["our median and worst error", "its"]
    print_table("float32 at the defaults", header, ([name, *row[1]] for name, row in rows.items()))
    header = ["workload", "the peer", "it, with us in jit", "it on threads"]
    ratios = {name: row[0] for name, row in rows.items()}
    print_ratios("float32 at the defaults: their time over ours", header, ratios)
