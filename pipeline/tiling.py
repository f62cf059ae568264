"""Cutting a scene into tiles with a halo, so that no tile's border shows."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import dask.array as da
import numpy as np

from unspeckle.pipeline.grid import TILE

# In a tile of fewer halos than this, over a third of the work is thrown away.
_HALOS_PER_TILE = 8


@dataclass(frozen=True)
class Tiling:
    """Square tiles of `side` pixels, each of which sees `halo` more on every side."""

    side: int
    halo: int

    @classmethod
    def plan(cls, side: int | None, reach: int, alignment: int) -> "Tiling":
        """Round up, so that each tile and each halo starts on a multiple of `alignment`."""
        halo = _round_up(reach, alignment)
        if side is None:
            side = TILE
        # dask takes a halo from the next tile only.
        return cls(_round_up(max(side, halo), alignment), halo)

    def map(self, function: Callable[..., np.ndarray], *arrays: da.Array) -> da.Array:
        """Apply a function of 2-D tiles to arrays of one shape, whose last two axes are spatial.

        Nothing is padded: at the scene's edge a tile has no halo.
        """
        *slices, height, width = arrays[0].shape
        chunks = (*((1,) * size for size in slices), self._cuts(height), self._cuts(width))
        depth = tuple(self.halo if len(cuts) > 1 else 0 for cuts in chunks[-2:])
        mapped = da.map_overlap(
            _OnPlane(function),
            *(array.rechunk(chunks) for array in arrays),
            depth=(0,) * len(slices) + depth,
            boundary="none",
            allow_rechunk=False,
            meta=np.empty((0,) * len(chunks), np.float32),
            token="despeckle",
        )
        # zarr refuses a last chunk that is larger than the others.
        return mapped.rechunk((1,) * len(slices) + (self.side, self.side))

    def _cuts(self, size: int) -> tuple[int, ...]:
        """Cut an axis. A remainder that is thinner than the halo joins the tile before it."""
        whole, rest = divmod(size, self.side)
        if whole and rest < max(self.halo, 1):
            return (self.side,) * (whole - 1) + (self.side + rest,)
        return (self.side,) * whole + (rest,)


def side_of_chunks(array: da.Array, reach: int) -> int | None:
    """Give the side of the array's own chunks, if they make good tiles."""
    rows, columns = array.chunksize[-2:]
    is_cut = min(array.numblocks[-2:]) > 1
    suits = max(_HALOS_PER_TILE * reach, 256) <= rows == columns <= 2 * TILE
    return int(rows) if is_cut and suits else None


@dataclass(frozen=True)
class _OnPlane:
    """Show a function the one plane that each block holds."""

    function: Callable[..., np.ndarray]

    def __call__(self, *blocks: np.ndarray) -> np.ndarray:
        shape = blocks[0].shape
        return self.function(*(block.reshape(shape[-2:]) for block in blocks)).reshape(shape)


def _round_up(size: int, step: int) -> int:
    return math.ceil(size / step) * step
