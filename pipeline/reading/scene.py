"""From a product as it is stored to a lazy scene of plain values."""

import difflib
import os
from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Literal

import numpy as np
import xarray as xr
from dask.base import tokenize

from unspeckle.pipeline.bands import is_backscatter
from unspeckle.pipeline.errors import InputError
from unspeckle.pipeline.grid import spatial_dims
from unspeckle.pipeline.place import Steps, place_of, with_place
from unspeckle.pipeline.reading import gdal, zarr_store
from unspeckle.pipeline.reading.decoding import Packing, unpacked_dtype
from unspeckle.pipeline.reading.locations import Location, locate
from unspeckle.pipeline.reading.pixels import Pixels, lazy_array
from unspeckle.pipeline.reading.product import Band, Product
from unspeckle.pipeline.reading.window import bbox_window, crop_window

Nodata = float | Literal["auto", "none"] | None

# Each has `recognises(location)` and `read(location)`. What none recognises goes to GDAL.
_READERS = (zarr_store,)


def open_scene(
    source: str | os.PathLike[str],
    *,
    variables: str | Sequence[str] | None = None,
    crop: Sequence[int] | None = None,
    bbox: Sequence[float] | None = None,
    nodata: Nodata = "auto",
) -> xr.Dataset:
    """Open a product as a lazy dataset, with one variable for each band. No pixel is read.

    Values are float32 or complex64, unpacked, with NaN where they are missing.

    Parameters
    ----------
    source
        A GeoTIFF, any other raster that GDAL reads, or a zarr store.
    variables
        The names of the bands to keep, in the order wanted.
    crop
        Keep only this part: row, column, height and width, in pixels.
    bbox
        Keep only the rows and columns that cover this box: west, south, east and north, in
        degrees. Numbers too large for degrees are taken in the scene's own CRS.
    nodata
        What is missing, besides NaN. With "auto": the declared value, what a mask band hides,
        and zeros in solid patches or along the border. With a number: backscatter stored as
        that number, and no other. With "none" or None: nothing.

    Raises
    ------
    InputError
        If the product or an option is at fault. Damage inside a file may show only as its
        pixels are computed, and raises the same error then.
    """
    nodata = _checked_nodata(nodata)
    if crop is not None and bbox is not None:
        raise InputError("Give either crop or bbox, not both.")
    location = locate(source)
    reader = next((reader for reader in _READERS if reader.recognises(location)), gdal)
    product: Product = reader.read(location)

    whole = _select(product, variables, location)
    images = [name for name in whole.data_vars if name in product.bands]
    scene, window = _cut(whole, images, crop, bbox)
    files = list(dict.fromkeys([location.path, *product.files]))
    version = tokenize([(file, _stamp(file)) for file in files], nodata, window)
    origin = {"source": location.path, "source_files": files}
    lazy = {}
    for name in images:
        image, band = whole[name], product.bands[name]
        pixels = _pixels(location, image, band, nodata)
        pixels = pixels.part(tuple(window.get(dim, slice(None)) for dim in image.dims))
        lazy[name] = xr.Variable(
            image.dims,
            lazy_array(pixels, tokenize(version, name)),
            scene.variables[name].attrs,
            band.packing.history(image.dtype),
        )
    scene = scene.assign(lazy)
    scene.encoding.update(origin)
    for name in scene.data_vars:
        scene.variables[name].encoding.update(origin)
    return scene


def _checked_nodata(nodata: Nodata) -> Nodata:
    if nodata is None or (isinstance(nodata, str) and nodata.lower() == "none"):
        return None
    if isinstance(nodata, str) and nodata.lower() == "auto":
        return "auto"
    try:
        return float(nodata)
    except (TypeError, ValueError):
        raise InputError(f"nodata must be a number, 'auto' or 'none', not {nodata!r}.") from None


def _stamp(file: str) -> tuple[int, ...] | None:
    try:
        return Location(file).stamp()
    except OSError:  # A VRT may name a source that only GDAL can reach.
        return None


def _select(product: Product, wanted: str | Sequence[str] | None, location: Location) -> xr.Dataset:
    if wanted is None:
        return product.layout
    names = list(dict.fromkeys([wanted] if isinstance(wanted, str) else wanted))
    present = {str(name).casefold(): str(name) for name in product.bands}
    listing = f"Its images are: {', '.join(map(str, product.bands))}."
    for name in names:
        if name not in product.layout.data_vars:
            near = difflib.get_close_matches(str(name).casefold(), present, n=1)
            hint = f" Did you mean '{present[near[0]]}'?" if near else ""
            raise InputError(f"{location} has no variable {name!r}. {listing}{hint}")
    if not set(names) & set(product.bands):
        raise InputError(f"No image of {location} was asked for. {listing}")
    return product.layout[names]


def _cut(
    whole: xr.Dataset,
    images: list[Hashable],
    crop: Sequence[int] | None,
    bbox: Sequence[float] | None,
) -> tuple[xr.Dataset, dict[Hashable, slice]]:
    """Give the part that was asked for, in its right place, and the slices that make it."""
    if crop is None and bbox is None:
        return whole.copy(), {}
    grids = {spatial_dims(whole[name]) for name in images}
    if len(grids) > 1:
        raise InputError(
            f"The variables {', '.join(map(str, images))} lie on different grids, so one window "
            "cannot cut them all. Pick those of one grid."
        )
    dims = grids.pop()
    shape, place = (whole.sizes[dims[0]], whole.sizes[dims[1]]), place_of(whole)
    if crop is not None:
        rows, columns = crop_window(crop, shape)
    elif bbox is not None:
        rows, columns = bbox_window(bbox, place, shape)
    window = {dims[0]: rows, dims[1]: columns}
    place = place.sliced(Steps(rows.start), Steps(columns.start))
    return with_place(whole.isel(window), place), window


def _pixels(location: Location, image: xr.DataArray, band: Band, nodata: Nodata) -> Pixels:
    speckled = is_backscatter(image)
    # A mask's 0 or an angle's 0 is a value, whatever number marks missing backscatter.
    if nodata is None or (nodata != "auto" and speckled):
        values = () if nodata is None else (float(nodata),)
        band = replace(band, packing=replace(band.packing, nodata=values), mask=None)
    # Float32 would round a date such as 20240131, and bit flags.
    is_code = not speckled and image.dtype.kind in "iu" and image.dtype.itemsize >= 4
    stays = is_code and band.packing == Packing() and band.mask is None
    rows, columns = image.get_axis_num(spatial_dims(image))
    return Pixels(
        location=location,
        band=band,
        dtype=np.dtype(image.dtype.name) if stays else unpacked_dtype(image.dtype),
        full_shape=image.shape,
        extent=tuple(slice(0, size) for size in image.shape),
        axes=(rows, columns),
        finds_fill=nodata == "auto" and speckled and "unspeckle" not in image.attrs,
    )
