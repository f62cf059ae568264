"""What a reader hands over, and the limits that hold for every container."""

import math
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Protocol

import numpy as np
import xarray as xr

from unspeckle.pipeline.errors import InputError
from unspeckle.pipeline.reading.decoding import Packing
from unspeckle.pipeline.reading.locations import Location

MAX_SIDE = 2_000_000
MAX_PIXELS = 10**12
MAX_BANDS = 10_000
MAX_BLOCK_BYTES = 2 * 2**30
MAX_METADATA_BYTES = 64 * 2**20

Window = tuple[slice, ...]
"""One slice for each dimension, with a start and a stop inside the array, and no step."""


class Stored(Protocol):
    """Numbers on disk. It can be pickled, and read by many threads at once."""

    def __getitem__(self, window: Window, /) -> np.ndarray: ...


@dataclass(frozen=True)
class Band:
    """How to get at the pixels of one variable."""

    stored: Stored
    block: tuple[int, ...]
    """The shape of what must be decoded at once; all ones if any window is as cheap."""
    packing: Packing
    mask: Stored | None = None
    """Zero where a pixel is missing."""


@dataclass(frozen=True)
class Product:
    """A container's contents, of which no pixel has been read."""

    layout: xr.Dataset
    """Names, shapes, stored types, attributes and place. The images' values are never used."""
    bands: Mapping[Hashable, Band]
    files: tuple[str, ...]


def check_size(location: Location, rows: int, columns: int, bands: int) -> None:
    """Refuse a size that only a damaged header would claim."""
    if max(rows, columns) > MAX_SIDE or rows * columns * bands > MAX_PIXELS or bands > MAX_BANDS:
        raise InputError(
            f"{location} claims {bands:,} band(s) of {rows:,} × {columns:,} pixels. The limits are "
            f"{MAX_SIDE:,} a side, {MAX_BANDS:,} bands and {MAX_PIXELS:.0e} pixels in all. "
            "If the file is sound, split it."
        )


def check_block(location: Location, block: tuple[int, ...], dtype: np.dtype) -> None:
    """Refuse a block too large to decode in memory."""
    size = math.prod(block) * dtype.itemsize
    if size > MAX_BLOCK_BYTES:
        raise InputError(
            f"{location} is stored in blocks of {size / 2**30:.1f} GiB; the limit is "
            f"{MAX_BLOCK_BYTES // 2**30} GiB. Save it in smaller tiles or chunks."
        )


def check_metadata(location: Location, size: int) -> None:
    """Refuse metadata too large to carry into the output."""
    if size > MAX_METADATA_BYTES:
        raise InputError(
            f"{location} has {size / 2**20:.0f} MiB of metadata; the limit is "
            f"{MAX_METADATA_BYTES // 2**20} MiB. Save it without the largest tags."
        )


def damaged(location: Location, cause: object) -> InputError:
    """Make the error for a file that is cut short or corrupt."""
    while isinstance(cause, BaseException) and cause.__cause__ is not None:
        cause = cause.__cause__
    detail = " ".join(str(cause).split()).rstrip(".")[:200]
    return InputError(f"{location} is truncated or damaged ({detail}). Copy or download it again.")
