"""What `solve` returns."""

import enum
from typing import Any, NamedTuple

from jax import Array

from aim_jax._tree import Tree


class Status(enum.IntEnum):
    """Why a solve ended. `str(status)` says what to do next."""

    CONVERGED = 0
    MAX_STEPS = 1
    STALLED = 2
    NONFINITE = 3
    DIVERGED = 4

    @classmethod
    def _missing_(cls, value: Any) -> "Status | None":
        # Lets Status(solution.status) work: Python 3.13 does not look up an array.
        return cls(value.item()) if getattr(value, "shape", None) == () else None

    def __str__(self) -> str:
        return f"{self.name}: {_ADVICE[self]}"


_ADVICE = {
    Status.CONVERGED: "the gradient passed the stopping test.",
    Status.MAX_STEPS: "out of steps. Raise max_steps, or solve again from solution.params.",
    Status.STALLED: (
        "no step makes progress, yet the gradient fails the stopping test. Loosen gtol or leave "
        "it None, or check that the objective is smooth and its gradient right."
    ),
    Status.NONFINITE: (
        "the start, or its value or gradient, is inf or NaN. Check the data, and start inside "
        "the objective's domain."
    ),
    Status.DIVERGED: ("the objective seems unbounded below. Check its sign, or add a regularizer."),
}


class History(NamedTuple):
    """Row k is the state after k steps. Later rows hold NaN, or -1 in the counts."""

    value: Array
    grad_norm: Array
    step_size: Array
    num_evals: Array  # so far
    num_hvps: Array  # so far
    params: Tree  # None unless history="params"


class Solution(NamedTuple):
    """The result of `solve`: a pytree whose leaves, for a batch, have a leading batch axis.

    Attributes:
        params: the best point found.
        value: the objective there.
        grad_norm: the 2-norm of the gradient there.
        converged: whether `status` is `Status.CONVERGED`.
        status: the integer of a `Status`.
        num_steps: accepted steps.
        num_evals: evaluations of the value with its gradient.
        num_hvps: Hessian-vector products.
        aux: the objective's auxiliary output at `params`, or None.
        history: one row for each step, or None.
    """

    params: Tree
    value: Array
    grad_norm: Array
    converged: Array
    status: Array
    num_steps: Array
    num_evals: Array
    num_hvps: Array
    aux: Any
    history: History | None

    def __repr__(self) -> str:
        from aim_jax._display import as_text

        return as_text(self)

    def _repr_html_(self) -> str:
        from aim_jax._display import as_html

        return as_html(self)
