"""The data as the iterative methods take them, and the local means that they start from."""

import math

import numpy as np
from numpy import float32 as f32
from scipy import special

from unspeckle.solvers.elementary import TINY
from unspeckle.solvers.protocol import Image
from unspeckle.solvers.windows.statistics import moments

LARGEST = np.finfo(f32).max
_RESIDUE = f32(1e-7)


def on_domain(intensity: Image, looks: float) -> Image:
    """Return data that are positive, or NaN outside the domain.

    No model has a minimum at a zero, so it becomes dark speckle on its 9×9 mean. Where that whole
    window is zero, the pixel leaves the domain. What rounding has left of a zero counts as one.
    """
    zero = intensity < np.maximum(first_guess(intensity, looks) * _RESIDUE, TINY)
    if not zero.any():
        return intensity
    around = window_mean(intensity, 9)
    dark = np.maximum(around * f32(0.1 ** (1 / math.sqrt(max(looks, 1)))), TINY)
    dark[around < TINY] = np.nan
    return np.where(zero, dark, intensity)


def window_mean(image: Image, window: int) -> Image:
    """Return the mean of the valid pixels in each square window; NaN stays."""
    mean = moments(image, window // 2)[0]
    np.copyto(mean, image, where=np.isnan(image))
    return mean


def first_guess(y: Image, looks: float) -> Image:
    """Return the 3×3 mean, but keep shores and point targets from bleeding into dark ground.

    It is held under a multiple of the least mean next to it, and above what could have given the
    pixel as speckle.
    """
    spread = f32(1 + 4 / math.sqrt(looks))
    mean = window_mean(y, 3)
    least = np.pad(mean, 1, mode="edge")
    least = np.fmin(np.fmin(least[:-2], least[2:]), least[1:-1])
    least = np.fmin(np.fmin(least[:, :-2], least[:, 2:]), least[:, 1:-1])
    return np.maximum(np.minimum(mean / spread, least) * spread, np.maximum(y / (2 * spread), TINY))


def log_bias(looks: float) -> float:
    """Return how far speckle lowers the mean of the logarithm: ``ln L − ψ₀(L)``."""
    return math.log(looks) - float(special.digamma(looks))


def exponential(z: Image) -> Image:
    """Leave the log domain, within the range of float32."""
    return np.exp(np.clip(z, f32(-87.3), f32(88.7)))
