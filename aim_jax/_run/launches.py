"""The compiled programs that take one chunk through its stages, and the loop that launches them.

The host reads only how many problems want each stage. So a stage that none wants is never compiled.
"""

import functools
import threading
import time
from collections.abc import Callable
from concurrent.futures import CancelledError, Future
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from aim_jax._base import precision, threads
from aim_jax._base.annotations import Data
from aim_jax._base.packing import Packing
from aim_jax._cpu import compiler
from aim_jax._descent.problem import SplitInputs
from aim_jax._descent.state import CERTIFYING, RUNNING, TESTING
from aim_jax._results.solution import History
from aim_jax._run import devices
from aim_jax._run.mapping import PAUSED, Chunk, Mapping
from aim_jax._run.progress import Progress
from aim_jax._run.schedule import Schedule
from aim_jax._run.solver import Solver

Key = str | tuple[int, ...]  # a program is the start, the finish, or the stages with these codes
Launched = tuple[Any, Any]  # the chunk or its results, and the news that the host reads

START, FINISH = "start", "finish"
LAUNCH_SECONDS = 0.15  # Ctrl-C waits for the running launches, so each should take about this long
MOST_GROWTH = 8  # a launch may make at most this many times the trips of the last
NEVER = 2**31 - 1  # the steps at which a solve that is not watched would pause
MOST_TRIPS = 2**24  # float32 counts this far
# Until a launch has been timed, these guess the operations that it has time for, and those that a
# trip costs by itself. The key says whether the device is a CPU.
LAUNCH_OPERATIONS, TRIP_OPERATIONS = {True: 2**26, False: 2**35}, {True: 2**10, False: 2**25}


def _paced(trips: int, seconds: float) -> int:
    """Return the trips that take about `LAUNCH_SECONDS`, if these took `seconds`."""
    pace = LAUNCH_SECONDS / max(seconds, LAUNCH_SECONDS / MOST_GROWTH)
    return int(min(max(trips * pace, 1), MOST_TRIPS))


def _groups(solver: Solver, schedule: Schedule, is_frequent: bool) -> dict[int, tuple[int, ...]]:
    """Return the stages of the program that is launched for each stage.

    Stages that are apart compile side by side, for the soonest first answer. Joined, they spare the
    host its turns between them. That pays for a lone problem whose call `is_frequent`, and for a
    CPU's chunks, each of whose stragglers may want the full test dozens of times. A problem in turn
    is also spared the writing and reading of its state.
    """
    groups: dict[int, tuple[int, ...]] = {code: (code,) for code in solver.codes}
    is_joined = is_frequent if schedule.size is None else schedule.is_in_turn()
    if is_joined and CERTIFYING in groups:
        groups[RUNNING] = groups[CERTIFYING] = RUNNING, CERTIFYING
    if schedule.size and schedule.is_cpu and CERTIFYING in groups:
        groups[TESTING] = RUNNING, TESTING
    return groups


class Launcher:
    """The programs for one schedule.

    `results` says how the solutions are packed. `types` are those of a launch's arguments after the
    chunk. They are None if arrays lie on several devices, whose shardings only a launch can tell.
    The last argument holds the orders: the chunk's count, the most trips, and the steps at which a
    problem pauses.
    """

    def __init__(
        self,
        solver: Solver,
        schedule: Schedule,
        results: Packing,
        types: tuple[object, ...] | None,
        is_frequent: bool,
    ) -> None:
        self.solver, self.schedule, self.results, self.types = solver, schedule, results, types
        self.groups, self._lock = _groups(solver, schedule, is_frequent), threading.Lock()
        self._programs: dict[Key, Future[Callable[..., Launched]]] = {}
        each = schedule.descent[0] * solver.operations + TRIP_OPERATIONS[schedule.is_cpu]
        self.first_trips = max(LAUNCH_OPERATIONS[schedule.is_cpu] // each, 1)
        # Hosts that share a problem must make the same trips, so they cannot go by their clocks.
        self.is_timed = types is not None or jax.process_count() == 1
        self.is_frequent = is_frequent

    @functools.cached_property
    def _like_chunk(self) -> Chunk:
        return jax.eval_shape(functools.partial(self._run, START), None, *self.types or ())[0]

    def compile_ahead(self) -> None:
        """Begin to compile the programs that nearly every solve needs, side by side."""
        if self.types is not None:
            keys: list[Key] = [self.groups[code] for code in self.solver.codes[:2]]
            for key in [*keys, FINISH, START]:
                self.program(key)

    def _on_one_device(
        self,
        key: Key,
        own: tuple[Chunk, list[Array | None]],
        common: tuple[list[Array | None], list[ArrayLike], Array],
    ) -> Launched:
        """Run the start, the finish, or the stages with the codes in `key`."""
        (chunk, rows), (shared, numbers, orders) = own, common
        solver, plan, chosen = self.solver, self.solver.plan, self.schedule
        given = solver.recorder, SplitInputs(rows, shared), numbers, orders[0], orders[2]
        mapping = Mapping(solver.stages(chosen.is_cpu), solver.like, chosen, *given)
        trips = orders[1].astype("float32")
        if key == START and (self.types or plan.placement):
            return mapping.start(), None
        if key == START:
            # The compiler would replicate the state's zeros. A descent of no trips shards them.
            return mapping.advance((RUNNING,), (mapping.start(), trips))[0], None
        if not isinstance(key, tuple):
            return mapping.finish(chunk, self.results), None
        chunk, trips = mapping.advance(key, (mapping.resume(chunk), trips))
        kinds = [
            *(chunk.status == code for code in solver.codes),
            chunk.status < PAUSED,
            trips <= 0,
        ]
        wanting = jnp.stack([jnp.sum(kind, dtype="int32") for kind in kinds])
        if plan.placement:
            wanting = lax.psum(wanting, plan.placement.axes)
        if plan.progress and chosen.size is None:
            state = chosen.packing(solver.like).unpack(chunk.states)
            return chunk, (wanting, state.num_steps, state.reported()[1])
        return chunk, (wanting,)

    def _run(
        self, key: Key, chunk: Chunk | None, rows: list[Array | None], *common: Any
    ) -> Launched:
        def run(*both: Any) -> Launched:
            stage = functools.partial(self._on_one_device, key, *both)
            return precision.in_full(
                stage, self.schedule.is_cpu, for_cpu=self.solver.rewrite(self.schedule)
            )

        return devices.on_each_device(run, self.solver.plan.placement)((chunk, rows), common)

    def program(self, key: Key) -> Future[Callable[..., Launched]]:
        """Trace a program on this thread and compile it on another, unless that has been done.

        A compilation that has failed, as for lack of memory, is tried again.
        """

        def aim_stage(*arguments: Any) -> Launched:
            return self._run(key, *arguments)

        def make() -> Callable[[], Callable[..., Launched]]:
            jitted = jax.jit(aim_stage, donate_argnums=() if key in (START, FINISH) else 0)
            if self.types is None:
                return lambda: jitted
            lowered = jitted.lower(None if key == START else self._like_chunk, *self.types)
            options = self.solver.options(self.schedule)
            return functools.partial(compiler.compiled, lowered, options)

        with self._lock:
            known = self._programs.get(key)
            if known is None or (known.done() and known.exception()):
                (self._programs[key],) = threads.begin([make()])
            return self._programs[key]


class ChunkRun:
    """One chunk of `count` problems on its way through the stages. It can pause and go on.

    `inputs` are its rows, the shared inputs and the numbers. The chunks of a call share in `trips`
    what they learn of each stage's pace.
    """

    def __init__(
        self,
        launcher: Launcher,
        inputs: tuple[list[Data | None], list[ArrayLike | None], list[ArrayLike]],
        count: int,
        trips: dict[int, int],
        progress: Progress | None,
    ) -> None:
        self._launcher, self._inputs, self._count = launcher, inputs, count
        self._trips, self._progress, self._num_shown = trips, progress, 0
        self._chunk, self.has_ended = self._launch(START, None)[0], False

    def _launch(
        self, key: Key, chunk: Chunk | None, trips: int = 0, until: int = NEVER
    ) -> Launched:
        orders = np.array([self._count, trips, until], "int32")
        return self._launcher.program(key).result()(chunk, *self._inputs, orders)

    def _run_stage(self, code: int, until: int) -> list[int]:
        """Launch this stage once, and return the codes of the stages that are wanted next."""
        launcher, placement = self._launcher, self._launcher.solver.plan.placement
        group, most = launcher.groups[code], self._trips.get(code, launcher.first_trips)
        launcher.program(group).result()  # the compilation is no part of the pace
        began = time.perf_counter()
        self._chunk, (counts, *news) = self._launch(group, self._chunk, most, until)
        *wanting, num_paused, has_made_all_trips = np.asarray(counts).tolist()
        if launcher.is_timed and has_made_all_trips:
            self._trips[code] = _paced(most, time.perf_counter() - began)
        num_left = sum(wanting) + num_paused
        self.has_ended = not num_left
        if self._progress:
            everyone = self._count * (placement.num_devices() if placement else 1)
            num_done = int(news[0] if news else everyone - num_left)
            self._progress.advance(num_done - self._num_shown, *news[1:])
            self._num_shown = num_done
        return [x for x, number in zip(launcher.solver.codes, wanting, strict=True) if number]

    def advance(self, until: int, stop: threading.Event) -> tuple[list[Array], History | None]:
        """Return the packed solutions and the history once each problem has ended or paused.

        Setting `stop` raises `CancelledError` between two launches, which leaves the chunk whole.
        """
        wanted = [] if self.has_ended else [RUNNING]
        while wanted:
            if stop.is_set():
                raise CancelledError
            wanted = self._run_stage(wanted[0], until)
        results, history = self._launch(FINISH, self._chunk)[0], self._chunk.history
        # The next launch would write over the history.
        return results, history if self.has_ended else jax.device_put(history, may_alias=False)
