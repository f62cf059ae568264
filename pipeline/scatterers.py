"""Tell point scatterers from speckle, so that the mean correction can leave them whole."""

import numpy as np
from numpy.typing import NDArray

from unspeckle.solvers.compiled import inline, kernel

RADIUS = 3
"""The background of a pixel is the median of the estimate within this many rows and columns."""

DARKEST = np.float32(2.0**-75)
"""An estimate below this, zero and negative ones included, counts as this."""

_SIDE = 2 * RADIUS + 1
_ONSET = np.float32(25)  # Single-look speckle passes 25 times its mean once in 10¹¹ pixels.
_HOLE = np.float32("inf")
_BRIGHTEST = np.float32(2.0**125)
_ZERO, _ONE, _TWO = np.float32([0, 1, 2])


@inline
def positive(x: np.float32) -> np.float32:
    """Hold any value, NaN too, within the range that the correction can divide by."""
    x = x if x > DARKEST else DARKEST
    return x if x < _BRIGHTEST else _BRIGHTEST


@kernel
def speckle_share(data: NDArray, estimate: NDArray, share: NDArray) -> None:
    """Fill `share` with the part of each pixel that is speckled ground and not a scatterer.

    It falls from 1 at 25 times the pixel's background to 0 at 50 times, and is 0 at holes.
    """
    height, width = data.shape
    # The last rows of the estimate, in a ring, with holes all round the image.
    recent = np.full((_SIDE, width + 2 * RADIUS), _HOLE, np.float32)
    lowest = np.empty(width + 2 * RADIUS, np.float32)
    suspect = np.zeros(-(-width // 8) * 8, np.uint8)
    eight_suspects = suspect.view(np.uint64)
    window = np.empty(_SIDE * _SIDE, np.float32)

    for row in range(-RADIUS, height):
        ahead = row + RADIUS
        newest = recent[ahead % _SIDE, RADIUS:]
        if ahead < height:
            _copy_valid(data[ahead], estimate[ahead], newest)
        else:
            for column in range(width):
                newest[column] = _HOLE
        if row < 0:
            continue
        _screen(data[row], recent, lowest, suspect, share[row])
        for group in range(eight_suspects.size):
            if eight_suspects[group]:
                for column in range(8 * group, 8 * group + 8):
                    if suspect[column]:
                        share[row, column] = _share(data[row, column], recent, column, window)


@inline
def _copy_valid(y: NDArray, x: NDArray, out: NDArray) -> None:
    for i in range(y.size):
        value = positive(x[i])
        out[i] = value if y[i] == y[i] else _HOLE


@inline
def _screen(y: NDArray, recent: NDArray, lowest: NDArray, suspect: NDArray, share: NDArray) -> None:
    """Mark the few pixels that stand out even from their window's minimum, which is cheap."""
    for i in range(lowest.size):
        low = recent[0, i]
        for k in range(1, _SIDE):
            low = recent[k, i] if recent[k, i] < low else low
        lowest[i] = low
    for i in range(y.size):
        low = lowest[i]
        for k in range(1, _SIDE):
            low = lowest[i + k] if lowest[i + k] < low else low
        suspect[i] = y[i] > _ONSET * low
        share[i] = _ONE if y[i] == y[i] else _ZERO


@inline
def _share(y: np.float32, recent: NDArray, column: int, window: NDArray) -> np.float32:
    """One pixel's share, from the lower median of the valid pixels in its window."""
    limit = y / _ONSET
    valid = below = 0
    for k in range(_SIDE):
        for i in range(_SIDE):
            x = recent[k, np.uint64(column + i)]
            window[below] = x
            below += x < limit
            valid += x < _HOLE
    middle = (valid - 1) // 2
    if below <= middle:
        return _ONE
    # The median is the largest value with no more than `middle` values under it.
    median = DARKEST
    for k in range(below):
        x = window[k]
        under = 0
        for i in range(below):
            under += window[i] < x
        median = x if under <= middle and x > median else median
    share = _TWO - limit / median
    return share if share > _ZERO else _ZERO
