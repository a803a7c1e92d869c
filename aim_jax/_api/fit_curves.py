"""`fit_curves`, which fits a model to one curve or to an array of curves."""

from collections.abc import Callable
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import PyTreeDef
from jax.typing import ArrayLike

from aim_jax._api.least_squares import checked_squares
from aim_jax._base import internals, leaves, prefixes
from aim_jax._base.checks import check_call, check_choice
from aim_jax._base.flat import num_reals
from aim_jax._base.trees import Tree
from aim_jax._call import arguments, curves, readings, routes
from aim_jax._call.curves import Curves
from aim_jax._descent import points
from aim_jax._descent.method import DEFAULT_MAX_STEPS
from aim_jax._descent.problem import ObjectiveForm, SplitInputs
from aim_jax._descent.squares import Loss
from aim_jax._results.fit import Fit
from aim_jax._run.devices import Devices
from aim_jax._run.rows import over_rows, reshaped


class PerCurve(NamedTuple):
    """A start or bounds whose arrays lead with the axis of a flat batch."""

    tree: Tree


class Unchecked(NamedTuple):
    """A `y` whose bad counts or `sigma` must fail only their own curves, not the call."""

    y: object


def check_noise(noise: str, nan_policy: str, has_sigma: bool, loss: str) -> None:
    check_choice("noise", noise, ("normal", "poisson"))
    check_choice("nan_policy", nan_policy, ("omit", "propagate", "raise"))
    if noise == "poisson" and (has_sigma or loss != "linear"):
        raise ValueError(
            'With noise="poisson" the counts set their own weights: leave out sigma and loss, or '
            'use noise="normal".'
        )


class _Reader(NamedTuple):
    """Prepares the data of one curve for the model, and for the user's guesses."""

    omits: bool
    has_gaps_in_x: bool

    def read(
        self, x: Tree, y: Array, sigma: Array | None
    ) -> tuple[Tree, Array, Array | None, Array]:
        """Return `x`, `y` and `sigma` as floats, and which points are missing."""
        x, sigma = curves.as_floats((x, sigma))
        y = curves.as_floats(y.astype("int32") if y.dtype == bool else y)
        # A point of no weight is skipped under any policy.
        is_missing = jnp.broadcast_to(sigma is not None and sigma == jnp.inf, y.shape)
        if not self.omits:
            return x, y, sigma, is_missing
        x, is_gap = points.fill_gaps_in_x(x, y.shape) if self.has_gaps_in_x else (x, False)
        is_missing |= is_gap | jnp.isnan(y)
        return x, y, sigma, is_missing if sigma is None else is_missing | jnp.isnan(sigma)

    def guess(
        self, function: Callable[..., object], x: Tree, y: Array, sigma: Array | None = None
    ) -> object:
        """Call a user's `function(x, y)` on one curve, with its missing points filled in."""
        x, y, _, is_missing = self.read(x, y, sigma)
        return function(x, points.filled(y, is_missing))

    def start(
        self, p0: Callable[..., object], x: Tree, y: Array, sigma: Array | None = None
    ) -> Tree:
        """Return the start that the function `p0` guesses for one curve."""
        return jax.tree.map(
            lambda leaf: leaves.as_float(jnp.asarray(leaf)), self.guess(p0, x, y, sigma)
        )

    def side(self, given: object) -> object:
        """Adapt a function of `(x, y)` to the arguments of the residuals. Values pass unchanged."""
        if not prefixes.is_function(given):
            return given
        return lambda x, y, sigma, _: self.guess(given, x, y, sigma)

    def box(self, bounds: object) -> object:
        """Return `bounds` in the form that the residuals' solve takes."""
        if isinstance(bounds, PerCurve):
            return lambda *curve: curve[-1]
        return bounds if bounds is None else tuple(map(self.side, prefixes.as_sides(bounds)))


def _guessed(reader: _Reader, p0: Callable[..., object], data: Curves, axes: Curves) -> Tree:
    """Return the start that `p0` guesses for each curve."""
    structure: PyTreeDef
    flat, structure = jax.tree.flatten(data)
    marks = jax.tree.broadcast(axes, data, is_leaf=lambda axis: axis is None)
    is_own = [axis is not None for axis in structure.flatten_up_to(marks)]

    def start(rows: list[Array | None]) -> Tree:
        shared = [jnp.asarray(x) if leaves.is_data(x) else x for x in flat]
        return reader.start(p0, *structure.unflatten(SplitInputs(rows, shared).merge())[:3])

    rows = [x if own else None for x, own in zip(flat, is_own, strict=True)]
    flat = [None if own else x for x, own in zip(flat, is_own, strict=True)]
    return over_rows(start, rows, None if axes.y is None else len(data.y))


def _example(p0: Tree) -> Tree:
    """Return the start as the model will see it, with its parameters as float arrays."""
    arrays, count, skeleton = leaves.split_start(p0)
    return skeleton.fill([leaves.as_float(jnp.asarray(x)) for x in arrays[:count]] + arrays[count:])


def _num_free(start: Tree, fixed: object) -> int:
    """Return how many real numbers are to be fitted.

    A leaf whose `fixed` marks are traced is not counted, since they may all be set.
    """
    arrays, count, skeleton = leaves.split_start(start)
    kinds = [arrays[x] if x is not None and x < count else None for x in skeleton.slots]
    marks = skeleton.select(prefixes.fixed_by_leaf(fixed, start, "p0", kinds))
    return sum(
        num_reals(leaf) if mark is None else np.sum(np.broadcast_to(mark, leaf.shape) == 0)
        for leaf, mark in zip(arrays[:count], marks, strict=False)
        if prefixes.is_readable(mark)
    )


@internals.promotion()
def fit_curves(
    model: Callable[..., Any],
    p0: Any,
    x: Tree,
    y: Any,
    sigma: object = None,
    absolute_sigma: bool = False,
    noise: str = "normal",
    bounds: object = None,
    fixed: object = None,
    nan_policy: str = "omit",
    *,
    curve_ndim: int | None = None,
    l1: object = None,
    loss: str = "linear",
    f_scale: ArrayLike = 1.0,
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
    """Fit `model(params, x)` to each curve in `y`, and find the error bars.

    Args:
        model: returns one curve, computed with `jax.numpy`.
        p0: the start, as any pytree, or a function of one curve's `(x, y)` that guesses it.
        x: any pytree, shared by all curves. A leaf with y's whole shape is each curve's own.
        y: the data. Its last axes are one curve, and those before them lead every leaf of the
            `Fit`.
        sigma: the standard deviations, which broadcast against `y`. Infinity skips a point.
        absolute_sigma: True keeps the errors from being scaled by the residuals' scatter.
        noise: "normal", or "poisson" to maximise the likelihood of counts. `value` is then half the
            deviance.
        bounds: a pair `(lower, upper)`, each None, a number or a pytree prefix of `p0`; or a
            function of one curve's `(x, y)` that returns such a pair.
        fixed: a pytree prefix of booleans, or a list of a dict's keys. These keep their start.
        nan_policy: for a point whose x, y or sigma is NaN or masked. "omit" skips it, "propagate"
            ends its curve `NONFINITE`, and "raise" refuses the call.
        curve_ndim: how many axes one curve has. By default, the fewest that suit the model and hold
            as many points as parameters, or one for each array if `x` is a tuple of arrays with y's
            whole shape.
        l1: weights, given like one side of `bounds`, for the term `sum(l1 * abs(params))`.
        loss: "linear", or to resist outliers "huber", "soft_l1" or "cauchy", as in SciPy.
        f_scale: the size of residual at which a robust loss takes over.
        gtol: converged means a gradient 2-norm of at most this. None asks for all the accuracy that
            the dtype allows, in any units.
        max_steps: the most steps for each problem.
        has_aux: whether `model` returns `(curve, aux)`.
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
        >>> import aim_jax, numpy as np
        >>> line = lambda p, t: p["slope"] * t + p["offset"]
        >>> y = [[0.9, 3.1, 5.1, 6.9], [0.0, 1.1, np.nan, 2.9]]
        >>> fits = aim_jax.fit_curves(line, {"slope": 0.0, "offset": 0.0}, [0, 1, 2, 3], y)
        >>> print(fits.params["slope"].round(2), fits.stderr["slope"].round(2))
        [2.   0.96] [0.06 0.05]
    """
    check_call("fit_curves", "model", model, ())
    check_noise(noise, nan_policy, sigma is not None, loss)
    method, f_scale = checked_squares(loss, f_scale, gtol, max_steps)
    is_checked = not isinstance(y, Unchecked)
    x, y = curves.read_x(x), curves.as_array("y", y if is_checked else y.y)
    sigma = None if sigma is None else curves.as_array("sigma", sigma)
    is_poisson, is_guessed = noise == "poisson", prefixes.is_function(p0)
    reader = _Reader(nan_policy == "omit", any(map(curves.may_have_gaps, jax.tree.leaves(x))))
    if not (is_guessed or isinstance(p0, jax.Array)) and hasattr(p0, "__array__"):
        p0 = leaves.native(np.asarray(p0))
    num_free = 0

    def predict(x: Tree, y: Array) -> Any:
        nonlocal num_free
        if isinstance(p0, PerCurve):
            start = jax.tree.map(lambda rows: jnp.zeros_like(leaves.type_of(rows, ())), p0.tree)
        else:
            start = reader.start(p0, x, y) if is_guessed else _example(p0)
        # An L1 term is there to fit more parameters than points.
        num_free = _num_free(start, fixed) if l1 is None else 0
        output = model(start, curves.as_floats(x))
        return output[0] if has_aux else output

    reading = readings.choose(predict, lambda: num_free, x, y, curve_ndim)
    lead = y.shape[: -reading.rank]
    own_bounds = bounds.tree if isinstance(bounds, PerCurve) else None
    data, axes = curves.flattened(Curves(x, y, sigma, own_bounds), reading)
    curves.warn_of_rounded_integers(data.x, axes.x)
    if is_checked:
        curves.check_values(data, is_poisson)
    if nan_policy == "raise":
        curves.refuse_gaps(data)

    def residuals(
        params: Tree, x: Tree, y: Array, sigma: Array | None, _: object
    ) -> points.Points | tuple[points.Points, Tree]:
        x, y, sigma, is_missing = reader.read(x, y, sigma)
        mean, aux = model(params, x) if has_aux else (model(params, x), None)
        found = points.compare(jnp.broadcast_to(mean, y.shape), y, sigma, is_missing, is_poisson)
        return (found, aux) if has_aux else found

    start = _guessed(reader, p0, data, axes) if is_guessed else p0
    start = start.tree if isinstance(start, PerCurve) else start
    in_axes = (None if start is p0 else 0, axes) if lead else None
    bounds, l1 = reader.box(bounds), reader.side(l1)
    lanes, devices = (lanes, devices) if lead else (None, None)
    measure = Loss("poisson", True) if is_poisson else Loss(loss, bool(absolute_sigma))
    call, plan = arguments.read(
        residuals,
        start,
        data,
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
        start_name="p0",
        form=ObjectiveForm(loss=measure),
        f_scale=f_scale,
    )
    fit = cast(Fit, routes.solve(call, plan))
    return reshaped(fit, 1, lead) if len(lead) > 1 else fit
