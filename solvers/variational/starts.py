"""Where an iteration starts: the noisy image, a local mean, or another solver's result."""

from typing import Any

import numpy as np

from unspeckle.solvers.errors import ParameterError
from unspeckle.solvers.protocol import ASSUMED_HALO, Image, Solver
from unspeckle.solvers.registry import get_solver
from unspeckle.solvers.variational.domain import LARGEST, first_guess, window_mean

_HALOS = {"noisy": 0, "mean": 2, "guess": 2}


def resolved(owner: str, start: Any) -> str | Solver:
    """Check a start, and turn a solver's name into the solver."""
    demand = f"{owner}: start must be 'guess', 'mean', 'noisy' or a solver"
    if isinstance(start, str) and start not in _HALOS:
        try:
            return get_solver(start)
        except ParameterError as error:
            raise ParameterError(f"{demand}. {error}") from None
    if isinstance(start, type) or not (isinstance(start, str) or callable(start)):
        raise ParameterError(f"{demand}, not {type(start).__name__}.")
    return start


def halo(start: str | Solver) -> int:
    """Return the start's reach."""
    stated = _HALOS[start] if isinstance(start, str) else getattr(start, "halo", None)
    return ASSUMED_HALO if stated is None else stated


def image(start: str | Solver, y: Image, looks: float) -> Image:
    """Return the start for these data: positive, and NaN where they are."""
    if isinstance(start, str):
        if start == "guess":
            return first_guess(y, looks)
        return y if start == "noisy" else window_mean(y, 5)
    estimate = np.ma.filled(start(y.copy(), looks), np.nan)
    if estimate.shape != y.shape or not (np.isfinite(estimate) | np.isnan(y)).all():
        raise ParameterError(
            "The solver given as start must return an array of its input's shape, finite at every "
            "valid pixel."
        )
    # Linear filters can undershoot, to where there is no logarithm.
    return np.where((estimate > 0) & (y > 0), np.minimum(estimate, LARGEST), y).astype(np.float32)
