"""The same batches, timed on the device that JAX finds."""

import functools
from collections.abc import Iterator
from typing import Any

import jax

from benchmarks.accelerators import contests
from benchmarks.measure import print_table, race

UNEVEN_SIZE = 20_000  # a plain call rounds this up to a power of two
# By default a GPU returns to the host after each trip of a `while` loop. This keeps loops on it.
COMMAND_BUFFERS = {"xla_gpu_enable_command_buffer": "FUSION,CUBLAS,CUSTOM_CALL,CONDITIONAL,WHILE"}


def _batches() -> Iterator[tuple[str, contests.Contest, Any]]:
    for size in (contests.SIZE, UNEVEN_SIZE):
        for name, contest in contests.CONTESTS.items():
            yield f"{size:,} problems: {name}", contest, contests.images(size)
    with_blanks = contests.images(has_blanks=True)
    yield "a long tail: one fit in fifty has no signal", contests.FITS, with_blanks


def run() -> None:
    print(f"jax {jax.__version__}, float32, measured on {jax.devices()[0].device_kind}")
    for title, (ours, theirs), images in _batches():
        functions = {
            "ours": jax.jit(ours),
            "ours, with no jit": ours,
            "Optimistix": jax.jit(theirs),
        }
        if jax.default_backend() == "gpu":
            functions["ours, with command buffers"] = jax.jit(
                ours, compiler_options=COMMAND_BUFFERS
            )
        batch = jax.device_put(images)
        timings = race({who: functools.partial(run, batch) for who, run in functions.items()})
        rows = (
            [
                who,
                f"{1000 * timing.seconds:,.1f}",
                f"{timing.seconds / timings['ours'].seconds:.2f}",
                f"{timing.seconds / timings['Optimistix'].seconds:.2f}",
                f"{timing.compile_seconds:.1f}",
                int(timing.result[-1].max()),
            ]
            for who, timing in timings.items()
        )
        header = ["", "ms", "over ours", "over Optimistix's", "compile s", "most evaluations"]
        print_table(title, header, rows)
