"""The families by group, and the scoring of one of them, which a worker process does."""

import functools
from typing import Any

import jax
import numpy as np

from benchmarks.defaults import control, developed, estimation, judging, varied
from benchmarks.defaults.judging import Family
from benchmarks.defaults.scores import Key, Score

SIZE = 20  # the problems in a family of small ones
CUTEST_SLACK = 1e-4  # times 1 + |f| at the answer, since those problems have no units
DEVELOPED = developed.FAMILIES | varied.FAMILIES | control.FAMILIES | estimation.FAMILIES


def _cutest_family(problem: Any, *_: Any) -> Family:
    def fun(x: Any) -> Any:
        return problem.objective(x, problem.args).astype(x.dtype)

    return Family(fun, np.array(problem.y0, float)[None], (), CUTEST_SLACK, is_relative=True)


@functools.cache
def families(group: str) -> dict[str, Any]:
    if group != "cutest":
        return {"developed": DEVELOPED}[group]
    from benchmarks import cutest

    return {name: functools.partial(_cutest_family, x) for name, x in cutest.problems().items()}


def score(group: str, solvers: list[str], seed: int, key: Key) -> tuple[int, list[Score | None]]:
    """Return a family's number of unknowns, and the score of each solver that takes it."""
    jax.config.update("jax_enable_x64", True)
    family = families(group)[key[0]](np.random.default_rng(seed), SIZE).as_dtype(key[1])
    are_right, found = judging.judge(family), []
    for name in solvers:
        with jax.enable_x64(key[1] == "float64"):
            answers = judging.SOLVERS[name](family)
        found.append(
            answers and Score.of(np.array(answers.claims), are_right(answers), answers.work)
        )
    jax.clear_caches()
    return family.starts.shape[1], found
