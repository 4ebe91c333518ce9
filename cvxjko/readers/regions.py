"""Read a domain from WKT, GeoJSON or a table of vertices."""

from __future__ import annotations

import json
import re
from typing import Any

import numpy as np
import shapely

from cvxjko._limits import MAX_SIDES, require_at_most
from cvxjko.errors import InputError
from cvxjko.geometry.domain import Domain
from cvxjko.readers.points import point_columns
from cvxjko.tables.array_files import stored_arrays
from cvxjko.tables.decoding import FilePath, blaming, decode, read_bytes
from cvxjko.tables.numerals import plain_characters
from cvxjko.tables.text_or_arrays import point_table

_WKT_START = re.compile(
    r"(?i)\s*\"?(?:SRID=\d+;\s*)?"
    r"((?:MULTI)?(?:POLYGON|POINT|LINESTRING)|LINEARRING|GEOMETRYCOLLECTION)"
    r"\s*[ZM]*\s*(?:\(\s*[-+.\d(]|EMPTY|\(\s*POLYGON)"
)
_COMMENT_LINE = re.compile(r"(?m)^[ \t]*(?:#|//|```).*")
_COLLECTIONS = {"FeatureCollection": "features", "GeometryCollection": "geometries"}
# Room for the most sides allowed, at full precision and indented, many times over.
_MAX_CHARACTERS = 1000 * MAX_SIDES


def read_domain(path: FilePath) -> Domain:
    """The convex polygon in a file of WKT or GeoJSON, or in a table of its vertices in order.

    GeoJSON may be a geometry, a Feature or a FeatureCollection, with one polygon in all.
    Coordinates are used as they are: nothing is projected, and heights are dropped.
    """
    data, source = read_bytes(path), str(path)
    if stored_arrays(data, source) is None:
        text = _COMMENT_LINE.sub("", decode(data, source))
        with blaming(source):
            require_at_most(len(text), _MAX_CHARACTERS, "characters in a domain")
            if _WKT_START.match(plain_characters(text)):
                return domain_from_wkt(text)
            if re.match(r"\s*(\{|\[\s*\[)", text):
                return _domain_from_json(text)
    table = point_table(data, source, "x", "y").settle_first_row()
    table, columns = point_columns(table, with_mass=False)
    vertices = table.numbers(columns)
    with blaming(source):
        return Domain(vertices)


def domain_from_wkt(text: str) -> Domain:
    """The convex polygon in well-known text.

    >>> domain_from_wkt("POLYGON ((0 0, 2 0, 0 1, 0 0))").area
    1.0
    """
    if not isinstance(text, str) or not _WKT_START.match(text := plain_characters(text)):
        raise InputError(f"WKT must be like 'POLYGON ((0 0, 1 0, 0 1, 0 0))', not {text!r:.60}")
    require_at_most(text.count(","), MAX_SIDES, "domain sides")
    if text.count("(") > 100:  # the parser recurses on brackets
        raise InputError("the domain must be one convex polygon, but this WKT has many parts")
    bare = re.sub(r"(?i)^SRID=\d+;", "", " ".join(text.split()).strip('";'))
    try:
        with np.errstate(all="ignore"):  # Domain reports a NaN better
            geometry = shapely.from_wkt(bare)
    except (shapely.errors.ShapelyError, UnicodeError) as error:
        raise InputError(f"the WKT is not valid: {str(error).strip()}") from None
    while hasattr(geometry, "geoms") and len(geometry.geoms) == 1:
        geometry = geometry.geoms[0]
    return Domain(geometry)


def _domain_from_json(text: str) -> Domain:
    try:
        node = json.loads(text)
    except RecursionError:
        raise InputError("the JSON is nested too deeply") from None
    except json.JSONDecodeError as error:
        raise InputError(f"line {error.lineno} is not valid JSON: {error.msg}") from None
    ring = node if isinstance(node, list) else _outer_ring(node)
    if not isinstance(ring, list) or not all(map(_is_position, ring)):
        raise InputError("the polygon's coordinates must be a list of [x, y] pairs of numbers")
    return Domain([position[:2] for position in ring])


def _outer_ring(node: Any) -> Any:
    while True:
        kind = str(node.get("type")) if isinstance(node, dict) else None
        if kind == "Feature":
            node = node.get("geometry")
        elif kind in _COLLECTIONS:
            node = _single(node.get(_COLLECTIONS[kind]), _COLLECTIONS[kind])
        elif kind == "MultiPolygon":
            return _single(_single(node.get("coordinates"), "polygons"), "rings")
        elif kind == "Polygon":
            return _single(node.get("coordinates"), "rings")
        else:
            raise InputError(f"the domain must be a GeoJSON Polygon, but its type is {kind}")


def _single(parts: Any, what: str) -> Any:
    count = len(parts) if isinstance(parts, list) else 0
    if count != 1:
        raise InputError(
            f"the domain must be one convex polygon without holes, but there are {count} {what}"
        )
    return parts[0]


def _is_position(position: Any) -> bool:
    is_list = isinstance(position, list) and len(position) >= 2
    return is_list and all(type(value) in (int, float) for value in position)
