"""The compiler's estimates for an A100. Nothing runs on one."""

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


def _rows(name: str, iterations: list[int], batch: Any) -> Iterator[Any]:
    contest, mesh = contests.CONTESTS[name], compilers.mesh_of()
    rounds = [[compilers.compile_for(mesh, x, batch) for x in contest] for _ in range(ROUNDS[name])]
    found = [costs.read(compiled.text) for compiled in rounds[0]]
    yield _row("iterations of the slowest problem", *iterations)
    yield _row("an iteration, MiB moved", *(x.iteration / MIB for x in found))
    yield _row(
        "the batch, MiB moved",
        *(x.of_batch(n) / MIB for x, n in zip(found, iterations, strict=True)),
    )
    yield _row("scratch memory, MiB", *(max(x.scratch_bytes, 1) / MIB for x in rounds[0]))
    seconds = [statistics.median(x.cpu_seconds for x in each) for each in zip(*rounds, strict=True)]
    yield _row("compilation, CPU seconds", *seconds)


def run() -> None:
    if not compilers.is_installed():
        sys.exit('The compiler is missing. Run pip install ".[cuda-compiler]".')
    print(f"jax {jax.__version__}, {contests.SIZE:,} problems in float32. These are estimates.")
    batch = contests.images()
    for name, contest in contests.CONTESTS.items():
        iterations = [int(jax.jit(function)(batch)[-1].max()) for function in contest]
        header = ["", "ours", "Optimistix", "ours over its"]
        print_table(f"A100: {name}", header, _rows(name, iterations, batch))
    counted = {"a long tail": waste.with_a_long_tail, "one blank in fifty": waste.with_blanks}
    rows = ([name, f"{count(contests.SIZE):.2f}"] for name, count in counted.items())
    print_table(
        "Evaluations, counted on a CPU with the same schedule", ["", "made over num_evals"], rows
    )
