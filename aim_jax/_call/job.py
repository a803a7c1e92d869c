"""From a checked call to its solution: find the program by what the objective computes."""

import functools
import threading
import weakref
import zlib
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from aim_jax._base import internals, trees
from aim_jax._base.internals import CONFIG, is_tracer
from aim_jax._call import narrowing
from aim_jax._call.options import Options
from aim_jax._call.outputs import checked_output, checked_residuals, refuse_exchanges, refuse_refs
from aim_jax._call.record import Call
from aim_jax._results.solution import Solution
from aim_jax._results.status import Status
from aim_jax._run import devices, eager, meshes
from aim_jax._run.iterator import Solutions
from aim_jax._run.plan import Plan
from aim_jax._run.program import Program, program_for
from aim_jax._traces import tracing

_of_jitted: weakref.WeakKeyDictionary[Any, tracing.LruCache] = weakref.WeakKeyDictionary()


def _checksums(arrays: list[np.ndarray]) -> list[int]:
    return [zlib.crc32(x.tobytes()) for x in arrays]


class _Kept(NamedTuple):
    """A jitted function's trace, with the NumPy arrays that it closes over."""

    traced: tuple[tracing.Trace, list[Any]]
    arrays: list[np.ndarray]
    checksums: list[int]

    def is_current(self) -> bool:
        """Return whether none of those has been refilled."""
        return _checksums(self.arrays) == self.checksums


class Job(NamedTuple):
    """One call, ready to be traced."""

    call: Call
    plan: Plan
    numbers: list[Any]  # the method's traced settings
    options: Options
    promotion: str  # the rule for dtypes under which the user called

    def function(self, inputs: list[Any]) -> Any:
        """Call the user's function on one problem's flat list of inputs, and check its output."""
        fun, args = self.call.rest.fill(inputs[self.call.num_in_start :])
        with internals.promotion(self.promotion):
            output = fun(self.call.start.fill(inputs), *args)
        if self.plan.form.loss is None:
            return checked_output(output, self.options.has_aux)
        return checked_residuals(output, self.options.has_aux, inputs[-1])

    def _trace(
        self, types: list[Any], is_traced: bool, settings: Any, read: list[Any] | None = None
    ) -> tuple[tracing.Trace, list[Any]]:
        """Return the trace and its constants. The arrays that it closes over go in `read`."""

        def check(graph: internals.Graph) -> None:
            refuse_refs(graph, devices.is_traced(self.call.arrays))
            refuse_exchanges(graph, self.call.num_params)
            narrowing.warn_of_rounded_constants(graph.constants, self.call.rest)
            if read is not None:
                read.extend(graph.constants)

        given = self.call.num_params, is_traced, settings, check
        with devices.inside(placement := self.plan.placement):
            types = placement.of_one_problem(types) if placement else types
            return tracing.trace(self.function, types, *given)

    def trace(self, settings: Any) -> tuple[tracing.Trace, list[Any]]:
        """Return the trace and its constants.

        Python code may read anything, so it is traced on every call, unless it is under `jax.jit`.
        """
        call, types = self.call, self.call.types()
        is_traced = any(map(is_tracer, call.arrays))
        if (fun := call.jitted) is None:
            return self._trace(types, is_traced, settings)
        statics = call.rest.statics[1:]  # the key must not keep the function alive
        key = call.start, call.rest.structure, call.rest.slots, *statics, *types, settings
        key += self.options.has_aux, self.plan.form.loss is None, self.plan.placement, is_traced
        key += self.promotion, internals.is_eager()
        known = _of_jitted.get(fun) or _of_jitted.setdefault(fun, tracing.LruCache())
        try:
            found = known.get(key)
        except TypeError:  # an argument has no hash
            return self._trace(types, is_traced, settings)
        if found is not None and found.is_current():
            return found.traced
        if found is not None:
            # JAX's own programs may hold the old values or the new, so it must start again too.
            getattr(fun, "clear_cache", lambda: None)()
        read: list[Any] = []
        traced = self._trace(types, is_traced, settings, read)
        if not any(map(is_tracer, traced[1])):
            arrays = [x for x in read if isinstance(x, np.ndarray)]
            known.put(key, _Kept(traced, arrays, _checksums(arrays)))
        return traced


@functools.lru_cache(tracing.CACHE_SIZE, typed=True)
def _on_device(number: float, settings: Any) -> jax.Array:
    """Return the number as a cached array. Sending it each time would slow a small solve by 10%."""
    return jax.device_put(number)


def _solve_unspread(job: Job, use: Callable[..., Any]) -> Any:
    def solve(arrays: list[Any]) -> Solution:
        call, plan = job.call._replace(arrays=arrays), job.plan._replace(placement=None)
        return _solve(job._replace(call=call, plan=plan), use)

    return meshes.on_every_device(solve, job.call.arrays, job.call.every_axis())


def _solve(job: Job, use: Callable[..., Any] = Program.solve) -> Any:
    """Find the job's program, and return what `use` makes of it."""
    settings = internals.settings()
    try:
        trace, constants = job.trace(settings)
    except NotImplementedError:
        if job.plan.placement is None:
            raise
        # JAX lets no device's own program close over an array on a mesh with explicit axes.
        return _solve_unspread(job, use)
    call, plan, numbers, options, _ = job
    # Inside shard_map, problems that differ between devices need parameters that do.
    axes, params = trace.varying_axes(), call.arrays[: call.num_params]
    if axes and any(axes - trees.varying_axes(leaf) for leaf in params):
        params = trees.vary(list(map(jnp.asarray, params)), axes)
        call = call._replace(arrays=params + call.arrays[call.num_params :])
        trace, constants = job._replace(call=call).trace(settings)

    arrays = call.arrays + constants
    arrays, platform = devices.bring_together(arrays, plan.axes or (), plan.placement)
    with meshes.mesh_of(arrays if plan.axes and not plan.placement else ()):
        program = program_for(trace, plan, settings)
        if platform == "cpu" and internals.is_eager() and not plan.placement:
            numbers = [_on_device(x, settings) if type(x) in (int, float) else x for x in numbers]
        is_jitted = call.jitted is not None
        solution = use(program, arrays, numbers, platform == "cpu", options.threads, is_jitted)
    if plan.progress:
        jax.effects_barrier()
    return solution


def _raise_at_start(job: Job, solution: Solution, checks: tuple[bool, bool]) -> None:
    """Let `jax_debug_nans` and `jax_debug_infs` see the first start that is not finite."""
    if any(checks) and not is_tracer(solution.status):
        for index in np.flatnonzero(np.asarray(solution.status) == Status.NONFINITE)[:1]:
            eager.evaluate_start(job.function, job.plan, job.call.arrays, int(index), checks)


def _debug(job: Job) -> Solution:
    """Solve under `jax.disable_jit`, `jax_debug_nans` or `jax_debug_infs`."""
    checks, arrays = internals.nan_checks(), job.call.arrays
    with internals.checking_nans((False, False)):
        if CONFIG.jax_disable_jit and job.call.size() != 0:
            return eager.solve(job.function, job.plan, arrays, job.numbers, checks)
        with jax.disable_jit(False):
            solution = _solve(job)
        _raise_at_start(job, solution, checks)
    return solution


def to_the_end(job: Job) -> Any:
    """Return the job's `Solution` or `Fit`."""
    is_debugging = CONFIG.jax_disable_jit or any(internals.nan_checks())
    return job.call.restore((_debug if is_debugging else _solve)(job))


def in_parts(job: Job, every: int) -> Solutions:
    """Return an iterator over the job's solutions, `every` steps apart."""
    checks = internals.nan_checks()
    with internals.checking_nans((False, False)):
        advance = _solve(job, Program.begin)

        def restored(until: int, stop: threading.Event) -> tuple[Solution, bool]:
            solution, has_ended = advance(until, stop)
            _raise_at_start(job, solution, checks)
            return job.call.restore(solution), has_ended

        return Solutions(restored, every)
