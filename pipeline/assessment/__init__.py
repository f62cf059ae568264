"""Judging a despeckled scene, ours or any other tool's, with or without a truth.

Brightness is summed over every pixel, in one lazy pass (`cells`). All else is measured on a
bounded set of windows that together cross every row and column (`windows`).
"""

from unspeckle.pipeline.assessment.assessing import assess

__all__ = ["assess"]
