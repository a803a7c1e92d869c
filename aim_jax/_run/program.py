"""The programs for one kind of call, and the route that a call takes to them."""

import functools
from typing import Any

import jax

from aim_jax._descent.state import CERTIFYING, TESTING
from aim_jax._run import devices, pure, staged
from aim_jax._run.plan import Plan
from aim_jax._run.solver import Solver
from aim_jax._traces.tracing import LruCache, Trace


class Program:
    """The compiled programs for one trace and plan. Calls with equal ones share this object."""

    def __init__(self, trace: Trace, plan: Plan) -> None:
        self._solver, self._compiled = Solver(trace, plan), LruCache()
        self._staged = staged.Staged(self._solver)
        # The host driver keeps no history, and its arrays pass through NumPy.
        self._suits_host = not (plan.num_rows or plan.placement) and trace.suits_numpy()
        if plan.axes is None:
            # The host driver helps a single problem if the certificate may spare it the full test's
            # compilation, or if the objective is long, whose stages compile much sooner apart.
            stages = self._solver.stages
            is_staged = CERTIFYING in stages or (TESTING in stages and trace.is_long())
            self._suits_host &= is_staged and not plan.progress

    def _pure(self, is_cpu: bool, is_traced: bool) -> Any:
        """Return the whole solve as one jitted function."""
        # The caller's program may be lowered for any device, as `jax.export` does.
        targets = (is_cpu, not is_cpu) if is_traced else (is_cpu,)

        def aim_solve(arrays: list[Any], numbers: list[Any]) -> Any:
            return pure.solve(self._solver, targets, arrays, numbers)

        is_tuned = is_cpu and not is_traced and self._solver.plan.axes is None
        options = self._solver.cpu_options() if is_tuned else None
        return jax.jit(aim_solve, compiler_options=options)

    def __call__(
        self,
        arrays: list[Any],
        numbers: list[Any],
        is_cpu: bool,
        max_threads: int | None,
        is_jitted: bool,
    ) -> Any:
        """Return the `Solution` or `Fit`. `is_jitted` says that the user jitted the objective."""
        solver, everything = self._solver, arrays + numbers
        if self._suits_host and devices.is_concrete(everything):
            if solver.plan.axes is None:
                return self._staged.solve_one(arrays, numbers, is_cpu, is_jitted)
            pairs = zip(arrays, solver.plan.axes, strict=False)
            if all(axis is None or x.shape[axis] for x, axis in pairs):
                return self._staged.solve_batch(arrays, numbers, is_cpu, max_threads)
        target = is_cpu, devices.is_traced(everything)
        program = self._compiled.get_or_make(target, functools.partial(self._pure, *target))
        return program(solver.narrowed(arrays), numbers)


_programs = LruCache()


def program_for(trace: Trace, plan: Plan, settings: Any) -> Program:
    """The one `Program` for this trace and plan, under these settings of JAX."""
    return _programs.get_or_make((trace, plan, settings), lambda: Program(trace, plan))
