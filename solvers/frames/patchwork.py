"""Covering an image of any size with periodic patches of bounded size.

The frames are periodic, and designing one takes some 300 bytes a pixel. So a large image is cut
into patches of one shape, which overlap and fade into each other.
"""

import itertools
import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from unspeckle.solvers.protocol import Image

_LONGEST = 544
_OVERLAP = 64
_LEAST_PADDING = 32
# Multiples of this are quick for the FFT, and so few that a scene needs only a few frames.
_SIZE_STEP = 64


@dataclass(frozen=True)
class _Axis:
    """The stretches into which one axis is cut, and the period to which each is padded."""

    stretches: tuple[slice, ...]
    period: int

    @classmethod
    def cut(cls, length: int, alignment: int, lattice: int) -> "_Axis":
        free = max(length - _OVERLAP, 1)
        count = math.ceil(free / (_LONGEST - _OVERLAP))
        stride = _round_up(free / count, alignment)
        stretches = [
            slice(at, min(at + stride + _OVERLAP, length)) for at in range(0, free, stride)
        ]
        period = _round_up(stretches[0].stop + _LEAST_PADDING, math.lcm(_SIZE_STEP, lattice))
        return cls(tuple(stretches), period)

    def weights(self, stretch: slice) -> np.ndarray:
        """Fade in and out where there is a neighbour, so that all weights add up to one."""
        weights = np.ones(stretch.stop - stretch.start, np.float32)
        if stretch != self.stretches[0]:
            weights[:_OVERLAP] *= _fade(_OVERLAP)
        if stretch != self.stretches[-1]:
            weights[-_OVERLAP:] *= 1 - _fade(_OVERLAP)
        return weights


class Patchwork:
    """Patches that start on multiples of `alignment`, with sides that `lattice` divides."""

    def __init__(self, shape: tuple[int, ...], alignment: int, lattice: int) -> None:
        self._down, self._across = (_Axis.cut(length, alignment, lattice) for length in shape)
        self._places = list(itertools.product(self._down.stretches, self._across.stretches))
        self._image_shape = shape
        #: The shape of every patch.
        self.shape = (self._down.period, self._across.period)

    def cut(self, image: Image) -> Iterator[Image]:
        """Yield the patches, each a new array."""
        for place in self._places:
            tall = _bridged(image[place], self.shape[0])
            yield np.ascontiguousarray(_bridged(tall.T, self.shape[1]).T)

    def join(self, patches: Iterable[Image]) -> Image:
        """Blend patches, in the order of `cut`, into one image."""
        image = np.zeros(self._image_shape, np.float32)
        for (rows, columns), patch in zip(self._places, patches, strict=True):
            weights = np.outer(self._down.weights(rows), self._across.weights(columns))
            image[rows, columns] += weights * patch[: weights.shape[0], : weights.shape[1]]
        return image


def _bridged(image: Image, period: int) -> Image:
    """Add rows in which the bottom's mirror image fades into the top's, so that no edge wraps."""
    gap = period - len(image)
    mirrored = np.pad(image, ((gap, gap), (0, 0)), "symmetric")
    above, below = mirrored[:gap], mirrored[-gap:]
    return np.vstack([image, below + _fade(gap)[:, None] * (above - below)])


def _fade(length: int) -> np.ndarray:
    return np.sin((np.arange(length, dtype=np.float32) + 0.5) * (np.pi / 2 / length)) ** 2


def _round_up(size: float, step: int) -> int:
    return math.ceil(size / step) * step
