"""Missing pixels: counting them, filling them for a method that needs a whole image, and back."""

import numpy as np

from unspeckle.solvers.compiled import kernel
from unspeckle.solvers.protocol import Image


@kernel
def census(image: Image) -> tuple[int, int]:
    """Count the pixels that are missing, and those that are negative or infinite."""
    pixels = image.reshape(image.size)
    holes = faults = 0
    for i in range(pixels.size):
        holes += pixels[i] != pixels[i]
        faults += (pixels[i] < np.float32(0)) | (pixels[i] == np.float32(np.inf))
    return holes, faults


@kernel
def restore_holes(estimate: Image, image: Image) -> None:
    """Set `estimate` to NaN wherever `image` is."""
    for i in range(image.shape[0]):
        for j in range(image.shape[1]):
            estimate[i, j] = image[i, j] if image[i, j] != image[i, j] else estimate[i, j]
