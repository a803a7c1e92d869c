"""A thousand molecules, and an arm in a `scan`, in float32 at the defaults beside Optimistix."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optimistix
from jax import lax

import aim_jax
from benchmarks.batches import FLOAT32_TOLERANCE, MAX_EVALS, OURS, every_way, fastest
from benchmarks.defaults.developed import lennard_jones, miss, rattled_icosahedra
from benchmarks.measure import print_table, race

ICOSAHEDRON = -44.326801  # the least energy of 13 Lennard-Jones atoms (Hoare and Pal)
ARM_GTOL, ARM_START = 1e-5, np.full(7, 0.3, "float32")
BFGS = optimistix.BFGS(FLOAT32_TOLERANCE, FLOAT32_TOLERANCE)


def _theirs(fun: Callable[..., Any], x0: Any, args: Any = None) -> Any:
    return optimistix.minimise(fun, BFGS, x0, args, max_steps=MAX_EVALS, throw=False).value


def molecules(size: int = 1000) -> Any:
    return jnp.asarray(rattled_icosahedra(np.random.default_rng(0), size).starts, "float32")


def our_relaxation(starts: Any) -> aim_jax.Solution:
    return aim_jax.solve(lennard_jones, starts, in_axes=0)


_their_molecule = functools.partial(_theirs, lambda x, _: lennard_jones(x))
their_relaxation = jax.jit(jax.vmap(_their_molecule))


def goals(size: int = 1000) -> Any:
    """A figure of eight."""
    turns = np.linspace(0, 2 * np.pi, size)
    return jnp.asarray(np.c_[0.6 + 0.4 * np.sin(turns), 0.8 + 0.2 * np.sin(2 * turns)], "float32")


def _our_tracking(path: Any, **options: Any) -> aim_jax.Solution:
    def follow(angles: Any, goal: Any) -> Any:
        solution = aim_jax.solve(miss, angles, (goal,), **options)
        return solution.params, solution

    return lax.scan(follow, ARM_START, path)[1]


our_tracking = jax.jit(_our_tracking)
our_tracking_to_gtol = jax.jit(functools.partial(_our_tracking, gtol=ARM_GTOL))


@jax.jit
def their_tracking(path: Any) -> Any:
    return lax.scan(lambda angles, goal: (_theirs(miss, angles, goal),) * 2, ARM_START, path)[1]


def _report(title: str, timings: Any, peer: str, errors: Callable[[Any], Any]) -> None:
    def row(name: str) -> list[str]:
        seconds, found = timings[name].seconds, timings[name].result
        is_ours = isinstance(found, aim_jax.Solution)
        each = errors(found.params if is_ours else found)
        return [
            name,
            f"{1000 * seconds:,.1f}",
            f"{timings[peer].seconds / seconds:.2f}",
            f"{np.mean(found.converged):.1%}" if is_ours else "",
            f"{np.median(each):.0e}, {np.max(each):.0e}",
        ]

    header = ["solver", "ms", "the peer's time over its", "converged", "median and worst error"]
    print_table(title, header, map(row, timings))


def run() -> None:
    with jax.enable_x64(False):
        starts, path = molecules(), goals()
        theirs = every_way("Optimistix BFGS", _their_molecule, starts)
        timings = race({OURS: lambda: our_relaxation(starts)} | theirs)
        excess = lambda x: abs(jax.vmap(lennard_jones)(x) - ICOSAHEDRON)  # noqa: E731
        _report(
            "1,000 molecules; the error is in energy", timings, fastest(timings, theirs), excess
        )
        ways = {OURS: our_tracking, "with gtol": our_tracking_to_gtol, "Optimistix": their_tracking}
        timings = race({name: functools.partial(way, path) for name, way in ways.items()})
        distance = lambda angles: jax.vmap(miss)(angles, path) ** 0.5  # noqa: E731
        _report(
            "An arm through 1,000 goals; the error is a distance", timings, "Optimistix", distance
        )
