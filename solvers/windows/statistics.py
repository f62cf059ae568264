"""The local statistics that the window filters share.

Sums are float64, so that squares neither overflow nor cancel. Each window is summed afresh: a
running sum would carry a bright target's rounding error into dark ground, and would make a pixel
depend on where its tile starts.
"""

import numpy as np
from numpy import float32 as f32

from unspeckle.solvers.compiled import inline, kernel
from unspeckle.solvers.protocol import Image

# So many columns are summed at a time, for their sums to stay in the first-level cache.
_COLUMNS = 512


def moments(image: Image, radius: int) -> tuple[Image, Image]:
    """Return the mean and the variation Ci² of the valid pixels in each pixel's window.

    The variance has the divisor n − 1. The variation is NaN where it has no meaning: in a window
    with a single valid pixel, or with only zeros.
    """
    mean, variation = np.empty_like(image), np.empty_like(image)
    beyond = np.full(image.shape[1], np.nan, f32)
    _moments(image, beyond, radius, np.empty((2, 3, _COLUMNS + 2 * radius)), mean, variation)
    return mean, variation


def framed(image: Image, margin: int) -> Image:
    """Return a copy with a margin of missing pixels, so that a border is one more hole."""
    return np.pad(image, margin, constant_values=np.nan)


@inline
def mean_and_variation(count: float, total: float, squares: float) -> tuple[f32, f32]:
    """Return m and Ci² of `count` pixels, from their sum and the sum of their squares."""
    variation = count * (count * squares - total * total) / ((count - 1) * total * total)
    return f32(total / count), f32(variation)


@inline
def kuan_estimate(pixel: f32, mean: f32, variation: f32, noise: f32) -> f32:
    """Return the linear estimate of least mean square error, for speckle of variation `noise`."""
    share = (noise + noise / variation) / (f32(1) + noise)
    return blend(pixel, mean, share) if variation > noise else mean


@inline
def blend(pixel: f32, mean: f32, share: f32) -> f32:
    """Give the mean this share. As ``m + W·(y − m)``, a dark pixel would drown in rounding."""
    return share * mean + (f32(1) - share) * pixel


@kernel
def _moments(
    image: Image, beyond: np.ndarray, radius: int, sums: np.ndarray, mean: Image, variation: Image
) -> None:
    """Sum down the columns, then along the row. `beyond` stands for any row outside the image."""
    height, width = image.shape
    columns, windows = sums[0], sums[1]
    for i in range(height):
        for start in range(0, width, _COLUMNS):
            stop = min(start + _COLUMNS, width)
            left, right = max(start - radius, 0), min(stop + radius, width)
            inset = left - start + radius
            counts, totals, squares = columns[0][inset:], columns[1][inset:], columns[2][inset:]
            for n in range(3):
                for j in range(stop - start + 2 * radius):
                    columns[n, j] = 0.0
            for k in range(i - radius, i + radius + 1, 2):
                upper = image[k] if 0 <= k < height else beyond
                lower = image[k + 1] if 0 <= k + 1 < height and k < i + radius else beyond
                _add_rows(upper[left:right], lower[left:right], counts, totals, squares)
            for n in range(3):
                _sum_runs(columns[n], radius, windows[n][: stop - start])
            means, variations = mean[i][start:stop], variation[i][start:stop]
            for j in range(stop - start):
                means[j], variations[j] = mean_and_variation(
                    windows[0, j], windows[1, j], windows[2, j]
                )


@inline
def _add_rows(
    upper: np.ndarray,
    lower: np.ndarray,
    counts: np.ndarray,
    totals: np.ndarray,
    squares: np.ndarray,
) -> None:
    for j in range(upper.size):
        a, b = np.float64(upper[j]), np.float64(lower[j])
        counts[j] += (1.0 if a == a else 0.0) + (1.0 if b == b else 0.0)
        a, b = a if a == a else 0.0, b if b == b else 0.0
        totals[j] += a + b
        squares[j] += a * a + b * b


@inline
def _sum_runs(values: np.ndarray, radius: int, sums: np.ndarray) -> None:
    """Sum each run of ``2·radius + 1`` values, two at a pass."""
    for j in range(sums.size):
        sums[j] = values[j]
    for k in range(radius):
        rest = values[2 * k + 1 :]
        for j in range(sums.size):
            sums[j] += rest[j] + rest[j + 1]
