"""What `solve` returns."""

from typing import Any, NamedTuple

from jax import Array

from aim_jax._base.trees import Tree, register_for_export
from aim_jax._results.display import as_html, as_text
from aim_jax._results.picking import taken
from aim_jax._results.status import Status as Status  # old pickles look for it here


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

    def take(self, index: object) -> "Solution":
        """Return the problems of a batch at `index`, which is as for a NumPy array of its shape.

        Example:
            >>> import aim_jax, jax.numpy as jnp
            >>> distance = lambda x, target: jnp.sum((x - target) ** 2)
            >>> targets = jnp.array([1.0, 2.0, 3.0])
            >>> solutions = aim_jax.solve(distance, 0.0, (targets,), in_axes=(None, 0))
            >>> print(solutions.take(-1).params.round(4), solutions.take(targets < 3).converged)
            3.0 [ True  True]
        """
        return taken(self, index)

    def __repr__(self) -> str:
        return as_text(self)

    def _repr_html_(self) -> str:
        return as_html(self)


register_for_export(History, Solution)
