"""Print the range of each of `assess`'s figures, over several scenes, for good and spoilt results.

python benchmarks/assessment.py
"""

from collections.abc import Iterator

import numpy as np
import xarray as xr
from datasets import DATA, pictures, speckled
from harness import heading, row
from scipy.ndimage import gaussian_filter

from unspeckle.pipeline import assess, despeckle, open_scene, simulate_scene

KEYS = ("mean_ratio", "ratio_structure", "edges_kept", "targets_kept", "seam_score")


def scenes() -> Iterator[np.ndarray]:
    for looks, correlation in ((1, 0), (4.4, 0.5), (12, 0)):
        yield simulate_scene((512, 512), looks=looks, correlation=correlation).noisy.to_numpy()
    yield speckled(pictures()[0], 4)
    yield np.load(DATA / "stacks" / "single_lely_500.npy") ** 2
    yield np.abs(open_scene(DATA / "sar" / "s1_slc_cint16_coast.tif").band_1.to_numpy()) ** 2
    yield 10 ** (open_scene(DATA / "sar" / "s1_gee_db_vv_vh.tif").VV.to_numpy() / 10)


def results(noisy: xr.DataArray) -> dict[str, np.ndarray]:
    clean = despeckle(noisy, scale="intensity").to_numpy()
    seamed = despeckle(noisy, scale="intensity", tile=128, halo=0, correction="none").to_numpy()
    return {
        "The default": clean,
        "Darkened by 5%": 0.95 * clean,
        "No halo, no correction": seamed,
        "Blurred, σ = 1.5": gaussian_filter(clean, 1.5),
        "Unfiltered": noisy.to_numpy(),
    }


def main() -> None:
    found: dict[str, list[dict]] = {}
    for scene in scenes():
        noisy = xr.DataArray(scene, dims=("y", "x"))
        for label, clean in results(noisy).items():
            (figures,) = assess(noisy, noisy.copy(data=clean), scale="intensity")["variables"]
            found.setdefault(label, []).append(figures)
    heading("Result", "Scenes flagged", *(f"`{key}`" for key in KEYS))
    for label, each in found.items():
        values = [[f[key] for f in each if f[key] is not None] for key in KEYS]
        ranges = (f"{min(v):.2f} to {max(v):.2f}" if v else "n/a" for v in values)
        row(label, f"{sum(bool(f['warnings']) for f in each)} of {len(each)}", *ranges)


if __name__ == "__main__":
    main()
