"""One job: what to read, how to despeckle it, and where to write it."""

import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import dask
import xarray as xr

from unspeckle import pipeline
from unspeckle.pipeline import InputError, despeckle, open_scene
from unspeckle.pipeline.despeckling import backscatter_of
from unspeckle.pipeline.lineage import sources_of
from unspeckle.pipeline.radiometry import tally
from unspeckle.pipeline.record import record_of
from unspeckle.pipeline.survey import check_stated_scale
from unspeckle.pipeline.writing import Gauge, Output, write
from unspeckle.pipeline.writing.scene import Progress
from unspeckle.solvers import get_solver
from unspeckle.workflows.summary import BandSummary, Summary


@dataclass(frozen=True, kw_only=True)
class Source:
    """What to read. The fields are the arguments of `open_scene`."""

    inputs: Sequence[str]
    stack: bool = False
    variables: Sequence[str] | None = None
    crop: Sequence[int] | None = None
    bbox: Sequence[float] | None = None
    nodata: Any = "auto"
    calibrate: str | None = None
    remove_noise: bool = False

    def open(self) -> xr.Dataset:
        options = {k: v for k, v in vars(self).items() if k not in ("inputs", "stack")}
        options = {k: v for k, v in options.items() if v or k == "nodata"}
        if self.stack:
            return pipeline.open_stack(self.inputs, **options)
        if len(self.inputs) != 1:
            raise InputError(
                f"{len(self.inputs)} inputs need --stack, which reads them as one time series. "
                "For separate scenes use 'unspeckle batch'."
            )
        return open_scene(self.inputs[0], **options)


@dataclass(frozen=True, kw_only=True)
class Recipe:
    """How to despeckle. The fields are the arguments of `despeckle`, and the solver's."""

    solver: str = "tv"
    parameters: Mapping[str, Any] = field(default_factory=dict)
    looks: Any = "auto"
    scale: Any = "auto"
    correlation: Any = "auto"
    output_scale: str | None = None
    correction: str = "local"
    temporal: str = "none"
    tile: int | None = None
    halo: int | None = None

    def apply(self, scene: xr.Dataset) -> xr.Dataset:
        options = {k: v for k, v in vars(self).items() if k not in ("solver", "parameters")}
        # The sample is small, and a cluster may still be waiting in its queue.
        with dask.config.set(scheduler="threads"):
            clean = despeckle(scene, get_solver(self.solver, **self.parameters), **options)
            if "auto" not in (self.looks, self.scale, self.correlation):
                # Then `despeckle` read nothing, and so could not notice a wrong scale.
                for name, band in backscatter_of(scene).items():
                    check_stated_scale(band, record_of(clean[name].attrs)["scale"])
        return clean


class Job:
    """A job that has passed every check that needs no cluster, and is ready to run."""

    def __init__(self, source: Source, recipe: Recipe, output: Output) -> None:
        self._started = time.monotonic()
        self.output = output
        self.noisy = source.open()
        output.refuse_input(sources_of(self.noisy))
        if not output.resume:
            output.refuse_existing()
        self.clean = recipe.apply(self.noisy)

    def run(self, progress: Progress) -> Summary:
        """Write the output, on the active dask client if there is one."""
        bands = backscatter_of(self.noisy)
        records = {name: record_of(self.clean[name].attrs) for name in bands}
        gauges = {
            name: Gauge(
                bands[name], partial(tally, noisy_scale=r["scale"], clean_scale=r["output_scale"])
            )
            for name, r in records.items()
        }
        tallies = write(self.clean, self.output, gauges=gauges, progress=progress)
        return Summary(
            output=str(self.output.target),
            was_finished=tallies is None,
            bands=[
                BandSummary.of(str(name), record, (tallies or {}).get(name, []))
                for name, record in records.items()
            ],
            passed_through=[str(name) for name in self.clean.data_vars if name not in bands],
            seconds=time.monotonic() - self._started,
        )
