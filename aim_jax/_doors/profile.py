"""The front door for intervals from the profile likelihood."""

import math
import statistics
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from aim_jax._base import internals, leaves, prefixes, trees
from aim_jax._base.checks import check_call, check_number
from aim_jax._base.flat import unflatten
from aim_jax._base.trees import Tree
from aim_jax._call import fits, narrowing
from aim_jax._call.axes import batch_axes
from aim_jax._call.outputs import checked_output
from aim_jax._descent.problem import Split
from aim_jax._doors.solve import solve
from aim_jax._errors import ends
from aim_jax._results.fit import Fit
from aim_jax._run.devices import is_at_hand
from aim_jax._run.rows import over_rows, reshaped

MAX_STEPS = 500  # of each minimisation over the others, which starts near its answer


class _Ends(NamedTuple):
    """A row for each end of each parameter of each fit."""

    best: Any  # the fit's parameters
    least: Any  # the value there
    way: Any  # 1 or -1 for this end's parameter, and 0 for the others
    lower: Any
    upper: Any
    slope: Any  # how the others have followed, for each unit of distance
    search: ends.Search


def _data(args: tuple[Any, ...], in_axes: Any, given: fits.Rows) -> tuple[Split, leaves.Skeleton]:
    """A mapped axis stands for as many as the batch has."""
    if (in_axes is None) != (not given.lead):
        raise ValueError(
            f"in_axes is {in_axes!r}, but the fit has the batch shape {given.lead}. Pass the "
            "in_axes of the fit, such as (None, (None, 0)) for a shared x and a y for each."
        )
    axes: list[Any] = [None] * len(jax.tree.leaves(args))
    if given.lead:
        of_args = in_axes[1] if isinstance(in_axes, tuple | list) and len(in_axes) == 2 else in_axes
        axes = batch_axes((0, of_args), np.empty(given.lead), args)[0][1:]
    arrays, skeleton = leaves.split(args)
    axes, rank = skeleton.select(axes), len(given.lead)
    narrowing.check([(x, False) for x in arrays], lambda _: "args")

    def rows(x: Any, axis: int) -> Any:
        if x.shape[axis : axis + rank] != given.lead:
            raise ValueError(f"args has the shape {x.shape} where in_axes expects {given.lead}.")
        xp = np if is_at_hand([x]) else jnp
        x = xp.moveaxis(xp.asarray(x), tuple(range(axis, axis + rank)), tuple(range(rank)))
        return reshaped(x, rank, [math.prod(given.lead)])

    pairs = list(zip(arrays, axes, strict=True))
    mapped = [None if axis is None else rows(x, axis) for x, axis in pairs]
    return Split(mapped, [x if axis is None else None for x, axis in pairs]), skeleton


def _first(row: fits.Row, value: Any, box: Any, sigmas: float) -> _Ends:
    """Those of one fit: the lower ends, and then the upper ones."""
    (x, errors), (lower, upper) = row.flat(), box
    lower, upper = jnp.where(errors == 0, x, lower), jnp.where(errors == 0, x, upper)
    eye = jnp.eye(len(x), dtype=x.dtype)
    slope = row.covariance / errors[:, None] / errors[:, None]
    slope = jnp.where(eye > 0, 1, jnp.where(jnp.isfinite(slope), slope, 0))
    room, is_sound = jnp.append(x - lower, upper - x), row.converged & jnp.isfinite(value)
    search = ends.begin(jnp, jnp.tile(x, 2), jnp.tile(errors, 2), room, sigmas, is_sound)

    def each(array: Any) -> Any:
        return jnp.broadcast_to(array, (2 * len(x), *array.shape))

    way, slope = jnp.vstack([-eye, eye]), jnp.vstack([-slope, slope])
    return _Ends(each(x), each(value), way, each(lower), each(upper), slope, search)


def _play(xp: Any, now: _Ends, minimise: Callable[..., Any], wanted: float) -> _Ends:
    search = now.search
    distance = xp.where(search.is_open, search.distance, 0)[:, None]
    start = now.best + xp.where(now.way != 0, now.way, now.slope) * distance
    start = xp.clip(start, now.lower, now.upper)
    box = tuple(xp.where(now.way != 0, start, side) for side in (now.lower, now.upper))
    params, value, converged = map(xp.asarray, minimise(start, box))
    noise = float(xp.finfo(value.dtype).eps) * abs(now.least) / wanted
    search, is_used = ends.advance(xp, search, (value - now.least) / wanted, noise, converged)
    slope = xp.where((is_used & converged)[:, None], (params - now.best) / distance, now.slope)
    return now._replace(slope=slope, search=search)


def _on_host(first: _Ends, minimise: Callable[..., Any], wanted: float) -> _Ends:
    """Each round solves only for the ends that are still open."""
    now = jax.tree.map(np.array, first)
    for _ in range(ends.MAX_ROUNDS):
        if not len(chosen := np.flatnonzero(now.search.is_open)):
            break
        some = jax.tree.map(lambda x, chosen=chosen: x[chosen], now)
        with np.errstate(all="ignore"):
            some = _play(np, some, lambda *trial, chosen=chosen: minimise(*trial, chosen), wanted)
        for whole, part in zip(jax.tree.leaves(now), jax.tree.leaves(some), strict=True):
            whole[chosen] = part
    return now


def _in_a_loop(first: _Ends, minimise: Callable[..., Any], wanted: float) -> _Ends:
    everyone = np.arange(len(first.least))
    return trees.while_loop(
        lambda now: now[1].search.is_open.any() & (now[0] < ends.MAX_ROUNDS),
        lambda now: (
            now[0] + 1,
            _play(jnp, now[1], lambda *trial: minimise(*trial, everyone), wanted),
        ),
        (0, first),
    )[1]


def profile(
    nll: Callable[..., Any],
    fit: Fit,
    args: tuple[Any, ...] = (),
    level: float = 0.6827,
    bounds: Any = None,
    in_axes: Any = None,
    *,
    lanes: int | None = None,
    devices: Sequence[Any] | jax.sharding.Mesh | None = None,
    threads: int | None = None,
) -> tuple[Tree, Tree]:
    """The lower and the upper end of each parameter's interval, as Minuit's MINOS defines them.

    At an end, `nll(params, *args)`, minimised over the other parameters, has risen by half the
    chi-square quantile of `level`. It is the bound if that comes first, and infinite if the profile
    never rises so far. It is NaN if it was not found, or if a lower minimum was.

    Args:
        nll: the negative log-likelihood, whose minimum `fit` is.
        fit: one fit, or a batch of any shape. Its fixed parameters stay fixed.
        args, bounds, in_axes, lanes, devices, threads: as in the fit.

    Example:
        >>> import aim_jax, jax.numpy as jnp
        >>> nll = lambda mean, count: mean - count * jnp.log(mean)
        >>> fit = aim_jax.maximum_likelihood(nll, 1.0, (3.0,))
        >>> print("{:.2f} to {:.2f}".format(*aim_jax.profile(nll, fit, (3.0,))))
        1.58 to 5.08
    """
    check_call("profile", "nll", nll, args)
    if isinstance(level, jax.core.Tracer):
        raise TypeError("level must be a Python number, not traced.")
    check_number("level", level, lambda level: 0 < level < 1, "a probability between 0 and 1")
    sigmas, given = (
        statistics.NormalDist().inv_cdf((1 + float(level)) / 2),
        fits.read("profile", fit),
    )
    (data, skeleton), size = _data(args, in_axes, given), given.size()
    rank, count = int(size is not None), 2 * given.rows.covariance.shape[-1]
    like = [jax.ShapeDtypeStruct(x.shape[rank:], x.dtype) for x in given.rows.params]

    def objective(x: Any, _: Any, own: list[Any], mapped: list[Any], shared: list[Any]) -> Any:
        params = given.skeleton.fill(unflatten(x, like) + own)
        return nll(params, *skeleton.fill(Split(mapped, shared).merge()))

    def begin(rows: tuple[fits.Row, list[Any]]) -> _Ends:
        (row, mapped), shared = rows, jax.tree.map(jnp.asarray, data.shared)
        x, own_args = row.flat()[0], skeleton.fill(Split(mapped, shared).merge())
        value = checked_output(objective(x, None, row.data, mapped, shared), False)[0]
        box = prefixes.flat_box(bounds, row.tree(given.skeleton, x), own_args)
        return _first(row, value, box, sigmas)

    def minimise(start: Any, box: Any, chosen: np.ndarray) -> Any:
        def of_ends(x: Any) -> Any:
            x = np.asarray(x) if isinstance(x.dtype, np.dtype) and is_at_hand([x]) else x
            return x[chosen // count]

        rows = given.rows.data, data.mapped
        found = solve(
            objective,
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

    with internals.own_transfers():
        first = over_rows(begin, (given.rows, data.mapped), size)
        first = reshaped(first, rank + 1, [(1 if size is None else size) * count])
        is_plain = devices is None and all(
            isinstance(x, np.ndarray) for x in jax.tree.leaves(first)
        )
        last = (_on_host if is_plain else _in_a_loop)(first, minimise, sigmas**2 / 2)

        def finish(own: _Ends) -> list[Tree]:
            best, _, way, lower, upper, _, search = own
            distance, sign = jnp.where(search.is_open, jnp.nan, search.distance), way.sum(1)
            bound = jnp.where(sign < 0, jnp.tile(lower[0], 2), jnp.tile(upper[0], 2))
            found = jnp.where(
                distance >= search.room, bound, jnp.tile(best[0], 2) + sign * distance
            )
            return [unflatten(half, like) for half in jnp.split(found, 2)]

        last = reshaped(last, 1, [count] if size is None else [size, count])
        both = given.restore(over_rows(finish, last, size))
    own = leaves.split_start(fit.params)[0][len(like) :]
    return given.skeleton.fill([*both[0], *own]), given.skeleton.fill([*both[1], *own])
