"""`python -m benchmarks.accelerators`: 65,536 problems in float32 under `jit`, beside Optimistix.

It times them on the device that JAX finds. `--estimate` compiles them for an A100 instead, and
prints the compiler's estimates. That needs no GPU, but the extra `cuda-compiler`.
"""

import argparse

import jax

from benchmarks.accelerators import estimates, times

parser = argparse.ArgumentParser(prog="python -m benchmarks.accelerators", description=__doc__)
parser.add_argument("--estimate", action="store_true", help="compile for an A100, and run nothing")
if parser.parse_args().estimate:
    jax.config.update("jax_platforms", "cpu")
    estimates.run()
else:
    times.run()
