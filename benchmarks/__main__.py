"""`python -m benchmarks`: speed beside the peers, on whichever backend JAX finds."""

import argparse
from pathlib import Path

from benchmarks import batches, bounded, fits, measure, scenes, singles, spot_fits

parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
parser.add_argument("--data", type=Path, help="a folder of LIBSVM files")
SECTIONS = {
    "batches": lambda _: batches.run(),
    "float32": lambda _: batches.run_float32(),
    "small": lambda _: batches.run_small(),
    "singles": singles.run,
    "network": lambda _: singles.run_network(),
    "image": lambda _: singles.run_image(),
    "waiting": lambda _: singles.run_waiting(),
    "sparse": singles.run_sparse,
    "l1": bounded.run_l1,
    "boxes": lambda _: bounded.run_boxes(),
    "scenes": lambda _: scenes.run(),
    "iterate": lambda _: singles.run_iterate(),
    "fits": lambda _: fits.run(),
    "spots": lambda _: spot_fits.run_curves(),
    "likelihoods": lambda _: spot_fits.run_likelihoods(),
}
parser.add_argument("--only", nargs="+", choices=SECTIONS, default=list(SECTIONS))
options = parser.parse_args()
measure.set_up()
for section in options.only:
    SECTIONS[section](options.data)
