"""Counting the evaluations that lanes make, on a CPU with an accelerator's schedule."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import aim_jax
from benchmarks import workloads
from benchmarks.accelerators import contests


def counting(function: Callable[..., Any], counts: list[int]) -> Callable[..., Any]:
    """`function(x, datum)`, which adds the number of its lanes to `counts` each time it runs."""

    @jax.custom_batching.custom_vmap
    def count(datum: Any) -> Any:
        jax.debug.callback(lambda: counts.append(1))
        return datum

    @count.def_vmap
    def count_lanes(num_lanes: int, is_mapped: Any, datum: Any) -> Any:
        jax.debug.callback(lambda: counts.append(num_lanes))
        return datum, is_mapped[0]

    return lambda x, datum: function(x, count(datum))


def _made_over_needed(solver: Any, function: Any, x0: Any, data: Any, **options: Any) -> float:
    counts: list[int] = []
    counted, options = counting(function, counts), options | {"lanes": len(data)}
    found = jax.jit(lambda data: solver(counted, x0, (data,), in_axes=(None, 0), **options))(data)
    needed = int(found.num_evals.sum())
    jax.effects_barrier()
    return sum(counts) / needed


def with_blanks(size: int) -> float:
    """Evaluations made over `num_evals`, for spots of which one in fifty is blank."""
    data = contests.images(size, has_blanks=True)
    return _made_over_needed(aim_jax.least_squares, contests.residuals, contests.START, data)


def with_a_long_tail(size: int) -> float:
    """The same for valleys whose steepness is log-normal: the slowest takes 17 times the mean."""
    steepness = np.float32(np.exp(np.random.default_rng(0).normal(3, 2.5, size)))
    start = np.float32([-1.2, 1])
    return _made_over_needed(aim_jax.solve, workloads.rosenbrock, start, steepness, gtol=1e-2)
