"""`python -m benchmarks.cubes`: a cube on disk, beside `curvefit`, first call included."""

import argparse
import tempfile
import time
from pathlib import Path
from typing import Any

import dask.array
import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr

import aim_jax
from benchmarks import measure

TIMES, ROW, CHUNK_ROWS = np.linspace(0, 10, 64), 1000, 10
START = {"height": 1.0, "lifetime": 1.0, "floor": 0.1}


def curve(t: Any, height: Any, lifetime: Any, floor: Any, xp: Any = np) -> Any:
    return height * xp.exp(-t / lifetime) + floor


def their_curve(t: Any, height: Any, lifetime: Any, floor: Any) -> Any:
    return curve(t, height, lifetime, floor)


def _write(path: Path, size: int) -> None:
    rng, shape = dask.array.random.default_rng(0), (size // ROW, ROW)
    lifetimes = rng.uniform(1, 3, (*shape, 1), chunks=(CHUNK_ROWS, -1, -1))
    noise = rng.normal(0, 0.05, (*shape, len(TIMES)), chunks=(CHUNK_ROWS, -1, -1))
    values = curve(TIMES, 3, lifetimes, 0.5) + noise
    xr.DataArray(values, {"t": TIMES}, ("y", "x", "t"), "signal").to_zarr(path, consolidated=False)


def _fit(path: Path, is_ours: bool) -> tuple[float, float, np.ndarray]:
    jax.config.update("jax_enable_x64", True)
    data, began = xr.open_zarr(path, consolidated=False).signal, time.perf_counter()
    out = path.with_suffix(".ours" if is_ours else ".theirs")
    if is_ours:
        fits = aim_jax.xarray.fit_curves(lambda p, t: curve(t, **p, xp=jnp), START, data, "t")
        fits.drop_vars(["cov_i", "cov_j"]).to_zarr(out, consolidated=False)
        lifetimes = xr.open_zarr(out, consolidated=False).lifetime[:CHUNK_ROWS]
    else:  # its loop holds the interpreter's lock, so only processes use every core
        fits = data.curvefit("t", their_curve, p0=START).compute(scheduler="processes", chunksize=1)
        lifetimes = fits.curvefit_coefficients.sel(param="lifetime")[:CHUNK_ROWS]
    return time.perf_counter() - began, measure.peak_bytes() / 2**20, lifetimes.values


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.cubes", description=__doc__)
    parser.add_argument("--size", type=int, default=100_000, help="curves")
    size = parser.parse_args().size
    with tempfile.TemporaryDirectory() as folder:
        small, large = Path(folder, "small.zarr"), Path(folder, "large.zarr")
        _write(small, size)
        _write(large, 10 * size)
        calls = (small, False), (small, True), (large, True)
        theirs, ours, tenfold = (measure.in_fresh_process(_fit, *call) for call in calls)
    rows = {
        "curvefit on processes, seconds": f"{theirs[0]:.1f}",
        "ours on threads, seconds": f"{ours[0]:.1f}",
        "its time over ours": f"{theirs[0] / ours[0]:.1f}",
        "largest relative difference": f"{abs(ours[2] / theirs[2] - 1).max():.0e}",
        "ten times the curves, seconds": f"{tenfold[0]:.1f}",
        "peak MiB, and with ten times the curves": f"{ours[1]:.0f}, {tenfold[1]:.0f}",
    }
    measure.print_table(f"{size:,} curves from Zarr", ["", ""], rows.items())


if __name__ == "__main__":
    main()
