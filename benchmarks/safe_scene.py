"""Run a whole Sentinel-1 GRD SAFE, as a folder and as a zip, beside GDAL merely copying it.

    python benchmarks/safe_scene.py [--folder SCRATCH] [--quick]

The product in ``UNSPECKLE_DATA`` has real XML and blank pixels, so a copy gets simulated ones.
Needs `gdal_translate`, a quiet machine, and 4 GB of disk.
"""

import argparse
import shutil
import warnings
import zipfile
from pathlib import Path

import numpy as np
import rasterio
from datasets import DATA
from harness import UNSPECKLE, Cost, grd_like, hardware, heading, measure, remove, row, scratch

from unspeckle.pipeline import open_scene

SHAPE = (16_705, 26_102)
TABLES = {"calibrate": "sigma0", "remove_noise": True}
FLAGS = "--calibrate", "sigma0", "--remove-noise"


def simulated_safe(folder: Path, shape: tuple[int, int]) -> tuple[Path, Path]:
    """Give the copy, and its zip."""
    (original,) = (DATA / "sar/s1_grd_safe").glob("*.SAFE")
    safe = folder / f"{shape[0]}" / original.name
    archive = safe.with_suffix(".zip")
    if not archive.exists():
        for file in original.rglob("*.*"):
            copy = safe / file.relative_to(original)
            copy.parent.mkdir(parents=True, exist_ok=True)
            if file.suffix == ".tiff":
                grd_like(folder, shape, crs=None, transform=None).replace(copy)
            else:
                shutil.copyfile(file, copy)
        draft = archive.with_suffix(".draft")
        with zipfile.ZipFile(draft, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as packed:
            for file in sorted(safe.rglob("*.*")):
                packed.write(file, file.relative_to(safe.parent))
        draft.rename(archive)
    return safe, archive


def mean_ratio(output: Path, source: Path, *, has_tables: bool) -> float:
    """Compare the mean intensity of the output, as GDAL reads it, with the input's."""
    power = 1 if has_tables else 2
    noisy = open_scene(source, variables="VV", **TABLES if has_tables else {}).VV
    with rasterio.open(output) as tiff:
        blocks = (tiff.read(1, window=window) for _, window in tiff.block_windows(1))
        total = sum(np.nansum(block**power, dtype=np.float64) for block in blocks)
    return total / float((noisy.astype(np.float64) ** power).sum())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--folder", type=Path, help="keep the product here for the next run")
    parser.add_argument("--quick", action="store_true", help="a small scene, to try the script")
    options = parser.parse_args()
    shape = (600, 800) if options.quick else SHAPE

    warnings.simplefilter("ignore")
    print(hardware())
    heading(f"{shape[1]}×{shape[0]}", "Time", "CPU", "Memory", "Mean out / in")
    with scratch(options.folder) as folder:
        safe, archive = simulated_safe(folder, shape)
        output = folder / "safe-out.tif"
        runs = {
            "Folder, no flags": (safe, ()),
            "Folder, σ⁰ without noise": (safe, FLAGS),
            "Zip, σ⁰ without noise": (archive, FLAGS),
        }
        for name, (source, flags) in runs.items():
            cost = measure(UNSPECKLE, "run", source, output, *flags, outputs=[output])
            ratio = mean_ratio(output, safe, has_tables=bool(flags))
            row(name, *spelt(cost), f"{ratio:.5f}")
        row("Zip, `inspect`", *spelt(measure(UNSPECKLE, "inspect", archive)), "")
        member = next(safe.glob("measurement/*.tiff")).relative_to(safe.parent)
        copy = "gdal_translate", "-ot", "Float32", f"/vsizip/{archive}/{member}", output
        row("Zip, `gdal_translate` only copying", *spelt(measure(*copy, outputs=[output])), "")
        remove(output)


def spelt(cost: Cost) -> tuple[str, ...]:
    return f"{cost.seconds:.1f} s", f"{cost.cpu_seconds:.1f} s", f"{cost.mebibytes:.0f} MiB"


if __name__ == "__main__":
    main()
