"""Telling apart terms whose schedule or own function has come to compute something else."""

from collections.abc import Callable, Hashable

import numpy as np
from jax import Array
from jax.typing import ArrayLike

from aim_jax._base import internals, trees
from aim_jax._base.hessian import ForwardMode, Hessian
from aim_jax._base.leaves import Skeleton
from aim_jax._base.trees import Tree
from aim_jax._traces import closures, jaxprs
from aim_jax.inertia import Trajectory


def fingerprint(settings: Skeleton, numbers: list[ArrayLike], like: Callable[[], Tree]) -> Hashable:
    """Return a key for what the method's term computes on parameters of the types `like()`.

    It is None unless the term holds a user's function, which may read anything, and is compiled.
    """
    given = settings.fill(numbers).term
    if internals.CONFIG.jax_disable_jit or not any(map(callable, vars(given).values())):
        return None

    def propose(
        numbers: list[ArrayLike], params: Tree, count: Array, restart: Array
    ) -> tuple[object, ...]:
        term, vector = settings.fill(numbers).term, trees.widen(params)
        hessian = Hessian(trees.widen, params, vector, ForwardMode(known={2: True}))
        trajectory = Trajectory(params, vector, vector, vector, count, lambda: hessian, restart)
        return term.propose(term.init(params), trajectory, vector)[:2]

    closures.refresh(given)
    graph, _ = internals.traced(propose, numbers, like(), np.int32(0), np.False_)
    return jaxprs.of_value(graph)
