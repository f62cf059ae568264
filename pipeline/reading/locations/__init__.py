"""Where a product is kept: on a disk, in S3, on the web, or in a zip in any of these.

Readers know only `Location`, so each container can be read from each of them.
"""

from unspeckle.pipeline.reading.locations.base import Location, Stamp, changed, damaged
from unspeckle.pipeline.reading.locations.finding import Options, Source, expand, locate

__all__ = ["Location", "Options", "Source", "Stamp", "changed", "damaged", "expand", "locate"]
