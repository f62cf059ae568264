"""The scales that backscatter is stored in, and the way to intensity and back."""

import math
from typing import Literal, get_args

import numpy as np
from numpy.typing import ArrayLike, NDArray

from unspeckle.pipeline.errors import InputError

Scale = Literal["intensity", "amplitude", "db"]
SCALES: tuple[Scale, ...] = get_args(Scale)

FLOOR = 1e-10
"""The intensity (-100 dB) that stands in for zero or less in amplitude and dB output."""

_DB_PER_NEPER = 10 / math.log(10)
_PIECE = 1 << 16  # Pixels tallied at a time, so that the temporaries stay in cache.


def to_intensity(values: ArrayLike, scale: Scale) -> NDArray[np.float32]:
    """Convert to float32 intensity, in which NaN is missing.

    Complex values give |z|² whatever the scale. Infinities, and intensities past float32, are
    missing, except that -inf dB is zero intensity. The input is never changed, but may be
    returned uncopied.
    """
    _check(scale)
    values = np.asarray(values)
    with np.errstate(all="ignore"):
        if values.dtype.kind == "c":
            intensity = _squared(values.real) + _squared(values.imag)
        elif scale == "amplitude":
            intensity = _squared(values)
        elif scale == "db":
            intensity = np.asarray(np.multiply(values, 1 / _DB_PER_NEPER, dtype=np.float32))
            np.exp(intensity, out=intensity)
        else:
            intensity = values.astype(np.float32, copy=False)
    infinite = np.isinf(intensity)
    return np.where(infinite, np.float32("nan"), intensity) if infinite.any() else intensity


def from_intensity(intensity: ArrayLike, scale: Scale) -> NDArray[np.float32]:
    """Convert intensity to float32 values in `scale`.

    Amplitude and dB cannot hold an intensity of zero or less, and get `FLOOR` for it. NaN stays.
    The input is never changed, but may be returned uncopied.
    """
    _check(scale)
    intensity = np.asarray(intensity, dtype=np.float32)
    if scale == "intensity":
        return intensity
    dark = intensity <= 0
    if dark.any():
        intensity = np.where(dark, np.float32(FLOOR), intensity)
    if scale == "amplitude":
        return np.sqrt(intensity)
    decibels = np.log10(intensity)
    decibels *= 10
    return decibels


def tally(
    noisy: NDArray, clean: NDArray, noisy_scale: Scale, clean_scale: Scale
) -> tuple[float, float, int, int]:
    """Add up one tile for the run's mean ratio.

    Returns the sums of intensity in and out over the pixels that are valid in both, the count of
    those pixels, and the count of output pixels that met `FLOOR`.
    """
    noisy, clean = np.atleast_1d(noisy, clean)
    floor = from_intensity([0], clean_scale)[0]
    sum_in = sum_out = 0.0
    valid = floored = 0
    if noisy.ndim > 2 or noisy.size == 0:
        noisy, clean = noisy.ravel(), clean.ravel()
    step = max(1, _PIECE // math.prod(noisy.shape[1:]))
    for start in range(0, len(noisy), step):
        stored = clean[start : start + step]
        before = to_intensity(noisy[start : start + step], noisy_scale)
        after = to_intensity(stored, clean_scale)
        with np.errstate(all="ignore"):
            # Pairwise in float32 is good to 1e-7 for one piece, and several times faster.
            sums = float(before.sum()), float(after.sum())
        if not math.isfinite(sum(sums)):
            present = ~(np.isnan(before) | np.isnan(after))
            before, after = before[present], after[present]
            sums = float(before.sum(dtype=np.float64)), float(after.sum(dtype=np.float64))
        sum_in, sum_out = sum_in + sums[0], sum_out + sums[1]
        valid += before.size
        if clean_scale != "intensity":
            floored += int(np.count_nonzero(stored == floor))
    return sum_in, sum_out, valid, floored


def _squared(values: NDArray) -> NDArray[np.float32]:
    return np.square(values, dtype=np.float32)


def _check(scale: str) -> None:
    if scale not in SCALES:
        raise InputError(f"Unknown scale {scale!r}. Use one of: {', '.join(SCALES)}.")
