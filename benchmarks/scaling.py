"""`python -m benchmarks.scaling`: stragglers, devices and batch size."""

import argparse
import functools
from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import aim_jax
from benchmarks import batches, measure, workloads
from benchmarks.measure import print_table, race
from benchmarks.workloads import GTOL

STRAGGLER_STEEPNESS = 5e6  # just over a hundred times the steps


def stragglers(_: Path) -> None:
    size, rng = 100_000, np.random.default_rng(0)
    x0, easy = jnp.asarray(rng.uniform(-1.3, -1.1, (size, 2)) * [1, -1]), jnp.ones(size)
    mixed = easy.at[rng.choice(size, size // 1000, replace=False)].set(STRAGGLER_STEEPNESS)
    solve = functools.partial(aim_jax.solve, workloads.rosenbrock, x0, in_axes=0, gtol=GTOL)
    timings = race({"none": lambda: solve((easy,)), "one in 1,000": lambda: solve((mixed,))})
    steps = np.asarray(timings["one in 1,000"].result.num_steps)
    factor = steps[mixed > 1].mean() / steps[mixed == 1].mean()
    print_table(
        f"100,000 problems; a straggler takes {factor:.0f} times the steps",
        ["stragglers", "ms", "ratio", "converged"],
        (
            [
                name,
                f"{1000 * x.seconds:,.0f}",
                f"{x.seconds / timings['none'].seconds:.2f}",
                f"{x.result.converged.mean():.3%}",
            ]
            for name, x in timings.items()
        ),
    )


def _device_rows() -> list[list[str]]:
    jax.config.update("jax_num_cpu_devices", 2)
    measure.set_up()
    rows, gains = [], []
    for name, make in workloads.BATCHES.items():
        run = functools.partial(batches.ours, make(), threads=1)
        one, every = race({1: run, 2: functools.partial(run, devices=jax.local_devices())}).values()
        gains.append(one.seconds / every.seconds)
        rows.append([name, *(f"{1000 * x.seconds:.0f}" for x in (one, every)), f"{gains[-1]:.2f}"])
    return [*rows, ["geometric mean", "", "", f"{measure.geometric_mean(gains):.2f}"]]


def devices(_: Path) -> None:
    header = ["workload", "one device and thread, ms", "all devices, ms", "gain"]
    print_table("Devices", header, measure.in_fresh_process(_device_rows))


def throughput(folder: Path) -> None:
    sizes, rates = [1, 16, 256, 4096, 32768], []
    for size in sizes:
        workload = workloads.peak_batch(size)
        theirs = batches.all_peers(workload)
        contestants = {
            batches.OURS: functools.partial(batches.ours, workload),
            batches.BASELINE: theirs[batches.BASELINE],
            "the fastest peer": theirs[batches.fastest(race(theirs, rounds=1), theirs)],
        }
        rates.append([size / timing.seconds for timing in race(contestants).values()])
    rows = ([size, *(f"{x:,.0f}" for x in row)] for size, row in zip(sizes, rates, strict=True))
    print_table("Peak fits per second", ["batch size", *contestants], rows)
    _, ax = plt.subplots(figsize=(6.5, 4), layout="constrained")
    ax.loglog(sizes, rates, "o-", label=list(contestants))
    ax.set(xlabel="batch size", ylabel="peak fits per second")
    ax.legend()
    ax.figure.savefig(folder / "throughput.png", dpi=90)


if __name__ == "__main__":
    # The one with its own process goes first, while this one holds no accelerator.
    sections = {each.__name__: each for each in (devices, stragglers, throughput)}
    parser = argparse.ArgumentParser(prog="python -m benchmarks.scaling", description=__doc__)
    parser.add_argument("--only", nargs="+", choices=sections, default=list(sections))
    parser.add_argument("--out", type=Path, default=Path("build"), help="where the figure goes")
    given = parser.parse_args()
    given.out.mkdir(parents=True, exist_ok=True)
    jax.config.update("jax_enable_x64", True)
    for section in given.only:
        sections[section](given.out)
