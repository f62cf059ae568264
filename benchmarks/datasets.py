"""The pictures and real stacks on which solvers are scored, and the two scores.

The data are not ours to ship. ``UNSPECKLE_DATA`` names a folder that holds
``images/set12/01.png`` to ``07.png``, and ``stacks/lely_1.npy`` to ``limagne_5.npy``: five
co-registered single-look Sentinel-1 amplitudes of each site (Dalsasso, Denis and Tupin).
"""

import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image
from scipy.io import loadmat

DATA = Path(
    os.environ.get("UNSPECKLE_DATA", Path(__file__).resolve().parents[2] / "shared" / "data")
)
SITES = ("lely", "limagne")

Estimator = Callable[[np.ndarray], np.ndarray]


def pictures(data: Path = DATA) -> list[np.ndarray]:
    """Load seven grey pictures as true intensities, clipped to at least 1."""
    paths = [data / "images" / "set12" / f"{number:02}.png" for number in range(1, 8)]
    return [np.maximum(np.asarray(Image.open(path), float), 1) for path in paths]


def other_pictures(data: Path = DATA) -> dict[str, np.ndarray]:
    """Load pictures that took no part in tuning `best`: Lena, and two aerial views' centres."""
    found = {"Lena": np.asarray(Image.open(data / "images" / "lena256.tif").convert("L"), float)}
    for name, file in (("Fields", "fields512.mat"), ("Nîmes", "nimes512.mat")):
        view = loadmat(data / "images" / file)["xo"].astype(float)
        found[name] = (255 * view / view.max())[128:384, 128:384]
    return {name: np.maximum(picture, 1) for name, picture in found.items()}


def stack(site: str, data: Path = DATA) -> np.ndarray:
    """Load the five dates of a site as intensities."""
    dates = [np.load(data / "stacks" / f"{site}_{date}.npy") for date in range(1, 6)]
    return np.array(dates, float) ** 2


def speckled(truth: np.ndarray, looks: float, correlation: float = 0, seed: int = 0) -> np.ndarray:
    """Multiply by Gamma speckle. Correlated speckle needs whole looks."""
    rng = np.random.default_rng(seed)
    if correlation == 0:
        return truth * rng.gamma(looks, 1 / looks, truth.shape)
    # Each look is a complex Gaussian field; a lag-1 correlation of √c gives c in intensity.
    fields = rng.standard_normal((2 * round(looks), *truth.shape))
    for axis in (1, 2):
        lags = np.fft.fftfreq(fields.shape[axis], 1 / fields.shape[axis])
        spectrum = np.maximum(np.fft.rfft(np.sqrt(correlation) ** lags**2).real, 0)
        shaped = np.fft.rfft(fields.swapaxes(axis, -1)) * np.sqrt(spectrum)
        fields = np.fft.irfft(shaped, len(lags)).swapaxes(axis, -1)
    return truth * np.mean(fields**2, axis=0)


def picture_score(
    estimator: Estimator, truths: Sequence[np.ndarray], looks: float, correlation: float = 0
) -> float:
    """Return the mean PSNR in dB, at a peak of 255, over speckled pictures. Higher is better."""
    errors = [np.mean((estimator(speckled(x, looks, correlation)) - x) ** 2) for x in truths]
    return float(np.mean(10 * np.log10(255**2 / np.array(errors))))


def stack_score(estimator: Estimator, dates: np.ndarray) -> float:
    """Return the scatter in dB of one date's estimate about the mean of the other four.

    It is averaged over dates 1, 3 and 5. Lower is better. The other dates' own speckle keeps it
    well above 2, so 0.05 is a clear difference.
    """
    ratios = [np.delete(dates, k, axis=0).mean(axis=0) / estimator(dates[k]) for k in (0, 2, 4)]
    return float(np.mean([np.std(10 * np.log10(ratio)) for ratio in ratios]))


def through_pipeline(solver: Any, **options: Any) -> Estimator:
    """Run a solver as users do: through `despeckle`, with the mean correction."""
    import xarray as xr

    from unspeckle.pipeline import despeckle

    def estimate(intensity: np.ndarray) -> np.ndarray:
        image = xr.DataArray(intensity, dims=("y", "x"))
        return despeckle(image, solver, scale="intensity", **options).to_numpy()

    return estimate
