"""Shapes from the two usual notations, WKT and GeoJSON, with an error that names each fault."""

from __future__ import annotations

import json
import numbers
import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import shapely

from cvxjko._limits import require_at_most
from cvxjko._validate import Floats
from cvxjko.errors import InputError, notify

_MOST_NESTING = 50  # parsers recurse
_FAR_AND_SMALL = 100  # times its own size: a shape so far from the origin may be on the globe
_COLLECTIONS = {"FeatureCollection": "features", "GeometryCollection": "geometries"}
# How deep the positions lie in the coordinates of each kind.
_DEPTHS = {"Point": 0, "LineString": 1, "Polygon": 2}
_DEPTHS |= {f"Multi{kind}": depth + 1 for kind, depth in _DEPTHS.items()}


class Feature(NamedTuple):
    geometry: shapely.Geometry
    properties: Mapping[str, Any]


def from_wkt(texts: Sequence[str]) -> list[shapely.Geometry]:
    for text in (text for text in texts if text.count("(") > _MOST_NESTING):
        depths = np.cumsum([1 if bracket == "(" else -1 for bracket in re.findall(r"[()]", text)])
        require_at_most(int(depths.max()), _MOST_NESTING, "nested brackets")
    bare = [re.sub(r"(?i)^SRID=\d+;", "", " ".join(text.split()).strip('";')) for text in texts]
    try:
        with np.errstate(all="ignore"):  # a NaN is reported later, and better
            return list(shapely.from_wkt(bare))
    except (shapely.errors.ShapelyError, UnicodeError, NotImplementedError) as error:
        raise InputError(f"the WKT is not valid: {str(error).strip()}") from None


def from_geojson(node: Any, properties: Any = None, depth: int = 0) -> list[Feature]:
    """Each geometry in it, with the properties of its Feature."""
    require_at_most(depth, _MOST_NESTING, "nested collections")
    kind = str(node.get("type")) if isinstance(node, Mapping) else None
    if kind == "Feature":
        if node.get("geometry") is None:
            raise InputError(f"a GeoJSON Feature has no geometry: {node!r:.100}")
        return from_geojson(node["geometry"], node.get("properties"), depth + 1)
    if kind in _COLLECTIONS:
        if not isinstance(parts := node.get(_COLLECTIONS[kind]), list | tuple):
            raise InputError(f"a GeoJSON {kind} must have a list of {_COLLECTIONS[kind]}")
        return [found for part in parts for found in from_geojson(part, properties, depth + 1)]
    if kind not in _DEPTHS:
        raise InputError(f"this is JSON, but no GeoJSON geometry or Feature: its type is {kind}")
    coordinates = _positions(node.get("coordinates"), _DEPTHS[kind], kind)
    try:
        with np.errstate(all="ignore"):
            geometry = shapely.geometry.shape({"type": kind, "coordinates": coordinates})
    except (ValueError, LookupError, shapely.errors.ShapelyError) as error:
        raise InputError(f"a GeoJSON {kind} has too few points: {str(error).strip()}") from None
    return [Feature(geometry, properties if isinstance(properties, Mapping) else {})]


def _positions(node: Any, depth: int, kind: str) -> Any:
    if isinstance(node, list | tuple) and depth:
        return [_positions(part, depth - 1, kind) for part in node]
    if not (isinstance(node, list | tuple) and len(node) >= 2 and all(map(_is_number, node))):
        raise InputError(f"the coordinates of a GeoJSON {kind} must be [x, y] pairs of numbers")
    if not all(abs(value) < 1e300 for value in node):
        raise InputError(f"the coordinates of a GeoJSON {kind} must be finite, not {node!r:.60}")
    return [float(value) for value in node[: 3 if kind.endswith("Point") else 2]]


def _is_number(value: Any) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def as_geojson(geometry: shapely.Geometry) -> dict[str, Any]:
    """In JSON's own types, with every digit."""
    return json.loads(json.dumps(shapely.geometry.mapping(geometry)))


def simple_parts(geometry: shapely.Geometry) -> list[shapely.Geometry]:
    """The points, lines and polygons in it, however they are nested."""
    if hasattr(geometry, "geoms"):
        return [part for each in geometry.geoms for part in simple_parts(each)]
    return [] if geometry.is_empty else [geometry]


def place(point: Any) -> str:
    """A point, for a message."""
    x, y = shapely.get_coordinates(point)[0] if isinstance(point, shapely.Geometry) else point
    return f"({x:.10g}, {y:.10g})"


def seems_in_degrees(points: Floats) -> bool:
    """Whether (N, 2) points are a mere speck, somewhere in the range of longitude and latitude."""
    size = np.ptp(points, axis=0).max()
    return _on_the_globe(points) and 0 < size < min(0.1, np.abs(points).max() / _FAR_AND_SMALL)


def _on_the_globe(points: Floats) -> bool:
    return points.shape[1] == 2 and bool((np.abs(points) <= (180, 90)).all())


def notice_degrees(points: Floats, subject: str, is_declared: bool = False) -> None:
    """Tell of longitude and latitude, if a file says that these are, or if they seem to be."""
    if (is_declared and _on_the_globe(points)) or seems_in_degrees(points):
        notify(
            f"{subject} {'is' if is_declared else 'seems to be'} in degrees of longitude and "
            "latitude, which are taken as plain lengths. Project it to metres first, in a GIS "
            "program or with to_crs in GeoPandas"
        )
