"""Where and how a scene is to be written, and whether it may be."""

import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from typing import Any

from unspeckle.pipeline.errors import InputError, OutputExistsError
from unspeckle.pipeline.storage import DiskPath, StoragePath, storage_path

ZARR_METADATA = (".zmetadata", "zarr.json", ".zgroup", ".zarray")
"""The files of which one, at the root, makes a folder a zarr store."""

_FORMATS = {".tif": "GeoTIFF", ".tiff": "GeoTIFF", ".zarr": "zarr"}
_COMPRESSIONS = {
    "GeoTIFF": ("zstd", "deflate", "lzw", "none"),
    "zarr": ("zstd", "deflate", "lz4", "none"),
}


@dataclass(frozen=True)
class Output:
    """A target with its options, which are those of `write_scene`."""

    target: StoragePath
    format: str
    compression: str
    cog: bool
    zarr_format: int
    overwrite: bool
    resume: bool

    @classmethod
    def checked(
        cls,
        target: str | os.PathLike[str],
        *,
        overwrite: bool = False,
        resume: bool = False,
        cog: bool = False,
        compression: str | None = "auto",
        zarr_format: int = 2,
        storage_options: Mapping[str, Any] | None = None,
    ) -> "Output":
        path = storage_path(target, storage_options)
        # The name as given: a link may lead to one with another suffix.
        format = _FORMATS.get(PurePosixPath(os.fspath(target)).suffix.lower())
        if format is None:
            raise InputError(f"The output's suffix picks its format: end {path} in .tif or .zarr.")
        choices = _COMPRESSIONS[format]
        codec = choices[0] if compression == "auto" else str(compression).lower()
        if codec not in choices:
            raise InputError(
                f"Unknown compression {compression!r} for {format}. "
                f"Use one of: auto, {', '.join(choices)}."
            )
        if zarr_format not in (2, 3):
            raise InputError(f"The zarr format must be 2 or 3, not {zarr_format!r}.")
        if cog and format != "GeoTIFF":
            raise InputError("A COG is a GeoTIFF. End the output in .tif, or leave out --cog.")
        return cls(path, format, codec, cog, zarr_format, overwrite, resume)

    def refuse_input(self, sources: Iterable[str]) -> None:
        """Refuse a target that is, holds or lies within something that is being read."""
        for source in sources:
            if self._overlaps(source):
                raise InputError(
                    f"The output {self.target} would change the input, which is never allowed. "
                    "Choose another name or folder."
                )

    def refuse_existing(self, was_replacing: bool = False) -> None:
        """Refuse to replace what the caller has not given up, or what is not of our kind."""
        target = self.target
        if not target.exists():
            return
        if was_replacing and not {".zgroup", "zarr.json"} & set(target.names()):
            return  # What a run of ours left half copied.
        if not self.overwrite:
            raise OutputExistsError(
                f"{target} exists. Choose another name, or replace it with --overwrite."
            )
        if target.is_folder() and not (self.format == "zarr" and _is_store_or_empty(target)):
            kind = "no zarr store" if self.format == "zarr" else "not a GeoTIFF file"
            raise OutputExistsError(
                f"{target} is a folder and {kind}, so --overwrite will not delete it. "
                "Choose another name, or remove it yourself."
            )

    def _overlaps(self, source: str) -> bool:
        if not isinstance(self.target, DiskPath):
            ours, theirs = f"{self.target}/", f"{source.rstrip('/')}/"
            return ours.startswith(theirs) or theirs.startswith(ours)
        return _lies_in(self.target.path, Path(source)) or _lies_in(
            Path(source).resolve(), self.target.path
        )


def _lies_in(path: Path, other: Path) -> bool:
    """Compare files, not names: links and case-blind disks give one file several."""
    return other.exists() and any(p.exists() and p.samefile(other) for p in (path, *path.parents))


def _is_store_or_empty(folder: StoragePath) -> bool:
    names = folder.names()
    return not names or any(name in names for name in ZARR_METADATA)
