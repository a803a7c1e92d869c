"""`maximum_likelihood`, which minimises a negative log-likelihood and finds the error bars."""

from collections.abc import Callable
from typing import cast

from jax.typing import ArrayLike

from aim_jax._base.checks import check_call
from aim_jax._base.trees import Tree
from aim_jax._call import arguments, routes
from aim_jax._descent.method import DEFAULT_MAX_STEPS, checked_method
from aim_jax._descent.problem import ObjectiveForm
from aim_jax._results.fit import Fit
from aim_jax._run.devices import Devices
from aim_jax._step.linesearch import DEFAULT_ETA
from aim_jax.inertia import Term


def maximum_likelihood(
    nll: Callable[..., object],
    x0: Tree,
    args: tuple[object, ...] = (),
    *,
    bounds: object = None,
    fixed: object = None,
    l1: object = None,
    inertia: str | Term = "auto",
    in_axes: object = None,
    gtol: ArrayLike | None = None,
    max_steps: int = DEFAULT_MAX_STEPS,
    has_aux: bool = False,
    eta: ArrayLike = DEFAULT_ETA,
    acceptance: str = "relaxed",
    differentiate_unconverged: bool = False,
    history: bool | str = False,
    progress: bool = False,
    lanes: int | None = None,
    devices: Devices = None,
    threads: int | None = None,
) -> Fit:
    """Minimise the negative log-likelihood `nll(x, *args)`, and find the error bars.

    The covariance is the inverse of the exact Hessian. So `nll` must be a sum over the data, not a
    mean, and a chi-square must be halved.

    Args:
        nll: returns a real scalar, or `(value, aux)` if `has_aux`.
        x0: the start: any pytree of numbers or arrays, or an Equinox or Flax NNX module.
        args: further arguments. Arrays and floats are traced; other leaves are static.
        bounds: a pair `(lower, upper)`. Each side is None, a number, or a pytree prefix of `x0`
            whose leaves are None or broadcast to its leaves. It may be a function of `*args`.
        l1: weights, given like one side of `bounds`, for the term `sum(l1 * abs(x))`.
        fixed: a pytree prefix of booleans, or a list of a dict's keys. These keep their start.
        inertia: a term from `aim_jax.inertia`, or its name.
        in_axes: None for one problem; otherwise as in `jax.vmap`, over `(x0, args)`.
        gtol: converged means a gradient 2-norm of at most this. None asks for all the accuracy that
            the dtype allows, in any units.
        max_steps: the most steps for each problem.
        has_aux: whether `nll` returns an auxiliary output too.
        eta: the largest ratio r that the line search accepts, in (0, 1).
        acceptance: "relaxed" is Algorithm 1's ratio, and "plain" is the paper's stricter one.
        differentiate_unconverged: True differentiates at the point returned if a problem ends
            `MAX_STEPS` or `STALLED`. By default, its derivative is NaN.
        history: True records each step in `history`; "params" adds the iterates.
        progress: show a tqdm bar.
        lanes: how many problems of a batch each device evaluates at once. None suits the device.
        devices: a list of devices, or a mesh, to spread a batch over.
        threads: the most threads for a batch on one CPU device. None uses every core allowed.

    Returns:
        A `Fit`, with the parameters, their standard errors and covariance, and a status.

    Example:
        >>> import aim_jax, jax.numpy as jnp
        >>> nll = lambda rate, waits: jnp.sum(rate * waits - jnp.log(rate))
        >>> fit = aim_jax.maximum_likelihood(nll, 1.0, (jnp.array([0.2, 0.9, 0.5, 0.4]),))
        >>> print(f"{fit.params:.2f} +/- {fit.stderr:.2f}")
        2.00 +/- 1.00
    """
    check_call("maximum_likelihood", "nll", nll, args)
    method = checked_method(inertia, gtol, max_steps, eta, acceptance)
    call, plan = arguments.read(
        nll,
        x0,
        args,
        method,
        in_axes=in_axes,
        has_aux=has_aux,
        differentiate_unconverged=differentiate_unconverged,
        history=history,
        progress=progress,
        lanes=lanes,
        devices=devices,
        threads=threads,
        bounds=bounds,
        l1=l1,
        fixed=fixed,
        form=ObjectiveForm(is_likelihood=True),
    )
    return cast(Fit, routes.solve(call, plan))
