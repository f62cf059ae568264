"""The looks and the correlation of speckle, measured on pairs of pixels in flat blocks.

Two independent intensities `a` and `b` of `L` looks on the same ground have a contrast
`(a − b) / (a + b)` whose mean square is `1 / (2L + 1)`. The contrast has no unit, and is bounded,
so a bright target weighs little. Pairs are taken just far enough apart to be independent.
"""

from dataclasses import dataclass

import numpy as np

from unspeckle.pipeline.survey.blocks import flat_blocks, log_levels

# Speckle has lost its memory at the lag past which the contrast grows by less than this.
PLATEAU = 1.05
# Less than this is what texture and chance leave in white speckle.
LEAST_CORRELATION = 0.05
MOST_CORRELATION = 0.95


@dataclass(frozen=True)
class Measurement:
    """Looks, and lag-1 correlation of intensities, with the number of blocks behind them."""

    looks: float
    correlation: float
    blocks: int


def measure_speckle(intensity: np.ndarray) -> Measurement | None:
    """Measure on windows (window, row, column) with NaN for missing; None if they are too few."""
    blocks = flat_blocks(intensity, log_levels(intensity))
    if not len(blocks):
        return None
    down, right = _independent_lag(blocks), _independent_lag(blocks.swapaxes(1, 2))
    far = [(blocks, down, right), (blocks[:, :, ::-1], down, right)]
    near = [(blocks, 1, 0), (blocks, 0, 1)]
    contrast = np.nanmedian(np.mean([_contrast(*pairs) for pairs in far], axis=0))
    gaps = [np.mean([_gap(*pairs) for pairs in group], axis=0) for group in (near, far)]
    correlation = 1 - np.nanmedian(gaps[0] / gaps[1])
    looks = (1 / contrast - 1) / 2
    return Measurement(float(f"{looks:.3g}"), round(float(np.clip(correlation, 0, MOST_CORRELATION)), 2), len(blocks))


def _independent_lag(blocks: np.ndarray) -> int:
    """The least distance down the rows at which pixels no longer share their speckle."""
    longest = blocks.shape[1] * 3 // 8
    reached = np.nanmean(_contrast(blocks, 2, 0))
    for lag in range(2, longest):
        further = np.nanmean(_contrast(blocks, lag + 1, 0))
        if further < PLATEAU * reached:
            return lag
        reached = further
    return longest


def _pairs(blocks: np.ndarray, down: int, right: int) -> tuple[np.ndarray, np.ndarray]:
    side = blocks.shape[1]
    return blocks[:, down:, right:], blocks[:, : side - down, : side - right]


def _contrast(blocks: np.ndarray, down: int, right: int) -> np.ndarray:
    a, b = _pairs(blocks, down, right)
    return np.nanmean(((a - b) / (a + b)) ** 2, axis=(1, 2))


def _gap(blocks: np.ndarray, down: int, right: int) -> np.ndarray:
    a, b = _pairs(blocks, down, right)
    return np.nanmean((a - b) ** 2, axis=(1, 2))
