"""One bounded sample of a scene: a few windows, placed by its shape alone, never by its chunks."""

import itertools
import math

import dask
import numpy as np
from xarray import DataArray

from unspeckle.pipeline.grid import spatial_dims

# Windows start on multiples of their side, so that each lies in one stored block of most files.
SIDE = 128
PIXELS = 16 * SIDE**2
MOST_WINDOWS = 64
# Windows along each axis: the first look, then the searches of a scene that is mostly empty.
LATTICES = (4, 9, 20, 40)

Place = tuple[int, int, int]  # slice, row and column, counted in windows


def read_sample(variable: DataArray) -> np.ndarray:
    """Read windows that hold data, as an array (window, row, column) with NaN for missing.

    One read is enough for most scenes. Where it finds too little, the next ones look beside what
    was found, or else on a finer lattice. Complex pixels come back as intensity.
    """
    if variable.size == 0:
        return np.empty((0, 1, 1))
    windows = _Windows(variable)
    lattices = iter(LATTICES)
    places = windows.lattice(next(lattices))
    for _ in range(2 * len(LATTICES)):
        windows.read(places)
        if windows.enough():
            break
        places = windows.neighbours()
        while not places and (count := next(lattices, 0)):
            places = windows.lattice(count)
    return windows.fullest()


class _Windows:
    """A variable cut into windows, and those of them that were read."""

    def __init__(self, variable: DataArray) -> None:
        self.array = variable.variable.transpose(..., *spatial_dims(variable))
        *self.further, height, width = self.array.shape
        self.shape = min(height, SIDE), min(width, SIDE)
        self.counts = math.prod(self.further), math.ceil(height / SIDE), math.ceil(width / SIDE)
        self.wanted = min(PIXELS // math.prod(self.shape), MOST_WINDOWS)
        self.seen: set[Place] = set()
        self.found: dict[Place, np.ndarray] = {}
        self.blank: list[np.ndarray] = []

    def lattice(self, count: int) -> list[Place]:
        """Unread windows spread evenly over the image, and in turn over its slices."""
        slices, height, width = self.counts
        total = count**2 * self.wanted // LATTICES[0] ** 2 if count == LATTICES[0] else count**2
        rows = min(height, max(count, total // width))
        columns = min(width, total // rows)
        spots = list(itertools.product(_spread(height, rows), _spread(width, columns)))
        depth = min(slices, total // len(spots))
        turns = _spread(slices, min(slices, depth * len(spots)))
        places = [
            (turns[(index * depth + layer) % len(turns)], row, column)
            for index, (row, column) in enumerate(spots)
            for layer in range(depth)
        ]
        return [place for place in places if place not in self.seen]

    def neighbours(self) -> list[Place]:
        """Unread windows next to those that hold data."""
        _, height, width = self.counts
        around = dict.fromkeys(
            (layer, row + down, column + right)
            for layer, row, column in self._by_fullness()
            for down, right in itertools.product((-1, 0, 1), repeat=2)
            if 0 <= row + down < height and 0 <= column + right < width
        )
        return [place for place in around if place not in self.seen][: self.wanted]

    def read(self, places: list[Place]) -> None:
        """Read these windows in one computation, and keep those in which anything varies."""
        parts = [self.array[self._index(place)].data for place in places]
        for place, part in zip(places, dask.compute(*parts), strict=True):
            window = self._as_window(np.asarray(part))
            if _varying(window):
                self.found[place] = window
            elif not self.blank and not np.isnan(window).all():
                self.blank = [window]
        self.seen.update(places)

    def enough(self) -> bool:
        """Whether a quarter of a full sample is in hand."""
        pixels = sum(_varying(window) for window in self.found.values())
        return 4 * pixels >= self.wanted * math.prod(self.shape)

    def fullest(self) -> np.ndarray:
        """The sample: the windows with the most data, or a constant one if there is no other."""
        kept = [self.found[place] for place in sorted(self._by_fullness()[: self.wanted])]
        return np.array(kept or self.blank).reshape(-1, *self.shape)

    def _by_fullness(self) -> list[Place]:
        return sorted(self.found, key=lambda place: -_varying(self.found[place]))

    def _index(self, place: Place) -> tuple[int | slice, ...]:
        layer, *corner = place
        further = (int(index) for index in np.unravel_index(layer, self.further or (1,)))
        spatial = (slice(start * SIDE, (start + 1) * SIDE) for start in corner)
        return (*further, *spatial) if self.further else tuple(spatial)

    def _as_window(self, part: np.ndarray) -> np.ndarray:
        if part.dtype.kind == "c":
            part = np.abs(part.astype(np.complex128)) ** 2
        window = np.full(self.shape, np.nan)
        window[: part.shape[0], : part.shape[1]] = part
        window[window == np.inf] = np.nan  # -inf stays: it is a zero, in dB
        return window


def _spread(length: int, count: int) -> list[int]:
    """The middles of `count` equal parts of a range."""
    return [(2 * part + 1) * length // (2 * count) for part in range(count)]


def _varying(window: np.ndarray) -> int:
    """How many pixels differ from the one before them: fill of any value has none."""
    pixels = window.ravel()
    return int(np.count_nonzero((pixels[1:] > pixels[:-1]) | (pixels[1:] < pixels[:-1])))
