"""`python -m benchmarks.defaults`: how often the defaults are right, and what they cost.

A cell is the answers that are right and claimed / not claimed / falsely claimed, and then the
median work in evaluations and Hessian products.
"""

import argparse
from collections.abc import Iterable, Iterator
from typing import Any

import jax
import numpy as np

from benchmarks import measure
from benchmarks.defaults import developed, judging, unseen
from benchmarks.defaults.judging import Family

CUTEST_SLACK = 1e-4  # times 1 + |f| at the answer, since those problems have no units


def _tally(family: Family, solvers: Iterable[str]) -> dict[str, np.ndarray]:
    """Return the three counts and the median work, for each solver that takes the family."""
    are_right, found = judging.judge(family), {}
    for name in solvers:
        with jax.enable_x64(family.starts.dtype == "float64"):
            answers = judging.SOLVERS[name](family)
        if answers is not None:
            claims, right = np.asarray(answers.claims), are_right(answers.params)
            counts = np.sum([claims & right, ~claims, claims & ~right], axis=1)
            found[name] = np.append(counts, np.median(np.asarray(answers.work)))
    jax.clear_caches()
    return found


def _cell(tally: np.ndarray | None) -> str:
    return "" if tally is None else "{:.0f} / {:.0f} / {:.0f}; {:,.0f}".format(*tally)


def _allowance(tallies: dict[str, np.ndarray], size: int) -> float:
    """Return our work, as a share of three times L-BFGS-B's plus 3n + 20."""
    return tallies["aim_jax"][3] / (3 * tallies["L-BFGS-B"][3] + 3 * size + 20)


def _rows(families: dict[str, Any], dtype: str, options: Any) -> Iterator[list[Any]]:
    for name, make in families.items():
        family = make(np.random.default_rng(options.seed), options.size).as_dtype(dtype)
        tallies, size = _tally(family, judging.SOLVERS), family.starts.shape[1]
        cells = [_cell(tallies.get(solver)) for solver in judging.SOLVERS]
        yield [name, f"{size:,}", *cells, f"{_allowance(tallies, size):.2f}"]


def _cutest_rows(dtype: str) -> Iterator[list[Any]]:
    from benchmarks import cutest

    results, shares = [], []
    for problem in cutest.problems().values():

        def fun(x: Any, problem: Any = problem) -> Any:
            return problem.objective(x, problem.args).astype(x.dtype)

        family = Family(fun, np.array(problem.y0, dtype)[None], (), CUTEST_SLACK, None, None, True)
        results.append(tallies := _tally(family, judging.SOLVERS))
        shares.append(_allowance(tallies, problem.y0.size))
        yield [problem.name, problem.y0.size, *map(_cell, tallies.values()), f"{shares[-1]:.2f}"]
    each = [np.array([tallies[solver] for tallies in results]) for solver in judging.SOLVERS]
    cells = [_cell(np.append(x[:, :3].sum(0), np.median(x[:, 3]))) for x in each]
    yield ["all", "", *cells, f"{np.median(shares):.2f}"]


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.defaults", description=__doc__)
    sets = {"developed": developed.FAMILIES, "unseen": unseen.FAMILIES, "cutest": None}
    parser.add_argument("--only", nargs="+", choices=sets, default=list(sets))
    dtypes = ["float32", "float64"]
    parser.add_argument("--dtypes", nargs="+", choices=dtypes, default=dtypes)
    parser.add_argument("--size", type=int, default=20, help="problems in a family of small ones")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    measure.set_up()
    header = ["problems", "unknowns", *judging.SOLVERS, "work over allowance"]
    for name in options.only:
        for dtype in options.dtypes:
            families = sets[name]
            rows = _cutest_rows(dtype) if families is None else _rows(families, dtype, options)
            measure.print_table(f"{name}, {dtype}", header, rows)


if __name__ == "__main__":
    main()
