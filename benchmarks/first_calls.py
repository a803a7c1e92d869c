"""`python -m benchmarks.first_calls`: the wait for a first answer, each in a fresh process."""

import argparse
import contextlib
import functools
import time
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
import optimistix
import scipy.optimize

import aim_jax
from benchmarks import measure, odes, peers, scenes, spots, workloads
from benchmarks.spots import START, spot

SIZE, OTHER_SIZE, GRIDS = 8192, 7001, spots.grids(7)
LM, BFGS = (kind(1e-8, 1e-8) for kind in (optimistix.LevenbergMarquardt, optimistix.BFGS))
EACH = None, 0
NETWORK_STEPS = 20  # few, so that the wait is for the compiler


def residuals(p: Any, y: Any) -> Any:
    return spot(p, GRIDS) - y


def misfit(p: Any, y: Any) -> Any:
    return jnp.sum(residuals(p, y) ** 2)


def looped(data: np.ndarray) -> None:
    def curve(_: Any, *p: float) -> Any:
        return spot(p, GRIDS, np).ravel()

    for y in data:
        with contextlib.suppress(RuntimeError), warnings.catch_warnings(action="ignore"):
            scipy.optimize.curve_fit(curve, None, y.ravel(), START)


def their_fit(y: Any, function: Any = residuals, start: Any = START) -> Any:
    return optimistix.least_squares(function, LM, jnp.asarray(start), y, throw=False).value


def their_reverse_fit(y: Any) -> Any:
    solver, start = optimistix.LevenbergMarquardt(1e-4, 1e-4), jnp.asarray(odes.HABITS)
    options = {"options": {"jac": "bwd"}, "throw": False}
    return optimistix.least_squares(odes.lotka_volterra, solver, start, y, **options).value


def their_minimum(y: Any) -> Any:
    return optimistix.minimise(misfit, BFGS, jnp.asarray(START), y, throw=False).value


def our_fits(y: Any) -> Any:
    return aim_jax.least_squares(residuals, START, (y,), in_axes=EACH)


def our_minima(y: Any) -> Any:
    return aim_jax.solve(misfit, START, (y,), in_axes=EACH)


def our_network(network: workloads.Workload) -> Any:
    return aim_jax.solve(*network, max_steps=NETWORK_STEPS).value


def trained(optimizer: Any, network: workloads.Workload) -> Any:
    train = functools.partial(peers.trained, optimizer, NETWORK_STEPS, network.fun)
    return jax.jit(train)(network.x0, network.args)


def gradient(problem: workloads.Workload) -> Any:
    return jax.jit(jax.grad(problem.fun))(problem.x0, *problem.args)


def _data(kind: str) -> Any:
    if kind in ("network", "beads"):
        return workloads.deep_network(48) if kind == "network" else workloads.beads(200)
    if kind in ("molecules", "arm"):
        return scenes.molecules() if kind == "molecules" else scenes.goals()
    if kind in ("chain", "herds"):
        return odes.chain_data() if kind == "chain" else odes.lotka_volterra_data()
    return spots.images(1)[0] if kind == "one" else spots.images(SIZE, has_blanks=kind == "blanks")


their_minima, their_fits = (jax.jit(jax.vmap(x)) for x in (their_minimum, their_fit))
their_network = functools.partial(trained, optax.lbfgs())
# name: the data, our call, the peer's name, and its call
ROWS: dict[str, tuple[str, Callable[..., Any], str, Callable[..., Any]]] = {
    "fit": (
        "one",
        lambda y: aim_jax.least_squares(residuals, START, (y,)),
        "Optimistix",
        their_fit,
    ),
    "minimum": ("one", lambda y: aim_jax.solve(misfit, START, (y,)), "Optimistix", their_minimum),
    "bounded": (
        "one",
        lambda y: aim_jax.least_squares(residuals, START, (y,), bounds=(-1, 1000)),
        "Optimistix, with no box",
        their_fit,
    ),
    "diffrax": (
        "chain",
        lambda y: aim_jax.least_squares(odes.chain, odes.RATES, (y,)),
        "Optimistix",
        lambda y: their_fit(y, odes.chain, odes.RATES),
    ),
    "adjoint": (
        "herds",
        lambda y: aim_jax.least_squares(odes.lotka_volterra, odes.HABITS, (y,)),
        "Optimistix in reverse mode",
        their_reverse_fit,
    ),
    "minima": ("many", our_minima, "vmapped Optimistix", their_minima),
    "resized": ("many", our_minima, "vmapped Optimistix", their_minima),
    "fits": ("many", our_fits, "a loop of curve_fit", looped),
    "blanks": ("blanks", our_fits, "a loop of curve_fit", looped),
    "fit_curves": (
        "many",
        lambda y: aim_jax.fit_curves(spot, START, GRIDS, y),
        "least_squares",
        our_fits,
    ),
    "jitted_minima": ("many", jax.jit(our_minima), "vmapped Optimistix", their_minima),
    "jitted_fits": ("many", jax.jit(our_fits), "vmapped Optimistix", their_fits),
    "molecules": (
        "molecules",
        scenes.our_relaxation,
        "vmapped Optimistix",
        scenes.their_relaxation,
    ),
    "arm": ("arm", scenes.our_tracking, "Optimistix", scenes.their_tracking),
    "arm_gtol": ("arm", scenes.our_tracking_to_gtol, "Optimistix", scenes.their_tracking),
    "network": ("network", our_network, "optax.lbfgs", their_network),
    "aim": ("network", functools.partial(trained, aim_jax.aim()), "optax.lbfgs", their_network),
    "beads": ("beads", lambda x: aim_jax.solve(*x), "its gradient", gradient),
    "beads_gtol": ("beads", lambda x: aim_jax.solve(*x, gtol=1e-6), "its gradient", gradient),
}


def _seconds(name: str, is_ours: bool) -> float:
    jax.config.update("jax_enable_x64", ROWS[name][0] not in ("herds", "molecules", "arm"))
    jax.jit(lambda x: x + 1)(0.0).block_until_ready()
    data, run = _data(ROWS[name][0]), ROWS[name][1 if is_ours else 3]
    if name == "resized":
        jax.block_until_ready(run(data))
        data = data[:OTHER_SIZE]
    began = time.perf_counter()
    result = jax.block_until_ready(run(data))
    seconds = time.perf_counter() - began
    if ROWS[name][0] == "network":
        assert not is_ours or result < data.fun(data.x0, *data.args) / 2
    else:
        assert not is_ours or np.mean(result.converged) > 0.97
    return seconds


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.first_calls", description=__doc__)
    parser.add_argument("--only", nargs="+", choices=ROWS, default=list(ROWS))
    parser.add_argument("--rounds", type=int, default=1)
    options = parser.parse_args()

    def row(name: str) -> list[str]:
        rounds = range(options.rounds)
        times = [
            [measure.in_fresh_process(_seconds, name, x) for x in (True, False)] for _ in rounds
        ]
        ours, theirs = np.median(times, axis=0)
        return [name, ROWS[name][2], f"{ours:.2f}", f"{theirs:.2f}", f"{ours / theirs:.2f}"]

    measure.set_up()
    header = ["call", "beside", "our seconds", "its", "ours over its"]
    measure.print_table("First calls", header, map(row, options.only))


if __name__ == "__main__":
    main()
