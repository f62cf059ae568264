"""The tasks that store a scene's tiles, dealt out in stretches of the graph."""

from collections.abc import Callable, Collection, Hashable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import Task, TaskRef

from unspeckle.pipeline.writing.graph import lean_graph
from unspeckle.pipeline.writing.layout import Layout, Tile
from unspeckle.pipeline.writing.sink import Receipt, Sink
from unspeckle.pipeline.writing.stream import Stretch

# The graph is unrolled for this many tiles at a time. Each cut costs two rows read again.
_TILES_PER_STRETCH = 1024


class Gauge(NamedTuple):
    """A measurement of each tile as it is written: `read(tile of reference, tile of output)`."""

    reference: xr.DataArray
    read: Callable[[np.ndarray, np.ndarray], Sequence[float]]


class TileTasks:
    """One task for each tile, which gives its label, what the sink stored, and the reading."""

    def __init__(self, layout: Layout, sink: Sink, gauges: Mapping[Hashable, Gauge]) -> None:
        self._gauges = gauges
        self._storers = {name: sink.storer(name) for name in layout.images}
        self._arrays = {name: [layout.planes(image)] for name, image in layout.images.items()}
        for name, gauge in gauges.items():
            self._arrays[name].append(layout.planes(gauge.reference))
        self._panels = list(layout.panels())

    def __len__(self) -> int:
        return sum(map(len, self._panels))

    def stretches(self, skip: Collection[str]) -> Iterator[Stretch]:
        """Give the graph piece by piece, without the tiles whose labels are in `skip`."""
        graph = HighLevelGraph.merge(*(a.dask for each in self._arrays.values() for a in each))
        for panel in self._panels:
            tiles = [tile for tile in panel if tile.label not in skip]
            for start in range(0, len(tiles), _TILES_PER_STRETCH):
                part = tiles[start : start + _TILES_PER_STRETCH]
                yield lean_graph(graph, [self._task(tile) for tile in part])

    def readings(self, receipts: Mapping[str, Receipt]) -> dict[Hashable, list[Sequence[float]]]:
        """Sort the gauges' readings by image, in the order of the tiles."""
        readings: dict[Hashable, list[Sequence[float]]] = {name: [] for name in self._gauges}
        for tile in (tile for panel in self._panels for tile in panel):
            if tile.image in readings and (reading := receipts[tile.label].reading):
                readings[tile.image].append(reading)
        return readings

    def _task(self, tile: Tile) -> Task:
        index = (*tile.plane, tile.row, tile.column)
        chunks = [TaskRef((array.name, *index)) for array in self._arrays[tile.image]]
        gauge = self._gauges.get(tile.image)
        key = ("tile", tile.label)
        return Task(key, _store, self._storers[tile.image], gauge and gauge.read, tile, *chunks)


def _store(
    storer: Callable[[Tile, np.ndarray], Any],
    read: Callable[..., Sequence[float]] | None,
    tile: Tile,
    pixels: np.ndarray,
    *reference: np.ndarray,
) -> tuple[str, Any, Sequence[float] | None]:
    pixels = np.asarray(pixels)
    return tile.label, storer(tile, pixels), read(*reference, pixels) if read else None
