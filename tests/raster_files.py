"""Small rasters and georeferencing for the tests of reading."""

import warnings

import numpy as np
import rasterio
from rasterio.control import GroundControlPoint
from rasterio.errors import NotGeoreferencedWarning
from rasterio.rpc import RPC
from rasterio.transform import Affine

UTM = rasterio.CRS.from_epsg(32633)
WGS84 = rasterio.CRS.from_epsg(4326)
NORTH_UP = Affine(10, 0, 500_000, 0, -10, 5_000_000)
SOUTH_UP = Affine(10, 0, 500_000, 0, 10, 5_000_000)
ROTATED = Affine(8, 6, 500_000, 6, -8, 5_000_000)


def control_points(west=15.0):
    """A sheared grid of 60 × 80 pixels, with heights."""
    return tuple(
        GroundControlPoint(
            row,
            col,
            x=(west + 1e-3 * col + 2e-4 * row + 180) % 360 - 180,
            y=45 - 1e-3 * row + 1e-4 * col,
            z=100.0 + row,
            id=f"{row}-{col}",
        )
        for row in (0, 30, 60)
        for col in (0, 40, 80)
    )


def polynomials():
    """RPCs of a sheared grid of 60 × 80 pixels."""
    one = [1.0] + [0.0] * 19
    return RPC(
        height_off=0, height_scale=100, lat_off=45, lat_scale=0.03, long_off=15, long_scale=0.04,
        line_off=30, line_scale=30, line_num_coeff=[0, 0.1, -1] + [0.0] * 17, line_den_coeff=one,
        samp_off=40, samp_scale=40, samp_num_coeff=[0, 1, 0.2] + [0.0] * 17, samp_den_coeff=one,
    )  # fmt: skip


def speckle(shape=(60, 80), dtype="uint16"):
    """Seeded values, none of them zero."""
    rng = np.random.default_rng(7)
    values = rng.uniform(1, 120, shape)
    if np.dtype(dtype).kind == "c":
        values = values.round() - 1j * rng.integers(1, 120, shape)
    return values.astype(dtype)


def write_raster(path, values, *, set_up=None, band_tags=None, mask=None, **profile):
    """Write with GDAL; `set_up` holds attributes of the open file, such as `descriptions`."""
    bands = values.reshape(-1, *values.shape[-2:])
    count, height, width = bands.shape
    profile = {"driver": "GTiff", "dtype": bands.dtype} | profile
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", NotGeoreferencedWarning)
        with rasterio.open(path, "w", count=count, height=height, width=width, **profile) as file:
            for name, value in (set_up or {}).items():
                setattr(file, name, value)
            file.update_tags(1, **band_tags or {})
            file.write(bands)
            if mask is not None:
                file.write_mask(mask)
    return path
