"""The moving average."""

from dataclasses import dataclass

import numpy as np

from unspeckle.solvers.base import Method
from unspeckle.solvers.compiled import kernel
from unspeckle.solvers.parameters import parameter
from unspeckle.solvers.protocol import Image


@dataclass(frozen=True, kw_only=True)
class Boxcar(Method):
    """The mean of the valid pixels in a square of side `window`, cut at the image's border."""

    name = "boxcar"

    window: int = parameter(7, at_least=3, at_most=255, odd=True)

    @property
    def halo(self) -> int:
        """Half the window."""
        return self.window // 2

    def solve(self, intensity: Image, looks: float) -> Image:
        """Average; the looks play no part."""
        mean = np.empty_like(intensity)
        _box_mean(intensity, self.window // 2, mean)
        return mean


@kernel
def _box_mean(image: Image, radius: int, mean: Image) -> None:
    # Each window is summed afresh: a running sum would carry a bright target's rounding error
    # into dark ground, and make a pixel depend on where the tile starts.
    height, width = image.shape
    column_sums = np.zeros(width + 2 * radius)
    column_counts = np.zeros(width + 2 * radius)
    sums, counts = np.empty(width), np.empty(width)
    for i in range(height):
        column_sums[:] = column_counts[:] = sums[:] = counts[:] = 0.0
        inner_sums, inner_counts = column_sums[radius:], column_counts[radius:]
        for k in range(max(i - radius, 0), min(i + radius + 1, height)):
            for j in range(width):
                valid = image[k, j] == image[k, j]
                inner_sums[j] += image[k, j] if valid else 0.0
                inner_counts[j] += valid
        for k in range(2 * radius + 1):
            shifted_sums, shifted_counts = column_sums[k:], column_counts[k:]
            for j in range(width):
                sums[j] += shifted_sums[j]
                counts[j] += shifted_counts[j]
        for j in range(width):
            mean[i, j] = sums[j] / counts[j]
