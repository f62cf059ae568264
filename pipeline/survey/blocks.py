"""The flat blocks of a sample: ground on which what varies is speckle."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

# The larger side sees past correlated speckle; the smaller serves narrow or riddled images.
SIDES = (16, 8)
FEWEST_BLOCKS = 4
# At least this many are kept; of more, the flattest third.
AMPLE_BLOCKS = 48
MOST_MISSING = 0.25


def without_fill(windows: np.ndarray) -> np.ndarray:
    """Mark as missing every 3×3 patch of one value: fill or saturation, never speckle."""
    if min(windows.shape[1:]) < 3:
        return windows
    across = (windows[..., :-2] == windows[..., 1:-1]) & (windows[..., 2:] == windows[..., 1:-1])
    middle = windows[..., 1:-1]
    down = (middle[:, :-2] == middle[:, 1:-1]) & (middle[:, 2:] == middle[:, 1:-1])
    solid = across[:, :-2] & across[:, 1:-1] & across[:, 2:] & down
    if not solid.any():
        return windows
    cleared = windows.copy()
    for row, column in np.ndindex(3, 3):
        cleared[:, row : row + solid.shape[1], column : column + solid.shape[2]][solid] = np.nan
    return cleared


def flat_blocks(windows: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """Cut from `windows` the blocks whose four quarters agree best in their mean of `levels`.

    Judging by means and not by variance keeps the choice from favouring blocks in which the
    speckle happens to be weak. The result is (block, row, column), empty if too few fit.
    """
    for side in SIDES:
        if min(windows.shape[1:]) >= side:
            corners = _flattest_corners(levels, side)
            if len(corners[0]) >= FEWEST_BLOCKS:
                return sliding_window_view(windows, (side, side), axis=(1, 2))[corners]
    return np.empty((0, SIDES[-1], SIDES[-1]))


def log_levels(linear: np.ndarray) -> np.ndarray:
    """Logarithms of intensities or amplitudes; zeros and negatives have none, and are NaN."""
    return np.log(np.where(linear > 0, linear, np.nan))


def _flattest_corners(levels: np.ndarray, side: int) -> tuple[np.ndarray, ...]:
    """Shift each block of a grid to where it is flattest, then keep the best of them."""
    step = side // 4
    valid = np.isfinite(levels)
    counts = _quarter_sums(valid.astype(float), step)
    sums = _quarter_sums(np.where(valid, levels, 0.0), step)
    means = sums / np.where(counts >= (1 - MOST_MISSING) * (2 * step) ** 2, counts, np.nan)
    quarters = [means[:, :-2, :-2], means[:, :-2, 2:], means[:, 2:, :-2], means[:, 2:, 2:]]
    unevenness = np.var(quarters, axis=0)

    count, height, width = unevenness.shape
    padded = np.pad(unevenness, [(0, 0), (0, -height % 4), (0, -width % 4)], constant_values=np.nan)
    padded[np.isnan(padded)] = np.inf
    shifts = padded.reshape(count, padded.shape[1] // 4, 4, padded.shape[2] // 4, 4)
    shifts = shifts.swapaxes(2, 3).reshape(count, shifts.shape[1], shifts.shape[3], 16)
    best = shifts.min(axis=-1)
    usable = int(np.isfinite(best).sum())
    kept = np.argsort(best, axis=None, kind="stable")[: min(usable, max(usable // 3, AMPLE_BLOCKS))]
    window, row, column = np.unravel_index(kept, best.shape)
    down, right = np.divmod(shifts.argmin(axis=-1)[window, row, column], 4)
    return window, row * side + down * step, column * side + right * step


def _quarter_sums(values: np.ndarray, step: int) -> np.ndarray:
    """Sums over squares of side 2·step, one at every step."""
    height, width = (length // step * step for length in values.shape[1:])
    rows = sum(values[:, offset:height:step] for offset in range(step))
    cells = sum(rows[:, :, offset:width:step] for offset in range(step))
    return cells[:, :-1, :-1] + cells[:, 1:, :-1] + cells[:, :-1, 1:] + cells[:, 1:, 1:]
