"""GeoTIFF, COG and every other raster that GDAL reads."""

import re
import warnings
from collections.abc import Hashable
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import rasterio
import xarray as xr
from rasterio.enums import ColorInterp, Interleaving, MaskFlags
from rasterio.errors import NotGeoreferencedWarning, RasterioError
from rasterio.io import DatasetReader

from unspeckle.pipeline.errors import InputError
from unspeckle.pipeline.place import Place, with_place
from unspeckle.pipeline.reading.decoding import Packing, without_packing
from unspeckle.pipeline.reading.locations import Location
from unspeckle.pipeline.reading.product import (
    Band,
    Product,
    Stored,
    Window,
    check_block,
    check_metadata,
    check_size,
    damaged,
)
from unspeckle.pipeline.reading.strips import LARGE_STRIP_BYTES, open_strips

_TIFF_MAGIC = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
_RAW_DRIVERS = {"ENVI", "EHdr", "ISCE", "ROI_PAC", "PAux", "GenBin"}
_TAKEN_NAMES = ("x", "y", "spatial_ref", "crs", "pixel_row", "pixel_column", "zarr.json")
# Tags that speak of the file they stood in, and would be false or harmful in another.
_STALE_TAG = re.compile(r"STATISTICS_.*|grid_mapping|coordinates|_ARRAY_DIMENSIONS")


class _PixelsOnly(DatasetReader):
    """A dataset that skips its georeferencing, which takes time and may raise a warning."""

    def read_crs(self) -> None:
        return None

    def read_transform(self) -> list[float]:
        return [0.0, 1.0, 0.0, 0.0, 0.0, 1.0]


@dataclass(frozen=True)
class _GdalBand:
    """A band, or its mask.

    Each read opens the file anew, in a fraction of a millisecond. So threads share no handle,
    none goes stale, and GDAL's block cache never holds more than the windows being read.
    """

    location: Location
    driver: str
    shape: tuple[int, int]
    index: int
    direct: bool = False
    is_mask: bool = False

    def __getitem__(self, window: Window) -> np.ndarray:
        area = tuple((part.start, part.stop) for part in window)
        # A folder of thousands of scenes would be listed for every chunk.
        listing = {"GDAL_DISABLE_READDIR_ON_OPEN": True} if self.driver == "GTiff" else {}
        with (
            rasterio.Env(GTIFF_DIRECT_IO=self.direct, **listing),
            _PixelsOnly(self.location.path, driver=self.driver, sharing=False) as file,
        ):
            if file.shape != self.shape:
                raise InputError(f"{self.location} has changed since it was opened. Open it again.")
            return (file.read_masks if self.is_mask else file.read)(self.index, window=area)


def read(location: Location) -> Product:
    """Describe a raster: one variable for each band, but for alpha, which becomes a mask."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", NotGeoreferencedWarning)
        try:
            file = rasterio.open(location.path, sharing=False)
        except RasterioError as error:
            raise _unreadable(location, error) from error
        with file:
            _check_contents(location, file)
            return _describe(location, file)


def _describe(location: Location, file: DatasetReader) -> Product:
    colours = dict(zip(file.indexes, file.colorinterp, strict=True))
    # GDAL calls any fourth 8-bit band alpha, so one with a name of its own is taken at its word.
    alphas = [
        index
        for index, description in zip(file.indexes, file.descriptions, strict=True)
        if colours[index] == ColorInterp.alpha and index > 1
        if (description or "alpha").lower() == "alpha"
    ]
    descriptions = dict(zip(file.indexes, file.descriptions, strict=True))
    names = _names({i: text for i, text in descriptions.items() if i not in alphas})
    # Rasterio builds each of these anew, for all bands, whenever it is asked.
    units, flags, blocks = file.units, file.mask_flag_enums, file.block_shapes
    nodatas, scales, offsets, dtypes = file.nodatavals, file.scales, file.offsets, file.dtypes

    variables = {}
    bands: dict[Hashable, Band] = {}
    for index, name in names.items():
        i, tags = index - 1, file.tags(index)
        dtype = np.dtype("complex64" if dtypes[i] == "complex_int16" else dtypes[i])
        attrs = _kept(tags)
        if units[i]:
            attrs.setdefault("units", units[i])
        if descriptions[index] and descriptions[index] != name:
            attrs.setdefault("long_name", descriptions[index])
        placeholder = np.broadcast_to(np.zeros((), dtype), file.shape)
        variables[name] = xr.Variable(("y", "x"), placeholder, attrs)

        packing = Packing.from_attrs(tags)
        if nodatas[i] is not None:
            packing = replace(packing, nodata=Packing.from_attrs({"nodata": nodatas[i]}).nodata)
        if (scales[i], offsets[i]) != (1, 0):
            packing = replace(packing, scale=scales[i], offset=offsets[i])
        plain = _GdalBand(location, file.driver, file.shape, index)
        mask = None
        if alphas:
            mask = replace(plain, index=alphas[0])
        elif not {MaskFlags.all_valid, MaskFlags.nodata, MaskFlags.alpha} & set(flags[i]):
            mask = replace(plain, is_mask=True)
        bands[name] = Band(*_access(file, plain, blocks[i], dtype), packing, mask)

    layout = xr.Dataset(variables, attrs=_kept(file.tags()))
    tag_sets = (layout.attrs, *(variable.attrs for variable in variables.values()))
    check_metadata(location, sum(len(text) for tags in tag_sets for text in tags.values()))
    return Product(with_place(layout, _place(file)), bands, tuple(file.files))


def _access(
    file: DatasetReader, band: _GdalBand, block: tuple[int, int], dtype: np.dtype
) -> tuple[Stored, tuple[int, int]]:
    """Choose how to read a band, and give the block that this way decodes at once."""
    is_striped = block[1] == file.width
    if file.driver in _RAW_DRIVERS:
        return band, (1, 1)
    if file.driver == "GTiff" and is_striped:
        structure = file.tags(ns="IMAGE_STRUCTURE") | file.tags(band.index, ns="IMAGE_STRUCTURE")
        if not {"COMPRESSION", "NBITS"} & set(structure):
            return replace(band, direct=True), (1, 1)
        # GDAL presents one long 8-bit strip as rows, but decodes from the top to reach each.
        rows = file.height if block[0] == 1 and dtype.itemsize == 1 else block[0]
        is_large = rows * file.width * dtype.itemsize > LARGE_STRIP_BYTES
        if is_large and (strips := open_strips(band.location, band.index)):
            return strips, (1, file.width)
    samples = file.count if file.interleaving == Interleaving.pixel else 1
    check_block(band.location, (*block, samples), dtype)
    return band, block


def _place(file: DatasetReader) -> Place:
    gcps, gcp_crs = file.gcps
    transform = None if file.transform.is_identity else file.transform
    if transform is not None and gcps and (file.crs or not gcp_crs) and file.crs != gcp_crs:
        # A place has one CRS, and GDAL too prefers the transform.
        gcps = []
    crs = gcp_crs if gcps and gcp_crs else file.crs
    return Place(crs or None, transform, tuple(gcps), file.rpcs)


def _kept(tags: dict[str, str]) -> dict[str, str]:
    return {
        key: text for key, text in without_packing(tags).items() if not _STALE_TAG.fullmatch(key)
    }


def _names(descriptions: dict[int, str | None]) -> dict[int, str]:
    """Make names that can be folders of a zarr store, on any file system."""
    names, taken = {}, set(_TAKEN_NAMES)
    for index, description in descriptions.items():
        safe = re.sub(r'[\x00-\x1f/\\:*?"<>|]', "_", description or "")
        name = safe.encode()[:200].decode(errors="ignore").lstrip("._ ").rstrip(". ")
        name = name or f"band_{index}"
        while name.casefold() in taken:
            name = f"{name}_{index}"
        taken.add(name.casefold())
        names[index] = name
    return names


def _check_contents(location: Location, file: DatasetReader) -> None:
    if file.count == 0:
        names = [re.split("[:/]", name)[-1] for name in file.subdatasets]
        parts = ", ".join(names[:8]) + (f" and {len(names) - 8} more" if names[8:] else "")
        raise InputError(
            f"{location} ({file.driver}) has no image of its own"
            + (f", only the parts {parts}" if parts else "")
            + ". Save the image as GeoTIFF or zarr."
        )
    check_size(location, file.height, file.width, file.count)
    if _is_colour_picture(file):
        raise InputError(
            f"{location} is a colour (RGB or palette) picture, not radar backscatter. Pass the "
            "product that it was made from; if its bands are backscatter, give them names."
        )
    if (needed := _bytes_needed(file)) and needed > location.size():
        raise damaged(location, f"it has {location.size():,} bytes of at least {needed:,}")


def _is_colour_picture(file: DatasetReader) -> bool:
    if file.dtypes[0] != "uint8" or any(file.descriptions):
        return False
    if file.colorinterp[0] == ColorInterp.palette:
        return any(len(set(colour[:3])) > 1 for colour in file.colormap(1).values())
    return file.colorinterp[:3] == (ColorInterp.red, ColorInterp.green, ColorInterp.blue)


def _bytes_needed(file: DatasetReader) -> int:
    """Give the least size of the whole file, where its header tells that at once."""
    if file.driver == "GTiff":
        rows, columns = file.block_shapes[-1]
        last = f"{(file.width - 1) // columns}_{(file.height - 1) // rows}"
        return max(
            sum(
                int(file.get_tag_item(f"BLOCK_{item}_{block}", "TIFF", file.count) or 0)
                for item in ("OFFSET", "SIZE")
            )
            for block in ("0_0", last)
        )
    header = file.tags(ns="ENVI")
    if file.driver == "ENVI" and header.get("file_compression", "0") == "0":
        # GDAL reads what such a file lacks as zeros, without a word.
        pixels = file.height * file.width * file.count
        return int(header.get("header_offset", 0)) + pixels * np.dtype(file.dtypes[0]).itemsize
    return 0


def _unreadable(location: Location, error: RasterioError) -> InputError:
    if location.is_folder():
        return InputError(
            f"{location} is a folder, but no zarr store (it has no .zgroup or zarr.json) and no "
            "product that GDAL reads. Name the image file in it."
        )
    with location.open() as file:
        magic = file.read(4)
    if not magic:
        return damaged(location, "it is empty")
    if magic in _TIFF_MAGIC or "not recognized as" not in str(error):
        return damaged(location, error)
    is_raw = Path(location.path).suffix.lower() in (".img", ".bin", ".dat", ".raw", ".bsq")
    return InputError(
        f"{location} is not a raster that GDAL reads. "
        + ("If it is raw pixels, put its .hdr beside it." if is_raw else "Pass a GeoTIFF or zarr.")
    )
