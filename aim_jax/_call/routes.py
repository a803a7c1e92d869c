"""From a checked call to its solution, by the route that suits where it was called."""

import contextlib
import functools
import threading
from collections.abc import Hashable, Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from aim_jax._base import internals, trees
from aim_jax._base.internals import CONFIG, is_tracer
from aim_jax._call import objectives
from aim_jax._call.call import Call
from aim_jax._results.fit import Result
from aim_jax._results.status import Status
from aim_jax._run import devices, driver, eager, meshes, pure
from aim_jax._run.iterator import Solutions, refuse_transformations
from aim_jax._run.plan import Plan
from aim_jax._run.solver import Solver, solver_for
from aim_jax._traces.tracing import CACHE_SIZE


@functools.lru_cache(CACHE_SIZE, typed=True)
def _on_device(number: float, settings: Hashable) -> Array:
    """Return the number as a cached array, since sending it each time would slow a small solve."""
    return jax.device_put(number)


def _find_solver(call: Call, plan: Plan) -> tuple[Solver, Call, bool] | None:
    """Return the solver, the call with the arrays that it takes, and whether those are on a CPU.

    Returns None if the objective cannot have the plan's placement.
    """
    settings = internals.settings()
    if (traced := objectives.trace(call, plan.placement, settings)) is None:
        return None
    # Inside shard_map, problems that differ between devices need parameters that do.
    axes, params = traced[0].varying_axes(), call.arrays[: call.num_params]
    if axes and any(axes - trees.varying_axes(leaf) for leaf in params):
        params = trees.vary(list(map(jnp.asarray, params)), axes)
        return _find_solver(call._replace(arrays=params + call.arrays[call.num_params :]), plan)
    arrays, numbers = call.arrays + traced[1], call.numbers
    arrays, platform = devices.bring_together(arrays, plan.axes or (), plan.placement)
    with meshes.mesh_of(arrays, plan):
        solver = solver_for(traced[0], plan, settings)
        if platform == "cpu" and internals.is_eager() and not plan.placement:
            numbers = [
                _on_device(x, settings) if isinstance(x, int | float) else x for x in numbers
            ]
    return solver, call._replace(arrays=arrays, numbers=numbers), platform == "cpu"


def _compiled(call: Call, plan: Plan) -> Result:
    """Return the solution from the driver, or from one pure program inside a caller's."""
    if (found := _find_solver(call, plan)) is None:

        def unspread(arrays: list[ArrayLike]) -> Result:
            return _compiled(call._replace(arrays=arrays), plan._replace(placement=None))

        return meshes.on_every_device(unspread, call.arrays, call.every_axis())
    solver, own, is_cpu = found
    with meshes.mesh_of(own.arrays, plan):
        if call.size() == 0 or devices.is_traced(own.arrays + own.numbers):
            solution = pure.solve(solver, is_cpu, own.arrays, own.numbers)
        else:
            how = is_cpu, call.max_threads, call.jitted is not None
            solution = driver.begin(solver, own.arrays, own.numbers, *how).advance()
    # JAX may read NumPy's arrays in place, and the caller is free to refill them from here on.
    jax.block_until_ready(solution)
    if plan.progress:
        jax.effects_barrier()
    return solution


@contextlib.contextmanager
def _own_settings() -> Iterator[tuple[bool, bool]]:
    """Lift the settings of JAX that are meant for the user's code. Yields its checks for NaN."""
    checks = internals.nan_checks()
    with internals.promotion(), internals.own_transfers(), internals.checking_nans((False, False)):
        yield checks


def _raise_at_start(call: Call, plan: Plan, solution: Result, checks: tuple[bool, bool]) -> None:
    """Let `jax_debug_nans` and `jax_debug_infs` see the first start that is not finite."""
    if any(checks) and not is_tracer(solution.status):
        for index in np.flatnonzero(np.asarray(solution.status) == Status.NONFINITE)[:1]:
            eager.evaluate_start(call.function, plan, call.arrays, int(index), checks)


def solve(call: Call, plan: Plan) -> Result:
    """Return the call's `Solution`, or its `Fit` if the plan's form has errors."""
    with _own_settings() as checks:
        if not CONFIG.jax_disable_jit:
            solution = _compiled(call, plan)
            _raise_at_start(call, plan, solution, checks)
        elif call.size() == 0:
            with jax.disable_jit(False):
                solution = _compiled(call, plan)
        else:
            solution = eager.solve(call.function, plan, call.arrays, call.numbers, checks)
        return call.restore(solution)


def iterate(call: Call, plan: Plan, every: int) -> Solutions:
    """Return an iterator over the call's solutions, `every` steps apart."""
    refuse_transformations()
    if CONFIG.jax_disable_jit:
        raise ValueError("iterate runs compiled code. Under jax.disable_jit(), debug with solve.")
    with _own_settings() as checks:
        found = _find_solver(call, plan)
        with meshes.mesh_of(found[1].arrays if found else [], plan):
            if found is None or devices.is_traced(found[1].arrays + found[1].numbers):
                raise ValueError(
                    "iterate cannot run under jax.set_mesh, or on an unsharded batch that reads "
                    "arrays on a mesh with explicit axes. Shard the batch outside set_mesh, or "
                    "call solve."
                )
        if call.size() == 0:
            return Solutions(lambda *_: (solve(call, plan), True), every)
        solver, own, is_cpu = found
        # The caller is free to refill NumPy's arrays while the solve is paused.
        arrays = [x.copy() if isinstance(x, np.ndarray) else x for x in own.arrays]
        how = is_cpu, call.max_threads, call.jitted is not None
        running = driver.begin(solver, arrays, own.numbers, *how, may_pause=True)

        def advance(until: int, stop: threading.Event) -> tuple[Result, bool]:
            solution = running.advance(until, stop)
            _raise_at_start(call, plan, solution, checks)
            return call.restore(solution), running.has_ended()

        return Solutions(advance, every)
