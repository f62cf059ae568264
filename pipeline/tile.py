"""What happens to one tile: to intensity, the solver, the mean correction, and back."""

from dataclasses import dataclass

import numpy as np

from unspeckle.pipeline.correction import keep_mean
from unspeckle.pipeline.errors import RunError
from unspeckle.pipeline.radiometry import Scale, from_intensity, to_intensity
from unspeckle.solvers import ParameterError, Solver, describe


class SolverError(RunError):
    """A solver raised, or broke its contract."""


@dataclass(frozen=True)
class TileFilter:
    """Despeckle a 2-D tile with values that were settled for the whole scene."""

    solver: Solver
    looks: float
    scale: Scale
    output_scale: Scale
    keeps_mean: bool

    def __call__(self, values: np.ndarray) -> np.ndarray:
        intensity = to_intensity(values, self.scale)
        return self.finish(intensity, self.estimate(intensity))

    def estimate(self, intensity: np.ndarray) -> np.ndarray:
        """Run the solver, and hold it to its contract. The result is NaN where the input is."""
        missing = np.isnan(intensity)
        if missing.all():
            return intensity
        try:
            # A copy: a solver that wrote to its input would spoil the neighbouring tiles.
            result = self.solver(np.maximum(intensity, np.float32(0), order="C"), self.looks)
        except ParameterError:
            raise
        except Exception as error:
            raise self._fault(f"raised {type(error).__name__}: {error}") from error

        estimate = np.ma.filled(result, np.nan)
        if estimate.shape != intensity.shape or estimate.dtype.kind not in "iuf":
            raise self._fault(
                f"returned an array of shape {estimate.shape} and type {estimate.dtype}, "
                f"where real numbers of shape {intensity.shape} are due"
            )
        estimate = estimate.astype(np.float32, copy=False)
        if not (np.isfinite(estimate) | missing).all():
            raise self._fault("returned NaN or infinity for a valid pixel")
        return np.where(missing, intensity, estimate) if missing.any() else estimate

    def finish(self, intensity: np.ndarray, estimate: np.ndarray) -> np.ndarray:
        """Give an estimate of `intensity` its mean back, and bring it to the output's scale."""
        if self.keeps_mean:
            estimate = keep_mean(intensity, estimate)
        return from_intensity(estimate, self.output_scale)

    def _fault(self, what: str) -> SolverError:
        name = describe(self.solver)["name"]
        return SolverError(f"The solver '{name}' {what.rstrip('.')}. Mend it, or choose another.")
