"""What the pipeline asks of a solver."""

from typing import Protocol, TypeAlias, runtime_checkable

import numpy as np
from numpy.typing import NDArray

Image: TypeAlias = NDArray[np.float32]

#: The reach in pixels that is assumed of a solver that states none.
ASSUMED_HALO = 32


@runtime_checkable
class Solver(Protocol):
    """Anything that is called as ``solver(intensity, looks)``; a plain function is enough.

    A solver may also offer

    ``halo``
        its reach in pixels;
    ``alignment``
        each array that it gets then starts on a multiple of this in the scene;
    ``for_speckle(speckle)``
        which gets the scene's `Speckle` once, and returns the solver with its defaults settled.
    """

    def __call__(self, intensity: np.ndarray, looks: float, /) -> np.ndarray:
        """Estimate the reflectivity of a 2-D image in which NaN is missing, leaving it intact."""
        ...
