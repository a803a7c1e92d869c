"""The Adaptive Inertial Method (Long, He, Ye and Zhang) for JAX."""

from aim_jax import (
    _renamed,  # noqa: F401
    inertia,
    plot,
    problems,
)
from aim_jax._optax.transforms import (
    aim,
    scale_by_aim_linesearch,
    scale_by_inertia,
    value_and_grad_from_state,
)
from aim_jax._results.solution import Solution
from aim_jax._results.status import Status
from aim_jax._scipy import scipy_method
from aim_jax._solve import solve

__all__ = [
    "Solution",
    "Status",
    "aim",
    "inertia",
    "plot",
    "problems",
    "scale_by_aim_linesearch",
    "scale_by_inertia",
    "scipy_method",
    "solve",
    "value_and_grad_from_state",
]
