"""What belongs to a whole scene, settled once: its scale, its looks and its correlation."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from xarray import DataArray

from unspeckle.pipeline.radiometry import Scale, to_intensity
from unspeckle.pipeline.survey.sample import read_sample
from unspeckle.pipeline.survey.speckle import Measurement, measure_speckle

SCALE_ATTRIBUTE = "backscatter_scale"


@dataclass(frozen=True)
class Survey:
    """A variable's scale, looks and lag-1 correlation of intensities, and how they were found."""

    scale: Scale
    looks: float
    correlation: float
    evidence: tuple[str, ...] = ()


def survey(
    variable: DataArray,
    *,
    looks: Any = "auto",
    scale: Any = "auto",
    correlation: Any = "auto",
    scene_attrs: Mapping[Any, Any] = {},
) -> Survey:
    """Settle whichever of the three is "auto", from metadata and one bounded sample."""
    if variable.dtype.kind == "c":
        scale = "intensity"
    if "auto" not in (looks, scale, correlation):
        return Survey(scale, looks, correlation)
    sample = read_sample(variable)
    if scale == "auto":
        stored = np.dtype(variable.encoding.get("dtype", variable.dtype))
        scale = "amplitude" if stored.kind in "iu" else "intensity"
    found = measure_speckle(to_intensity(sample, scale)) or Measurement(1.0, 0.0, 0)
    return Survey(
        scale,
        found.looks if looks == "auto" else looks,
        found.correlation if correlation == "auto" else correlation,
    )


def check_stated_scale(variable: DataArray, scale: Scale) -> None:
    """Warn if the data contradict a stated scale."""
