"""The host driver, which takes concrete arrays on one device through compiled stages.

Its programs work on a fixed number of slots, so they serve a batch of any size, and read it as
they go. Between calls the host refills the slots, and sees which stage is wanted. So a stage that
no problem wants is never compiled.
"""

import functools
import time
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any, NamedTuple

import jax
import numpy as np

from aim_jax._base.packing import Packing
from aim_jax._descent.method import MAX_COUNT
from aim_jax._descent.problem import SplitInputs
from aim_jax._descent.state import CERTIFYING, RUNNING, TESTING
from aim_jax._run import threads
from aim_jax._run.feed import InputReader, shared_on_device, slot_types
from aim_jax._run.schedule import Schedule
from aim_jax._run.slots import ENDED, FREE, FRESH, Codes, Queue, Slots, wants

CALL_SECONDS = 0.05  # Ctrl-C waits for the running calls, so each should take about this long
MOST_GROWTH = 8  # a call may make at most this many times the evaluations of the last


class Work(NamedTuple):
    """What the driver is to do to each problem.

    Attributes:
        run: `run(codes, inputs, numbers, slots, queue, max_evals)` gives the slots after those
            stages, and if `ENDED` is among them the packed results, with a row for each slot.
        programs: the stages of each program, and the compiler's options for it.
        states: how the slots hold a state.
        results: how they are packed.
        first_evals: the most evaluations in one call, until a call's time has been measured.
        least_share: the fewest problems that repay a call.
    """

    run: Callable[..., tuple[Slots, Any]]
    programs: dict[Codes, dict[str, Any]]
    states: Packing
    results: Packing
    first_evals: int = MAX_COUNT
    least_share: int = 1


def _next_budget(max_evals: int, began: float) -> int:
    """Return the evaluations to allow the next call, so that it takes about `CALL_SECONDS`.

    The last call `began` at that time, and was allowed `max_evals`.
    """
    pace = CALL_SECONDS / max(time.perf_counter() - began, CALL_SECONDS / MOST_GROWTH)
    return int(min(max(max_evals * pace, 1), MAX_COUNT))


class Driver:
    """The compiled programs for one kind of work.

    `types` are those of one problem's inputs. `numbers` are further inputs, which all problems
    share. `sharding` names the device, or is None for JAX's default.
    """

    def __init__(
        self, work: Work, schedule: Schedule, types: SplitInputs, numbers: list[Any], sharding: Any
    ) -> None:
        self._work, self._schedule, self._sharding = work, schedule, sharding
        self._compiler, size = threads.Compiler(), schedule.slots
        self._like = slot_types(types, size, sharding)
        blank = [np.zeros((size, *x.shape), x.dtype) for x in work.states.shapes()]
        self._blank = jax.device_put(blank, sharding)
        self._result_shapes = work.results.shapes()
        self._program_of = {code: codes for codes in work.programs for code in codes}
        orders = jax.ShapeDtypeStruct((2 * size + 2,), "int32", sharding=sharding)
        self._arguments = self._like, jax.eval_shape(lambda: numbers), self._blank, orders
        for codes in work.programs:
            if TESTING not in codes or CERTIFYING not in self._program_of:
                self._compile(codes)

    def _compile(self, codes: Codes) -> Future[Any]:
        """Start compiling the program for these stages, unless that has been done."""
        size = self._schedule.slots

        def aim_stage(
            inputs: SplitInputs, numbers: list[Any], states: list[Any], orders: Any
        ) -> Any:
            # The host's orders are one array, because each array that it sends takes time.
            slots, queue = Slots(states, orders[:size]), Queue(orders[size:-2], orders[-2])
            slots, results = self._work.run(codes, inputs, numbers, slots, queue, orders[-1])
            return None if codes == (ENDED,) else slots[:2], results

        def lower() -> Any:
            return jax.jit(aim_stage).lower(*self._arguments)

        return self._compiler.get(codes, lower, self._work.programs[codes])

    def __call__(
        self,
        inputs: SplitInputs,
        numbers: list[Any],
        size: int,
        num_threads: int = 1,
        report: Callable[[int], None] | None = None,
    ) -> Any:
        """Work through `size` problems, and return the results as NumPy arrays with a row for each.

        `report` is told how many more problems have ended.
        """
        results = [np.empty((size, *x.shape), x.dtype) for x in self._result_shapes]
        feed = InputReader(inputs, self._like, self._schedule, self._sharding)
        backlog = threads.Backlog(size, num_threads, self._work.least_share)
        team = threads.ThreadTeam(backlog)

        def program_for(code: int) -> Any:
            team.serve()
            codes = self._program_of[code]
            return (
                self._compiler.known.get(codes) or team.on_caller(self._compile, codes)
            ).result()

        def collect(found: Any, slots: np.ndarray, problems: np.ndarray) -> None:
            for every, new in zip(results, found, strict=True):
                every[problems] = np.asarray(new)[slots]
            if report:
                report(len(slots))

        drain = functools.partial(self._work_through, backlog, feed, numbers, program_for, collect)
        team.run(drain, num_threads)
        return self._work.results.unpack(results)

    def run_one(self, inputs: SplitInputs, numbers: list[Any]) -> Any:
        """Return the result for a single problem, whose one slot needs no backlog and no thread."""
        inputs = SplitInputs(
            inputs.mapped, shared_on_device(inputs, self._schedule, self._sharding)
        )
        states, status, max_evals = self._blank, FRESH, self._work.first_evals
        while True:
            code = RUNNING if status == FRESH else min(status, ENDED)
            program, began = self._compile(self._program_of[code]).result(), time.perf_counter()
            orders = np.array([status, 0, 1, max_evals], np.int32)
            slots, found = program(inputs, numbers, states, orders)
            if slots is not None:
                states, status = slots[0], np.asarray(slots[1]).item()
            if found is not None and status >= ENDED:
                return found
            max_evals = _next_budget(max_evals, began) if code == RUNNING else max_evals

    def _choose(self, status: np.ndarray, is_last: bool, has_tested: bool) -> tuple[int, Any]:
        """Return the stage to run next, and its slots. `is_last` says that the backlog is empty."""
        if is_last:
            # The slowest problem sets the time, so none may wait long for its test.
            codes = (TESTING, CERTIFYING, RUNNING) if has_tested else (RUNNING, CERTIFYING, TESTING)
            for code in (*codes, ENDED):
                if len(chosen := wants(status, code).nonzero()[0]):
                    break
            return code, chosen
        # Otherwise the stage that most slots want wastes the fewest calls and lanes.
        waiting = {code: wants(status, code).nonzero()[0] for code in self._program_of}
        code, chosen = max(waiting.items(), key=lambda item: len(item[1]))
        lanes = self._schedule.lanes_for(code)
        is_cut = len(chosen) > lanes and not self._schedule.has_full_width
        return code, chosen[: len(chosen) // lanes * lanes] if is_cut else chosen

    def _work_through(
        self,
        backlog: threads.Backlog,
        feed: InputReader,
        numbers: list[Any],
        program_for: Callable[[int], Any],
        collect: Callable[..., None],
    ) -> None:
        """Run one thread's loop: refill the slots, run a stage, and collect what has ended."""
        size, lanes = self._schedule.slots, self._schedule.lanes
        states, max_evals, buffers = self._blank, self._work.first_evals, feed.buffers()
        problems, orders = np.empty(size, np.intp), np.full(2 * size + 2, FREE, np.int32)
        status, num_used, num_held, has_tested = orders[:size], 0, 0, False
        while not backlog.is_aborted:
            start, stop = backlog.take(size - num_held, num_held)
            if stop > start:
                free = (status == FREE).nonzero()[0][: stop - start]
                status[free], problems[free] = FRESH, np.arange(start, stop)
                num_used, num_held = max(num_used, free[-1] + 1), num_held + len(free)
                inputs = feed.read(buffers, problems[:num_used], free)
            if not num_held:
                return
            is_last = backlog.is_empty()
            has_tested |= is_last and lanes > 0 and TESTING in status
            code, chosen = self._choose(status[:num_used], is_last, has_tested)
            orders[size : size + len(chosen)], orders[-2], orders[-1] = (
                chosen,
                len(chosen),
                max_evals,
            )
            program, began = program_for(code), time.perf_counter()
            slots, found = program(inputs, numbers, states, orders)
            if slots is not None:
                states, status[:] = slots[0], np.asarray(slots[1])
            if found is not None and len(ended := chosen[status[chosen] >= ENDED]):
                collect(found, ended, problems[ended])
                status[ended], num_held = FREE, num_held - len(ended)
            if code == RUNNING:
                max_evals = _next_budget(max_evals, began)
