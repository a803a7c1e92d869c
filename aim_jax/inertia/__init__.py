"""The inertial terms. Pass one, or its name, as `inertia` to `aim` or `solve`."""

from aim_jax.inertia._base import Term, Trajectory
from aim_jax.inertia._custom import custom
from aim_jax.inertia._hessian_gradient import hessian_gradient
from aim_jax.inertia._krylov import krylov
from aim_jax.inertia._multisecant import multisecant
from aim_jax.inertia._physical import acceleration, displacement, velocity
from aim_jax.inertia._quasi_newton import quasi_newton

__all__ = [
    "Term",
    "Trajectory",
    "acceleration",
    "custom",
    "displacement",
    "hessian_gradient",
    "krylov",
    "multisecant",
    "quasi_newton",
    "velocity",
]
