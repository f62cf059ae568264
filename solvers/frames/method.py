"""What the methods on a frame share: the choice of frame, the log image, and the way back."""

import importlib
from abc import abstractmethod
from dataclasses import dataclass
from types import ModuleType
from typing import Any, Literal

import numpy as np

from unspeckle.solvers.base import Method
from unspeckle.solvers.errors import ParameterError
from unspeckle.solvers.frames import log_speckle, transforms
from unspeckle.solvers.frames.patchwork import Patchwork
from unspeckle.solvers.frames.transforms import Frame
from unspeckle.solvers.parameters import parameter
from unspeckle.solvers.protocol import Image
from unspeckle.solvers.speckle import Speckle
from unspeckle.solvers.variational.domain import exponential, on_domain


@dataclass(frozen=True, kw_only=True)
class FrameMethod(Method):
    """Restore the log image from its coefficients in a tight frame, and undo the logarithm's bias.

    Parameters
    ----------
    frame
        Curvelets, or undecimated wavelets.
    scales
        How many octaves are restored. What is coarser stays as it is.
    wedges
        The curvelets' directions in a quarter turn, at the finest scale. They halve at every
        second scale, down to 3.
    wavelet
        The name of an orthogonal wavelet of PyWavelets.
    correlation
        That of neighbouring intensities, by default the scene's. It raises the thresholds of the
        bands into which it moves the speckle's power.
    bias
        The factor on the result: the paper's ``1 + ψ₁(L)/2``, or the exact ``L·exp(−ψ₀(L))``.
    """

    frame: Literal["curvelet", "wavelet"] = "curvelet"
    scales: int = parameter(5, at_least=1, at_most=6)
    wedges: Literal[3, 6, 12] = 6
    wavelet: str = "haar"
    correlation: float = parameter(at_least=0, below=1)
    bias: Literal["paper", "exact"] = "paper"

    @property
    def halo(self) -> int:
        """Curvelets have no bounded reach, but at this distance they have faded."""
        return max(2 * 2**self.scales, 32)

    @property
    def alignment(self) -> int:
        """Tiles must sample the coefficients at the same places."""
        return self._lattice if self.frame == "curvelet" else 1

    def defaults(self, speckle: Speckle) -> dict[str, Any]:
        """Take the scene's correlation, and refuse now what would fail in the first tile."""
        if self.frame == "curvelet":
            self._library("curvelets.numpy", "curvelets")
        else:
            self._check_wavelet(self._library("pywt", "PyWavelets"))
        return {"correlation": speckle.correlation}

    @abstractmethod
    def restore(self, patch: Image, frame: Frame, noise: np.ndarray) -> Image:
        """Restore a periodic patch of the log image. `noise` is the speckle's RMS in each band."""

    def solve(self, intensity: Image, looks: float) -> Image:
        """Restore one patch at a time."""
        y = on_domain(intensity, looks)
        patchwork, frame, noise = self._plan(y.shape, looks)
        patches = patchwork.cut(log_speckle.log_image(y))
        estimate = self._finish(
            patchwork.join(self.restore(patch, frame, noise) for patch in patches), y, looks
        )
        return np.nan_to_num(estimate, copy=False)  # Wide patches of zeros stay zero.

    def _plan(self, shape: tuple[int, ...], looks: float) -> tuple[Patchwork, Frame, np.ndarray]:
        patchwork = Patchwork(shape, self.alignment, self._lattice)
        if self.frame == "curvelet":
            frame = transforms.shared(transforms.Curvelets, patchwork.shape, self._wedges)
        else:
            frame = transforms.shared(
                transforms.Wavelets, patchwork.shape, self.wavelet, self.scales
            )
        noise = frame.norms
        if self.correlation:
            power = log_speckle.power_spectrum(frame.shape, looks, self.correlation)
            # Never below white noise: real speckle has more fine grain than its model.
            noise = np.maximum(noise, frame.deviations(power))
        return patchwork, frame, noise * log_speckle.deviation(looks)

    def _finish(self, logs: Image, y: Image, looks: float) -> Image:
        logs += log_speckle.log_gain(looks, exact=self.bias == "exact")
        logs[np.isnan(y)] = np.nan
        return exponential(logs)

    @property
    def _wedges(self) -> tuple[int, ...]:
        return tuple(max(self.wedges >> (depth // 2), 3) for depth in range(self.scales))[::-1]

    @property
    def _lattice(self) -> int:
        """The longest step between coefficients, which must divide the sides of a patch."""
        return 2**self.scales * (self._wedges[0] // 3 if self.frame == "curvelet" else 1)

    def _library(self, module: str, package: str) -> ModuleType:
        try:
            return importlib.import_module(module)
        except ImportError as error:
            raise ParameterError(
                f"{self.name} needs the package {package}. Install unspeckle with the extra "
                "'papers': pip install '.[papers]' in its folder."
            ) from error

    def _check_wavelet(self, pywt: ModuleType) -> None:
        families = {family: pywt.wavelist(family) for family in ("haar", "db", "sym", "coif")}
        if not any(self.wavelet in names for names in families.values()):
            ranges = (f"{names[0]} to {names[-1]}" for names in families.values() if names[1:])
            raise ParameterError(
                f"{self.name}: wavelet must be an orthogonal one: haar, {', '.join(ranges)}; "
                f"got {self.wavelet!r}."
            )
