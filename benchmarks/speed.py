"""Time the default job, from the prompt to the closed file, beside OTB's Lee filter.

    python benchmarks/speed.py [--folder SCRATCH] [--quick]

Needs `otbcli_Despeckle` and `gdal_translate`, a quiet machine, and 6 GB of disk.
"""

import argparse
import os
import sys
import tempfile
from pathlib import Path
from unittest import mock

import numpy as np
import xarray as xr
from datasets import DATA, SITES, picture_score, pictures, stack, stack_score, through_pipeline
from harness import (
    FULL_SCENE,
    LOOKS,
    UNSPECKLE,
    Cost,
    best_of,
    grd_like,
    hardware,
    heading,
    measure,
    megabytes,
    remove,
    row,
    scratch,
)

from unspeckle.pipeline import despeckle, open_scene
from unspeckle.pipeline.record import record_of

OTB_RAM = (128, 256, 1024)


def otb_lee(scene: Path, output: Path, ram: int) -> Cost:
    lee = ["-filter", "lee", "-filter.lee.rad", 3, "-filter.lee.nblooks", LOOKS, "-ram", ram]
    return measure("otbcli_Despeckle", "-in", scene, "-out", output, *lee, outputs=[output])


def compare(scene: Path, repeats: int, rams: tuple[int, ...], *, in_depth: bool) -> int:
    """Print one scene's table, and give the `-ram` that suited OTB best."""
    tiff, store = scene.with_name("out.tif"), scene.with_name("out.zarr")
    peers = {ram: otb_lee(scene, tiff, ram) for ram in rams}
    ram, otb = min(peers.items(), key=lambda item: item[1].seconds)

    def show(label: str, cost: Cost, output: Path) -> Cost:
        times = f"{cost.seconds:.2f} s", f"{otb.seconds / cost.seconds:.1f}×"
        row(label, *times, f"{cost.mebibytes:.0f} MiB", f"{megabytes(output):.0f} MB")
        return cost

    def timed(label: str, output: Path, *command: object, cores: int | None = None) -> Cost:
        return show(label, best_of(repeats, *command, cores=cores, outputs=[output]), output)

    size = "×".join(scene.name.split("-")[2:0:-1])
    heading(size, "Time", "Speed against OTB", "Peak memory", "Output")
    show(f"OTB Lee 7×7, `-ram {ram}`", otb, tiff)
    timed("`gdal_translate`, the floor", tiff, "gdal_translate", "-ot", "Float32", scene, tiff)
    if in_depth:
        by_hand = [sys.executable, Path(__file__).with_name("scipy_lee.py"), scene, tiff, LOOKS]
        timed("SciPy Lee under `map_overlap`", tiff, *by_hand)
        timed("`--solver lee`", tiff, UNSPECKLE, "run", scene, tiff, "--solver", "lee")
    timed("Default, to zarr", store, UNSPECKLE, "run", scene, store)
    remove(store)
    one = timed("Default, on one core", tiff, UNSPECKLE, "run", scene, tiff, cores=1)
    both = timed("**Default, to GeoTIFF**", tiff, UNSPECKLE, "run", scene, tiff)
    print(f"\nAll cores against one: {one.seconds / both.seconds:.2f}×. {soundness(scene, tiff)}")
    if not in_depth:
        page = scene.with_name("report.html")
        command = UNSPECKLE, "run", scene, tiff, "--report", page
        reported = best_of(repeats, *command, outputs=[tiff, page])
        print(
            f"`--report` adds {reported.seconds / both.seconds - 1:.0%}, in "
            f"{reported.mebibytes:.0f} MiB, and its page has {megabytes(page):.1f} MB."
        )
    remove(tiff)
    return ram


def soundness(scene: Path, output: Path) -> str:
    """Measure the timed output's mean, and its first tiles against the same ground done whole."""
    noisy, clean = (open_scene(path).to_dataarray().squeeze() for path in (scene, output))
    ratio = float((clean.astype(float) ** 2).sum() / (noisy.astype(float) ** 2).sum())
    record = record_of(open_scene(output).band_1.attrs)
    used = {key: record[key] for key in ("looks", "scale", "correlation")}
    whole: xr.DataArray = despeckle(noisy[:4608, :4608], tile=4608, **used)
    inner = slice(0, 4500), slice(0, 4500)
    apart = np.abs(20 * np.log10(clean[inner].values / whole[inner].values)).max()
    return f"Mean ratio {ratio:.5f}. Tiled against whole: at most {apart:.4f} dB."


def start_up(folder: Path) -> None:
    small, output = grd_like(folder, (512, 512)), folder / "out.tif"
    command = UNSPECKLE, "run", small, output
    heading("Start-up", "Time")
    row("`unspeckle --help`", f"{best_of(5, UNSPECKLE, '--help').seconds:.2f} s")
    with tempfile.TemporaryDirectory() as cache, mock.patch.dict(os.environ, NUMBA_CACHE_DIR=cache):
        first = measure(*command, outputs=[output])
    row("512×512, the first run, which compiles", f"{first.seconds:.1f} s")
    row("512×512", f"{best_of(5, *command, outputs=[output]).seconds:.2f} s")


def quality() -> None:
    heading("Quality of the default", "PSNR, L=1", "PSNR, L=4", *SITES)
    on_pictures = [picture_score(through_pipeline("tv", looks=n), pictures(), n) for n in (1, 4)]
    on_stacks = [stack_score(through_pipeline("tv"), stack(site)) for site in SITES]
    row("`tv`", *(f"{s:.2f} dB" for s in on_pictures), *(f"{s:.3f}" for s in on_stacks))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--folder", type=Path, help="keep the simulated scenes here")
    parser.add_argument("--quick", action="store_true", help="leave out the full scene")
    arguments = parser.parse_args()
    print(hardware())
    with scratch(arguments.folder) as folder:
        start_up(folder)
        ram = compare(grd_like(folder, (8192, 8192)), 3, OTB_RAM, in_depth=True)
        if not arguments.quick:
            compare(grd_like(folder, FULL_SCENE), 3, (ram,), in_depth=False)
    if DATA.is_dir():
        quality()


if __name__ == "__main__":
    main()
