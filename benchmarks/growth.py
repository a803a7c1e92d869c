"""`python -m benchmarks.growth`: the cost of ten times the problems, points or unknowns."""

import argparse
import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from jax import Array

import aim_jax
from benchmarks import measure, workloads

STEPS = 20  # enough to fill the limited memory of the problem with many unknowns


class Cost(NamedTuple):
    seconds: float
    scratch_mib: float  # what the compiled program needs besides its inputs and outputs
    peak_mib: float  # of the whole process


def _problems(size: int) -> tuple[Callable[..., Any], Any]:
    fun, *arrays = workloads.rosenbrock_batch(size)
    return functools.partial(aim_jax.solve, fun, in_axes=0, gtol=workloads.GTOL), arrays


def _points(size: int) -> tuple[Callable[..., Any], Any]:
    def residuals(p: Array, t: Array, y: Array) -> Array:
        return p[0] * jnp.exp(-p[1] * t) + p[2] - y

    t = np.linspace(0, 5, size)
    y = 3 * np.exp(-0.7 * t) + 0.5 + np.random.default_rng(0).normal(0, 0.1, size)
    arrays = jnp.ones(3), (jnp.asarray(t), jnp.asarray(y))
    return functools.partial(aim_jax.least_squares, residuals), arrays


def _unknowns(size: int) -> tuple[Callable[..., Any], Any]:
    def chain(x: Array) -> Array:
        return jnp.sum((x[1:] - x[:-1]) ** 2) + jnp.sum(x**4) - x[0]

    solve = functools.partial(aim_jax.solve, chain, max_steps=STEPS, gtol=0.0)
    return solve, [jnp.sin(jnp.arange(size, dtype=float))]


# What grows: how to make the call, and its sizes.
KINDS = {
    "problems": (_problems, (10**4, 10**5, 10**6)),
    "points": (_points, (10**4, 10**5, 10**6)),
    "unknowns": (_unknowns, (10**4, 10**5, 10**6)),
}


def _cost(kind: str, size: int) -> Cost:
    jax.config.update("jax_enable_x64", True)
    solve, arrays = KINDS[kind][0](size)
    compiled = jax.jit(solve).lower(*arrays).compile()
    timing = measure.race({kind: functools.partial(compiled, *arrays)}, rounds=3)[kind]
    scratch = compiled.memory_analysis().temp_size_in_bytes
    return Cost(timing.seconds, scratch / 2**20, measure.peak_bytes() / 2**20)


def _plot(costs: dict[str, list[Cost]], path: Path) -> None:
    figure, axes = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
    for column, (ax, label) in enumerate(zip(axes, ("seconds", "scratch MiB"), strict=True)):
        for kind, found in costs.items():
            ax.loglog(KINDS[kind][1], [cost[column] for cost in found], "o-", label=kind)
        ax.set(xlabel="number of problems, points or unknowns", ylabel=label)
        ax.grid(alpha=0.3)
    axes[0].legend()
    figure.savefig(path, dpi=90)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.growth", description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("build"), help="where the figure goes")
    folder = parser.parse_args().out
    costs = {
        kind: [measure.in_fresh_process(_cost, kind, size) for size in sizes]
        for kind, (_, sizes) in KINDS.items()
    }
    rows = (
        [kind, f"{size:,}", *(f"{x:.3g}" for x in cost)]
        for kind, found in costs.items()
        for size, cost in zip(KINDS[kind][1], found, strict=True)
    )
    measure.set_up()
    measure.print_table("Growth", ["of", "size", "seconds", "scratch MiB", "peak MiB"], rows)
    folder.mkdir(parents=True, exist_ok=True)
    _plot(costs, folder / "growth.png")


if __name__ == "__main__":
    main()
