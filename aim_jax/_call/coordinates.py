"""A labelled cube's coordinates as the model's x, with dates and durations in seconds."""

import datetime
import numbers
from collections.abc import Hashable, Sequence
from types import ModuleType
from typing import Any

import numpy as np

SECOND = datetime.timedelta(seconds=1)


def _is_date(item: object) -> bool:
    """Return whether this is a date of NumPy, Python, pandas or cftime, other than NaT."""
    return (isinstance(item, np.datetime64) or hasattr(item, "timetuple")) and item == item


def _origin(values: np.ndarray) -> object:
    """The first date, or None if there is none."""
    return next(filter(_is_date, values.flat), None) if values.dtype.kind in "MO" else None


def _since(name: str, dates: Any, origins: Sequence[object]) -> Any:
    """Return the durations from the one date in `origins` to `dates`."""
    if len(origins) != 1:
        raise ValueError(
            f"{name} holds dates, but x has {len(origins)} coordinates of dates to count them "
            "from. Give it in the model's own unit, as numbers."
        )
    try:
        return dates - origins[0]
    except TypeError as error:
        raise TypeError(
            f"{name} holds dates that cannot be counted from {origins[0]!r}. Give them the "
            "calendar and the time zone of x."
        ) from error


def as_numbers(name: str, values: object, origins: Sequence[object]) -> np.ndarray:
    """Return the values as floats.

    Durations become seconds, and dates become the seconds since the one date in `origins`.
    """
    import pandas as pd  # xarray needs it

    def number(item: Any) -> float:
        if pd.isna(item):
            return np.nan
        if _is_date(item):
            is_standard = isinstance(item, np.datetime64 | datetime.date)
            item = _since(name, pd.Timestamp(item) if is_standard else item, origins)
        if isinstance(item, datetime.timedelta | np.timedelta64):
            return item / (SECOND if type(item) is datetime.timedelta else np.timedelta64(1, "s"))
        if not isinstance(item, numbers.Real):
            raise TypeError(f"{name} must hold real numbers, dates or durations, not {item!r}.")
        return float(item)

    values = np.asarray(values)
    if values.dtype.kind == "M" and all(isinstance(x, np.datetime64) for x in origins):
        values = np.asarray(_since(name, values, origins))
    if values.dtype.kind == "m":
        return np.asarray(values / np.timedelta64(1, "s"))
    if values.dtype.kind in "biuf":
        return values.astype(float)
    return np.reshape(list(map(number, values.flat)), values.shape)


def _coordinate(xr: ModuleType, data: Any, given: Any) -> Any:
    if isinstance(given, xr.DataArray):
        found = xr.align(data, given, join="exact", copy=False)[1]
    elif given in data.coords:
        found = data[given]
    elif given in data.dims:
        raise ValueError(
            f"data has no coordinate {given!r} for the model's x. Give it one with assign_coords."
        )
    else:
        raise ValueError(f"dim names {given!r}, but data's coordinates are {list(data.coords)}.")
    if not found.dims or not set(found.dims) <= set(data.dims):
        raise ValueError(
            f"x must lie along some of data's dimensions {data.dims}, but {found.name!r} lies "
            f"along {found.dims}."
        )
    return found


def read(
    xr: ModuleType, data: Any, dim: object
) -> tuple[list[Hashable], np.ndarray | tuple[np.ndarray, ...], list[object]]:
    """Return the dimensions of one curve, the model's x, and the first date of each time axis."""
    given = list(dim) if isinstance(dim, list | tuple) else [dim]
    names = [x for x in given if not isinstance(x, xr.DataArray)]
    if not given or len(set(names)) < len(names):
        raise ValueError(f"dim must name one or more different coordinates, but is {dim!r}.")
    found = [_coordinate(xr, data, each) for each in given]
    sizes = {name: data.sizes[name] for each in found for name in each.dims}
    grids, origins = [], []
    for each in found:
        values = np.asarray(each.to_index() if each.ndim == 1 else each.values)
        own = [] if (origin := _origin(values)) is None else [origin]
        seconds = as_numbers(f"The coordinate {each.name!r}", values, own)
        grids.append(xr.Variable(each.dims, seconds).set_dims(sizes).values.copy())
        origins += own
    return list(sizes), tuple(grids) if len(grids) > 1 else grids[0], origins
