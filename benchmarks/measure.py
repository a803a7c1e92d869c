"""Timing side by side, and printing tables."""

import multiprocessing
import os
import platform
import re
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

# SciPy's BLAS threads spin for a while after a call, which can double the next contestant's time.
SETTLE_SECONDS = 0.25


class Timing(NamedTuple):
    seconds: float  # warm, the median
    first_seconds: float
    result: Any
    cores: float  # the process's time over the clock's, in the warm runs

    @property
    def compile_seconds(self) -> float:
        return max(self.first_seconds - self.seconds, 0)


class _Run(NamedTuple):
    seconds: float
    process_seconds: float
    result: Any


def _once(run: Callable[[], Any]) -> _Run:
    began, used = time.perf_counter(), time.process_time()
    result = jax.block_until_ready(run())
    return _Run(time.perf_counter() - began, time.process_time() - used, result)


def _once_settled(run: Callable[[], Any], last_seconds: float = np.inf) -> _Run:
    """Time a run once the one before has died down. A short one repeats meanwhile, to stay warm."""
    if last_seconds > SETTLE_SECONDS:
        time.sleep(SETTLE_SECONDS)
    else:
        spent = 0.0
        while spent < SETTLE_SECONDS:
            spent += _once(run).seconds
    return _once(run)


def race(
    contestants: Mapping[Any, Callable[[], Any]], rounds: int = 7, budget_seconds: float = 2.5
) -> dict[Any, Timing]:
    """Run the contestants in turn, so that a drift in the machine's speed hits them alike.

    One that has used up its budget sits out the further rounds.
    """
    firsts = {name: _once_settled(run) for name, run in contestants.items()}
    times: dict[Any, list[float]] = {name: [] for name in contestants}
    used = dict.fromkeys(contestants, 0.0)
    for _ in range(rounds):
        for name, run in contestants.items():
            if sum(times[name]) < budget_seconds:
                warm = _once_settled(run, min(times[name], default=np.inf))
                times[name].append(warm.seconds)
                used[name] += warm.process_seconds
    return {
        name: Timing(
            float(np.median(times[name])), x.seconds, x.result, used[name] / sum(times[name])
        )
        for name, x in firsts.items()
    }


def in_fresh_process(function: Callable[..., Any], *args: Any) -> Any:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *args).result()


def peak_bytes() -> float:
    """On the accelerator, or else on a Linux host. `ru_maxrss` would include the parent's peak."""
    if on_device := jax.devices()[0].memory_stats():
        return on_device["peak_bytes_in_use"]
    status = Path("/proc/self/status")
    found = status.exists() and re.search(r"VmHWM:\s*(\d+) kB", status.read_text())
    return 1024 * int(found[1]) if found else np.nan


def geometric_mean(numbers: Iterable[float]) -> float:
    return float(np.exp(np.mean(np.log(list(numbers)))))


def print_table(title: str, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    print(f"\n## {title}\n\n| {' | '.join(header)} |\n|{'---|' * len(header)}", flush=True)
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)


def set_up() -> None:
    """Turn on float64, pay for starting the backend, and say what we run on."""
    jax.config.update("jax_enable_x64", True)
    jax.jit(lambda x: x + 1)(0.0).block_until_ready()
    print(
        f"jax {jax.__version__}, Python {platform.python_version()}, {os.cpu_count()} cores, "
        f"{jax.device_count()} x {jax.devices()[0].device_kind}, float64"
    )
