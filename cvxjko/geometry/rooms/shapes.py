"""What users give as a floor plan, an exit or a target, as checked shapely geometry."""

from __future__ import annotations

import numbers
import os
import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import shapely

from cvxjko import _validate as check
from cvxjko._limits import MAX_SIDES, require_at_most
from cvxjko.errors import InputError
from cvxjko.geometry.construction.notations import from_geojson, from_wkt, place, simple_parts

_WKT = re.compile(r"(?i)\(|EMPTY")
_FAULTS = {
    "Self-intersection": "crosses or runs along itself at {}. Even a thin wall needs a thickness",
    "Ring Self-intersection": "touches itself at {}. Give an enclosed wall as a hole",
    "Hole lies outside shell": "has a hole outside its outer wall, at {}",
    "Holes are nested": "has a hole inside another hole, at {}",
    "Interior is disconnected": "is disconnected: its walls meet at {}, and leave no way through",
    "Too few points in geometry component": "has a ring of fewer than three points at {}",
}


def as_geometry(source: Any, name: str) -> shapely.Geometry:
    """From shapely, WKT, GeoJSON or numbers: a point, two points for a segment, or a ring."""
    if isinstance(source, os.PathLike) or (isinstance(source, str) and not _WKT.search(source)):
        raise InputError(f"{name} is not WKT: {str(source)!r:.60}. For a file, use read_room")
    if callable(getattr(source, "polygon", None)):  # a Domain or a Room
        source = source.polygon()
    elif _is_list(source) and any(isinstance(each, str | shapely.Geometry) for each in source):
        source = shapely.GeometryCollection([as_geometry(each, name) for each in source])
    elif isinstance(source, str):
        source = from_wkt([source])[0]
    elif not isinstance(source, shapely.Geometry):
        mapping = getattr(source, "__geo_interface__", source)
        if isinstance(mapping, Mapping):
            source = shapely.GeometryCollection([each.geometry for each in from_geojson(mapping)])
        else:
            source = _from_numbers(source, name)
    if not (np.abs(shapely.get_coordinates(source)) < 1e50).all():
        raise InputError(f"{name} must have finite coordinates, within ±1e50")
    return shapely.force_2d(source)


def _from_numbers(source: Any, name: str) -> shapely.Geometry:
    if isinstance(source, numbers.Real) or (_is_one_point(source) and len(source) != 2):
        raise InputError(
            f"{name} must be a shape: (x, y), two such points for a segment, or a polygon's "
            f"vertices. It is {source!r:.60}"
        )
    if _is_one_point(source):
        return shapely.Point(check.array(source, name, (2,)))
    points = check.point_array(source, name)
    kinds = shapely.multipoints, shapely.linestrings, shapely.polygons
    return kinds[min(len(points), 3) - 1](points)


def _is_list(source: Any) -> bool:
    return isinstance(source, list | tuple) or (isinstance(source, np.ndarray) and source.ndim > 0)


def _is_one_point(source: Any) -> bool:
    return _is_list(source) and any(isinstance(first, numbers.Real) for first in source[:1])


def listed_shapes(sources: Any, name: str) -> list[shapely.Geometry]:
    """The simple parts of one shape, or of each in a list. None stands for no shapes."""
    if sources is None:
        return []
    is_list = _is_list(sources) and not _is_one_point(sources)
    named = {f"{name}[{k}]": each for k, each in enumerate(sources)} if is_list else {name: sources}
    return [
        valid(part, label)
        for label, source in named.items()
        for part in simple_parts(as_geometry(source, label))
    ]


def valid(part: shapely.Geometry, name: str) -> shapely.Geometry:
    if part.geom_type != "Polygon" or part.is_valid:
        return part
    fault, _, where = shapely.is_valid_reason(part).rstrip("]").partition("[")
    wording = _FAULTS.get(fault, f"is not a valid polygon at {{}}: {fault.lower()}")
    raise InputError(f"{name} {wording.format(place([float(x) for x in where.split()[:2]]))}")


def one_floor(source: Any) -> shapely.Polygon:
    """One connected polygon, whose inside is on the left of each ring. Several are joined."""
    parts = simple_parts(as_geometry(source, "the room"))
    require_at_most(int(shapely.get_num_coordinates(parts).sum()) - 1, MAX_SIDES, "room vertices")
    if not parts:
        raise InputError("the room is empty: it needs a polygon")
    for part in parts:
        if valid(part, "the room").geom_type != "Polygon":
            raise InputError(
                f"the room must be made of polygons, but has a {part.geom_type} at {place(part)}. "
                "An exit goes in exits, and a wall is a hole with a thickness"
            )
    inner, outer = shapely.STRtree(parts).query(parts, "within")
    if len(swallowed := inner[inner != outer]):
        raise InputError(
            f"the room has one polygon inside another, at {place(parts[swallowed[0]])}. Make it a "
            "hole if it is an obstacle, or give it in exits, or leave it out"
        )
    floor, *others = parts if len(parts) == 1 else simple_parts(shapely.union_all(parts))
    if others:
        here, there = shapely.shortest_line(floor, shapely.MultiPolygon(others)).coords
        fault = f"no way leads from {place(here)} to {place(there)}"
        fault = f"two only touch, at {place(here)}" if here == there else fault
        raise InputError(
            f"the room is disconnected: it has {len(others) + 1} pieces, and {fault}. Join them "
            "with a door, or keep one"
        )
    if floor.area <= 1e-12 * floor.length**2:
        raise InputError("the room is flat: it needs three vertices that are not on one line")
    return shapely.orient_polygons(floor)
