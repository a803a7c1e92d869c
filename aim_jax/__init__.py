"""The Adaptive Inertial Method (Long, He, Ye and Zhang) for JAX."""

from aim_jax import (
    _renamed,  # noqa: F401
    inertia,
    plot,
    problems,
    xarray,  # noqa: F401
)
from aim_jax._api.fit_curves import fit_curves
from aim_jax._api.iterate import iterate
from aim_jax._api.least_squares import least_squares
from aim_jax._api.maximum_likelihood import maximum_likelihood
from aim_jax._api.profile import profile
from aim_jax._api.propagate import propagate
from aim_jax._api.scipy_method import scipy_method
from aim_jax._api.solve import solve
from aim_jax._optax.minibatch import (
    aim_minibatch,
    pull_to_average,
    scale_by_curvature,
    scale_by_moments,
)
from aim_jax._optax.transforms import (
    aim,
    scale_by_aim_linesearch,
    scale_by_inertia,
    value_and_grad_from_state,
)
from aim_jax._results.fit import Fit
from aim_jax._results.solution import Solution
from aim_jax._results.status import Status

__version__ = "0.4.0"

__all__ = [
    "Fit",
    "Solution",
    "Status",
    "aim",
    "aim_minibatch",
    "fit_curves",
    "inertia",
    "iterate",
    "least_squares",
    "maximum_likelihood",
    "plot",
    "problems",
    "profile",
    "propagate",
    "pull_to_average",
    "scale_by_aim_linesearch",
    "scale_by_curvature",
    "scale_by_inertia",
    "scale_by_moments",
    "scipy_method",
    "solve",
    "value_and_grad_from_state",
]
