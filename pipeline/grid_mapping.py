"""Georeferencing as the attributes of a CF grid mapping, spelt as rioxarray spells them."""

import json
from collections.abc import Mapping, Sequence
from typing import Any

from rasterio.control import GroundControlPoint
from rasterio.crs import CRS
from rasterio.errors import CRSError
from rasterio.rpc import RPC
from rasterio.transform import Affine

from unspeckle.pipeline.errors import InputError, warn


def _parsed(value: Any) -> Any:
    return json.loads(value) if isinstance(value, str) else value


def read_crs(mapping: Mapping[str, Any], attrs: Mapping[str, Any]) -> CRS | None:
    """Read the CRS from a grid mapping, or else from an image's own attributes."""
    stated = mapping.get("spatial_ref") or mapping.get("crs_wkt") or mapping.get("wkt")
    if not stated and "grid_mapping_name" in mapping:
        import pyproj

        try:
            stated = pyproj.CRS.from_cf(dict(mapping)).to_wkt()
        except (pyproj.exceptions.CRSError, KeyError) as error:
            raise InputError(f"The grid mapping is incomplete ({error}). Mend it.") from error
    # GDAL's zarr driver writes `_CRS`; openEO and stackstac write `crs`.
    stated = stated or _parsed(attrs.get("_CRS", {})).get("wkt") or attrs.get("crs")
    try:
        return CRS.from_user_input(stated) if stated else None
    except CRSError:
        warn(f"The CRS {str(stated)[:60]!r} is not understood, so the scene has none.")
        return None


def read_transform(mapping: Mapping[str, Any], attrs: Mapping[str, Any]) -> Affine | None:
    """Read the stated transform, which may be stale."""
    try:
        if "GeoTransform" in mapping:
            terms = mapping["GeoTransform"]
            terms = terms.split() if isinstance(terms, str) else terms
            return Affine.from_gdal(*map(float, terms))
        if "i2m" in mapping:  # SNAP's, column by column.
            a, d, b, e, c, f = map(float, mapping["i2m"].split(","))
            return Affine(a, b, c, d, e, f)
        return Affine(*map(float, attrs["transform"][:6]))
    except (KeyError, TypeError, ValueError):
        return None


def read_gcps(mapping: Mapping[str, Any]) -> tuple[GroundControlPoint, ...]:
    """Read the control points, which are kept as GeoJSON."""
    return tuple(
        GroundControlPoint(
            **{key: point["properties"].get(key) for key in ("row", "col", "id", "info")},
            **dict(zip("xyz", point["geometry"]["coordinates"], strict=False)),
        )
        for point in _parsed(mapping.get("gcps", {"features": ()}))["features"]
    )


def read_rpcs(mapping: Mapping[str, Any]) -> RPC | None:
    """Read the rational polynomial coefficients."""
    return RPC(**_parsed(mapping["rpcs"])) if "rpcs" in mapping else None


def write(
    crs: CRS | None, transform: Affine | None, gcps: Sequence[GroundControlPoint], rpcs: RPC | None
) -> dict[str, str]:
    """Give a grid mapping's attributes, all of them text."""
    attrs = {}
    if crs is not None:
        attrs["crs_wkt"] = attrs["spatial_ref"] = crs.to_wkt()
    if transform is not None:
        attrs["GeoTransform"] = " ".join(repr(float(term)) for term in transform.to_gdal())
    if gcps:
        points = [
            {
                "type": "Feature",
                "properties": {"id": p.id, "info": p.info, "row": p.row, "col": p.col},
                "geometry": {
                    "type": "Point",
                    "coordinates": [p.x, p.y] if p.z is None else [p.x, p.y, p.z],
                },
            }
            for p in gcps
        ]
        attrs["gcps"] = json.dumps({"type": "FeatureCollection", "features": points}, default=float)
    if rpcs is not None:
        attrs["rpcs"] = json.dumps(rpcs.to_dict(), default=float)
    return attrs
