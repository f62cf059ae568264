"""Small scenes and checks that many tests share."""

import sys
import time
import warnings

import numpy as np
import rasterio
import xarray as xr

KNOWN = {"looks": 1, "scale": "intensity", "correlation": 0}
TRANSFORM = rasterio.Affine(10, 0, 500_000, 0, -10, 4_600_000)
COMMAND = [sys.executable, "-m", "unspeckle.workflows"]


def speckled(shape=(200, 260), looks=1, seed=0):
    """Square fields over 16 dB, times white speckle."""
    rng = np.random.default_rng(seed)
    height, width = shape[-2:]
    fields = 10 ** rng.uniform(-2, -0.4, (height // 37 + 1, width // 37 + 1))
    truth = np.kron(fields, np.ones((37, 37)))[:height, :width]
    return (truth * rng.gamma(looks, 1 / looks, shape)).astype(np.float32)


def image(values, name="VV"):
    return xr.DataArray(values, dims=("time", "y", "x")[-values.ndim :], name=name)


def write_tiff(path, values, names=("VV",), **profile):
    values = values.reshape(-1, *values.shape[-2:])
    count, height, width = values.shape
    profile = {"crs": "EPSG:32631", "transform": TRANSFORM, "dtype": values.dtype} | profile
    with rasterio.open(path, "w", "GTiff", width, height, count, **profile) as tiff:
        tiff.write(values)
        tiff.descriptions = names
    return path


def pixels_of(path):
    """Read an output with other software than ours, as (band, row, column)."""
    if str(path).endswith(".zarr"):
        bands = [v.values for _, v in sorted(xr.open_zarr(path).data_vars.items()) if v.ndim >= 2]
        return np.concatenate([band.reshape(-1, *band.shape[-2:]) for band in bands])
    with warnings.catch_warnings(action="ignore"), rasterio.open(path) as tiff:
        return tiff.read()


def decibels_apart(a, b):
    assert np.array_equal(np.isnan(a), np.isnan(b))
    return np.nanmax(np.abs(10 * np.log10(np.asarray(a) / np.asarray(b))), initial=0)


def wait_until(condition, seconds=120):
    give_up = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < give_up, "waited in vain"
        time.sleep(0.02)
