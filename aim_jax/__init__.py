"""The Adaptive Inertial Method (Long, He, Ye and Zhang) for JAX."""

from aim_jax import inertia, plot, problems
from aim_jax._scipy import scipy_method
from aim_jax._solution import Solution, Status
from aim_jax._solve import solve
from aim_jax._transform import (
    aim,
    scale_by_aim_linesearch,
    scale_by_inertia,
    value_and_grad_from_state,
)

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
