"""The front door: check the call, and compile each kind of call once."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from aim_jax._base.checks import check_choice, check_count
from aim_jax._base.hessian import ForwardMode
from aim_jax._base.trees import Tree
from aim_jax._iteration.method import DEFAULT_MAX_STEPS, checked_method
from aim_jax._results.solution import Solution
from aim_jax._run import arguments, batch, implicit, single
from aim_jax._run import devices as _devices
from aim_jax._run import problem as _problem
from aim_jax._run.arguments import Skeleton
from aim_jax._run.history import Watch
from aim_jax._run.problem import Split
from aim_jax._run.progress import Progress
from aim_jax._step.linesearch import DEFAULT_ETA
from aim_jax.inertia import Term

CACHED_PROGRAMS = 32  # bounds the memory held for closures that never come back


class _Call(NamedTuple):
    """Everything about a call but its arrays."""

    x0: Skeleton
    fun_and_args: Skeleton
    method: Skeleton
    axes: tuple[int | None, ...] | None  # for each array of x0, fun and args
    has_aux: bool
    num_rows: int | None
    with_params: bool
    progress: bool
    lanes: int | None
    placement: _devices.Placement | None


@functools.lru_cache(CACHED_PROGRAMS)
def _program(call: _Call) -> Callable[[list[Any], list[Any], list[Any]], Solution]:
    num_params = call.x0.statics.count(None)
    forward_mode = ForwardMode()
    # Custom terms see the parameters as the user wrote them, unless that holds static leaves.
    is_plain = num_params == len(call.x0.statics)

    def x0(inputs: list[Any]) -> Tree:
        return call.x0.fill(inputs[:num_params]) if is_plain else inputs[:num_params]

    def fun(params: Tree, inputs: list[Any]) -> Any:
        user_fun, args = call.fun_and_args.fill(inputs[num_params:])
        return user_fun(params if is_plain else call.x0.fill(params), *args)

    def aim_solve(params: list[Any], data: list[Any], numbers: list[Any]) -> Solution:
        arrays = [*map(arguments.as_float, params), *data]
        pairs = list(zip(arrays, call.axes or [None] * len(arrays), strict=True))
        inputs = Split(
            [None if axis is None else jnp.moveaxis(x, axis, 0) for x, axis in pairs],
            [x if axis is None else None for x, axis in pairs],
        )
        size = next((len(x) for x in inputs.mapped if x is not None), None)
        progress = Progress(size) if call.progress else None
        watch = Watch(call.num_rows, call.with_params, progress)

        def solve_locally(inputs: Split, numbers: list[Any]) -> Solution:
            problem, inputs = _problem.trace(fun, x0, inputs, call.has_aux, forward_mode)

            def run(inputs: Split, numbers: list[Any]) -> Solution:
                method = call.method.fill(numbers)
                if size is None:
                    return single.run(problem, method, inputs.shared, watch)
                return batch.run(problem, method, inputs, watch, call.lanes)

            return implicit.differentiable(problem, run)(inputs, numbers)

        if call.placement and size:
            solution = _devices.spread(solve_locally, call.placement, inputs, numbers)
        else:
            solution = solve_locally(inputs, numbers)
        if progress:
            progress.close(after=solution.status.sum())
        return solution

    return jax.jit(aim_solve)


def solve(
    fun: Callable[..., Any],
    x0: Tree,
    args: tuple[Any, ...] = (),
    *,
    inertia: str | Term = "auto",
    in_axes: Any = None,
    gtol: ArrayLike | None = None,
    max_steps: int = DEFAULT_MAX_STEPS,
    has_aux: bool = False,
    eta: ArrayLike = DEFAULT_ETA,
    acceptance: str = "relaxed",
    history: bool | str = False,
    progress: bool = False,
    lanes: int | None = None,
    devices: Sequence[Any] | jax.sharding.Mesh | None = None,
) -> Solution:
    """Minimise `fun(x, *args)` from `x0`, for one problem or a batch.

    The solve is jitted, and compiled once for each function and set of shapes. It can be
    differentiated with respect to `args` and closed-over values. A numerical failure is
    reported in `Solution.status`, never raised.

    Args:
        fun: returns a real scalar, or `(value, aux)` if `has_aux`.
        x0: the start: any pytree of numbers or arrays, or an Equinox module.
        args: further arguments. Arrays and floats are traced; other leaves are static.
        inertia: a term from `aim_jax.inertia`, or its name.
        in_axes: None for one problem; otherwise as in `jax.vmap`, over `(x0, args)`.
        gtol: converged means a gradient 2-norm of at most this. None asks for all the accuracy
            that the dtype allows, at any scale of the objective.
        max_steps: the most steps for each problem.
        has_aux: whether `fun` returns an auxiliary output too.
        eta, acceptance: as in `scale_by_aim_linesearch`.
        history: True records each step in `Solution.history`; "params" adds the iterates.
        progress: show a tqdm bar.
        lanes: how many problems of a batch each device keeps live. None suits the backend.
        devices: a list of devices, or a mesh, to spread a batch over. A batch that is already
            sharded is solved where it lies.

    Example:
        >>> import aim_jax, jax.numpy as jnp
        >>> distance = lambda x, target: jnp.sum((x - target) ** 2)
        >>> targets = jnp.array([1.0, 2.0, 3.0])
        >>> solution = aim_jax.solve(distance, 0.0, (targets,), in_axes=(None, 0))
        >>> print(solution.params.round(4), solution.converged)
        [1. 2. 3.] [ True  True  True]
    """
    if not callable(fun):
        raise TypeError(f"fun must be a function, but got {type(fun).__name__}: solve(fun, x0).")
    if not isinstance(args, tuple):
        raise TypeError(f"args must be a tuple, but got {type(args).__name__}. Write args=(data,).")
    method = checked_method(inertia, gtol, max_steps, eta, acceptance)
    check_choice("history", history, (False, True, "params"))
    if history and isinstance(max_steps, jax.core.Tracer):
        raise TypeError("With history, max_steps sets a shape: pass it as a Python integer.")
    if lanes is not None:
        check_count("lanes", lanes, 1)

    params, x0_skeleton = arguments.split_params(x0)
    data, data_skeleton = arguments.split((fun, args))
    numbers, method_skeleton = arguments.split(method, lambda leaf: not callable(leaf))
    axes = placement = None
    if in_axes is not None:
        given, num_x0 = arguments.batch_axes(in_axes, x0, args), len(x0_skeleton.statics)
        of_data = [None] * len(jax.tree.leaves(fun)) + given[num_x0:]
        axes = (*x0_skeleton.select(given[:num_x0]), *data_skeleton.select(of_data))
        placement = _devices.find_placement(devices, params + data, axes)
    elif devices is not None or lanes is not None:
        raise ValueError(
            "devices and lanes schedule a batch, so they need in_axes. To spread one large "
            "problem, shard its arrays with jax.device_put."
        )

    call = _Call(
        x0_skeleton,
        data_skeleton,
        method_skeleton,
        axes,
        bool(has_aux),
        int(max_steps) + 1 if history else None,
        history == "params",
        bool(progress),
        lanes and int(lanes),
        placement,
    )
    solution = _program(call)(params, data, numbers)
    if progress:
        jax.effects_barrier()
    if None in x0_skeleton.statics and any(x0_skeleton.statics):
        solution = solution._replace(params=x0_skeleton.fill(solution.params))
    return solution
