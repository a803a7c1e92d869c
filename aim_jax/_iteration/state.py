"""Where one problem stands."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from aim_jax._base import trees
from aim_jax._base.flat import flatten
from aim_jax._base.trees import Tree
from aim_jax._iteration import stalls
from aim_jax._iteration.method import Method
from aim_jax._iteration.squares import shrunk
from aim_jax._results.solution import Solution
from aim_jax._results.status import Status
from aim_jax._step import linesearch
from aim_jax._step.direction import Memory, init_memory
from aim_jax._step.feasible import Feasible
from aim_jax._step.trial import Point

# Besides each `Status`: the problem wants a trip, or it wants the default stopping test.
RUNNING, TESTING = -1, -2


class Evidence(NamedTuple):
    """What the default stopping test keeps from one time to the next. Vectors are flat."""

    origin: Array  # the start
    best_step: Array  # the Newton step of the last test that showed progress
    best_value: Array
    num_idle: Array  # tests since then
    threshold: Array  # the next test waits for the term to predict less decrease than this
    last_step: Array  # the number of steps at the last test; -1 before the first
    is_newton: Array  # the search in hand is along the test's step


class State(NamedTuple):
    point: Point
    grad_norm: Array
    aux: Any
    direction: Tree
    memory: Memory
    search: linesearch.Search
    monitor: stalls.Monitor
    evidence: Evidence | None  # None with a numeric gtol
    status: Array
    num_steps: Array
    num_evals: Array
    num_hvps: Array
    magnifier: Array | None = None  # the factor on the residuals, if there is one

    def reported(self) -> tuple[Array, Array]:
        """The value and the gradient's norm, in the user's units."""
        own, factor = (self.point.value, self.grad_norm), self.magnifier
        return own if factor is None else (shrunk(own[0], factor), shrunk(own[1], factor))


def start(method: Method, params: Tree, value: Array, aux: Any, feasible: Feasible | None) -> State:
    """The state before any evaluation. `value` and `aux` are placeholders."""
    zero, count = jnp.zeros((), trees.scalar_dtype(params)), jnp.zeros((), jnp.int32)
    if feasible is not None:
        is_valid = feasible.is_valid()
        params = jax.tree.map(lambda x: jnp.where(is_valid, x, jnp.nan), feasible.clip(params))
    evidence = None
    if method.gtol is None:
        x, inf = flatten(params), zero + jnp.inf
        evidence = Evidence(x, jnp.zeros_like(x), inf, count, inf, count - 1, count > 0)
    return State(
        point=Point(params, value, trees.zeros(params), feasible and trees.zeros(params)),
        grad_norm=zero,
        aux=aux,
        direction=trees.zeros(params),
        memory=init_memory(method.term, params),
        search=linesearch.begin(zero + 1),
        monitor=stalls.init(params, has_units=evidence is None),
        evidence=evidence,
        status=count + RUNNING,
        num_steps=count,
        num_evals=count,
        num_hvps=count,
    )


def first_that_holds(*cases: tuple[Array, int]) -> Array:
    status = jnp.asarray(RUNNING, jnp.int32)
    for holds, code in reversed(cases):
        status = jnp.where(holds, int(code), status)
    return status


def finish(state: State) -> Solution:
    value, grad_norm = state.reported()
    return Solution(
        params=state.point.params,
        value=value,
        grad_norm=grad_norm,
        converged=state.status == int(Status.CONVERGED),
        status=state.status,
        num_steps=state.num_steps,
        num_evals=state.num_evals,
        num_hvps=state.num_hvps,
        aux=state.aux,
        history=None,
    )
