"""The speckle model: intensity is reflectivity times Gamma noise of mean 1 and variance 1/looks."""

import math
from dataclasses import dataclass

from unspeckle.solvers.errors import ParameterError


@dataclass(frozen=True)
class Speckle:
    """What a scene's speckle is like.

    Parameters
    ----------
    looks
        The equivalent number of looks, whole or fractional.
    correlation
        The correlation of neighbouring intensities, 0 for white speckle.
    """

    looks: float
    correlation: float = 0.0

    def __post_init__(self) -> None:
        for name in ("looks", "correlation"):
            value = getattr(self, name)
            try:
                object.__setattr__(self, name, float(value))
            except (TypeError, ValueError):
                raise ParameterError(f"{name} must be a number, not {value!r}.") from None
        if not 0 < self.looks < math.inf:
            raise ParameterError(f"looks must be a number above 0, not {self.looks:g}.")
        if not 0 <= self.correlation < 1:
            raise ParameterError(
                f"correlation must be at least 0 and below 1, not {self.correlation:g}."
            )
