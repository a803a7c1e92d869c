"""The compiled program for one kind of call."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from aim_jax._base import trees
from aim_jax._base.checks import CONFIG
from aim_jax._base.flat import num_reals
from aim_jax._base.hessian import ForwardMode
from aim_jax._iteration import squares
from aim_jax._iteration.method import Method
from aim_jax._results.solution import Solution
from aim_jax._run import devices, forward, implicit, jaxprs, limits, single, threads
from aim_jax._run.arguments import Skeleton, as_float
from aim_jax._run.batch import Batch, Lanes
from aim_jax._run.history import Watch
from aim_jax._run.problem import Form, Problem, Split
from aim_jax._run.progress import Progress
from aim_jax._run.tracing import CACHE_SIZE, Recent, Trace
from aim_jax.inertia._dense import UNROLL_LIMIT
from aim_jax.inertia._gauss_newton import is_formed

LIVE_SHARE = 4  # fusion and reuse leave about one in this many of the traced intermediates live
# One tiny problem spends its time between kernels, so optimizing them only delays the first call.
# Later versions of JAX lack the first of these options, without which the second does not pay.
TINY_OPERATIONS = 500
QUICK_COMPILER = None
if jax.__version_info__[:3] == (0, 10, 2):
    QUICK_COMPILER = {"xla_cpu_use_fusion_emitters": False, "xla_backend_optimization_level": 0}
LEAST_THREAD_BYTES = 2**17  # of lanes; with less to work on, starting a thread does not pay


class Plan(NamedTuple):
    """Everything about a call but its arrays and its objective."""

    structure: Any  # of the parameters
    form: Form
    method: Skeleton
    axes: tuple[int | None, ...] | None  # for each array given
    num_rows: int | None
    with_params: bool
    progress: bool
    lanes: int | None
    placement: devices.Placement | None
    platform: str


def split_inputs(plan: Plan, arrays: Sequence[Any]) -> Split:
    """`arrays` are those given, and then the objective's constants."""
    count, axes = plan.structure.num_leaves, plan.axes or ()
    arrays = [*map(as_float, map(jnp.asarray, arrays[:count])), *arrays[count:]]
    pairs = list(zip(arrays, [*axes, *[None] * (len(arrays) - len(axes))], strict=True))
    return Split(
        [None if axis is None else jnp.moveaxis(x, axis, 0) for x, axis in pairs],
        [x if axis is None else None for x, axis in pairs],
    )


class _Shares(NamedTuple):
    """How threads share a batch of one shape."""

    advance: Any
    lanes: Lanes
    num_threads: int


class Program:
    def __init__(self, trace: Trace, num_given: int, plan: Plan) -> None:
        self.plan, self._shares = plan, Recent()
        count, num_constants = plan.structure.num_leaves, len(trace.jaxpr.invars) - num_given

        def replay(inputs: list[Any]) -> Any:
            return trace(inputs[:num_given], inputs[num_given:])

        types = [var.aval for var in trace.jaxpr.invars]
        types = types[num_constants:] + types[:num_constants]
        function: Callable[[list[Any]], Any] = replay
        has_loop = jaxprs.contains(trace.jaxpr, lambda eqn: eqn.primitive.name == "while")
        if has_loop and not forward.has_reverse_mode(function, types, count):
            function = forward.by_forward_mode(function)
        axes = plan.axes or (None,) * num_given
        varies = [index < count or axis is not None for index, axis in enumerate(axes)]
        cost = jaxprs.cost(trace.jaxpr, [False] * num_constants + varies)
        lane_bytes = max(cost.largest_bytes, cost.total_bytes // LIVE_SHARE)
        if plan.form.loss is not None:
            lane_bytes *= squares.num_columns(num_reals(types[:count]), trace.outputs[0][0].size)
        self.problem = Problem(
            function, plan.structure, trace.outputs, plan.form, ForwardMode(), lane_bytes
        )
        self._demands = types[:count], cost.operations, sum(kind.size for kind in types)
        self.solve = self.solve_at_once = jax.jit(self.aim_solve)
        is_tiny = cost.operations <= TINY_OPERATIONS and num_reals(types[:count]) <= UNROLL_LIMIT
        if is_tiny and plan.axes is None and plan.platform == "cpu":
            self.solve_at_once = jax.jit(self.aim_solve, compiler_options=QUICK_COMPILER)

    def _method(self, numbers: list[Any]) -> Method:
        method = self.plan.method.fill(numbers)
        return method._replace(term=method.term.suited_to(*self._demands))

    def _lane_bytes(self, method: Method, inputs: Split) -> tuple[Any, int]:
        """The shapes of one problem's state, and the memory that its lane takes."""
        row = jax.eval_shape(Split.blank_row, inputs)
        state = jax.eval_shape(
            lambda x: self.problem.start(method, Split(x.blank_row(), x.shared).merge()), inputs
        )
        return state, trees.num_bytes((state, row)) + self.problem.lane_bytes

    def _fit(self, method: Method, inputs: Split, copies: int) -> tuple[int, list[limits.Need]]:
        """The lanes for each of `copies` loops that share the batch, and what this host needs."""
        plan, size = self.plan, inputs.size()
        state, lane_bytes = self._lane_bytes(method, inputs)
        shared_bytes = trees.num_bytes(inputs.shared)
        lanes = plan.lanes or limits.default_lanes(lane_bytes, shared_bytes, plan.platform)
        lanes = max(min(lanes, -(-(1 if size is None else size) // copies)), 1)
        share = plan.placement.local_share() if plan.placement else 1
        live, held = math.ceil(share * copies) * lanes, math.ceil(share * (size or 1))
        history = Watch(plan.num_rows, plan.with_params, None).num_bytes(state)
        size_of_matrix = num_reals(state.direction) ** 2 * state.grad_norm.dtype.itemsize
        has_covariance = plan.form.loss is not None and is_formed(state.direction)
        return lanes, [
            limits.Need(
                "The covariances",
                held * size_of_matrix * has_covariance,
                "Fit fewer problems at once.",
            ),
            limits.Need(
                "The history",
                held * history,
                'Lower max_steps, solve fewer problems at once, or use history=True, not "params".',
            ),
            limits.Need(
                "The term's memory for the problems in hand",
                live * method.term.optional_bytes(state.point.params),
                "Lower lanes or the term's memory, pass dense=False, or use in_axes for jax.vmap.",
            ),
        ]

    def aim_solve(self, arrays: list[Any], numbers: list[Any]) -> Solution:
        plan, inputs = self.plan, split_inputs(self.plan, arrays)
        size = inputs.size()
        placement = plan.placement if size else None
        lanes, needs = self._fit(
            self._method(numbers), inputs, placement.num_devices() if placement else 1
        )
        limits.check(needs)
        progress = Progress(size) if plan.progress else None
        watch = Watch(plan.num_rows, plan.with_params, progress)

        def run(inputs: Split, numbers: list[Any]) -> Solution:
            method = self._method(numbers)
            if size is None:
                return single.run(self.problem, method, inputs.shared, watch)
            return Batch(self.problem, method, inputs, watch, lanes, plan.platform).run()

        solve = implicit.differentiable(self.problem, run, lanes)
        if placement:
            solution = devices.spread(solve, placement, inputs, numbers)
        else:
            solution = solve(inputs, numbers)
        if progress:
            progress.close(after=solution.status.sum())
        return solution._replace(status=limits.guard(needs, solution.status))

    def _share(self, arrays: list[Any], numbers: list[Any], most: int) -> _Shares | None:
        """Compile for threads, unless the batch is too small to gain from them."""
        plan, method = self.plan, self._method(numbers)
        inputs = jax.eval_shape(functools.partial(split_inputs, plan), arrays)
        size, lane_bytes = inputs.size() or 0, self._lane_bytes(method, inputs)[1]
        count = max(min(most, size, size * lane_bytes // LEAST_THREAD_BYTES), 1)
        num_lanes, needs = self._fit(method, inputs, count)
        if count == 1 and size <= threads.room(num_lanes):
            return None
        limits.check(needs)

        def batch(arrays: list[Any], numbers: list[Any]) -> Batch:
            watch, method = Watch(None, False, None), self._method(numbers)
            return Batch(self.problem, method, split_inputs(plan, arrays), watch, num_lanes, "cpu")

        def aim_advance(arrays: list[Any], numbers: list[Any], lanes: Lanes, orders: Array) -> Any:
            own, (following, stop, drains, trips) = batch(arrays, numbers), orders
            first = own.schedule(lanes, following, threads.room(num_lanes), trips)
            last = own.advance(first, stop, drains > 0)
            counts = jnp.stack([last.following, last.num_finished])
            return last.lanes, last.solutions, last.finished, counts

        like = jax.eval_shape(lambda *call: batch(*call).empty_lanes(), arrays, numbers)
        lanes = threads.blank(like)
        orders = jax.ShapeDtypeStruct((4,), jnp.int32)
        return _Shares(
            jax.jit(aim_advance).lower(arrays, numbers, lanes, orders).compile(), lanes, count
        )

    def solve_on_threads(self, arrays: list[Any], numbers: list[Any], most: int) -> Solution:
        """For concrete arrays on one CPU device."""
        home = next((x.sharding for x in arrays if getattr(x, "committed", False)), None)
        config = CONFIG.jax_enable_x64, CONFIG.jax_default_device
        key = tuple(map(jax.typeof, (*arrays, *numbers))), most, home, config
        (shares,) = self._shares.get(key) or self._shares.put(
            key, (self._share(arrays, numbers, most),)
        )
        if shares is None:
            return self.solve(arrays, numbers)
        arrays = [x if isinstance(x, jax.Array) else jax.device_put(x, home) for x in arrays]
        size = next(
            x.shape[i] for x, i in zip(arrays, self.plan.axes or (), strict=False) if i is not None
        )
        progress = Progress(size) if self.plan.progress else None
        advance = functools.partial(shares.advance, arrays, numbers)
        report = progress.advance if progress else lambda _: None
        try:
            solution = threads.run(advance, shares.lanes, size, shares.num_threads, report)
        finally:
            if progress:
                progress.finish()
        return jax.device_put(solution, home)


program_for = functools.lru_cache(CACHE_SIZE)(Program)
