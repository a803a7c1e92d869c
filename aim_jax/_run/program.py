"""The programs for one kind of call, and the route that a call takes to them."""

import functools
from typing import Any

import jax

from aim_jax._run import devices, driver, pure
from aim_jax._run.plan import Plan
from aim_jax._run.solver import Solver
from aim_jax._traces.tracing import LruCache, Trace


class Program:
    """The compiled programs for one trace and plan. Calls with equal ones share this object."""

    def __init__(self, trace: Trace, plan: Plan) -> None:
        with devices.inside(plan.placement):
            self._solver, self._launchers = Solver(trace, plan), LruCache()
        self._pure = jax.jit(functools.partial(pure.solve, self._solver), static_argnums=0)

    def __call__(
        self,
        arrays: list[Any],
        numbers: list[Any],
        is_cpu: bool,
        max_threads: int | None,
        is_jitted: bool,
    ) -> Any:
        """Return the `Solution` or `Fit`. `is_jitted` says that the user jitted the objective."""
        pairs = zip(arrays, self._solver.plan.axes or (), strict=False)
        is_empty = any(axis is not None and not x.shape[axis] for x, axis in pairs)
        if is_empty or devices.is_traced(arrays + numbers):
            found = self._pure(is_cpu, self._solver.narrowed(arrays), numbers)
        else:
            call = arrays, numbers, is_cpu, max_threads, is_jitted
            found = driver.solve(self._solver, self._launchers, *call)
        # JAX may read NumPy's arrays in place, and the caller is free to refill them from here on.
        return jax.block_until_ready(found)


_programs = LruCache()


def program_for(trace: Trace, plan: Plan, settings: Any) -> Program:
    """The one `Program` for this trace and plan, under these settings of JAX."""
    return _programs.get_or_make((trace, plan, settings), lambda: Program(trace, plan))
