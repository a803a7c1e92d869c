"""From a checked call to its solution: find the program by what the objective computes."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from aim_jax._base import trees
from aim_jax._base.checks import CONFIG, check_choice, check_count, import_extra
from aim_jax._base.trees import Tree
from aim_jax._iteration.method import Method
from aim_jax._iteration.squares import Loss
from aim_jax._results.fit import Fit
from aim_jax._results.solution import Solution
from aim_jax._results.status import Status
from aim_jax._run import arguments, devices, eager, plain, sides, threads, tracing
from aim_jax._run.arguments import Skeleton
from aim_jax._run.axes import batch_axes
from aim_jax._run.problem import Form, checked_output, checked_residuals
from aim_jax._run.program import Plan, program_for


class Options(NamedTuple):
    """How to run and watch, as the front doors take it."""

    in_axes: Any
    has_aux: bool
    history: bool | str
    progress: bool
    lanes: int | None
    devices: Any
    threads: int | None
    bounds: Any
    l1: Any

    def check(self, method: Method) -> None:
        check_choice("history", self.history, (False, True, "params"))
        if self.history and isinstance(method.max_steps, jax.core.Tracer):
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


class _Sorted(NamedTuple):
    """A call's arrays: the parameters, the data in x0, and then that of the function and args."""

    arrays: list[Any]
    axes: tuple[int | None, ...] | None
    num_params: int
    num_in_start: int
    start: Skeleton
    rest: Skeleton

    def is_all_params(self) -> bool:
        return self.num_params == len(self.start.slots)


def _sort(fun: Callable[..., Any], x0: Tree, args: tuple[Any, ...], in_axes: Any) -> _Sorted:
    own, num_params, start = arguments.split_start(x0)
    axes = None
    if in_axes is not None:
        given, args = batch_axes(in_axes, x0, args)
    data, rest = arguments.split((fun, args))
    if in_axes is not None:
        of_start, of_args = given[: len(start.slots)], given[len(start.slots) :]
        of_rest = [None] * (len(rest.slots) - len(of_args)) + of_args
        axes = (*start.select(of_start), *rest.select(of_rest))
    return _Sorted(own + data, axes, num_params, len(own), start, rest)


def _type_in_one_problem(array: Any, axis: int | None, is_parameter: bool) -> Any:
    kind = jax.typeof(array)
    if axis is not None:
        shape, spec = list(kind.shape), list(kind.sharding.spec)
        del shape[axis], spec[axis]
        kind = kind.update(shape=tuple(shape), sharding=kind.sharding.update(spec=jax.P(*spec)))
    if is_parameter and (kind.weak_type or kind.dtype.kind in "iu"):
        dtype = jnp.result_type(float) if kind.dtype.kind in "iu" else kind.dtype
        kind = kind.update(dtype=dtype, weak_type=False)
    return kind


def _with_sides(call: _Sorted, x0: Tree, options: Options) -> tuple[_Sorted, Skeleton | None]:
    """Append the bounds and the L1 weights to the arrays, and say where they are."""
    if options.bounds is None and options.l1 is None:
        return call, None
    axes = call.axes or (None,) * len(call.arrays)
    data, data_axes = call.arrays[call.num_in_start :], list(axes[call.num_in_start :])

    def over_problems(function: Callable[..., Any]) -> tuple[Any, int | None]:
        def of_data(data: list[Any]) -> Any:
            return function(*call.rest.fill(data)[1])

        if all(axis is None for axis in data_axes):
            return of_data(data), None
        return jax.vmap(of_data, (data_axes,))(data), 0

    types = list(map(_type_in_one_problem, call.arrays, axes, [True] * call.num_params))
    triples, own_axes = sides.resolve(
        options.bounds, options.l1, x0, call.start, types, over_problems
    )
    own, structure = jax.tree.flatten(triples)
    slots = tuple(range(len(call.arrays), len(call.arrays) + len(own)))
    call = call._replace(arrays=call.arrays + own, axes=call.axes and (*call.axes, *own_axes))
    return call, Skeleton(structure, slots, ())


def _traced(
    function: Callable[..., Any], call: _Sorted, plan: Plan, has_aux: bool
) -> tuple[tracing.Trace, list[Any]]:
    axes, placement = call.axes or (None,) * len(call.arrays), plan.placement

    def trace() -> tuple[tracing.Trace, list[Any]]:
        flags = (index < call.num_params for index in range(len(axes)))
        types = list(map(_type_in_one_problem, call.arrays, axes, flags))
        if placement is None:
            return tracing.trace(function, types)
        whole = jax.NamedSharding(placement.inside(), jax.P())
        with jax.sharding.use_abstract_mesh(placement.inside()):
            return tracing.trace(function, [kind.update(sharding=whole) for kind in types])

    statics = [leaf for _, leaf in call.rest.statics + call.start.statics]
    if (
        call.rest.slots[0] is not None
        or not callable(statics[0])
        or not all(map(plain.is_plain, statics))
    ):
        return trace()
    config = CONFIG.jax_enable_x64, CONFIG.jax_default_matmul_precision
    # Without the function itself, which the key would keep alive.
    rest = call.rest._replace(statics=call.rest.statics[1:])
    key = call.start, rest, axes, tuple(map(jax.typeof, call.arrays)), has_aux, plan.form, config
    return plain.remembered(statics, (key, placement, jax.sharding.get_abstract_mesh()), trace)


def _is_plain_cpu_call(plan: Plan, arrays: list[Any]) -> bool:
    """Whether it runs now, on one CPU device, and not as a part of some other program."""
    if plan.platform != "cpu" or plan.placement:
        return False
    for x in arrays:
        if isinstance(x, jax.core.Tracer) or (isinstance(x, jax.Array) and len(x.devices()) > 1):
            return False
    # Under jit, even concrete arrays belong to the caller's program.
    is_eager = type(core.find_top_trace(())).__name__ == "EvalTrace"
    return is_eager and jax.sharding.get_abstract_mesh().empty


@functools.lru_cache(tracing.CACHE_SIZE, typed=True)
def _on_device(number: float, config: Any) -> jax.Array:
    """Sending the same settings afresh would cost a small solve a tenth of its time."""
    return jax.device_put(number)


def _solve(
    function: Callable[..., Any], call: _Sorted, plan: Plan, numbers: list[Any], options: Options
) -> Solution:
    trace, constants = _traced(function, call, plan, options.has_aux)
    # Inside shard_map, problems that differ between devices need parameters that do.
    axes, params = trace.varying_axes(), call.arrays[: call.num_params]
    if axes and any(axes - trees.varying_axes(leaf) for leaf in params):
        params = trees.vary(list(map(jnp.asarray, params)), axes)
        call = call._replace(arrays=params + call.arrays[call.num_params :])
        trace, constants = _traced(function, call, plan, options.has_aux)

    arrays = call.arrays + constants
    arrays, platform = devices.bring_together(arrays, plan.axes or (), plan.placement)
    plan = plan._replace(platform=platform)
    program = program_for(trace, len(call.arrays), plan)
    is_plain = _is_plain_cpu_call(plan, arrays + numbers)
    if is_plain:
        config = CONFIG.jax_enable_x64, CONFIG.jax_default_device
        numbers = [_on_device(x, config) if type(x) in (int, float) else x for x in numbers]
    if not is_plain:
        solution = program.solve(arrays, numbers)
    elif plan.axes is None or plan.num_rows or not trace.has_plain_outputs():
        solution = program.solve_at_once(arrays, numbers)
    else:
        most = int(options.threads or threads.available_cores())
        solution = program.solve_on_threads(arrays, numbers, most)
    if plan.progress:
        jax.effects_barrier()
    return solution


def _debug(
    function: Callable[..., Any], call: _Sorted, plan: Plan, numbers: list[Any], options: Options
) -> Solution:
    checks = CONFIG.jax_debug_nans, CONFIG.jax_debug_infs
    is_empty = any(
        i is not None and x.shape[i] == 0
        for x, i in zip(call.arrays, call.axes or (), strict=False)
    )
    with jax.debug_nans(False), jax.debug_infs(False):
        if CONFIG.jax_disable_jit and not is_empty:
            return eager.solve(function, plan, call.arrays, numbers, checks)
        with jax.disable_jit(False):
            solution = _solve(function, call, plan, numbers, options)
        if not isinstance(solution.status, jax.core.Tracer):
            for index in np.flatnonzero(np.asarray(solution.status) == Status.NONFINITE)[:1]:
                eager.evaluate_start(function, plan, call.arrays, index, checks)
    return solution


def _with_start(solution: Any, call: _Sorted) -> Any:
    """Put the parameters back among the data and the static leaves of x0."""
    if call.is_all_params():
        return solution
    data = call.arrays[call.num_params : call.num_in_start]
    if call.axes:
        size = len(solution.status)
        data = [
            jnp.broadcast_to(x, (size, *x.shape)) if axis is None else jnp.moveaxis(x, axis, 0)
            for x, axis in zip(data, call.axes[call.num_params :], strict=False)
        ]
    if isinstance(solution, Fit) and solution.stderr is not None:
        solution = solution._replace(stderr=call.start.fill([*solution.stderr, *data]))
    return solution._replace(params=call.start.fill([*solution.params, *data]))


def run(
    fun: Callable[..., Any],
    x0: Tree,
    args: tuple[Any, ...],
    method: Method,
    options: Options,
    loss: Loss | None = None,
    f_scale: Any = None,
) -> Any:
    """With a `loss`, `fun` returns residuals, and the result is a `Fit`."""
    options.check(method)
    call, own_sides = _with_sides(_sort(fun, x0, args, options.in_axes), x0, options)
    if loss is not None:
        call = call._replace(arrays=[*call.arrays, f_scale], axes=call.axes and (*call.axes, None))
    start, rest, num_in_start, has_aux = call.start, call.rest, call.num_in_start, options.has_aux

    def function(inputs: list[Any]) -> Any:
        fun, args = rest.fill(inputs[num_in_start:])
        output = fun(start.fill(inputs), *args)
        if loss is None:
            return checked_output(output, has_aux)
        residuals, aux = checked_residuals(output, has_aux)
        return (residuals, jnp.asarray(inputs[-1]).astype(residuals.dtype)), aux

    numbers, settings = arguments.split(method, lambda leaf: not callable(leaf))
    has_units = method.gtol is not None or options.l1 is not None
    is_unitless = loss is not None and not (has_units or loss.absolute_sigma)
    plan = Plan(
        # Terms and histories see the parameters as the user wrote them, if that is all x0 holds.
        structure=start.structure
        if call.is_all_params()
        else jax.tree.structure([0] * call.num_params),
        form=Form(own_sides, loss, is_unitless),
        method=settings,
        axes=call.axes,
        num_rows=int(method.max_steps) + 1 if options.history else None,  # type: ignore[arg-type]
        with_params=options.history == "params",
        progress=bool(options.progress),
        lanes=options.lanes and int(options.lanes),
        placement=devices.find_placement(options.devices, call.arrays, call.axes)
        if call.axes
        else None,
        platform="cpu",
    )
    is_debugging = CONFIG.jax_disable_jit or CONFIG.jax_debug_nans or CONFIG.jax_debug_infs
    return _with_start(
        (_debug if is_debugging else _solve)(function, call, plan, numbers, options), call
    )
