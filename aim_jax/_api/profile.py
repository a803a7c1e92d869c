"""`profile`, which finds intervals from the profile likelihood."""

import math
import statistics
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from aim_jax._api.solve import solve
from aim_jax._base import internals, leaves, prefixes
from aim_jax._base.annotations import Data
from aim_jax._base.checks import check_call, check_number
from aim_jax._base.flat import unflatten
from aim_jax._base.internals import is_tracer
from aim_jax._base.leaves import Skeleton
from aim_jax._base.trees import Tree
from aim_jax._call import fits, narrowing, tables
from aim_jax._call.axes import batch_axes
from aim_jax._call.outputs import checked_output
from aim_jax._descent.problem import SplitInputs
from aim_jax._errors import profiles
from aim_jax._results.fit import Fit
from aim_jax._run.devices import Devices, fits_numpy
from aim_jax._run.rows import over_rows, reshaped

MAX_STEPS = 500  # each minimisation over the other parameters starts near its answer


def _data(
    args: tuple[object, ...], in_axes: object, given: fits.Rows
) -> tuple[SplitInputs, Skeleton]:
    """Return the arrays of `args` with one batch axis, and their skeleton.

    A mapped axis in `in_axes` stands for as many axes as the fit's batch has.
    """
    if (in_axes is None) != (not given.lead):
        raise ValueError(
            f"in_axes is {in_axes!r}, but the fit has the batch shape {given.lead}. Pass the "
            "in_axes of the fit, such as (None, (None, 0)) for a shared x and a y for each."
        )
    axes: list[int | None] = [None] * len(jax.tree.leaves(args))
    if given.lead:
        of_args = in_axes[1] if isinstance(in_axes, tuple | list) and len(in_axes) == 2 else in_axes
        axes = batch_axes((0, of_args), np.empty(given.lead), args)[0][1:]
    arrays, skeleton = leaves.split(args)
    axes, rank = skeleton.select(axes), len(given.lead)
    narrowing.refuse_wrapping(arrays, lambda _: "args")

    def rows(x: Data, axis: int) -> Data:
        if x.shape[axis : axis + rank] != given.lead:
            raise ValueError(f"args has the shape {x.shape} where in_axes expects {given.lead}.")
        xp = np if fits_numpy(x) else jnp
        x = xp.moveaxis(xp.asarray(x), tuple(range(axis, axis + rank)), tuple(range(rank)))
        return reshaped(x, rank, [math.prod(given.lead)])

    pairs = list(zip(arrays, axes, strict=True))
    mapped = [None if axis is None else rows(x, axis) for x, axis in pairs]
    return SplitInputs(
        mapped, [leaves.native(x) if axis is None else None for x, axis in pairs]
    ), skeleton


@internals.promotion()
def profile(
    nll: Callable[..., object],
    fit: Fit,
    args: tuple[object, ...] = (),
    level: float = 0.6827,
    bounds: object = None,
    in_axes: object = None,
    *,
    lanes: int | None = None,
    devices: Devices = None,
    threads: int | None = None,
) -> tuple[Tree, Tree]:
    """Find each parameter's confidence interval from the profile likelihood, as MINOS does.

    At an end of the interval, `nll(params, *args)`, minimised over the other parameters, has risen
    by half the chi-square quantile of `level`.

    Args:
        nll: the negative log-likelihood, whose minimum `fit` is.
        fit: one fit, or a batch of any shape. Its fixed parameters stay fixed.
        args: further arguments of `nll`, as they were given to the fit.
        level: the interval's probability. The default is that of one standard deviation.
        bounds: those that were given to the fit.
        in_axes: for a batch, those that were given to the fit.
        lanes: how many problems of a batch each device evaluates at once. None suits the device.
        devices: a list of devices, or a mesh, to spread a batch over.
        threads: the most threads for a batch on one CPU device. None uses every core allowed.

    Returns:
        The lower and the upper ends, each in the structure of the parameters. An end is the bound
        if that comes first, and infinite if the profile never rises so far. It is NaN if it was not
        found, or if a lower minimum was.

    Example:
        >>> import aim_jax, jax.numpy as jnp
        >>> nll = lambda mean, count: mean - count * jnp.log(mean)
        >>> fit = aim_jax.maximum_likelihood(nll, 1.0, (3.0,))
        >>> print("{:.2f} to {:.2f}".format(*aim_jax.profile(nll, fit, (3.0,))))
        1.58 to 5.08
    """
    check_call("profile", "nll", nll, args)
    if is_tracer(level):
        raise TypeError("level must be a Python number, not traced.")
    check_number("level", level, lambda level: 0 < level < 1, "a probability between 0 and 1")
    sigmas = statistics.NormalDist().inv_cdf((1 + float(level)) / 2)
    given = fits.read("profile", fit)
    size = given.size()
    rank, count = int(size is not None), 2 * given.rows.covariance.shape[-1]
    like = [jax.ShapeDtypeStruct(x.shape[rank:], x.dtype) for x in given.rows.params]

    def value_at(skeleton: Skeleton, x: Array, own: list[Array], data: SplitInputs) -> object:
        return nll(given.skeleton.fill(unflatten(x, like) + own), *skeleton.fill(data.merge()))

    def begin(data: SplitInputs, skeleton: Skeleton) -> profiles.Endpoints:
        def of_one(rows: tuple[fits.Row, list[Array | None]]) -> profiles.Endpoints:
            row, own = rows[0], SplitInputs(rows[1], jax.tree.map(jnp.asarray, data.shared))
            x = row.flat()[0]
            value = checked_output(value_at(skeleton, x, row.data, own), False)[0]
            box = prefixes.flat_box(bounds, row.tree(given.skeleton, x), skeleton.fill(own.merge()))
            value = jnp.where(row.converged, value, jnp.nan)
            return profiles.begin(*row.flat(), row.covariance, value, box, sigmas)

        with internals.own_transfers():
            return over_rows(of_one, (given.rows, data.mapped), size)

    args = tables.usable(args, lambda args: begin(*_data(args, in_axes, given)))
    data, skeleton = _data(args, in_axes, given)

    def minimise(
        start: Array, box: Sequence[Data], chosen: np.ndarray
    ) -> tuple[Array, Array, Array]:
        def of_ends(x: Data) -> Data:
            if fits_numpy(x):
                return np.asarray(x)[chosen // count]
            if len(chosen) < len(x) * count:
                return x[chosen // count]
            # Unlike a gather, this keeps a sharding.
            return jax.lax.collapse(jnp.moveaxis(jax.lax.broadcast(x, (count,)), 0, 1), 0, 2)

        rows = given.rows.data, data.mapped
        found = solve(
            lambda x, _, own, *data: value_at(skeleton, x, own, SplitInputs(*data)),
            start,
            (box, *(jax.tree.map(of_ends, rows) if rank else rows), data.shared),
            bounds=lambda box, *_: box,
            in_axes=(0, (0, *[0 if rank else None] * 2, None)),
            max_steps=MAX_STEPS,
            lanes=lanes,
            devices=devices,
            threads=threads,
        )
        return found.params, found.value, found.converged

    def finish(own: profiles.Endpoints) -> list[Tree]:
        return [unflatten(half, like) for half in profiles.finish(own)]

    with internals.own_transfers():
        first = reshaped(begin(data, skeleton), rank + 1, [(1 if size is None else size) * count])
        is_on_host = devices is None and isinstance(first.least, np.ndarray)
        last = (profiles.on_host if is_on_host else profiles.in_a_loop)(
            first, minimise, sigmas**2 / 2
        )
        last = reshaped(last, 1, [count] if size is None else [size, count])
        both = given.restore(over_rows(finish, last, size))
    own = leaves.split_start(fit.params)[0][len(like) :]
    return given.skeleton.fill([*both[0], *own]), given.skeleton.fill([*both[1], *own])
