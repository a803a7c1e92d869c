"""The programs for one kind of call."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from aim_jax._base import internals, trees
from aim_jax._base.flat import num_reals
from aim_jax._base.hessian import ForwardMode
from aim_jax._base.leaves import Skeleton
from aim_jax._descent import squares
from aim_jax._descent.method import Method
from aim_jax._descent.problem import Form, Problem, Split
from aim_jax._descent.state import CERTIFYING, State
from aim_jax._results.solution import Solution
from aim_jax._run import devices, implicit, limits, pure
from aim_jax._run.batch import Batch
from aim_jax._run.history import Watch
from aim_jax._run.pool import Shape
from aim_jax._run.progress import Progress
from aim_jax._run.single import Single
from aim_jax._run.stages import One, wanted_verdicts
from aim_jax._traces import forward, jaxprs
from aim_jax._traces.tracing import Recent, Trace
from aim_jax.inertia._dense import UNROLL_LIMIT
from aim_jax.inertia._gauss_newton import is_formed

LIVE_SHARE = 4  # fusion and reuse leave about one in this many of the traced intermediates live
TINY_OPERATIONS = 2000  # up to here, one problem spends its time between kernels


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


def split_inputs(plan: Plan, arrays: Sequence[Any], xp: Any = jnp) -> Split:
    """`arrays` are those given, and then the objective's constants."""
    axes = plan.axes or ()
    pairs = list(zip(arrays, [*axes, *[None] * (len(arrays) - len(axes))], strict=True))
    return Split(
        [None if axis is None else xp.moveaxis(xp.asarray(x), axis, 0) for x, axis in pairs],
        [x if axis is None else None for x, axis in pairs],
    )


def _problem(trace: Trace, plan: Plan, method: Method) -> tuple[Problem, jaxprs.Cost]:
    count, types = plan.structure.num_leaves, trace.input_types()
    has_loop = jaxprs.contains(trace.jaxpr, lambda eqn: eqn.primitive.name == internals.LOOP)
    is_reversible = not has_loop or forward.has_reverse_mode(trace, types, count)
    axes = [*(plan.axes or ()), *[None] * len(types)]
    cost = jaxprs.cost(trace.jaxpr, [i < count or axes[i] is not None for i in range(len(types))])
    lane_bytes = max(cost.largest_bytes, cost.total_bytes // LIVE_SHARE)
    if plan.form.loss is not None:
        lane_bytes *= squares.num_columns(num_reals(types[:count]), trace.outputs[0][0].size)
    is_uniform = len({x.dtype for x in types[:count]}) == 1 and types[0].dtype.kind == "f"
    is_flat = is_uniform and count > 1 and num_reals(types[:count]) <= UNROLL_LIMIT
    is_flat &= method.term.rule == "unit" and not plan.with_params
    is_flat &= not any(any(x.sharding.spec) for x in types[:count])
    like = [jax.ShapeDtypeStruct(x.shape, x.dtype) for x in types[:count]]
    orders = (1, 2) if trace.is_elementary() else () if is_reversible else (1,)
    return Problem(
        trace if is_reversible else forward.by_forward_mode(trace),
        plan.structure,
        trace.outputs,
        plan.form,
        ForwardMode(known=dict.fromkeys(orders, True)),
        lane_bytes,
        shapes=plan.structure.unflatten(like) if is_flat else None,
        pinned=trace.pinned,
        is_reversible=is_reversible,
    ), cost


def _home(arrays: list[Any]) -> Any:
    return next((x.sharding for x in arrays if getattr(x, "committed", False)), None)


class Program:
    def __init__(self, trace: Trace, plan: Plan) -> None:
        self.plan, self._hosted, types = plan, Recent(), trace.input_types()
        numbers = [1] * sum(slot is not None for slot in plan.method.slots)
        self.problem, cost = _problem(trace, plan, plan.method.fill(numbers))
        params = types[: plan.structure.num_leaves]
        self._demands = params, cost.operations, sum(kind.size for kind in types)
        is_tiny = cost.operations <= TINY_OPERATIONS and num_reals(params) <= UNROLL_LIMIT
        self._options = internals.cpu_options(is_tiny) if is_tiny or trace.is_long() else {}
        self._rooms: set[int] = set()
        self._repeats = self._last_size = 0
        self.solve = jax.jit(self.aim_solve)

    def _method(self, numbers: list[Any]) -> Method:
        method = self.plan.method.fill(numbers)
        return method._replace(term=method.term.suited_to(*self._demands))

    def _shape(self, state: State, inputs: Split, size: int) -> Shape:
        """For a loop over so many problems."""
        held = trees.num_bytes(state) + trees.num_bytes(inputs.mapped) // max(inputs.size() or 0, 1)
        sizes = held, self.problem.lane_bytes, trees.num_bytes(inputs.shared)
        is_fit = self.plan.form.loss is not None
        return limits.pool_shape(size, self.plan.lanes, *sizes, self.plan.platform, is_fit)

    def _needs(self, method: Method, state: State, live: int, size: int) -> list[limits.Need]:
        """Of this host, with so many problems `live` on each device or thread."""
        plan = self.plan
        share = plan.placement.local_share() if plan.placement else 1
        held, size_of_matrix = math.ceil(share * size), num_reals(state.direction) ** 2
        has_covariance = plan.form.has_errors() and is_formed(state.direction)
        return limits.needs(
            held * size_of_matrix * state.grad_norm.dtype.itemsize * has_covariance,
            held * Watch(plan.num_rows, plan.with_params).num_bytes(state),
            math.ceil(share * live) * method.term.optional_bytes(state.point.params),
        )

    def aim_solve(self, arrays: list[Any], numbers: list[Any]) -> Solution:
        plan, inputs = self.plan, self.problem.firm(split_inputs(self.plan, arrays))
        size, method = inputs.size(), self._method(numbers)
        placement, state = plan.placement if size else None, self.problem.like_state(method, inputs)
        copies = placement.num_devices() if placement else 1
        shape = self._shape(state, inputs, -(-(size or 1) // copies))
        needs = self._needs(method, state, copies * shape.slots, size or 1)
        limits.check(needs)
        progress = Progress(size) if plan.progress else None
        watch = Watch(plan.num_rows, plan.with_params, progress)

        def run(inputs: Split, numbers: list[Any]) -> Solution:
            method = self._method(numbers)
            if size is None:
                return pure.run_one(self.problem, method, inputs.shared, watch)
            return pure.run_batch(self.problem, method, inputs, watch, shape, plan.platform)

        solve = implicit.differentiable(self.problem, run, shape.lanes)
        if placement:
            solution = devices.spread(solve, placement, inputs, numbers)
        else:
            solution = solve(inputs, numbers)
        if progress:
            progress.close(after=solution.status.sum())
        return solution._replace(status=limits.guard(needs, solution.status))

    def _single(self, arrays: list[Any], numbers: list[Any], fused: bool, home: Any) -> Any:
        def one(arrays: list[Any], numbers: list[Any]) -> One:
            inputs = self.problem.firm(split_inputs(self.plan, arrays))
            return One(self.problem, self._method(numbers), inputs.shared)

        state = jax.eval_shape(lambda *call: one(*call).start(), arrays, numbers)
        if CERTIFYING in wanted_verdicts(state) and not (self.plan.num_rows or self.plan.progress):
            return Single(one, state, self._options, fused, home)
        return jax.jit(self.aim_solve, compiler_options=self._options)

    def solve_one_at_once(self, arrays: list[Any], numbers: list[Any], fused: bool) -> Solution:
        """For concrete arrays on one CPU device."""
        key = fused, _home(arrays), *map(internals.plain_type, arrays + numbers)
        single = self._hosted.get_or_make(key, lambda: self._single(arrays, numbers, *key[:2]))
        return single(arrays, numbers)

    def _batch(self, inputs: Split, numbers: list[Any], size: int, home: Any) -> Any:
        def like(x: Any, *lead: int) -> Any:
            kind = jax.typeof(x[:1] if lead else x)
            shape = (*lead, *kind.shape[len(lead) :])
            return jax.ShapeDtypeStruct(shape, kind.dtype, weak_type=kind.weak_type, sharding=home)

        def pool_of(slots: int) -> Split:
            return Split(jax.tree.map(lambda x: like(x, slots), inputs.mapped), shared)

        shared = jax.tree.map(like, inputs.shared)
        state = self.problem.like_state(self._method(numbers), pool_of(1))
        shape = self._shape(state, pool_of(1), size)
        batch = Batch(self.problem, self._method, pool_of(shape.slots), numbers, shape, home)
        return batch, state

    def _room(self, size: int) -> int:
        """The program for many problems serves a few too, though more slowly."""
        self._repeats, self._last_size = (self._repeats + 1) * (size == self._last_size), size
        is_few = size <= limits.FEW and not self.plan.lanes
        is_few &= self._rooms != {limits.MANY} or self._repeats >= limits.REPEATS
        self._rooms.add(room := limits.FEW if is_few else limits.MANY)
        return room

    def solve_batch_at_once(self, arrays: list[Any], numbers: list[Any], most: int) -> Solution:
        """Likewise, on so many threads at `most`."""
        home = _home(arrays)
        inputs = split_inputs(self.plan, arrays, np)
        size = inputs.size() or 0
        room = self._room(size)
        key = room, home, tuple(x.dtype for x in inputs.mapped if x is not None)
        key += (tuple(map(jax.typeof, numbers)),)  # type: ignore[assignment]
        batch, state = self._hosted.get_or_make(
            key, lambda: self._batch(inputs, numbers, room, home)
        )
        if room == limits.FEW and self._repeats >= limits.REPEATS and not wanted_verdicts(state):
            return self.solve(arrays, numbers)  # small enough to compile whole, with no host turn
        count = max(min(most, size // batch.shape.lanes), 1)
        if room == limits.MANY:
            limits.check(self._needs(self._method(numbers), state, count * batch.shape.slots, size))
        progress = Progress(size) if self.plan.progress else None
        try:
            return batch(inputs, numbers, count, progress.advance if progress else lambda _: None)
        finally:
            if progress:
                progress.finish()


_programs = Recent()


def program_for(trace: Trace, plan: Plan, settings: Any) -> Program:
    return _programs.get_or_make((trace, plan, settings), lambda: Program(trace, plan))
