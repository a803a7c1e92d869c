"""`python -m benchmarks.defaults`: how often the defaults are right, and what they cost.

A cell is the answers that are right and claimed / right but not claimed / neither / falsely
claimed, and then the mean work in evaluations and Hessian products. The command names each family
that is worse than in `scores.csv`, and fails if there is one.
"""

import argparse
import functools
import itertools
import multiprocessing
import sys
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import numpy as np

from benchmarks import measure
from benchmarks.defaults import board, judging, scores
from benchmarks.defaults.scores import Key, Score


def _rows(group: str, options: Any, pool: Any, ours: dict[Key, Score]) -> Iterator[list[Any]]:
    """Yield a row for each family and then the totals, and enter our scores in `ours`."""
    names = [x for x in board.families(group) if any(part in x for part in options.match)]
    keys, best = list(itertools.product(names, options.dtypes)), scores.read()
    score = functools.partial(board.score, group, options.solvers, options.seed)
    totals = {dtype: np.zeros((len(options.solvers), 4), int) for dtype in options.dtypes}
    for key, (size, found) in zip(keys, pool.map(score, keys), strict=True):
        ours[key] = found[0]
        totals[key[1]] += [x[:4] if x else (0, 0, 0, 0) for x in found]
        yield [*key, f"{size:,}", *(x or "" for x in found), best.get(key, "")]
    for dtype, counts in totals.items():
        yield ["all", dtype, "", *(" / ".join(map(str, each)) for each in counts), ""]


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.defaults", description=__doc__)
    groups, dtypes = ["developed", "cutest"], ["float32", "float64"]
    parser.add_argument("--only", nargs="+", choices=groups, default=groups[:-1])
    parser.add_argument("--match", nargs="+", default=[""], help="parts of the families' names")
    parser.add_argument("--dtypes", nargs="+", choices=dtypes, default=dtypes)
    parser.add_argument("--peers", action="store_true", help="add optax.lbfgs and L-BFGS-B")
    parser.add_argument("--seed", type=int, default=0, help="the table is of seed 0")
    parser.add_argument("--processes", type=int, default=2)
    parser.add_argument("--update", action="store_true", help="put better scores in the table")
    options = parser.parse_args()
    if options.update and options.seed:
        parser.error("The table is of seed 0, so drop --seed or --update.")
    options.solvers = list(judging.SOLVERS)[: None if options.peers else 1]
    measure.set_up()
    header, ours = ["family", "dtype", "unknowns", *options.solvers, "the table"], {}
    # Nothing is timed, so the families may share the cores.
    with ProcessPoolExecutor(options.processes, multiprocessing.get_context("spawn")) as pool:
        for group in options.only:
            measure.print_table(group, header, _rows(group, options, pool, ours))
    best = {} if options.seed else scores.read()
    worse = [key for key, score in ours.items() if key in best and score.is_worse_than(best[key])]
    for key in worse:
        print(f"Worse: {key[0]}, {key[1]}: {ours[key]}, where the table has {best[key]}.")
    if options.update:
        scores.keep_better(ours)
    sys.exit(bool(worse))


if __name__ == "__main__":
    main()
