"""The state of one problem during its solve."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from aim_jax._base import trees
from aim_jax._base.annotations import Flag
from aim_jax._base.curvature import SWEEP_LIMIT
from aim_jax._base.flat import flatten, num_reals
from aim_jax._base.trees import Tree
from aim_jax._descent import corrections, stalls
from aim_jax._descent.method import Method
from aim_jax._descent.squares import unscaled
from aim_jax._results.solution import Solution
from aim_jax._results.status import Status
from aim_jax._step import linesearch
from aim_jax._step.direction import Memory, init_memory
from aim_jax._step.feasible import Feasible
from aim_jax._step.trial import Point
from aim_jax.inertia._gauss_newton import GaussNewton, forms_normal_matrix

# While a problem is under way, its status names the stage that it needs next: an iteration, the
# certificate, or the full test.
RUNNING, CERTIFYING, TESTING = int(Status.RUNNING), -2, -3
# The certificate has up to three rounds: at the start, if its Hessian is to seed the term's matrix;
# when one Newton step should end the descent; and when the descent has ended by itself. After
# those, only the full test runs.
SEEDING, EARLY, LATE, EXHAUSTED = range(4)


class Checkpoint(NamedTuple):
    """A fit's parameters, value and count of evaluations at an earlier test."""

    x: Array
    value: Array
    num_evals: Array


class StoppingState(NamedTuple):
    """What the default stopping test keeps from one time to the next. Vectors are flat."""

    origin: Array  # the start
    best_step: Array  # the Newton step of the last test that showed progress
    best_value: Array
    tests_without_progress: Array  # how many tests have run since then
    threshold: Array  # the next test waits for the term to predict less decrease than this
    last_test: Array  # the number of evaluations at the last test; -1 before the first
    is_newton: Array  # the current search is along the test's Newton step
    checkpoint: Checkpoint  # the point from which a fit's gain is measured
    certificate_round: Array | None  # None if there can be no certificate


class State(NamedTuple):
    """Everything about one problem that changes during its solve."""

    point: Point
    grad_norm: Array
    aux: Any
    direction: Tree
    memory: Memory
    search: linesearch.Search
    monitor: stalls.Monitor
    stopping: StoppingState | None  # None with a numeric gtol
    status: Array
    num_steps: Array
    num_evals: Array
    num_hvps: Array
    residual_scale: Array | None = None  # the factor on the residuals, if there is one
    # How far inside its bounds the objective is evaluated, or None without bounds.
    inset: Tree = None
    correction: corrections.Correction | None = None  # for a fit whose J'J is formed

    def is_correcting(self) -> Flag:
        """Whether the next trial is a correction of the last."""
        return self.correction is not None and self.correction.number > 0

    def reported(self) -> tuple[Array, Array]:
        """Return the value and the gradient's norm, in the user's units."""
        return unscaled(self.point.value, self.residual_scale), unscaled(
            self.grad_norm, self.residual_scale
        )


def takes_measured_hessian(method: Method, params: Tree, memory: Memory) -> bool:
    """Whether a measured Hessian takes the place of the term's own estimate."""
    return num_reals(params) <= SWEEP_LIMIT and method.term.keeps_matrix(memory.term)


def start(
    method: Method,
    params: Tree,
    value: Array,
    aux: Any,
    feasible: Feasible | None,
    may_certify: bool = True,
) -> State:
    """Return the state before any evaluation. `value` and `aux` are placeholders.

    Pass `may_certify=False` for an objective with no exact Hessian products.
    """
    zero, count = jnp.zeros((), trees.scalar_dtype(params)), jnp.zeros((), jnp.int32)
    if feasible is not None:
        is_valid = feasible.is_valid()
        params = jax.tree.map(lambda x: jnp.where(is_valid, x, jnp.nan), feasible.clip(params))
    stopping, memory = None, init_memory(method.term, params)
    if method.gtol is None:
        x, inf = flatten(params), zero + jnp.inf
        first = EARLY if method.term.rule == "unit" else LATE
        first = SEEDING if takes_measured_hessian(method, params, memory) else first
        attempt = count + first if may_certify and len(x) <= SWEEP_LIMIT else None
        stopping = StoppingState(
            x,
            jnp.zeros_like(x),
            inf,
            count,
            inf,
            count - 1,
            count > 0,
            Checkpoint(x, inf, count),
            attempt,
        )
    may_correct = isinstance(method.term, GaussNewton) and forms_normal_matrix(params)
    return State(
        point=Point(params, value, trees.zeros(params), feasible and trees.zeros(params)),
        grad_norm=zero,
        aux=aux,
        direction=trees.zeros(params),
        memory=memory,
        search=linesearch.begin(zero + 1),
        monitor=stalls.init(params, has_units=stopping is None),
        stopping=stopping,
        status=count + RUNNING,
        num_steps=count,
        num_evals=count,
        num_hvps=count,
        inset=feasible and jax.tree.map(jnp.real, trees.zeros(params)),
        correction=corrections.none(zero) if may_correct else None,
    )


def first_status(*cases: tuple[Array, int]) -> Array:
    """Return the status of the first case whose condition holds, or else `RUNNING`."""
    status = jnp.asarray(RUNNING, jnp.int32)
    for holds, code in reversed(cases):
        status = jnp.where(holds, int(code), status)
    return status


def finish(state: State) -> Solution:
    """Return the `Solution` for a state, without its history."""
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
