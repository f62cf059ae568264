"""A workflow script: despeckle a folder of scenes, then go on with those that succeeded.

Usage: python workflow.py SCENES_FOLDER OUTPUT_FOLDER
"""

import sys
from pathlib import Path

from unspeckle.pipeline import open_scene
from unspeckle.workflows import run_batch

WATER_BELOW_DB = -18


def main(scenes: Path, outputs: Path) -> int:
    results = run_batch(
        {
            "inputs": sorted(scenes.glob("*.tif")),
            "output": outputs / "{stem}.zarr",
            "output_scale": "db",
        }
    )
    for result in results:
        name = Path(result.inputs[0]).name
        if result.status == "failed":
            print(f"{name}: {result.message}", file=sys.stderr)
            continue
        band = open_scene(result.output)[result.bands[0].name]
        water = float((band < WATER_BELOW_DB).sum() / band.count())
        print(f"{name}: {result.status}, {water:.1%} water")
    return int(any(result.status == "failed" for result in results))


if __name__ == "__main__":
    sys.exit(main(*map(Path, sys.argv[1:])))
