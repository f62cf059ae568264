"""The passes of the non-local solvers, in order.

They work on amplitudes. Their speckle is nearly Gaussian even at one look, and costs a tenth more
variance than the likelihood's least, where the logarithm's costs two thirds more.
"""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from unspeckle.solvers.elementary import TINY
from unspeckle.solvers.holes import filled
from unspeckle.solvers.patches import lanes
from unspeckle.solvers.patches.bayes import project
from unspeckle.solvers.patches.blocks import SIDE
from unspeckle.solvers.patches.collaborative import shrink
from unspeckle.solvers.patches.matching import Search, match
from unspeckle.solvers.protocol import Image

T = dict(
    g=0.3,
    thr=2.7,
    K1=16,
    K2=32,
    mix=0.3,
    g2=0.0,
    di=0.2,
    mu=1.0,
    s1=4,
    s2=4,
    K=64,
    s=8,
    de=0.2,
    de1=0.2,
    keep=0.2,
    di3=0.03,
    mu3=2.0,
    di1=0.0,
    cw=1.0,
)
# Each round lays its grid of references elsewhere.
_ORIGINS = [(0, 0), (4, 4), (0, 4), (4, 0), (2, 2), (6, 6), (2, 6), (6, 2)]
_FAINTEST = np.sqrt(TINY)


@dataclass(frozen=True)
class Amplitudes:
    """An image made ready for the passes: without holes, and large enough to hold a group."""

    #: Scaled so that the speckle's mean is 1.
    data: Image
    #: A first, positive estimate.
    rough: Image
    valid: np.ndarray
    #: The speckle's variance and its correlation between neighbours.
    variance: float
    correlation: float

    @classmethod
    def of(cls, intensity: Image, rough: Image, looks: float, correlation: float) -> Self:
        """Convert an intensity and a `rough` estimate of it, which also stands in for holes."""
        looks = float(np.clip(looks, 1e-2, 1e5))
        mean = math.exp(math.lgamma(looks + 0.5) - math.lgamma(looks)) / math.sqrt(looks)
        margins = [(0, max(2 * SIDE - length, 0)) for length in intensity.shape]
        data, rough = (np.sqrt(np.pad(a, margins, "symmetric")) for a in (intensity, rough))
        valid = ~np.isnan(data)
        rough = np.maximum(filled(rough), _FAINTEST)
        data = np.where(valid, data / mean, rough)
        return cls(lanes.copy(data), lanes.copy(rough), valid, mean**-2 - 1, correlation)

    def towards_data(self, estimate: Image, share: float) -> Image:
        """Move an estimate a share of the way back to the data, where there are any."""
        moved = lanes.zeros(*estimate.shape)
        np.subtract(self.data, estimate, out=moved, where=self.valid)
        moved *= share
        moved += estimate
        return moved


def two_passes(image: Amplitudes, strength: float, radius: int) -> Image:
    """Threshold the groups, match again on the result, and give those groups a Wiener filter."""
    variance = strength * image.variance
    search = Search(T["K1"], radius, T["s1"], (2, 2), T["di1"] * variance * 3.66)
    groups = match(image.towards_data(image.rough, 1 - T["g"]), image.valid, search)
    pilot = shrink(
        image.data,
        image.rough,
        groups,
        variance / (1 + image.variance),
        image.correlation,
        T["thr"],
    )
    pilot *= 1 - T["mix"]
    pilot += T["mix"] * image.rough
    search = Search(T["K2"], radius, T["s2"], dither=T["di"] * variance * 3.66)
    groups = match(image.towards_data(pilot, T["g2"]), image.valid, search)
    return shrink(image.data, pilot, groups, T["mu"] * variance, image.correlation)


def refine(image: Amplitudes, estimate: Image, strength: float, radius: int, rounds: int) -> Image:
    """Give an estimate some of the data back and filter it by its own groups, again and again."""
    variance = strength * image.variance
    for turn in range(rounds):
        de = T["de"] + (T["de1"] - T["de"]) * turn / max(rounds - 1, 1)
        origin = _ORIGINS[turn % len(_ORIGINS)]
        search = Search(T["K"], radius, T["s"], origin, T["di3"] * variance * 3.66)
        groups = match(image.towards_data(estimate, T["keep"]), image.valid, search)
        data = image.towards_data(estimate, de)
        estimate = project(
            data, estimate, groups, T["mu3"] * de**2 * variance, image.correlation * T["cw"]
        )
    return estimate


def to_intensity(estimate: Image, shape: tuple[int, ...]) -> Image:
    """Square an amplitude, within float32's range, and cut it back to the image's shape."""
    return np.clip(estimate[: shape[0], : shape[1]], _FAINTEST, 1.8e19) ** 2
