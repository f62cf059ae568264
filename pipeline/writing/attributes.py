"""Attributes in the forms that zarr's JSON and GeoTIFF's tags can hold."""

import json
from collections.abc import Mapping
from typing import Any

import numpy as np


def as_json(value: Any) -> Any:
    """Turn a value into plain JSON types; what has no such form becomes its text."""
    if isinstance(value, Mapping):
        return {str(key): as_json(item) for key, item in value.items()}
    if isinstance(value, np.ndarray | np.generic) and value.dtype.kind not in "mM":
        value = value.tolist()
    if isinstance(value, list | tuple):
        return [as_json(item) for item in value]
    if isinstance(value, bytes):
        return value.decode(errors="replace")
    return value if value is None or isinstance(value, str | int | float) else str(value)


def as_tags(attrs: Mapping[Any, Any]) -> dict[str, str]:
    """Turn attributes into GDAL's tags: text as it is, anything else as JSON."""
    return {
        _tag_name(name): value if isinstance(value, str) else json.dumps(value)
        for name, value in as_json(attrs).items()
    }


def _tag_name(name: str) -> str:
    # GDAL ends a name at "=", and rasterio's `update_tags` has these two arguments of its own.
    return f"{name}_" if name in ("bidx", "ns") else name.replace("=", "_")
