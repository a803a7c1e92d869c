"""Labelled cubes, with real stores, schedulers and worker processes."""

import subprocess
import sys
import time

import distributed
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr

from aim_jax import Status
from aim_jax._cpu import compiler
from aim_jax.xarray import fit_curves
from tests.helpers import assert_close, num_compilations
from tests.verdict.test_fits import noise

pytestmark = pytest.mark.filterwarnings("ignore:Consolidated metadata")
START, SECONDS = {"tau": 100.0, "height": 2.0}, 10.0 * np.arange(30)


def decay(p, t):
    return p["height"] * jnp.exp(-t / p["tau"])


def make_cube():
    taus = np.linspace(40, 120, 70).reshape(7, 1, 10)
    values = 3 * np.exp(-SECONDS[:, None] / taus) + 0.02 * noise((7, 30, 10))
    values[:3, :, :4], values[5, :, 5], values[6, 4, 6] = (np.nan,) * 3
    dates = np.datetime64("2020-01-01", "ns") + SECONDS.astype("timedelta64[s]")
    coords = {"y": ("y", np.arange(7.0), {"units": "m"}), "time": dates, "x": np.arange(10)}
    return xr.DataArray(values, coords, ("y", "time", "x"), "signal", {"units": "V"})


CUBE = make_cube()


@pytest.fixture(scope="module")
def eager():
    return fit_curves(decay, START, CUBE, "time")


def assert_same(got, want):
    xr.testing.assert_allclose(got.transpose(*want.covariance.dims), want, rtol=1e-9)


def test_it_matches_curvefit_and_shows_no_false_pixel(eager):
    curve = lambda t, tau, height: height * np.exp(-t / tau)
    theirs = CUBE.assign_coords(time=SECONDS).curvefit("time", curve, p0=START)
    xr.testing.assert_allclose(eager.tau, theirs.curvefit_coefficients.sel(param="tau", drop=True))
    xr.testing.assert_allclose(eager.covariance, theirs.curvefit_covariance, rtol=1e-3, atol=0)
    assert eager.converged.sum() == 57 and eager.status[5, 5] == Status.NONFINITE
    assert eager.y.attrs == {"units": "m"} and not eager.tau.attrs
    assert_close(eager.tau_stderr[6] ** 2, eager.covariance[6].sel(cov_i="tau", cov_j="tau"))


def test_from_zarr_in_uneven_chunks_to_netcdf(eager, tmp_path):
    CUBE.chunk(y=3, x=4).to_zarr(tmp_path / "cube.zarr")
    stored = xr.open_zarr(tmp_path / "cube.zarr").signal
    for lazy in (stored, stored.transpose("time", "x", "y").chunk(time=7, x=(1, 9))):
        result = fit_curves(decay, START, lazy, "time")
        assert result.tau.chunks is not None
        assert_same(result.compute(scheduler="threads"), eager)
    result.to_netcdf(tmp_path / "fits.nc")
    assert_same(xr.load_dataset(tmp_path / "fits.nc"), eager)


def test_threads_compile_once_in_the_callers_precision():
    with jax.enable_x64(False):
        fit = lambda data: fit_curves(lambda p, t: decay(p, t) + 0, START, data, "time")
        small, uneven = fit(CUBE[3:].chunk(y=1)), fit(CUBE.chunk(y=(1, 6), x=(3, 7)))
    # These are the start, the errors, and the descent and certificate, which in turn are joined.
    assert num_compilations(small.compute) == (3 if compiler.FUSES_LOOPS else 4)
    assert num_compilations(uneven.load) == 0 and uneven.tau.dtype == "float32"


def test_threads_keep_the_callers_settings():
    seen, device = set(), jax.devices("cpu")[1]

    def model(p, t):
        seen.add((jax.config.jax_default_device, jax.config.jax_numpy_rank_promotion))
        return decay(p, t)

    with jax.default_device(device), jax.numpy_rank_promotion("raise"):
        lazy = fit_curves(model, START, CUBE[3:].chunk(y=2), "time", gtol=1e-3)
    assert lazy.compute(scheduler="threads").converged.any()
    assert seen == {(device, "raise")}


def test_two_fitted_dimensions_with_starts_bounds_and_weights_that_vary():
    spot = lambda p, x: p["a"] * jnp.exp(-((x[0] - p["u"]) ** 2) - (x[1] - 2) ** 2)
    u, v = (xr.DataArray(x, {name: x}) for name, x in {"u_": np.arange(20), "v": range(5)}.items())
    centres = xr.DataArray([3.3, 9.1, 15.2], dims="frame")
    data = (5 * np.exp(-((u - centres) ** 2) - (v - 2) ** 2)).chunk(v=2)
    most, sigma = xr.DataArray([9, 4, 9], dims="frame"), xr.DataArray([1, 1, 2.0], dims="frame")
    start = {"u": centres.round(), "a": 1}
    got = fit_curves(spot, start, data, ("u_", "v"), sigma, True, bounds={"a": (0, most)}).compute()
    assert_close(got.a.values, np.array([5, 4, 5]))
    assert_close(got.u.values[::2], centres.values[::2])
    assert_close(got.a_stderr[2] / got.a_stderr[0], 2, rtol=0.05)


@pytest.mark.slow
def test_a_cluster_gives_the_same_answer_though_a_worker_restarts(eager):
    options = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": "localhost:0"}
    model = lambda p, t: p["height"] * jnp.exp(-t / p["tau"])  # a worker need not import the tests
    with distributed.LocalCluster(**options) as cluster, distributed.Client(cluster) as client:
        future = client.compute(fit_curves(model, START, CUBE.chunk(y=2, x=5), "time"))
        while not (busy := [x for x, tasks in client.processing().items() if tasks]):
            assert not future.done()
            time.sleep(0.01)
        client.restart_workers(busy[:1])
        assert_same(future.result(timeout=300), eager)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"dim": "depth"}, "dim names 'depth'"),
        ({"data": CUBE.drop_vars("time")}, "no coordinate 'time'"),
        ({"data": CUBE.to_dataset()}, "must be a DataArray"),
        ({"p0": START | {"value": 1.0}}, "named 'value'"),
        ({"p0": START | {"x": 1.0}}, "named 'x'"),
        ({"p0": START | {"tau_stderr": 1.0}}, "named 'tau_stderr'"),
        ({"p0": START | {"tau": CUBE}}, "varies along"),
        ({"bounds": {"tao": (0, 1)}}, "bounds names"),
        ({"fixed": ["tao"]}, "fixed names"),
    ],
)
def test_a_mistake_is_named_before_anything_is_computed(changes, message):
    with pytest.raises((TypeError, ValueError), match=message):
        fit_curves(**{"model": decay, "p0": START, "data": CUBE.chunk(), "dim": "time"} | changes)


def test_xarray_and_dask_are_extras():
    program = (
        "import sys, aim_jax; assert not {'xarray', 'dask'} & set(sys.modules);"
        "sys.modules['xarray'] = None; aim_jax.xarray.fit_curves(abs, {}, None, 't')"
    )
    run = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert "aim_jax's 'xarray' extra" in run.stderr
