"""Cubes with dates, complex values, other coordinates and bad pixels, in float32."""

import cftime
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import xarray as xr

from aim_jax import Status
from aim_jax.xarray import fit_curves
from tests.helpers import assert_close
from tests.verdict.test_fits import noise

pytestmark = [pytest.mark.usual_compiler, pytest.mark.usefixtures("x64_off")]
T, START = np.linspace(0, 10, 41), {"height": 1.0, "life": 1.0}
DURATIONS = pd.to_timedelta(T, "s").as_unit("ns")


def decay(p, t):
    return p["height"] * jnp.exp(-t / p["life"])


def cube(curve, times=T):
    return xr.DataArray(curve + 1e-4 * noise((3, 41)), {"t": times}, ("pixel", "t"))


CLOCKS = {
    "durations": DURATIONS,
    "dates": pd.Timestamp("2020-01-01") + DURATIONS,
    "a time zone": pd.Timestamp("2020-01-01", tz="Asia/Tokyo") + DURATIONS,
    "a calendar": [cftime.DatetimeNoLeap(2020, 1, 1) + x for x in DURATIONS.to_pytimedelta()],
}


@pytest.mark.parametrize("name", CLOCKS)
def test_starts_and_bounds_share_the_unit_of_a_time_axis(name):
    times = CLOCKS[name]
    peak = lambda p, t: jnp.exp(-(((t - p["centre"]) / p["width"]) ** 2))
    data = cube(np.exp(-((T - 4.1) ** 2)), times)
    bounds = {"centre": (times[4], times[-1]), "width": (np.timedelta64(1, "ms"), None)}
    # xarray cannot make dates with a time zone lazy.
    for given in (data,) if name == "a time zone" else (data, data.chunk(pixel=2)):
        start = {"centre": given.idxmax("t"), "width": pd.Timedelta("1500ms")}
        fits = fit_curves(peak, start, given, "t", bounds=bounds).compute()
        assert_close((fits.centre.values, fits.width.values), (4.1, 1), rtol=1e-3)
    held = fit_curves(peak, start, data, "t", bounds=bounds | {"centre": (times[20], times[-1])})
    assert_close(held.centre.values, 5)


def test_a_date_needs_an_axis_of_dates():
    with pytest.raises(ValueError, match=r"p0\['life'\] holds dates"):
        fit_curves(decay, START | {"life": np.datetime64("2020")}, cube(T), "t")


def test_complex_parameters_keep_their_imaginary_parts():
    data = cube((3 + 4j) * np.exp(-T / 2))
    for start in (
        lambda t, y: {"life": 1.0, "height": y[0]},
        {"life": 1.0, "height": data[:, 0].drop_vars("t")},
    ):
        fits = fit_curves(decay, start, data, "t", bounds={"life": (0, None)})
        assert_close((fits.height.values, fits.life.values), (3 + 4j, 2), rtol=1e-3)
    assert list(fits.cov_i.values) == ["life", "height.real", "height.imag"]
    errors = fits.life_stderr, fits.height_stderr.real, fits.height_stderr.imag
    assert_close(np.diagonal(fits.covariance, 0, 1, 2), np.transpose(errors) ** 2, rtol=1e-4)


@pytest.mark.slow
def test_any_coordinate_may_be_x():
    data = cube(np.exp(-T / 2), np.arange(41)).assign_coords(delay=("t", T), rest=("t", 0 * T))
    for dim in ("delay", data.t / 4):
        assert_close(fit_curves(decay, START, data, dim).life.values, 2, rtol=1e-3)
    both = fit_curves(lambda p, x: decay(p, x[0] + x[1]), START, data, ["delay", "rest"])
    assert_close(both.life.values, 2, rtol=1e-3)


@pytest.mark.slow
def test_one_bad_pixel_does_not_end_a_lazy_cube():
    data = cube(50 * np.exp(-T / 2))
    sigma = xr.ones_like(data).where(data.pixel != 1, 0).chunk(pixel=1)
    counts = data.where(data.pixel != 1, -1).chunk(pixel=1)
    for fits in (
        fit_curves(decay, START, data, "t", sigma),
        fit_curves(decay, START, counts, "t", noise="poisson"),
    ):
        assert list(fits.status.values) == [Status.CONVERGED, Status.NONFINITE, Status.CONVERGED]
    with pytest.raises(ValueError, match="sigma must be positive"):
        fit_curves(decay, START, data.chunk(), "t", sigma=0)


def test_an_array_changed_in_place_after_a_cubes_fit():
    template = np.exp(-T)
    model, data = lambda p, t: p["height"] * template, cube(8 * template)
    for height in (8, 4):
        assert_close(fit_curves(model, {"height": 1.0}, data, "t").height.values, height, rtol=1e-3)
        template *= 2
