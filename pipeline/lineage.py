"""Where a lazy array came from: the files behind it, and the computation."""

from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import dask.array as da
import xarray as xr

# The rest of an encoding says how the input was stored, and would pack the result again.
_INHERITED = ("grid_mapping", "source", "source_files")
_MADE_FROM = "made_from"


def inherited_encoding(band: xr.DataArray, noisy: da.Array, clean: da.Array) -> dict[str, Any]:
    """Give the encoding of `clean`, which was despeckled from `noisy`, the pixels of `band`."""
    kept = {key: band.encoding[key] for key in _INHERITED if key in band.encoding}
    return kept | {_MADE_FROM: (clean.name, noisy.name)}


def computation_of(variable: xr.Variable) -> str:
    """Name what a lazy variable computes, in a way that holds from one process to the next.

    A despeckled one is named after its input: its record tells the rest, and dask's name for a
    user's function can change with the function's state.
    """
    result, origin = variable.encoding.get(_MADE_FROM, (None, None))
    return str(origin if result == variable.data.name else variable.data.name)


def sources_of(data: xr.DataArray | xr.Dataset) -> list[str]:
    """List the files and folders that the data are read from, as far as they are known."""
    parts: list[Any] = [data, *(data.variables.values() if isinstance(data, xr.Dataset) else ())]
    found = [
        str(source)
        for part in parts
        for source in part.encoding.get("source_files") or [part.encoding.get("source")]
        if source
    ]
    return list(dict.fromkeys(found))


def stamps_of(data: xr.DataArray | xr.Dataset) -> dict[str, dict[str, Any]]:
    """Give the size and the time of last change of each local source, by its name."""
    stamps = {}
    for source in map(Path, sources_of(data)):
        paths = source.rglob("*") if source.is_dir() else [source]
        if files := [path.stat() for path in paths if path.is_file()]:
            modified = datetime.fromtimestamp(max(file.st_mtime for file in files), UTC)
            size = sum(file.st_size for file in files)
            stamps[source.name] = {"size": size, "modified": modified.isoformat()}
    return stamps
