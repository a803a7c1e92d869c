"""The front door for curve fits."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax.typing import ArrayLike

from aim_jax._base.checks import check_call, check_choice, check_number
from aim_jax._base.trees import Tree
from aim_jax._call import call
from aim_jax._descent.method import DEFAULT_MAX_STEPS, Method, checked_method
from aim_jax._descent.problem import Form
from aim_jax._descent.squares import LOSSES, Loss
from aim_jax._results.fit import Fit
from aim_jax._step.linesearch import DEFAULT_ETA
from aim_jax.inertia._gauss_newton import GaussNewton


def checked_squares(loss: str, f_scale: Any, gtol: Any, max_steps: Any) -> tuple[Method, Any]:
    check_choice("loss", loss, tuple(LOSSES))
    check_number("f_scale", f_scale, lambda size: 0 < size < math.inf, "a positive number")
    method = checked_method(GaussNewton(), gtol, max_steps, DEFAULT_ETA, "relaxed")
    return method, float(f_scale) if isinstance(f_scale, int) else f_scale


def least_squares(
    residuals: Callable[..., Any],
    x0: Tree,
    args: tuple[Any, ...] = (),
    *,
    bounds: Any = None,
    l1: Any = None,
    loss: str = "linear",
    f_scale: ArrayLike = 1.0,
    absolute_sigma: bool = False,
    in_axes: Any = None,
    gtol: ArrayLike | None = None,
    max_steps: int = DEFAULT_MAX_STEPS,
    has_aux: bool = False,
    history: bool | str = False,
    progress: bool = False,
    lanes: int | None = None,
    devices: Sequence[Any] | jax.sharding.Mesh | None = None,
    threads: int | None = None,
) -> Fit:
    """Minimise half the sum of the squares of `residuals(x, *args)`, and find the error bars.

    It is `solve` with the step (J'J + damping D) p = g, and the other arguments mean what they
    do there. The covariance is (J'J)^-1 times 2 value / (m - n), as in SciPy's `curve_fit`.

    Args:
        residuals: returns an array or a pytree, real or complex, or a pair of that and `aux`.
        loss: "linear", or to resist outliers "huber", "soft_l1" or "cauchy", as in SciPy.
        f_scale: the size of residual at which a robust loss takes over.
        absolute_sigma: True if the residuals are in units of their standard deviations, so that
            the covariance is not scaled by their scatter.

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
    options = call.Options(
        in_axes, bool(has_aux), history, progress, lanes, devices, threads, bounds, l1
    )
    form = Form(loss=Loss(loss, bool(absolute_sigma)))
    return call.run(residuals, x0, args, method, options, form, f_scale)
