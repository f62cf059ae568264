"""Draw the README's picture: a simulated single-look scene, before and after the default job."""

from pathlib import Path

import numpy as np
from PIL import Image

from unspeckle.pipeline import despeckle, simulate_scene

noisy = simulate_scene((400, 440), looks=1, scale="db").noisy
gap = np.full((400, 8), np.inf)
decibels = np.hstack([noisy, gap, despeckle(noisy)])
greys = np.clip((decibels + 33) / 34, 0, 1) * 255
Image.fromarray(greys.astype(np.uint8)).save(Path(__file__).with_suffix(".png"), optimize=True)
