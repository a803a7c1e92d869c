"""Fitting every curve of a labelled cube, in memory or on Dask. Needs the `xarray` extra."""

import dataclasses
import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from aim_jax._base import internals, prefixes
from aim_jax._base.checks import check_call, import_extra
from aim_jax._descent.method import DEFAULT_MAX_STEPS
from aim_jax._doors import fit_curves as door
from aim_jax._doors.least_squares import checked_squares
from aim_jax._run.schedule import SIZE_STEP

__all__ = ["fit_curves"]

_ROWS, _COLUMNS = "cov_i", "cov_j"  # as in DataArray.curvefit
_RESULTS = "covariance", "value", "status", "converged", _ROWS, _COLUMNS


@dataclasses.dataclass(frozen=True)
class _Block:
    """Fits the curves of one chunk. It is pickled, and carries all that a worker needs."""

    model: Callable[..., Any]
    guess: Callable[..., Any] | None
    names: list[str]
    x: Any
    rank: int
    is_x64: bool
    structure: Any  # of the arrays that follow y: sigma, the starts, and the bounds
    options: dict[str, Any]

    def __call__(self, y: np.ndarray, *arrays: np.ndarray) -> tuple[np.ndarray, ...]:
        sigma, starts, bounds = self.structure.unflatten(arrays)
        shape = y.shape[y.ndim - self.rank :]
        leads = [np.shape(x) for x in jax.tree.leaves((starts, bounds))]
        lead = np.broadcast_shapes(y.shape[: -self.rank], np.shape(sigma)[: -self.rank], *leads)

        def rows(x: Any, *own: int) -> np.ndarray:
            """A few curves are repeated, so that a small chunk needs no program of its own."""
            flat = np.broadcast_to(x, (*lead, *own)).reshape(-1, *own)
            return np.resize(flat, (SIZE_STEP + 1, *own)) if 0 < len(flat) <= SIZE_STEP else flat

        if np.ndim(sigma) > self.rank:
            sigma = rows(sigma, *shape)
        starts, bounds = jax.tree.map(lambda x: rows(np.asarray(x, float)), (starts, bounds))
        with jax.enable_x64(self.is_x64):
            fit = door.fit_curves(
                self.model,
                self.guess or door.PerCurve(starts),
                self.x,
                rows(y, *shape),
                sigma,
                bounds=bounds and door.PerCurve(bounds),
                curve_ndim=self.rank,
                **self.options,
            )
        converged, order = np.asarray(fit.converged), np.argsort(np.argsort(self.names))
        floats = [tree[name] for name in self.names for tree in (fit.params, fit.stderr)]
        floats = [np.where(converged, np.asarray(x), np.nan) for x in floats]
        floats += [np.asarray(fit.covariance)[:, order][:, :, order], np.asarray(fit.value)]
        results = (
            *(x.astype(_float(self.is_x64)) for x in floats),
            np.array(fit.status),
            np.array(converged),
        )
        return tuple(x[: math.prod(lead)].reshape(lead + x.shape[1:]) for x in results)


def _float(is_x64: bool) -> Any:
    return np.float64 if is_x64 else np.float32


def _coordinate(data: Any, dim: Hashable) -> np.ndarray:
    if dim not in data.dims:
        raise ValueError(f"dim names {dim!r}, but the dimensions of data are {data.dims}.")
    if dim not in data.coords:
        raise ValueError(
            f"data has no coordinate {dim!r} for the model's x. Give it one with assign_coords."
        )
    values = data[dim].values
    if values.dtype.kind == "O" and hasattr(values[0], "timetuple"):  # cftime's dates
        return np.array([(x - values[0]).total_seconds() for x in values])
    if values.dtype.kind in "mM":
        origin = values[0] if values.dtype.kind == "M" else np.timedelta64(0, "s")
        return (values - origin) / np.timedelta64(1, "s")
    if values.dtype.kind not in "biuf":
        raise TypeError(f"The coordinate {dim!r} must hold numbers or dates, not {values.dtype}.")
    return values.astype(float)


def _names(model: Callable[..., Any], p0: Any, x: Any, shape: tuple[int, ...]) -> list[str]:
    """Of the parameters. The model is tried here, so that a lazy call shows a mistake at once."""
    curve = jax.ShapeDtypeStruct(shape, jnp.result_type(float))
    starts = jax.eval_shape(p0, x, curve) if callable(p0) else p0
    if not (isinstance(starts, Mapping) and starts and all(isinstance(key, str) for key in starts)):
        raise TypeError("p0 must be a dict from names to starts, or a function that returns one.")
    found = jax.eval_shape(model, dict.fromkeys(starts, 1.0), x)
    if getattr(found, "shape", None) not in (shape, ()):
        got = jax.tree.map(np.shape, found)
        raise ValueError(f"model(p0, x) has the shape {got}, but a curve along dim has {shape}.")
    return list(starts)


def _box(bounds: Any, names: list[str]) -> Any:
    """A pair of dicts with every name."""
    if bounds is None:
        return None
    if isinstance(bounds, Mapping):
        pairs = {name: prefixes.as_pair(pair) for name, pair in bounds.items()}
        bounds = [{name: pair[side] for name, pair in pairs.items()} for side in (0, 1)]
    box = []
    for side, absent in zip(prefixes.as_pair(bounds), (-np.inf, np.inf), strict=True):
        side = side if isinstance(side, Mapping) else dict.fromkeys(names, side)
        if unknown := set(side) - set(names):
            raise ValueError(f"bounds names {sorted(unknown)}, but the parameters are {names}.")
        box.append({name: absent if side.get(name) is None else side[name] for name in names})
    for name in names:
        prefixes.check_values(
            name, [*(x[name] if np.ndim(x[name]) == 0 else None for x in box), None]
        )
    return tuple(box)


def _labelled(xr: Any, name: str, given: Any, allowed: Sequence[Hashable], dims: Any) -> Any:
    if not isinstance(given, xr.DataArray):
        if np.ndim(given) or callable(given):
            raise TypeError(f"{name} must be a number or a DataArray, whose dimensions have names.")
        return xr.DataArray(float(given))
    if wrong := set(given.dims) & set(dims) - set(allowed):
        raise ValueError(f"{name} varies along {sorted(wrong)}, which is fitted. Reduce it first.")
    return given


def _whole_curves(array: Any, dims: Sequence[Hashable]) -> Any:
    """Joining the chunks along a curve must not make them larger than Dask likes."""
    if array.chunks is None or all(len(array.chunksizes.get(dim, ())) <= 1 for dim in dims):
        return array
    return array.chunk({dim: -1 if dim in dims else "auto" for dim in array.dims})


def fit_curves(
    model: Callable[..., Any],
    p0: Mapping[str, Any] | Callable[..., Any],
    data: Any,
    dim: Hashable | Sequence[Hashable],
    sigma: Any = None,
    absolute_sigma: bool = False,
    noise: str = "normal",
    bounds: Any = None,
    fixed: Any = None,
    nan_policy: str = "omit",
    *,
    loss: str = "linear",
    f_scale: float = 1.0,
    gtol: float | None = None,
    max_steps: int = DEFAULT_MAX_STEPS,
    lanes: int | None = None,
    threads: int | None = None,
) -> Any:
    """`aim_jax.fit_curves` along `dim` of a `DataArray`. Dask-backed data gives a lazy result.

    Args:
        model: `model(params, x)`. `x` is the coordinate of `dim`, or for several a tuple of grids.
            Dates become seconds since the first.
        p0: a dict of numbers or `DataArray`s, or a function of one curve's `(x, y)` that gives one.
        sigma: a number or a `DataArray`.
        bounds: a pair `(lower, upper)` of numbers or dicts like `p0`, or a dict of pairs.
        threads: for each chunk. By default one on Dask, and otherwise every core.

    Returns:
        A `Dataset` over the other dimensions, with each parameter, `<name>_stderr`, `covariance`,
        `value`, `status` and `converged`. The parameters are NaN where a fit did not converge.
    """
    xr = import_extra("xarray", "xarray", "aim_jax.xarray")
    check_call("fit_curves", "model", model, ())
    door.check_noise(noise, nan_policy, sigma is not None, loss)
    checked_squares(loss, f_scale, gtol, max_steps)
    if not isinstance(data, xr.DataArray):
        raise TypeError(
            f"data must be a DataArray, such as dataset[name], not {type(data).__name__}."
        )
    dims = list(dim) if isinstance(dim, list | tuple) else [dim]
    if not dims or len(set(dims)) < len(dims):
        raise ValueError(f"dim must name one or more different dimensions, but is {dim!r}.")
    grids = np.meshgrid(*(_coordinate(data, each) for each in dims), indexing="ij")
    x = tuple(grids) if len(dims) > 1 else grids[0]
    names = _names(model, p0, x, grids[0].shape)
    prefixes.fixed_by_leaf(fixed, dict.fromkeys(names, 0.0), "p0", [np.zeros(())] * len(names))

    def each(root: str, given: Mapping[str, Any]) -> dict[str, Any]:
        return {key: _labelled(xr, f"{root}[{key!r}]", x, (), dims) for key, x in given.items()}

    if sigma is not None:
        sigma = _labelled(xr, "sigma", sigma, dims, dims)
        sigma = sigma.expand_dims({x: data.sizes[x] for x in dims if x not in sigma.dims})
    box = _box(bounds, names)
    starts = None if callable(p0) else each("p0", p0)
    arrays, structure = jax.tree.flatten(
        (sigma, starts, box and tuple(each("bounds", x) for x in box))
    )
    arrays = [_whole_curves(array, dims) for array in (data, *arrays)]

    outputs = [f"{name}{suffix}" for name in names for suffix in ("", "_stderr")]
    labels = {
        key for x in arrays for key in (*x.dims, *x.coords) if not set(x[key].dims) & set(dims)
    }
    for name in (*outputs, *_RESULTS):
        if [*outputs, *_RESULTS, *labels].count(name) > 1:
            raise ValueError(
                f"The result would have two things named {name!r}. Rename one of them."
            )

    if threads is None and any(array.chunks is not None for array in arrays):
        threads = 1
    options = {"absolute_sigma": absolute_sigma, "noise": noise, "fixed": fixed, "loss": loss}
    options |= {"nan_policy": nan_policy, "f_scale": f_scale, "gtol": gtol, "max_steps": max_steps}
    options |= {"lanes": lanes, "threads": threads}
    is_x64, guess = bool(internals.CONFIG.jax_enable_x64), p0 if callable(p0) else None
    block = _Block(model, guess, names, x, len(dims), is_x64, structure, options)
    num_curves = 1 + (sigma is not None)
    results = xr.apply_ufunc(
        block,
        *arrays,
        input_core_dims=[dims] * num_curves + [[]] * (len(arrays) - num_curves),
        output_core_dims=[*[[]] * len(outputs), [_ROWS, _COLUMNS], [], [], []],
        dask="parallelized",
        keep_attrs="drop_conflicts",
        output_dtypes=[*[_float(is_x64)] * (len(outputs) + 2), np.int32, bool],
        dask_gufunc_kwargs={"output_sizes": dict.fromkeys((_ROWS, _COLUMNS), len(names))},
    )
    # The data's units are not the parameters', but the coordinates keep theirs.
    for result in results:
        result.attrs = {}
    dataset = xr.Dataset(dict(zip((*outputs, *_RESULTS), results, strict=False)))
    return dataset.assign_coords({_ROWS: names, _COLUMNS: names})
