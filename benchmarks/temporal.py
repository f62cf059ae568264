"""Score the temporal modes on eight simulated single-look dates of the test pictures.

python benchmarks/temporal.py
"""

import numpy as np
import xarray as xr
from datasets import pictures
from harness import heading, row

from unspeckle.pipeline import despeckle, psnr

DATES, CHANGED = 8, 3
PATCH = np.s_[..., 101:161, 91:151]


def filtered(truth: np.ndarray, mode: str) -> np.ndarray:
    noisy = truth * np.random.default_rng(0).exponential(size=truth.shape)
    cube = xr.DataArray(noisy, dims=("time", "y", "x"))
    return despeckle(cube, looks=1, scale="intensity", correlation=0, temporal=mode).to_numpy()


def main() -> None:
    heading("Mode", "PSNR", "The dark patch, worst", "The other dates there, worst")
    for mode in ("none", "quegan", "ratio"):
        scores, errors = [], []
        for picture in pictures():
            truth = np.stack([picture] * DATES)
            scores.append(psnr(truth, filtered(truth, mode), peak=255))
            truth[CHANGED][PATCH] /= 10
            ratios = filtered(truth, mode)[PATCH].mean((1, 2)) / truth[PATCH].mean((1, 2))
            errors.append(np.abs(10 * np.log10(ratios)))
        worst = np.max(errors, axis=0)
        figures = np.mean(scores), worst[CHANGED], np.delete(worst, CHANGED).max()
        row(f"`{mode}`", *(f"{figure:.2f} dB" for figure in figures))


if __name__ == "__main__":
    main()
