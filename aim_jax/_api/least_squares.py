"""`least_squares`, which minimises a sum of squares and finds the error bars."""

import math
from collections.abc import Callable
from typing import cast

from jax.typing import ArrayLike

from aim_jax._base.checks import check_call, check_choice, check_number
from aim_jax._base.trees import Tree
from aim_jax._call import arguments, routes
from aim_jax._descent.method import DEFAULT_MAX_STEPS, Method, checked_method
from aim_jax._descent.problem import ObjectiveForm
from aim_jax._descent.squares import LOSSES, Loss
from aim_jax._results.fit import Fit
from aim_jax._run.devices import Devices
from aim_jax._step.linesearch import DEFAULT_ETA
from aim_jax.inertia._gauss_newton import GaussNewton


def checked_squares(
    loss: str, f_scale: ArrayLike, gtol: ArrayLike | None, max_steps: ArrayLike
) -> tuple[Method, ArrayLike]:
    """Check the options of a fit, and return its method and its `f_scale`."""
    check_choice("loss", loss, tuple(LOSSES))
    check_number("f_scale", f_scale, lambda size: 0 < size < math.inf, "a positive number")
    method = checked_method(GaussNewton(), gtol, max_steps, DEFAULT_ETA, "relaxed")
    return method, float(f_scale) if isinstance(f_scale, int) else f_scale


def least_squares(
    residuals: Callable[..., object],
    x0: Tree,
    args: tuple[object, ...] = (),
    *,
    bounds: object = None,
    l1: object = None,
    loss: str = "linear",
    f_scale: ArrayLike = 1.0,
    absolute_sigma: bool = False,
    in_axes: object = None,
    gtol: ArrayLike | None = None,
    max_steps: int = DEFAULT_MAX_STEPS,
    has_aux: bool = False,
    differentiate_unconverged: bool = False,
    history: bool | str = False,
    progress: bool = False,
    lanes: int | None = None,
    devices: Devices = None,
    threads: int | None = None,
) -> Fit:
    """Minimise half the sum of the squares of `residuals(x, *args)`, and find the error bars.

    It is `solve` with the Levenberg-Marquardt step. For m residuals and n parameters, the
    covariance is (J'J)^-1 times 2 value / (m - n), as in SciPy's `curve_fit`.

    Args:
        residuals: returns an array or a pytree, real or complex, or a pair of that and `aux`.
        x0: the start: any pytree of numbers or arrays, or an Equinox or Flax NNX module.
        args: further arguments. Arrays and floats are traced; other leaves are static.
        bounds: a pair `(lower, upper)`. Each side is None, a number, or a pytree prefix of `x0`
            whose leaves are None or broadcast to its leaves. It may be a function of `*args`.
        l1: weights, given like one side of `bounds`, for the term `sum(l1 * abs(x))`.
        loss: "linear", or to resist outliers "huber", "soft_l1" or "cauchy", as in SciPy.
        f_scale: the size of residual at which a robust loss takes over.
        absolute_sigma: True if the residuals are in units of their standard deviations, so that the
            covariance is not scaled by their scatter.
        in_axes: None for one problem; otherwise as in `jax.vmap`, over `(x0, args)`.
        gtol: converged means a gradient 2-norm of at most this. None asks for all the accuracy that
            the dtype allows, in any units.
        max_steps: the most steps for each problem.
        has_aux: whether `residuals` returns an auxiliary output too.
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
        >>> t, y = jnp.arange(4.0), jnp.array([0.9, 3.1, 5.1, 6.9])
        >>> line = lambda p, t, y: p["slope"] * t + p["offset"] - y
        >>> fit = aim_jax.least_squares(line, {"slope": 0.0, "offset": 0.0}, (t, y))
        >>> print(f"{fit.params['slope']:.2f} +/- {fit.stderr['slope']:.2f}")
        2.00 +/- 0.06
    """
    check_call("least_squares", "residuals", residuals, args)
    method, f_scale = checked_squares(loss, f_scale, gtol, max_steps)
    call, plan = arguments.read(
        residuals,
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
        form=ObjectiveForm(loss=Loss(loss, bool(absolute_sigma))),
        f_scale=f_scale,
    )
    return cast(Fit, routes.solve(call, plan))
