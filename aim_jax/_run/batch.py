"""A batch in a plain call on a CPU. The host sees what is left, and compiles only what it needs."""

import time
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from aim_jax._base import internals
from aim_jax._descent.method import Method
from aim_jax._descent.problem import Problem, Split
from aim_jax._descent.state import CERTIFYING, RUNNING, TESTING
from aim_jax._results.solution import Solution
from aim_jax._run import threads
from aim_jax._run.packing import Packing
from aim_jax._run.pool import ENDED, FREE, FRESH, PACKED_ENTRIES, Pool, Shape, Slots, wants
from aim_jax._run.stages import wanted_verdicts

FIRST_TRIPS = 32  # of a block in one call; the number then adapts to take about CALL_SECONDS
MOST_TRIPS = 4096
CALL_SECONDS = 0.05  # Ctrl-C waits for the calls in hand
ALIGNMENT = 64  # bytes; JAX reads an array that is so aligned without copying it


def _aligned(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    size = int(np.prod(shape)) * dtype.itemsize
    raw = np.empty(size + ALIGNMENT, np.uint8)
    start = -raw.ctypes.data % ALIGNMENT
    return raw[start : start + size].view(dtype).reshape(shape)


class Batch:
    """Programs over a pool of fixed size, which therefore serve a batch of any size.

    `like` has the shapes of the pool's inputs. `method(numbers)` gives the settings.
    """

    def __init__(
        self,
        problem: Problem,
        method: Callable[[list[Any]], Method],
        like: Split,
        numbers: list[Any],
        shape: Shape,
        home: Any,
    ) -> None:
        state = problem.like_state(method(numbers), like)
        solution = problem.like_solution(state)
        self._states, self._results = (Packing(x, PACKED_ENTRIES) for x in (state, solution))
        self._problem, self._method, self._like, self._home = problem, method, like, home
        self.shape, self._codes = shape, (RUNNING, *wanted_verdicts(state), ENDED)
        self._compiler, self._trips = threads.Compiler(), FIRST_TRIPS
        self._blank = jax.device_put([np.zeros(*x) for x in self._shapes(self._states)], home)
        self._result_shapes = self._shapes(self._results)
        orders = jax.ShapeDtypeStruct((2 * shape.slots + 2,), "int32")
        self._arguments = like, jax.eval_shape(lambda: numbers), self._blank, orders

    def _shapes(self, packing: Packing) -> list[tuple[tuple[int, ...], np.dtype]]:
        arrays = jax.eval_shape(packing.pack, packing.like)
        return [((self.shape.slots, *x.shape), x.dtype) for x in arrays]

    def _stage(self, code: int) -> Future[Any]:
        def aim_stage(inputs: Split, numbers: list[Any], states: list[Any], orders: Any) -> Any:
            method, size = self._method(numbers), self.shape.slots
            inputs = self._problem.firm(inputs)
            pool = Pool(self._problem, method, inputs, None, self._states, self.shape, "cpu")
            slots, queue = Slots(states, orders[:size]), (orders[size:-2], orders[-2])
            if code != ENDED:
                return pool.advance(code, slots, queue, orders[-1])[:2]
            results = [jnp.zeros(*x) for x in self._result_shapes]
            return pool.finish(slots, queue, results, self._results.pack)

        # With no verdict to compile there is time to spare, and a fit's kernels would not gain.
        is_hot = code == RUNNING and TESTING not in self._codes and self._problem.form.loss is None
        options = internals.cpu_options(is_hot=is_hot)
        return self._compiler.get(code, lambda: jax.jit(aim_stage).lower(*self._arguments), options)

    def __call__(
        self, inputs: Split, numbers: list[Any], num_threads: int, report: Callable[[int], None]
    ) -> Solution:
        """`inputs.mapped` are NumPy's, and are read a pool at a time."""
        size = inputs.size() or 0
        results = [np.empty((size, *shape[1:]), dtype) for shape, dtype in self._result_shapes]
        for code in self._codes:
            if code != TESTING:
                self._stage(code)
        inputs = inputs._replace(shared=jax.device_put(inputs.shared, self._home))
        queue = threads.Queue(size, num_threads, self.shape.lanes)

        def work(ask_caller: Callable[..., Any]) -> None:
            def stage(code: int) -> Any:
                return (self._compiler.known.get(code) or ask_caller(self._stage, code)).result()

            self._work(stage, inputs, numbers, queue, results, report)

        threads.share(work, num_threads, queue.abort)
        return jax.device_put(self._results.unpack(results), self._home)

    def _work(
        self,
        stage: Callable[[int], Any],
        inputs: Split,
        numbers: list[Any],
        queue: threads.Queue,
        results: list[np.ndarray],
        report: Callable[[int], None],
    ) -> None:
        """One thread's pool. It runs the stage that most of its problems want."""
        size, states, trips = self.shape.slots, self._blank, self._trips
        rows = jax.tree.map(lambda x: _aligned(x.shape, x.dtype), self._like.mapped)
        own, problems = Split(rows, inputs.shared), np.zeros(size, np.intp)
        orders = np.full(2 * size + 2, FREE, np.int32)
        status, has_tested = orders[:size], False
        while not queue.abort.is_set():
            free = np.flatnonzero(status == FREE)
            start, stop = queue.take(len(free), size - len(free))
            if stop > start:
                free = free[: stop - start]
                status[free], problems[free] = FRESH, np.arange(start, stop)
                for held, source in zip(rows, inputs.mapped, strict=True):
                    if held is not None:
                        held[free] = source[start:stop]
            waiting = {code: np.flatnonzero(wants(status, code)) for code in self._codes}
            code, chosen = max(waiting.items(), key=lambda item: len(item[1]))
            if queue.is_empty():
                # The slowest problem now sets the time, so none may wait long for its test.
                has_tested |= len(waiting.get(TESTING, ())) > 0
                order = (TESTING, CERTIFYING, RUNNING) if has_tested else (RUNNING, CERTIFYING)
                code = next((x for x in order if len(waiting.get(x, ()))), ENDED)
                chosen, trips = waiting[code], min(trips, FIRST_TRIPS) if has_tested else trips
            if not len(chosen):
                return
            lanes = self.shape.lanes_for(code)
            if len(chosen) > lanes and not queue.is_empty():
                chosen = chosen[: len(chosen) // lanes * lanes]
            orders[size : size + len(chosen)], orders[-2:] = chosen, (len(chosen), trips)
            program, began = stage(code), time.perf_counter()
            output = program(own, numbers, states, orders)
            if code == ENDED:
                for every, new in zip(results, output, strict=True):
                    every[problems[chosen]] = np.asarray(new)[chosen]
                status[chosen] = FREE
                report(len(chosen))
            else:
                states, status[:] = output[0], np.asarray(output[1])
            if code == RUNNING:
                pace = CALL_SECONDS / max(time.perf_counter() - began, 1e-6)
                self._trips = trips = int(min(max(trips * min(pace, 8), 2), MOST_TRIPS))
