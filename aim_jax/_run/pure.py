"""A whole solve as one pure program, as `jit`, derivatives and devices need it."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from aim_jax._base import trees
from aim_jax._descent.method import Method
from aim_jax._descent.problem import Problem, Split
from aim_jax._descent.state import RUNNING
from aim_jax._results.solution import Solution
from aim_jax._run.history import Watch
from aim_jax._run.packing import Packing
from aim_jax._run.pool import ENDED, FREE, FRESH, PACKED_ENTRIES, Pool, Shape, Slots, wants
from aim_jax._run.stages import One, wanted_verdicts


def run_one(problem: Problem, method: Method, inputs: list[Any], watch: Watch) -> Solution:
    one = One(problem, method, inputs, watch)
    first = one.start()
    last, history = one.play((RUNNING, *wanted_verdicts(first)), (first, watch.blank(first)))
    return one.finish(last)._replace(history=history)


def blank(like: Any, size: int) -> Any:
    return jax.tree.map(lambda x: jnp.zeros((size, *x.shape), x.dtype), like)


def run_batch(
    problem: Problem, method: Method, inputs: Split, watch: Watch, shape: Shape, platform: str
) -> Solution:
    size, state = inputs.size() or 0, problem.like_state(method, inputs)
    packing, history = Packing(state, PACKED_ENTRIES), watch.blank(state, size)
    solutions = blank(problem.like_solution(state), size)

    def play_round(now: tuple[Slots, Array, Array, Any]) -> tuple[Slots, Array, Array, Any]:
        slots, problems, following, solutions = now
        offered = following + jnp.cumsum(slots.status == FREE, dtype="int32") - 1
        is_new = (slots.status == FREE) & (offered < size)
        problems = jnp.where(is_new, offered, problems)
        slots = slots._replace(status=jnp.where(is_new, FRESH, slots.status))
        pool = Pool(problem, method, inputs, problems, packing, shape, platform)
        for code in (RUNNING, *wanted_verdicts(state)):
            slots = pool.advance(code, slots)
        solutions = pool.finish(slots, None, solutions, lambda solution: solution)
        has_ended = wants(slots.status, ENDED)
        if watch.progress:
            watch.progress.report(has_ended.sum())
        slots = slots._replace(status=jnp.where(has_ended, FREE, slots.status))
        return slots, problems, jnp.minimum(offered[-1] + 1, size), solutions

    if size:
        free = jnp.full(shape.slots, FREE, "int32")
        slots = Slots(packing.pack(blank(state, shape.slots)), free, history)
        first = trees.vary((slots, free, jnp.int32(0), solutions), trees.varying_axes(inputs))
        slots, _, _, solutions = trees.while_loop(
            lambda now: (now[2] < size) | jnp.any(now[0].status != FREE), play_round, first
        )
        history = slots.history
    return solutions._replace(history=history)
