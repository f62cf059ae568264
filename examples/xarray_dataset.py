"""Despeckle an xarray dataset of your own, lazily, and write it as zarr.

Usage: python xarray_dataset.py OUTPUT.zarr
"""

import sys

import numpy as np
import xarray as xr

from unspeckle.pipeline import despeckle, write_scene

LOOKS = 4.4


def two_fields() -> xr.Dataset:
    """Stand in for a dataset from xarray.open_zarr, odc-stac or the like."""
    rng = np.random.default_rng(0)
    truth = np.tile(np.repeat([0.02, 0.2], 200), (300, 1))
    speckle = rng.gamma(LOOKS, 1 / LOOKS, (2, *truth.shape))
    bands = {"VV": truth * speckle[0], "VH": truth / 5 * speckle[1]}
    return xr.Dataset({name: (("y", "x"), values) for name, values in bands.items()}).chunk(200)


def main(target: str) -> None:
    noisy = two_fields()
    clean = despeckle(noisy, looks=LOOKS, scale="intensity")
    write_scene(clean, target, resume=True)

    written = xr.open_zarr(target)
    for name in noisy.data_vars:
        print(f"{name}: mean ratio {float(written[name].mean() / noisy[name].mean()):.3f}")


if __name__ == "__main__":
    main(*sys.argv[1:])
