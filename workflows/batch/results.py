"""What became of each scene, and the table that shows it."""

import os
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from unspeckle.workflows.summary import BandSummary

Status = Literal["done", "skipped", "failed", "planned"]
HEADING = ("Input", "Output", "Status", "Looks", "Mean ratio", "Time", "Note")


@dataclass(frozen=True)
class SceneResult:
    """One scene of a batch.

    Attributes
    ----------
    inputs, output, record
        Absolute paths, or addresses without their credentials. `record` is the JSON file.
    status
        "done"; "skipped", if an earlier run had finished it; "failed"; "planned", in a dry run.
    message
        Why it failed, or what else there is to say, such as that it was resumed.
    bands
        Each despeckled variable's scale, looks, correlation and mean ratio, as far as known.
    report, doubts
        The scene's page, if one was asked for and made, and the figures that it found off.
    """

    inputs: tuple[str, ...]
    output: str
    record: str
    status: Status
    message: str = ""
    bands: tuple[BandSummary, ...] = ()
    seconds: float = 0.0
    report: str | None = None
    doubts: tuple[str, ...] = ()


def label(inputs: Sequence[str], folder: Path) -> str:
    """Name a scene briefly, by its first input as the job file would."""
    more = f" and {len(inputs) - 1} more" if len(inputs) > 1 else ""
    return _relative(inputs[0], folder) + more


def table(results: Sequence[SceneResult], folder: Path) -> Iterator[str]:
    """Give a line for each scene, whole however narrow the terminal, and then the totals."""
    rows = [row_of(result, folder) for result in results]
    columns = [column for column in zip(HEADING, *rows, strict=True) if any(column[1:])]
    widths = [max(map(len, column)) for column in columns]
    for row in zip(*columns, strict=True):
        yield "  ".join(map(str.ljust, row, widths)).rstrip()
    yield totals(results)


def totals(results: Sequence[SceneResult]) -> str:
    """Count the scenes by their status."""
    counts = sorted(Counter(result.status for result in results).items())
    listed = ", ".join(f"{count} {status}" for status, count in counts)
    return f"{len(results)} scene{'s' * (len(results) != 1)}: {listed or 'nothing to do'}."


def row_of(result: SceneResult, folder: Path) -> tuple[str, ...]:
    """Give a scene's cells under `HEADING`."""
    ratios = (band.mean_ratio for band in result.bands)
    return (
        label(result.inputs, folder),
        _relative(result.output, folder),
        result.status,
        " ".join(f"{band.looks:.3g}" for band in result.bands),
        " ".join(f"{ratio:.4f}" for ratio in ratios if ratio is not None),
        f"{result.seconds:.1f} s" if result.status == "done" else "",
        " ".join([result.message, *result.doubts]).strip(),
    )


def _relative(place: str, folder: Path) -> str:
    return place.removeprefix(f"{folder}{os.sep}")
