"""What every route must know about one kind of call, worked out once from its trace and plan."""

import dataclasses
import functools
import math
from collections.abc import Hashable

import jax
import numpy as np
from jax.typing import ArrayLike

from aim_jax._base import trees
from aim_jax._base.curvature import SWEEP_LIMIT
from aim_jax._base.flat import num_reals
from aim_jax._base.hessian import ForwardMode
from aim_jax._base.internals.rewrites import with_late_inlining
from aim_jax._base.layout import Layout
from aim_jax._base.precision import Rewrite
from aim_jax._base.products import ProductForms
from aim_jax._cpu import compiler, kernels
from aim_jax._descent import squares
from aim_jax._descent.method import Method
from aim_jax._descent.problem import SHARED_CALL, Problem
from aim_jax._descent.state import State
from aim_jax._run import devices, limits
from aim_jax._run.history import Recorder
from aim_jax._run.plan import Plan, split_types
from aim_jax._run.schedule import Footprint, Schedule
from aim_jax._run.stages import Stages, codes_of
from aim_jax._traces import forward, jaxprs
from aim_jax._traces.tracing import LruCache, Trace
from aim_jax.inertia._gauss_newton import forms_normal_matrix

LIVE_SHARE = 4  # fusion and reuse leave about one in this many of the traced intermediates live
LOOP_TURNS = 1000  # the assumed length of a loop whose length is not known


def _live_bytes(cost: jaxprs.Cost) -> int:
    """The memory that the intermediates of one evaluation take."""
    return max(cost.largest_bytes, cost.total_bytes // LIVE_SHARE)


def _problem(trace: Trace, plan: Plan, method: Method, cost: jaxprs.Cost) -> Problem:
    """Return the `Problem` for a trace, with its mode of differentiation and its layout chosen."""
    count, types = plan.structure.num_leaves, trace.input_types()
    is_reversible = not trace.has_loop() or forward.has_reverse_mode(trace, types, count)
    lane_bytes = _live_bytes(cost)
    if plan.form.loss is not None:
        lane_bytes *= squares.num_columns(num_reals(types[:count]), trace.outputs[0][0].size)
    like = plan.structure.unflatten(types[:count])
    layout = Layout(like, plan.form.has_errors()) if method.term.ignores_leaves() else Layout()
    is_elementary = trace.is_elementary()
    orders = (1, 2) if is_elementary else () if is_reversible else (1,)
    return Problem(
        trace if is_reversible else forward.by_forward_mode(trace),
        plan.structure,
        trace.outputs,
        plan.form,
        ForwardMode(known=dict.fromkeys(orders, True)),
        lane_bytes,
        layout=layout,
        pinned=trace.pinned,
        is_reversible=is_reversible,
        is_elementary=is_elementary,
    )


class Solver:
    """A trace and a plan as a `Problem`, with the measurements that decide its schedule.

    Attributes:
        types: the types of one problem's inputs.
        cost: the cost of the part of one evaluation that differs from problem to problem.
        like: the shapes of one problem's state.
        codes: the codes of the stages that a problem may need.
        operations: a guess at the work of one iteration.
        stages: returns the stages for a CPU, for an accelerator, or with None for either.
    """

    def __init__(self, trace: Trace, plan: Plan) -> None:
        self.trace, self.plan, self.types = trace, plan, split_types(plan, trace)
        self._inputs, count = self.types.merge(), plan.structure.num_leaves
        varies = [index < count or x is not None for index, x in enumerate(self.types.mapped)]
        self.cost = jaxprs.cost(trace.ruled, varies)
        # The method's numbers are traced, so any will do for the shapes.
        method = self.method([1] * sum(slot is not None for slot in plan.method.slots))
        self.problem = _problem(trace, plan, method, self.cost)
        self.like: State = jax.eval_shape(lambda x: self.problem.start(method, x), self._inputs)
        self.codes, self.num_unknowns = codes_of(self.like), num_reals(self.like.direction)
        evaluation = self.cost.operations * (LOOP_TURNS if trace.has_loop() else 1)
        self.operations = evaluation + sum(x.size for x in jax.tree.leaves(self.like))
        self.stages = functools.cache(self._stages)
        has_covariance = plan.form.has_errors() and forms_normal_matrix(self.like.direction)
        self.recorder = Recorder(plan.num_rows, self.problem.layout if plan.with_params else None)
        history_bytes = self.recorder.num_bytes(self.like)
        self._bytes_each = (
            has_covariance * self.num_unknowns**2 * self.like.grad_norm.dtype.itemsize,
            history_bytes,
            method.term.optional_bytes(self.like.point.params),
        )
        own_bytes, shared_bytes = map(trees.num_bytes, self.types)
        has_tests, is_dense = len(self.codes) > 1, self.num_unknowns <= SWEEP_LIMIT
        has_hessian = (has_tests and is_dense) or has_covariance
        self.footprint = Footprint(
            trees.num_bytes(self.like) + own_bytes + history_bytes,
            self.problem.lane_bytes,
            _live_bytes(self.cost) * (self.num_unknowns if has_hessian else 1),
            shared_bytes,
            has_tests,
            compiler.is_quick_in_turn(trace, shared_bytes, has_tests and not is_dense),
            compiler.is_long(trace),
        )

    def method(self, numbers: list[ArrayLike]) -> Method:
        """The settings with these numbers, and with the term in the form that suits the cost."""
        method, params = (
            self.plan.method.fill(numbers),
            self._inputs[: self.plan.structure.num_leaves],
        )
        num_data = sum(kind.size for kind in self._inputs)
        return method._replace(term=method.term.adapted_to(params, self.cost.operations, num_data))

    def _stages(self, is_cpu: bool | None) -> Stages:
        return Stages(dataclasses.replace(self.problem, forms=ProductForms(is_cpu)), self.method)

    def needs(self, size: int, num_live: int) -> list[limits.Need]:
        """The memory that this host needs for a batch, with `num_live` problems under way."""
        share = self.plan.placement.local_share() if self.plan.placement else 1
        size, num_live = math.ceil(share * size), math.ceil(share * num_live)
        covariance, history, term = self._bytes_each
        return limits.needs(size * covariance, size * history, num_live * term)

    def narrowed(self, arrays: list[ArrayLike]) -> list[ArrayLike]:
        """The inputs, with NumPy's arrays in the dtypes that were traced.

        Left to narrow an array itself, JAX keeps the copy, and uses it after the array has changed
        or x64 has been turned on.
        """
        return [
            x.astype(kind.dtype, copy=False) if isinstance(x, np.ndarray) else x
            for x, kind in zip(arrays, self._inputs, strict=True)
        ]

    def rewrite(self, chosen: Schedule) -> Rewrite | None:
        """Return what gives a CPU's compiler its hints for this schedule, if there are any."""
        if chosen.is_one_kernel:
            return kernels.with_fused_loops
        if chosen.is_cpu and self.footprint.is_long and compiler.FUSES_LOOPS:
            return functools.partial(with_late_inlining, name=SHARED_CALL)
        return None

    def options(self, chosen: Schedule) -> compiler.CompilerOptions:
        """Return the compiler's options for a plain call with this schedule."""
        if not chosen.is_cpu:
            return {}
        if chosen.size is None:
            return compiler.options_for_one(self.trace, self.cost, self.num_unknowns)
        if chosen.is_in_turn():
            return compiler.options_in_turn(self.cost, self.num_unknowns)
        return compiler.options(not (self.footprint.has_tests or self.plan.form.has_errors()))


_solvers, _programs = LruCache(), LruCache()


def programs_of(solver: Solver) -> LruCache:
    """Return the programs that the routes have made for this solver.

    They refer to it, so if it held them, their code would stay mapped until a garbage collection.
    """
    return _programs.get_or_make(solver, LruCache)


def solver_for(trace: Trace, plan: Plan, settings: Hashable) -> Solver:
    """Return the one `Solver` for this trace and plan, under these settings of JAX."""

    def make() -> Solver:
        with devices.inside(plan.placement):
            return Solver(trace, plan)

    return _solvers.get_or_make((trace, plan, settings), make)
