"""The compilers' estimates for an A100 and a TPU v5e. Nothing runs on either."""

import statistics
import sys
from collections.abc import Iterator
from typing import Any

import jax

from benchmarks.accelerators import compilers, contests, costs, waste
from benchmarks.measure import print_table

ROUNDS = {"to a tolerance": 3, "fits, ours with errors": 1}  # for the median time to compile
MIB = 2**20


def _row(what: str, ours: float, theirs: float) -> list[str]:
    return [what, f"{ours:,.1f}", f"{theirs:,.1f}", f"{ours / theirs:.2f}"]


def _rows(target: str, name: str, iterations: list[int], batch: Any) -> Iterator[Any]:
    contest, mesh, in_cycles = contests.CONTESTS[name], compilers.mesh_of(target), target != "A100"
    rounds = [[compilers.compile_for(mesh, x, batch) for x in contest] for _ in range(ROUNDS[name])]
    found = [costs.read(compiled.text, in_cycles) for compiled in rounds[0]]
    unit, units = (1000, "kilocycles") if in_cycles else (MIB, "MiB moved")
    yield _row("iterations of the slowest problem", *iterations)
    yield _row(f"an iteration, {units}", *(x.iteration / unit for x in found))
    yield _row(
        f"the batch, {units}",
        *(x.of_batch(n) / unit for x, n in zip(found, iterations, strict=True)),
    )
    yield _row("scratch memory, MiB", *(max(x.scratch_bytes, 1) / MIB for x in rounds[0]))
    seconds = [statistics.median(x.cpu_seconds for x in each) for each in zip(*rounds, strict=True)]
    yield _row("compilation, CPU seconds", *seconds)


def run() -> None:
    targets = list(filter(compilers.is_installed, compilers.TARGETS))
    if not targets:
        sys.exit('The compilers are missing. In a new environment, pip install ".[accelerators]".')
    print(f"jax {jax.__version__}, {contests.SIZE:,} problems in float32. These are estimates.")
    for target, package in compilers.TARGETS.items():
        if target not in targets:
            print(f"The {target} is left out, because {package} is not installed.")
    batch = contests.images()
    for name, contest in contests.CONTESTS.items():
        iterations = [int(jax.jit(function)(batch)[-1].max()) for function in contest]
        for target in targets:
            header = ["", "ours", "Optimistix", "ours over its"]
            print_table(f"{target}: {name}", header, _rows(target, name, iterations, batch))
    counted = {"a long tail": waste.with_a_long_tail, "one blank in fifty": waste.with_blanks}
    rows = ([name, f"{count(contests.SIZE):.2f}"] for name, count in counted.items())
    print_table(
        "Evaluations, counted on a CPU with the same schedule", ["", "made over num_evals"], rows
    )
