"""The route that people write by hand: a Lee filter from SciPy under `map_overlap`.

python benchmarks/scipy_lee.py IN.tif OUT.tif LOOKS
"""

import sys
import threading

import numpy as np
import rioxarray
from scipy.ndimage import uniform_filter


def lee(amplitude: np.ndarray, looks: float) -> np.ndarray:
    intensity = amplitude.astype(np.float32) ** 2
    mean = uniform_filter(intensity, 7)
    variance = np.maximum(uniform_filter(intensity**2, 7) - mean**2, 1e-12)
    weight = np.clip(1 - mean**2 / (looks * variance), 0, 1)
    return np.sqrt(np.maximum(mean + weight * (intensity - mean), 0))


if __name__ == "__main__":
    source, target, looks = sys.argv[1:]
    noisy = rioxarray.open_rasterio(source, chunks=2048, lock=False).squeeze("band")
    clean = noisy.data.map_overlap(lee, 3, "none", looks=float(looks), dtype=np.float32)
    result = noisy.copy(data=clean)
    result.rio.to_raster(target, dtype="float32", tiled=True, lock=threading.Lock())
