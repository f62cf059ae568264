"""Time `unspeckle inspect` on a whole scene in several layouts, beside GDAL's quick statistics.

    python benchmarks/inspection.py [--folder SCRATCH] [--quick]

Needs `gdalinfo`, a quiet machine, and 3 GB of disk.
"""

import argparse
from pathlib import Path

from harness import FULL_SCENE, UNSPECKLE, best_of, grd_like, hardware, heading, row, scratch

LAYOUTS: dict[str, dict[str, object]] = {
    "Plain strips": {},
    "Deflate strips": {"compress": "deflate", "zlevel": 1},
    "Deflate tiles": {"compress": "deflate", "zlevel": 1, "tiled": True},
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--folder", type=Path, help="keep the scenes here for the next run")
    parser.add_argument("--quick", action="store_true", help="a small scene, to try the script")
    options = parser.parse_args()
    shape, repeats = ((600, 800), 1) if options.quick else (FULL_SCENE, 3)

    print(hardware())
    heading(f"{shape[1]}×{shape[0]}", "`unspeckle inspect`", "`gdalinfo -approx_stats`")
    # Without its side file, GDAL cannot answer a repeat from the first run's statistics.
    peer = "gdalinfo", "--config", "GDAL_PAM_ENABLED", "NO", "-approx_stats"
    with scratch(options.folder) as folder:
        for name, layout in LAYOUTS.items():
            scene = grd_like(folder, shape, **layout)
            costs = best_of(repeats, UNSPECKLE, "inspect", scene), best_of(repeats, *peer, scene)
            row(name, *(f"{cost.seconds:.2f} s, {cost.mebibytes:.0f} MiB" for cost in costs))


if __name__ == "__main__":
    main()
