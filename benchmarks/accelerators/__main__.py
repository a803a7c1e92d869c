"""`python -m benchmarks.accelerators`: 65,536 problems in float32 under `jit`, beside Optimistix.

With a GPU or TPU, it times them. With none, it compiles them for an A100 and a TPU v5e, and prints
the compilers' estimates. That needs the extra `accelerators`, in an environment of its own.
"""

import argparse
import importlib
import sys

from benchmarks.accelerators import isolation

parser = argparse.ArgumentParser(prog="python -m benchmarks.accelerators", description=__doc__)
parser.add_argument("--mode", choices=["time", "estimate"], help="by default, time if on a device")
options = parser.parse_args()
mode = options.mode or ("time" if isolation.has_device() else "estimate")
if mode == "estimate" and not isolation.is_isolated():
    sys.exit(isolation.run_python("-m", "benchmarks.accelerators", "--mode", mode))
# JAX is imported only now, when it is known to be safe to start.
importlib.import_module(f"benchmarks.accelerators.{mode}s").run()
