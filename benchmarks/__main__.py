"""`python -m benchmarks`: speed beside the peers, on whichever backend JAX finds."""

import argparse
from pathlib import Path

from benchmarks import batches, measure, singles

parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
parser.add_argument("--data", type=Path, help="a folder of LIBSVM files")
SECTIONS = {
    "batches": lambda _: batches.run(),
    "singles": singles.run,
    "small": lambda _: singles.run_small(),
    "sparse": singles.run_sparse,
}
parser.add_argument("--only", nargs="+", choices=SECTIONS, default=list(SECTIONS))
options = parser.parse_args()
measure.set_up()
for section in options.only:
    SECTIONS[section](options.data)
