"""The front door for likelihoods."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax.typing import ArrayLike

from aim_jax._base.checks import check_call
from aim_jax._base.trees import Tree
from aim_jax._call import call
from aim_jax._descent.method import DEFAULT_MAX_STEPS, checked_method
from aim_jax._descent.problem import Form
from aim_jax._results.fit import Fit
from aim_jax._step.linesearch import DEFAULT_ETA
from aim_jax.inertia import Term


def maximum_likelihood(
    nll: Callable[..., Any],
    x0: Tree,
    args: tuple[Any, ...] = (),
    *,
    bounds: Any = None,
    fixed: Any = None,
    l1: Any = None,
    inertia: str | Term = "auto",
    in_axes: Any = None,
    gtol: ArrayLike | None = None,
    max_steps: int = DEFAULT_MAX_STEPS,
    has_aux: bool = False,
    eta: ArrayLike = DEFAULT_ETA,
    acceptance: str = "relaxed",
    history: bool | str = False,
    progress: bool = False,
    lanes: int | None = None,
    devices: Sequence[Any] | jax.sharding.Mesh | None = None,
    threads: int | None = None,
) -> Fit:
    """Minimise the negative log-likelihood `nll(x, *args)`, and find the error bars.

    The covariance is the inverse of the exact Hessian, so `nll` must be a sum over the data, not a
    mean, and a chi-square must be halved. `fixed` is as in `fit_curves`, the rest as in `solve`.

    Example:
        >>> import aim_jax, jax.numpy as jnp
        >>> nll = lambda rate, waits: jnp.sum(rate * waits - jnp.log(rate))
        >>> fit = aim_jax.maximum_likelihood(nll, 1.0, (jnp.array([0.2, 0.9, 0.5, 0.4]),))
        >>> print(f"{fit.params:.2f} +/- {fit.stderr:.2f}")
        2.00 +/- 1.00
    """
    check_call("maximum_likelihood", "nll", nll, args)
    method = checked_method(inertia, gtol, max_steps, eta, acceptance)
    options = call.Options(
        in_axes, bool(has_aux), history, progress, lanes, devices, threads, bounds, l1, fixed
    )
    return call.run(nll, x0, args, method, options, Form(is_likelihood=True))
