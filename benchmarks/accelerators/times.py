"""The same batches, timed on the device that JAX finds."""

import functools

import jax

from benchmarks.accelerators import contests
from benchmarks.measure import print_table, race


def run() -> None:
    batch, kind = jax.device_put(contests.images()), jax.devices()[0].device_kind
    print(f"jax {jax.__version__}, {contests.SIZE:,} problems in float32, measured on {kind}")
    for name, (ours, theirs) in contests.CONTESTS.items():
        functions = {
            "ours": jax.jit(ours),
            "ours, with no jit": ours,
            "Optimistix": jax.jit(theirs),
        }
        timings = race({who: functools.partial(run, batch) for who, run in functions.items()})
        rows = (
            [
                who,
                f"{1000 * timing.seconds:,.1f}",
                f"{timing.seconds / timings['Optimistix'].seconds:.2f}",
                f"{timing.compile_seconds:.1f}",
                int(timing.result[-1].max()),
            ]
            for who, timing in timings.items()
        )
        print_table(name, ["", "ms", "over Optimistix's", "compile s", "most evaluations"], rows)
