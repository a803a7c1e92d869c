"""From a checked call to its solution: find the program by what the objective computes."""

import dataclasses
import functools
import threading
import weakref
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from aim_jax._base import internals, leaves, trees
from aim_jax._base.checks import check_choice, check_count, import_extra
from aim_jax._base.internals import CONFIG, is_tracer
from aim_jax._base.trees import Tree
from aim_jax._call import constraints, narrowing, record, tables, terms
from aim_jax._call.outputs import checked_output, checked_residuals, refuse_refs
from aim_jax._call.record import Call
from aim_jax._descent.method import Method
from aim_jax._descent.problem import ObjectiveForm
from aim_jax._results.solution import Solution
from aim_jax._results.status import Status
from aim_jax._run import devices, eager, meshes
from aim_jax._run.iterator import Solutions, refuse_transformations
from aim_jax._run.plan import Plan
from aim_jax._run.program import Program, program_for
from aim_jax._traces import tracing

_of_jitted: weakref.WeakKeyDictionary[Any, tracing.LruCache] = weakref.WeakKeyDictionary()


@dataclasses.dataclass(frozen=True, kw_only=True)
class Options:
    """The options of the public functions that are not settings of the method."""

    in_axes: Any
    has_aux: bool
    differentiate_unconverged: bool
    history: bool | str
    progress: bool
    lanes: int | None
    devices: Any
    threads: int | None
    bounds: Any
    l1: Any
    fixed: Any = None
    start_name: str = "x0"

    def check(self, method: Method) -> None:
        check_choice("history", self.history, (False, True, "params"))
        if self.history and is_tracer(method.max_steps):
            raise TypeError("With history, max_steps sets a shape: pass it as a Python integer.")
        if self.progress:
            import_extra("tqdm.auto", "progress", "progress=True")
        for name in ("lanes", "threads"):
            if getattr(self, name) is not None:
                check_count(name, getattr(self, name), 1)
        if self.in_axes is None and (self.devices is not None or self.lanes is not None):
            raise ValueError(
                "devices and lanes schedule a batch, so they need in_axes. To spread one large "
                "problem, shard its arrays with jax.device_put."
            )


class _Job(NamedTuple):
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

    def _check(self, graph: internals.Graph) -> None:
        refuse_refs(graph, devices.is_traced(self.call.arrays))
        narrowing.warn_of_rounded_constants(graph.constants, self.call.rest)

    def _trace(
        self, types: list[Any], is_traced: bool, settings: Any
    ) -> tuple[tracing.Trace, list[Any]]:
        given = self.call.num_params, is_traced, settings, self._check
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
        if found is None:
            found = self._trace(types, is_traced, settings)
            if not any(map(is_tracer, found[1])):
                known.put(key, found)
        return found


@functools.lru_cache(tracing.CACHE_SIZE, typed=True)
def _on_device(number: float, settings: Any) -> jax.Array:
    """Return the number as a cached array. Sending it each time would slow a small solve by 10%."""
    return jax.device_put(number)


def _solve_unspread(job: _Job, use: Callable[..., Any]) -> Any:
    def solve(arrays: list[Any]) -> Solution:
        call, plan = job.call._replace(arrays=arrays), job.plan._replace(placement=None)
        return _solve(job._replace(call=call, plan=plan), use)

    return meshes.on_every_device(solve, job.call.arrays, job.call.every_axis())


def _solve(job: _Job, use: Callable[..., Any] = Program.solve) -> Any:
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


def _raise_at_start(job: _Job, solution: Solution, checks: tuple[bool, bool]) -> None:
    """Let `jax_debug_nans` and `jax_debug_infs` see the first start that is not finite."""
    if any(checks) and not is_tracer(solution.status):
        for index in np.flatnonzero(np.asarray(solution.status) == Status.NONFINITE)[:1]:
            eager.evaluate_start(job.function, job.plan, job.call.arrays, index, checks)


def _debug(job: _Job) -> Solution:
    """Solve under `jax.disable_jit`, `jax_debug_nans` or `jax_debug_infs`."""
    checks, arrays = (CONFIG.jax_debug_nans, CONFIG.jax_debug_infs), job.call.arrays
    with jax.debug_nans(False), jax.debug_infs(False):
        if CONFIG.jax_disable_jit and job.call.size() != 0:
            return eager.solve(job.function, job.plan, arrays, job.numbers, checks)
        with jax.disable_jit(False):
            solution = _solve(job)
        _raise_at_start(job, solution, checks)
    return solution


def _to_the_end(job: _Job) -> Any:
    is_debugging = CONFIG.jax_disable_jit or CONFIG.jax_debug_nans or CONFIG.jax_debug_infs
    return job.call.restore((_debug if is_debugging else _solve)(job))


def _in_parts(job: _Job, every: int) -> Solutions:
    checks = CONFIG.jax_debug_nans, CONFIG.jax_debug_infs
    with jax.debug_nans(False), jax.debug_infs(False):
        advance = _solve(job, Program.begin)

        def restored(until: int, stop: threading.Event) -> tuple[Solution, bool]:
            solution, has_ended = advance(until, stop)
            _raise_at_start(job, solution, checks)
            return job.call.restore(solution), has_ended

        return Solutions(restored, every)


def iterate(
    fun: Callable[..., Any],
    x0: Tree,
    args: tuple[Any, ...],
    method: Method,
    options: Options,
    every: int,
) -> Iterator[Solution]:
    """Return an iterator over the call's solutions, `every` steps apart."""
    refuse_transformations()
    if CONFIG.jax_disable_jit:
        raise ValueError("iterate runs compiled code. Under jax.disable_jit(), debug with solve.")
    return run(fun, x0, args, method, options, use=functools.partial(_in_parts, every=every))


def run(
    fun: Callable[..., Any],
    x0: Tree,
    args: tuple[Any, ...],
    method: Method,
    options: Options,
    form: ObjectiveForm = ObjectiveForm(),  # noqa: B008
    f_scale: Any = 1.0,
    use: Callable[[_Job], Any] = _to_the_end,
) -> Any:
    """Solve the call, and return its `Solution`, or its `Fit` if `form` has errors.

    With a loss in `form`, `fun` returns residuals.
    """
    options.check(method)
    given = method, options, form, f_scale, CONFIG.jax_numpy_dtype_promotion

    def attempt(args: tuple[Any, ...]) -> Any:
        job = _read(fun, x0, args, *given)
        with internals.own_transfers():
            return use(job)

    with internals.promotion():
        return tables.with_usable_args(attempt, args)


def _read(
    fun: Callable[..., Any],
    x0: Tree,
    args: tuple[Any, ...],
    method: Method,
    options: Options,
    form: ObjectiveForm,
    f_scale: Any,
    promotion: str,
) -> _Job:
    call = record.read(fun, x0, args, options.in_axes)
    if any(x is not None for x in (options.bounds, options.l1, options.fixed)):
        given = options.bounds, options.l1, options.fixed
        call = constraints.added(call, x0, options.start_name, *given)
    if form.loss is not None:
        call = call.with_arrays([f_scale], [None])
        has_units = method.gtol is not None or options.l1 is not None or form.loss.absolute_sigma
        form = form._replace(is_unitless=not has_units)
    numbers, settings = leaves.split(method, lambda leaf: not callable(leaf))
    plan = Plan(
        structure=call.structure(),
        form=form._replace(sides=call.sides),
        method=settings,
        term=None
        if CONFIG.jax_disable_jit
        else terms.fingerprint(settings, numbers, call.like_params),
        axes=call.axes,
        num_rows=int(method.max_steps) + 1 if options.history else None,  # type: ignore[arg-type]
        with_params=options.history == "params",
        progress=bool(options.progress),
        lanes=options.lanes and int(options.lanes),
        placement=devices.find_placement(options.devices, call.arrays, call.axes),
        differentiate_unconverged=bool(options.differentiate_unconverged),
    )
    return _Job(call, plan, numbers, options, promotion)
