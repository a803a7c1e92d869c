"""The programs for one kind of call, and the route that a call takes to them."""

import functools
from typing import Any

import jax
import numpy as np

from aim_jax._run import devices, pure
from aim_jax._run.driver import Driver
from aim_jax._run.iterator import Advance
from aim_jax._run.plan import Plan
from aim_jax._run.solver import Solver
from aim_jax._traces.tracing import LruCache, Trace


class Program:
    """The compiled programs for one trace and plan. Calls with equal ones share this object."""

    def __init__(self, trace: Trace, plan: Plan) -> None:
        with devices.inside(plan.placement):
            self._solver, self._launchers = Solver(trace, plan), LruCache()
        self._pure = jax.jit(functools.partial(pure.solve, self._solver), static_argnums=0)

    def _is_empty(self, arrays: list[Any]) -> bool:
        pairs = zip(arrays, self._solver.plan.axes or (), strict=False)
        return any(axis is not None and not x.shape[axis] for x, axis in pairs)

    def solve(
        self,
        arrays: list[Any],
        numbers: list[Any],
        is_cpu: bool,
        max_threads: int | None,
        is_jitted: bool,
    ) -> Any:
        """Return the `Solution` or `Fit`. `is_jitted` says that the user jitted the objective."""
        if self._is_empty(arrays) or devices.is_traced(arrays + numbers):
            found = self._pure(is_cpu, self._solver.narrowed(arrays), numbers)
        else:
            call = arrays, numbers, is_cpu, max_threads, is_jitted
            found = Driver(self._solver, self._launchers, *call).advance()
        # JAX may read NumPy's arrays in place, and the caller is free to refill them from here on.
        return jax.block_until_ready(found)

    def begin(
        self,
        arrays: list[Any],
        numbers: list[Any],
        is_cpu: bool,
        max_threads: int | None,
        is_jitted: bool,
    ) -> Advance:
        """Return a function that takes the same solve further each time that it is called."""
        how = is_cpu, max_threads, is_jitted
        if devices.is_traced(arrays + numbers):
            raise ValueError(
                "iterate cannot run under jax.set_mesh, or on an unsharded batch that reads arrays "
                "on a mesh with explicit axes. Shard the batch outside set_mesh, or call solve."
            )
        if self._is_empty(arrays):
            return lambda *_: (self.solve(arrays, numbers, *how), True)
        # The caller is free to refill NumPy's arrays while the solve is paused.
        arrays = [x.copy() if isinstance(x, np.ndarray) else x for x in arrays]
        driver = Driver(self._solver, self._launchers, arrays, numbers, *how, may_pause=True)
        return lambda until, stop: (driver.advance(until, stop), driver.has_ended())


_programs = LruCache()


def program_for(trace: Trace, plan: Plan, settings: Any) -> Program:
    """The one `Program` for this trace and plan, under these settings of JAX."""
    return _programs.get_or_make((trace, plan, settings), lambda: Program(trace, plan))
