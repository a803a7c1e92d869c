"""The Adaptive Inertial Method (Long, He, Ye and Zhang) for JAX."""

from aim_jax import (
    _renamed,  # noqa: F401
    inertia,
    plot,
    problems,
)
from aim_jax._least_squares import least_squares
from aim_jax._optax.transforms import (
    aim,
    scale_by_aim_linesearch,
    scale_by_inertia,
    value_and_grad_from_state,
)
from aim_jax._results.fit import Fit
from aim_jax._results.solution import Solution
from aim_jax._results.status import Status
from aim_jax._scipy import scipy_method
from aim_jax._solve import solve

__all__ = [
    "Fit",
    "Solution",
    "Status",
    "aim",
    "inertia",
    "least_squares",
    "plot",
    "problems",
    "scale_by_aim_linesearch",
    "scale_by_inertia",
    "scipy_method",
    "solve",
    "value_and_grad_from_state",
]
