"""Fitting every curve of a labelled cube, in memory or on Dask. Needs the `xarray` extra."""

import dataclasses
import functools
import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import PyTreeDef
from jax.typing import ArrayLike, DTypeLike

from aim_jax._api import fit_curves as arrays_api
from aim_jax._api.least_squares import checked_squares
from aim_jax._base import internals, prefixes
from aim_jax._base.checks import check_call, import_extra
from aim_jax._call import coordinates
from aim_jax._descent.method import DEFAULT_MAX_STEPS
from aim_jax._run.schedule import SMALL_BATCH

__all__ = ["fit_curves"]

_ROWS, _COLUMNS = "cov_i", "cov_j"  # as in DataArray.curvefit
_RESULTS = "covariance", "value", "status", "converged", _ROWS, _COLUMNS


@dataclasses.dataclass(frozen=True)
class _Block:
    """Fits the curves of one chunk. It is pickled, and carries all that a worker needs."""

    model: Callable[..., object]
    guess: Callable[..., object] | None
    dtypes: dict[str, np.dtype]  # the dtype of each parameter, by its name
    x: Any
    rank: int
    settings: internals.ThreadSettings  # the caller's
    is_lazy: bool
    structure: PyTreeDef  # that of the arrays that follow y: sigma, the starts and the bounds
    options: dict[str, Any]

    def output_dtypes(self) -> list[DTypeLike]:
        """Return the dtypes of each parameter and its error, and then those of `_RESULTS`."""
        real = np.float64 if self.settings.values["enable_x64"] else np.float32
        return [*(x for x in self.dtypes.values() for _ in range(2)), real, real, np.int32, bool]

    def __call__(self, y: np.ndarray, *arrays: np.ndarray) -> tuple[np.ndarray, ...]:
        sigma, starts, bounds = self.structure.unflatten(arrays)
        shape = y.shape[y.ndim - self.rank :]
        leads = [np.shape(x) for x in jax.tree.leaves((starts, bounds))]
        lead = np.broadcast_shapes(y.shape[: -self.rank], np.shape(sigma)[: -self.rank], *leads)

        def rows(x: ArrayLike, *own: int) -> np.ndarray:
            """Return `x` with one batch axis.

            A few curves are repeated, so that a small chunk needs no program of its own.
            """
            flat = np.broadcast_to(x, (*lead, *own)).reshape(-1, *own)
            return (
                np.resize(flat, (SMALL_BATCH + 1, *own)) if 0 < len(flat) <= SMALL_BATCH else flat
            )

        if np.ndim(sigma) > self.rank:
            sigma = rows(sigma, *shape)
        starts = starts and {k: rows(np.asarray(x, self.dtypes[k])) for k, x in starts.items()}
        bounds = jax.tree.map(lambda x: rows(np.asarray(x, float)), bounds)
        fit = self.settings.around(arrays_api.fit_curves)(
            self.model,
            self.guess or arrays_api.PerCurve(starts),
            self.x,
            # A long computation must not end at one bad pixel.
            arrays_api.Unchecked(rows(y, *shape)) if self.is_lazy else rows(y, *shape),
            sigma,
            bounds=bounds and arrays_api.PerCurve(bounds),
            curve_ndim=self.rank,
            **self.options,
        )
        converged, as_fitted = np.asarray(fit.converged), _parts(dict(sorted(self.dtypes.items())))
        order = [as_fitted.index(part) for part in _parts(self.dtypes)]
        results = [tree[name] for name in self.dtypes for tree in (fit.params, fit.stderr)]
        results = [np.where(converged, np.asarray(x), np.nan) for x in results]
        results += [np.asarray(fit.covariance)[:, order][:, :, order], fit.value, fit.status]
        return tuple(
            np.array(x, dtype)[: math.prod(lead)].reshape(lead + x.shape[1:])
            for x, dtype in zip((*results, converged), self.output_dtypes(), strict=True)
        )


def _parts(dtypes: dict[str, np.dtype]) -> list[str]:
    """The labels of the covariance's rows. A complex parameter has two."""
    suffixes = {"f": [""], "c": [".real", ".imag"]}
    return [name + suffix for name, dtype in dtypes.items() for suffix in suffixes[dtype.kind]]


def _dtypes(model: Callable[..., object], p0: Any, x: Any, curve: Any) -> dict[str, np.dtype]:
    """Return the dtype of each parameter. This also tries the model, to show a mistake at once.

    `curve` has the shape and dtype of one curve. The functions are wrapped in fresh lambdas,
    because JAX would reuse its trace of a function that it has seen, whatever that now reads.
    """
    starts = jax.eval_shape(lambda x, y: p0(x, y), x, curve) if callable(p0) else p0
    if not (isinstance(starts, Mapping) and starts and all(isinstance(key, str) for key in starts)):
        raise TypeError("p0 must be a dict from names to starts, or a function that returns one.")
    dtypes = {name: _float_or_complex(start) for name, start in starts.items()}
    like = {name: jax.ShapeDtypeStruct((), dtype) for name, dtype in dtypes.items()}
    found = jax.eval_shape(lambda params, x: model(params, x), like, x)
    if getattr(found, "shape", None) not in (curve.shape, ()):
        got = jax.tree.map(np.shape, found)
        raise ValueError(
            f"model(p0, x) has the shape {got}, but a curve along dim has {curve.shape}."
        )
    return dtypes


def _float_or_complex(values: ArrayLike) -> np.dtype:
    is_complex = (
        isinstance(values, complex) or getattr(values, "dtype", np.dtype(float)).kind == "c"
    )
    return jnp.result_type(complex if is_complex else float)


def _box(bounds: Any, dtypes: dict[str, np.dtype], each: Callable[..., Any]) -> Any:
    """Return the bounds as a pair of dicts with every parameter's name, or None.

    `each(root, dict)` converts the values that are not None to `DataArray`s.
    """
    if bounds is None:
        return None
    if isinstance(bounds, Mapping):
        pairs = {name: prefixes.as_pair(pair) for name, pair in bounds.items()}
        bounds = [{name: pair[side] for name, pair in pairs.items()} for side in (0, 1)]
    box, names = [], list(dtypes)
    for side in prefixes.as_pair(bounds):
        side = side if isinstance(side, Mapping) else dict.fromkeys(names, side)
        if unknown := set(side) - set(names):
            raise ValueError(f"bounds names {sorted(unknown)}, but the parameters are {names}.")
        given = {name: x for name, x in side.items() if x is not None}
        box.append(dict.fromkeys(names) | each("bounds", given))
    for name in names:
        sides = [side[name] for side in box]
        if dtypes[name].kind == "c" and any(x is not None for x in sides):
            raise TypeError(f"{name} is complex, so it cannot be bounded. Leave it out of bounds.")
        numbers = [None if x is None or x.ndim or x.chunks is not None else x.values for x in sides]
        prefixes.check_values(name, [*numbers, None])
    return tuple(box)


def _labelled(xr: ModuleType, name: str, given: Any, origins: list[object]) -> Any:
    """A `DataArray` of numbers, with dates and durations in the seconds that x is in."""
    if not isinstance(given, xr.DataArray):
        if np.ndim(given) or callable(given):
            raise TypeError(f"{name} must be a number or a DataArray, whose dimensions have names.")
        given = xr.DataArray(np.asarray(given))
    if given.dtype.kind in "biufc":
        return given
    convert = functools.partial(coordinates.as_numbers, name, origins=origins)
    if given.chunks is None:
        return given.copy(data=convert(given.values))
    return given.copy(data=given.data.map_blocks(convert, meta=np.zeros((0,) * given.ndim)))


def _whole_curves(array: Any, dims: Sequence[Hashable]) -> Any:
    """Return the array with one chunk along `dims`, and others small enough to make up for it."""
    if array.chunks is None or all(len(array.chunksizes.get(dim, ())) <= 1 for dim in dims):
        return array
    return array.chunk({dim: -1 if dim in dims else "auto" for dim in array.dims})


def fit_curves(
    model: Callable[..., object],
    p0: Mapping[str, Any] | Callable[..., Any],
    data: Any,
    dim: object,
    sigma: Any = None,
    absolute_sigma: bool = False,
    noise: str = "normal",
    bounds: Any = None,
    fixed: object = None,
    nan_policy: str = "omit",
    *,
    loss: str = "linear",
    f_scale: float = 1.0,
    gtol: float | None = None,
    max_steps: int = DEFAULT_MAX_STEPS,
    lanes: int | None = None,
    threads: int | None = None,
) -> Any:
    """Fit `model(params, x)` to each curve along `dim` of a `DataArray`.

    Dask-backed data gives a lazy result.

    Args:
        model: returns one curve, computed with `jax.numpy`.
        p0: a dict of numbers or `DataArray`s, or a function of one curve's `(x, y)` that gives one.
        data: the `DataArray` to fit.
        dim: the coordinate that is `x`, by name or as a `DataArray`, or a list of them, for which
            `x` is a tuple of grids. A curve spans their dimensions. Dates become seconds since the
            first, and durations become seconds, here and in `p0` and `bounds`.
        sigma: the standard deviations, as a number or a `DataArray`.
        absolute_sigma: True keeps the errors from being scaled by the residuals' scatter.
        noise: "normal", or "poisson" for counts.
        bounds: a pair `(lower, upper)` of numbers or dicts like `p0`, or a dict of pairs.
        fixed: a list of the parameters that keep their start.
        nan_policy: "omit" skips a NaN, "propagate" fails its curve, and "raise" refuses it.
        loss: "linear", or to resist outliers "huber", "soft_l1" or "cauchy", as in SciPy.
        f_scale: the size of residual at which a robust loss takes over.
        gtol: converged means a gradient 2-norm of at most this. None asks for all the accuracy that
            the dtype allows, in any units.
        max_steps: the most steps for each problem.
        lanes: how many curves to evaluate at once. None suits the device.
        threads: the most threads for each chunk. By default one on Dask, and otherwise every core.

    Returns:
        A `Dataset` over the other dimensions, with each parameter, `<name>_stderr`, `covariance`,
        `value`, `status` and `converged`. The parameters are NaN where a fit did not converge.

    Example:
        >>> import aim_jax, xarray as xr
        >>> values = [[0.1, 2.0, 3.9], [-0.1, 3.0, 6.1]]
        >>> data = xr.DataArray(values, {"t": [0, 1, 2]}, ("site", "t"))
        >>> line = lambda p, t: p["slope"] * t
        >>> fits = aim_jax.xarray.fit_curves(line, {"slope": 1.0}, data, "t")
        >>> print(fits.slope.values.round(2))
        [1.96 3.04]
    """
    xr = import_extra("xarray", "xarray", "aim_jax.xarray")
    check_call("fit_curves", "model", model, ())
    arrays_api.check_noise(noise, nan_policy, sigma is not None, loss)
    checked_squares(loss, f_scale, gtol, max_steps)
    if not isinstance(data, xr.DataArray):
        raise TypeError(
            f"data must be a DataArray, such as dataset[name], not {type(data).__name__}."
        )
    dims, x, origins = coordinates.read(xr, data, dim)
    curve = jax.ShapeDtypeStruct(tuple(data.sizes[k] for k in dims), _float_or_complex(data))
    dtypes = _dtypes(model, p0, x, curve)
    names, kinds = list(dtypes), [np.zeros((), dtype) for _, dtype in sorted(dtypes.items())]
    prefixes.fixed_by_leaf(fixed, dict.fromkeys(names, 0.0), "p0", kinds)

    def each(root: str, given: Mapping[str, Any]) -> dict[str, Any]:
        found = {key: _labelled(xr, f"{root}[{key!r}]", x, origins) for key, x in given.items()}
        for key, array in found.items():
            if wrong := [name for name in dims if name in array.dims]:
                raise ValueError(
                    f"{root}[{key!r}] varies along {wrong}, which is fitted. Reduce it first."
                )
        return found

    if sigma is not None:
        sigma = _labelled(xr, "sigma", sigma, [])
        if sigma.ndim == 0 and sigma.chunks is None and sigma <= 0:
            raise ValueError(f"sigma must be positive, but is {sigma.item()}.")
        sigma = sigma.expand_dims({x: data.sizes[x] for x in dims if x not in sigma.dims})
    starts = None if callable(p0) else each("p0", p0)
    arrays, structure = jax.tree.flatten((sigma, starts, _box(bounds, dtypes, each)))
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

    is_lazy, parts = any(array.chunks is not None for array in arrays), _parts(dtypes)
    if threads is None and is_lazy:
        threads = 1
    options = {"absolute_sigma": absolute_sigma, "noise": noise, "fixed": fixed, "loss": loss}
    options |= {"nan_policy": nan_policy, "f_scale": f_scale, "gtol": gtol, "max_steps": max_steps}
    options |= {"lanes": lanes, "threads": threads}
    settings, guess = internals.ThreadSettings(), p0 if callable(p0) else None
    block = _Block(model, guess, dtypes, x, len(dims), settings, is_lazy, structure, options)
    num_curves = 1 + (sigma is not None)
    results = xr.apply_ufunc(
        block,
        *arrays,
        input_core_dims=[dims] * num_curves + [[]] * (len(arrays) - num_curves),
        output_core_dims=[*[[]] * len(outputs), [_ROWS, _COLUMNS], [], [], []],
        dask="parallelized",
        keep_attrs="drop_conflicts",
        output_dtypes=block.output_dtypes(),
        dask_gufunc_kwargs={"output_sizes": dict.fromkeys((_ROWS, _COLUMNS), len(parts))},
    )
    # The data's units are not the parameters', but the coordinates keep theirs.
    for result in results:
        result.attrs = {}
    dataset = xr.Dataset(dict(zip((*outputs, *_RESULTS), results, strict=False)))
    return dataset.assign_coords({_ROWS: parts, _COLUMNS: parts})
