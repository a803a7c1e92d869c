"""The compiled programs that take one chunk through its stages, and the loop that launches them.

The host reads only how many problems want each stage. So a stage that none wants is never compiled.
"""

import functools
import threading
import time
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from aim_jax._base import internals, precision
from aim_jax._base.packing import Packing
from aim_jax._cpu import compiler
from aim_jax._descent.problem import SplitInputs
from aim_jax._descent.state import CERTIFYING, RUNNING, TESTING
from aim_jax._run import devices
from aim_jax._run.mapping import Chunk, Mapping
from aim_jax._run.progress import Progress
from aim_jax._run.schedule import Schedule
from aim_jax._run.solver import Solver

START, FINISH = "start", "finish"
LAUNCH_SECONDS = 0.15  # Ctrl-C waits for the running launches, so each should take about this long
MOST_GROWTH = 8  # a launch may make at most this many times the trips of the last
MOST_TRIPS = 2**24  # float32 counts this far
# Until a launch has been timed, these guess the operations that it has time for, and those that a
# trip costs by itself. The key says whether the device is a CPU.
LAUNCH_OPERATIONS, TRIP_OPERATIONS = {True: 2**26, False: 2**35}, {True: 2**10, False: 2**25}

_compilers = ThreadPoolExecutor(thread_name_prefix="aim_jax compiler")


def _paced(trips: int, seconds: float) -> int:
    """Return the trips that take about `LAUNCH_SECONDS`, if these took `seconds`."""
    pace = LAUNCH_SECONDS / max(seconds, LAUNCH_SECONDS / MOST_GROWTH)
    return int(min(max(trips * pace, 1), MOST_TRIPS))


def _groups(solver: Solver, schedule: Schedule, is_frequent: bool) -> dict[int, tuple[int, ...]]:
    """Return the stages of the program that is launched for each stage.

    Stages that are apart compile side by side, for the soonest first answer. Joined, they spare the
    host its turns between them. That pays for a lone problem whose call `is_frequent`, and for a
    CPU's chunks, each of whose stragglers may want the full test dozens of times.
    """
    groups: dict[int, tuple[int, ...]] = {code: (code,) for code in solver.codes}
    if schedule.size is None and is_frequent and CERTIFYING in groups:
        groups[RUNNING] = groups[CERTIFYING] = RUNNING, CERTIFYING
    if schedule.size and schedule.is_cpu and CERTIFYING in groups:
        groups[TESTING] = RUNNING, TESTING
    return groups


class Launcher:
    """The programs for one schedule.

    `results` says how the solutions are packed. `types` are those of a launch's arguments after the
    chunk. They are None if arrays lie on several devices, whose shardings only a launch can tell.
    """

    def __init__(
        self, solver: Solver, schedule: Schedule, results: Packing, types: Any, is_frequent: bool
    ) -> None:
        self._solver, self._schedule, self.results, self._types = solver, schedule, results, types
        self._groups, self._lock = _groups(solver, schedule, is_frequent), threading.Lock()
        self._programs: dict[Any, Future[Any]] = {}
        each = schedule.descent[0] * solver.operations + TRIP_OPERATIONS[schedule.is_cpu]
        self.first_trips = max(LAUNCH_OPERATIONS[schedule.is_cpu] // each, 1)
        # Hosts that share a problem must make the same trips, so they cannot go by their clocks.
        self._is_timed = types is not None or jax.process_count() == 1
        if types is not None:
            self._like_chunk = jax.eval_shape(functools.partial(self._run, START), None, *types)[0]
            for key in (*map(self._groups.get, solver.codes[:2]), FINISH, START):
                self._program(key)

    def _on_one_device(self, key: Any, own: Any, common: Any) -> tuple[Any, Any]:
        """Run the start, the finish, or the stages with the codes in `key`."""
        (chunk, rows), (shared, numbers, orders) = own, common
        solver, plan, chosen = self._solver, self._solver.plan, self._schedule
        given = solver.recorder, SplitInputs(rows, shared), numbers, orders[0]
        mapping = Mapping(solver.stages(chosen.is_cpu), solver.like, chosen, *given)
        trips = orders[1].astype("float32")
        if key == START and (self._types or plan.placement):
            return mapping.start(), None
        if key == START:
            # The compiler would replicate the state's zeros. A descent of no trips shards them.
            return mapping.advance((RUNNING,), (mapping.start(), trips))[0], None
        if key == FINISH:
            return mapping.finish(chunk, self.results), None
        chunk, trips = mapping.advance(key, (chunk, trips))
        counts = [jnp.sum(chunk.status == code, dtype="int32") for code in solver.codes]
        wanting = jnp.stack([*counts, (trips <= 0).astype("int32")])
        if plan.placement:
            wanting = lax.psum(wanting, plan.placement.axes)
        if plan.progress and chosen.size is None:
            state = chosen.packing(solver.like).unpack(chunk.states)
            return chunk, (wanting, state.num_steps, state.reported()[1])
        return chunk, (wanting,)

    def _run(self, key: Any, chunk: Chunk | None, rows: list[Any], *common: Any) -> Any:
        def run(*both: Any) -> Any:
            stage = functools.partial(self._on_one_device, key, *both)
            return precision.where_needed(stage, self._schedule.is_cpu)

        return devices.on_each_device(run, self._solver.plan.placement)((chunk, rows), common)

    def _program(self, key: Any) -> Future[Any]:
        """Trace a program on this thread and compile it on another, unless that has been done."""

        def aim_stage(*arguments: Any) -> Any:
            return self._run(key, *arguments)

        def make() -> Any:
            jitted = jax.jit(aim_stage, donate_argnums=() if key in (START, FINISH) else 0)
            if self._types is None:
                return lambda: jitted
            lowered = jitted.lower(None if key == START else self._like_chunk, *self._types)
            options = self._solver.options(self._schedule)
            return functools.partial(compiler.compiled, lowered, options)

        with self._lock:
            if key not in self._programs:
                self._programs[key] = _compilers.submit(internals.with_current_settings(make()))
            return self._programs[key]

    def solve(
        self,
        inputs: tuple[list[Any], list[Any], list[Any]],
        count: int,
        trips: dict[int, int],
        progress: Progress | None,
        stop: threading.Event,
    ) -> Any:
        """Return the packed solutions and the history of a chunk of `count` problems.

        `inputs` are its rows, the shared inputs and the numbers. The chunks of a call share in
        `trips` what they learn of each stage's pace. Once `stop` is set, the chunk is given up.
        """
        codes, placement = self._solver.codes, self._solver.plan.placement
        no_trips = np.array([count, 0], "int32")
        chunk, _ = self._program(START).result()(None, *inputs, no_trips)
        wanted, num_shown = [RUNNING], 0
        while wanted and not stop.is_set():
            group, most = self._groups[wanted[0]], trips.get(wanted[0], self.first_trips)
            program, began = self._program(group).result(), time.perf_counter()
            chunk, (wanting, *news) = program(chunk, *inputs, np.array([count, most], "int32"))
            *wanting, has_made_all_trips = np.asarray(wanting).tolist()
            if self._is_timed and has_made_all_trips:
                trips[wanted[0]] = _paced(most, time.perf_counter() - began)
            wanted = [x for x, number in zip(codes, wanting, strict=True) if number]
            if progress:
                everyone = count * (placement.num_devices() if placement else 1)
                num_done = int(news[0] if news else everyone - sum(wanting))
                progress.advance(num_done - num_shown, *news[1:])
                num_shown = num_done
        if wanted:
            return None
        results, _ = self._program(FINISH).result()(chunk, *inputs, no_trips)
        return results, chunk.history
