"""Writing a lazy scene to zarr or GeoTIFF: in flat memory, resumably, and whole or not at all."""

from unspeckle.pipeline.writing.output import Output
from unspeckle.pipeline.writing.scene import write, write_scene
from unspeckle.pipeline.writing.tasks import Gauge

__all__ = ["Gauge", "Output", "write", "write_scene"]
