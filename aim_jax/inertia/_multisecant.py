"""BFGS curvature inside the AIM step."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax

from aim_jax._base import trees
from aim_jax._base.checks import check_choice, check_count, check_memory
from aim_jax._base.flat import num_reals
from aim_jax._base.trees import Tree, static
from aim_jax.inertia import _dense, _limited
from aim_jax.inertia._base import Proposal, Term, Trajectory

DENSE_LIMIT = 160  # above this many unknowns, the matrix costs more than the evaluations it saves
# The limit is higher for an objective so expensive that the matrix's cost does not show. One that
# only passes over its data, as a linear model does at about ten operations a number, takes fewer
# evaluations without the matrix.
DEAR_DENSE_LIMIT, DEAR_OPERATIONS_PER_DATUM = 2500, 50
DEFAULT_MEMORY = 15


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Multisecant(Term):
    memory: int = static()
    dense: bool | None = static()

    rule = "unit"
    uses_grad_change = True
    ignores_zero_steps = True

    def _is_dense(self, params: Tree) -> bool:
        return num_reals(params) <= DENSE_LIMIT if self.dense is None else self.dense

    def adapted_to(self, params: Tree, operations: int, num_data: int) -> Term:
        size = num_reals(params)
        is_dear = operations >= max(size**2, DEAR_OPERATIONS_PER_DATUM * num_data)
        if self.dense is None and is_dear and size <= DEAR_DENSE_LIMIT:
            return dataclasses.replace(self, dense=True)
        return self

    def optional_bytes(self, params: Tree) -> int:
        size, pairs = num_reals(params), self.memory
        extra = (
            size**2 if self._is_dense(params) else 2 * size * (pairs - DEFAULT_MEMORY) + pairs**2
        )
        return max(extra, 0) * trees.scalar_dtype(params).itemsize

    def init(self, params: Tree) -> Any:
        size = num_reals(params)
        if size == 0:
            return ()
        if self._is_dense(params):
            what = f"A dense {size:,} x {size:,} matrix"
            check_memory(what, self.optional_bytes(params), "Pass dense=False.")
            return _dense.init(params)
        what = f"A limited memory of {self.memory:,} pairs"
        check_memory(what, self.optional_bytes(params), "Lower memory.")
        return _limited.init(params, self.memory)

    def map_vectors(self, function: Callable[[Tree], Tree], state: Any) -> Any:
        is_limited = isinstance(state, _limited.LimitedMemory)
        return state._replace(diagonal=function(state.diagonal)) if is_limited else state

    def keeps_matrix(self, state: Any) -> bool:
        return hasattr(state, "shape")

    def propose(self, state: Any, trajectory: Trajectory, vector: Tree) -> Proposal:
        if num_reals(vector) == 0:
            return Proposal(vector, state)
        form = _limited if isinstance(state, _limited.LimitedMemory) else _dense
        return form.propose(state, trajectory, vector)


def multisecant(memory: int | None = None, dense: bool | None = None) -> Term:
    """The m for which the AIM step is a BFGS step. It is the default term.

    Args:
        memory: how many pairs the limited-memory form keeps. Giving it selects that form.
        dense: True keeps the whole inverse Hessian, False a limited memory. None chooses by
            the number of unknowns, and in `solve` by the cost of the objective as well.

    Example:
        >>> import aim_jax, jax.numpy as jnp
        >>> bowl = lambda x: jnp.sum(jnp.arange(1.0, 4.0) * (x - 1) ** 2)
        >>> term = aim_jax.inertia.multisecant(memory=5)
        >>> print(aim_jax.solve(bowl, jnp.zeros(3), inertia=term, gtol=1e-4).params.round(3))
        [1. 1. 1.]
    """
    check_choice("dense", dense, (None, True, False))
    if memory is None:
        return Multisecant(DEFAULT_MEMORY, dense)
    check_count("memory", memory, 1)
    if dense:
        raise ValueError("memory belongs to the limited-memory form: drop it, or dense=True.")
    return Multisecant(int(memory), False)
