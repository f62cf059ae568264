"""Zarr stores of format 2 and 3: xarray's, GDAL's, and bare arrays."""

import math
import warnings
from collections.abc import Hashable
from typing import Any

import numpy as np
import xarray as xr

from unspeckle.pipeline.errors import InputError
from unspeckle.pipeline.grid import is_image, spatial_dims
from unspeckle.pipeline.place import Place, place_of, with_place
from unspeckle.pipeline.reading.decoding import Packing, without_packing
from unspeckle.pipeline.reading.locations import Location
from unspeckle.pipeline.reading.product import Band, Product, check_block, check_size, damaged

_MARKERS = ("zarr.json", ".zgroup", ".zarray")
# What a coordinate's encoding may keep: the rest describes chunks and codecs of this store.
_TIME_ENCODING = ("units", "calendar")


def recognises(location: Location) -> bool:
    """Tell a zarr store, or a group or array inside one."""
    return any(location.holds(marker) for marker in _MARKERS)


def read(location: Location) -> Product:
    """Describe a group's arrays, with all their dimensions."""
    import zarr

    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Object at .* is not recognized")
            node = zarr.open(location.path, mode="r")
            arrays = dict(node.arrays()) if isinstance(node, zarr.Group) else {"band_1": node}
            groups = sorted(node.group_keys()) if isinstance(node, zarr.Group) else []
        if isinstance(node, zarr.Group) and all(map(_has_names, arrays.values())):
            raw = xr.open_zarr(location.path, chunks=None, decode_cf=False, consolidated=False)
        else:
            raw = xr.Dataset(
                {name: _bare(a) for name, a in arrays.items() if a.ndim != 1 or _has_names(a)},
                attrs=dict(node.attrs) if isinstance(node, zarr.Group) else {},
            )
        packings = {name: Packing.from_attrs(raw[name].attrs) for name in raw.data_vars}
        layout = _decode_all_but_images(raw)
    except InputError:
        raise
    except Exception as error:  # Zarr passes on the errors of JSON and of each codec.
        raise damaged(location, error) from error

    bands: dict[Hashable, Band] = {}
    for name, image in layout.data_vars.items():
        if is_image(image):
            array: Any = arrays[str(name)]
            rows, columns = (image.sizes[dim] for dim in spatial_dims(image))
            check_size(location, rows, columns, math.prod(image.shape) // max(rows * columns, 1))
            check_block(location, array.chunks, image.dtype)
            bands[name] = Band(array, array.chunks, packings[name])
    if not bands:
        raise _no_image(location, sorted(arrays), groups)
    return Product(_with_one_place(layout), bands, (location.path,))


def _dimension_names(array: Any) -> tuple[str, ...] | None:
    if array.metadata.zarr_format == 3:
        return array.metadata.dimension_names if array.ndim else ()
    return array.attrs.get("_ARRAY_DIMENSIONS")


def _has_names(array: Any) -> bool:
    names = _dimension_names(array)
    return names is not None and all(names)


def _bare(array: Any) -> xr.Variable:
    """Stand in for an array where xarray cannot open it, for want of a group or of names."""
    unnamed = (*(f"dim_{i}" for i in range(array.ndim - 2)), "y", "x") if array.ndim else ()
    attrs = {key: value for key, value in array.attrs.items() if key != "_ARRAY_DIMENSIONS"}
    # Zero is zarr's default, and so declares nothing.
    if array.metadata.zarr_format == 2 and array.fill_value:
        attrs["_FillValue"] = array.fill_value
    variable = xr.Variable(
        _dimension_names(array) if _has_names(array) else unnamed,
        np.broadcast_to(np.zeros((), array.dtype), array.shape),
        attrs,
    )
    return variable if is_image(xr.DataArray(variable)) else variable.copy(data=array[...])


def _decode_all_but_images(raw: xr.Dataset) -> xr.Dataset:
    """Decode times, labels and tables. An image of dates stays an image of numbers."""
    decoded = xr.decode_cf(raw.copy(), decode_timedelta=False)
    for name in list(decoded.data_vars):
        if is_image(raw[name]) and decoded[name].dtype != bool:
            image = raw.variables[name].copy(deep=False)
            image.attrs = without_packing(image.attrs)
            image.attrs.pop("coordinates", None)
            decoded[name] = image
    for variable in decoded.variables.values():
        variable.encoding = {k: v for k, v in variable.encoding.items() if k in _TIME_ENCODING}
    decoded.encoding = {}
    return decoded


def _with_one_place(layout: xr.Dataset) -> xr.Dataset:
    """Restate the place in our own terms, whichever convention the store follows."""
    place = place_of(layout)
    if place == Place():
        return layout
    placed = with_place(layout, place)
    for variable in placed.variables.values():
        variable.attrs.pop("_CRS", None)
    return placed


def _no_image(location: Location, arrays: list[str], groups: list[str]) -> InputError:
    found = f"the arrays {', '.join(arrays[:12])}" if arrays else "no array"
    message = f"{location} holds no image (numbers in rows and columns): it has {found}."
    if groups:
        message += f" Pass one of its groups instead: {', '.join(groups[:12])}."
    return InputError(message)
