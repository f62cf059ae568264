"""The default solver: total variation of the log image under the Gamma likelihood."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from unspeckle.solvers.base import Method
from unspeckle.solvers.parameters import parameter
from unspeckle.solvers.protocol import Image
from unspeckle.solvers.speckle import Speckle
from unspeckle.solvers.windows.boxcar import Boxcar


@dataclass(frozen=True, kw_only=True)
class TotalVariation(Method):
    """Minimise ``L·Σ (z + y·exp(−z)) + lam·TV(z)`` over ``z = ln x``."""

    name = "tv"

    lam: float | None = parameter(above=0)
    iterations: int = parameter(30, at_least=1)

    @property
    def halo(self) -> int:
        """The reach in pixels."""
        return 32

    def defaults(self, speckle: Speckle) -> dict[str, Any]:
        """Choose the weight of the penalty."""
        return {"lam": 1.35 * speckle.looks**0.35}

    def solve(self, intensity: Image, looks: float) -> Image:
        """Run the primal-dual iteration."""
        assert self.lam is not None
        valid = ~np.isnan(intensity)
        y = np.maximum(np.nan_to_num(intensity), 1e-30)
        z = np.log(np.fmax(Boxcar(window=3).solve(intensity, looks), 1e-30))
        bar, px, py = z, np.zeros_like(z), np.zeros_like(z)
        for _ in range(self.iterations):
            px[:, :-1] += 1.25 * np.diff(bar, axis=1) * (valid[:, 1:] & valid[:, :-1])
            py[:-1] += 1.25 * np.diff(bar, axis=0) * (valid[1:] & valid[:-1])
            norm = np.maximum(1, np.hypot(px, py) * looks / self.lam)
            px, py = px / norm, py / norm
            w = y * np.exp(-z)
            pull = px - np.roll(px, 1, 1) + py - np.roll(py, 1, 0) + w - 1
            step = np.clip(pull / (10 + w), -0.5, 0.5) * valid
            z, bar = z + step, z + 2 * step
        return np.exp(z)
