"""Read a domain or a room from WKT, GeoJSON or a table of vertices."""

from __future__ import annotations

import re
from typing import Any

import shapely

from cvxjko._limits import MAX_SIDES, require_at_most
from cvxjko.errors import InputError, notify
from cvxjko.geometry.domain import Domain
from cvxjko.geometry.notations import Feature, place, simple_parts
from cvxjko.geometry.rooms.room import Room, as_geometry, listed_shapes, one_floor, plan_of, valid
from cvxjko.readers.points import point_columns, with_points_in_rows
from cvxjko.tables.array_files import stored_arrays
from cvxjko.tables.decoding import FilePath, content_of, decode, error_context
from cvxjko.tables.geometry_text import shapes_in
from cvxjko.tables.text_or_arrays import point_table

# Room for the most sides allowed, at full precision and indented, many times over.
_MAX_CHARACTERS = 1000 * MAX_SIDES
_NUMBERED = r"([\W_]*\d+|[\W_]+[a-z])?"
_TAGS = {"exit": "exits?", "obstacle": "obstacles?|pillars?|columns?|walls?|holes?"}


def read_domain(path: FilePath, *, array: str | None = None) -> Domain:
    """The convex polygon in a file of WKT or GeoJSON, or in a table of its vertices in order.

    Collections may be nested, with one polygon in all. Coordinates are used as they are: nothing
    is projected, and heights are dropped. `array` names the one to read in a .npz or .mat file.
    """
    with content_of(path) as data:
        features = _features(data, str(path), array)
    with error_context(str(path)):
        return _domain_of(features)


def read_room(path: FilePath, exits: Any = (), *, array: str | None = None) -> Room:
    """The floor plan in such a file as `read_domain` takes, with any further `exits`.

    Its polygons are joined. A line along a wall is an exit. So is any shape that has the value
    "exit" among its properties, or in its row; one that has "obstacle" or "wall" is cut out.
    """
    with content_of(path) as data:
        features = _features(data, str(path), array)
    with error_context(str(path)):
        return room_of(features, exits)


def domain_from_wkt(text: str) -> Domain:
    """The convex polygon in well-known text.

    >>> domain_from_wkt("POLYGON ((0 0, 2 0, 0 1, 0 0))").area
    1.0
    """
    return _domain_of(wkt_features(text))


def wkt_features(text: str) -> list[Feature]:
    if not isinstance(text, str) or (shapes := shapes_in(text, "wkt")) is None:
        raise InputError(f"WKT must be like 'POLYGON ((0 0, 1 0, 0 1, 0 0))', not {text!r:.60}")
    return shapes.features


def _features(data: bytes, source: str, array: str | None) -> list[Feature]:
    """A list of vertices comes as one MultiPoint."""
    if array is None and stored_arrays(data, source) is None:
        text = decode(data, source)
        with error_context(source):
            require_at_most(len(text), _MAX_CHARACTERS, "characters in a domain")
        if (shapes := shapes_in(text, source)) is not None:
            return shapes.features
    table = point_table(data, source, "x", "y", array=array).resolve_first_row()
    table, columns = point_columns(with_points_in_rows(table), with_mass=False)
    return [Feature(shapely.multipoints(table.numbers(columns)), {})]


def _is_vertex_list(features: list[Feature]) -> bool:
    return len(features) == 1 and features[0].geometry.geom_type == "MultiPoint"


def _domain_of(features: list[Feature]) -> Domain:
    if _is_vertex_list(features):
        return Domain(shapely.get_coordinates(features[0].geometry))
    parts = [part for feature in features for part in simple_parts(feature.geometry)]
    if len(parts) > 1:
        what = f"{len(features)} features" if len(features) > 1 else f"{len(parts)} parts"
        raise InputError(
            f"the domain must be one convex polygon, but there are {what}. A floor plan is a Room: "
            "use read_room, or [room] in a problem file"
        )
    return Domain(parts[0] if parts else shapely.Polygon())


def _tag(feature: Feature) -> str | None:
    texts = [value for value in feature.properties.values() if isinstance(value, str)]
    texts += [key for key, value in feature.properties.items() if value is True]
    cells = [cell.strip(' "') for text in texts for cell in re.split(r"[,;|\t]", text)]
    for tag, words in _TAGS.items():
        if any(re.fullmatch(rf"(?i)({words}){_NUMBERED}", cell) for cell in cells):
            return tag
    for tag, words in _TAGS.items():
        for cell in filter(re.compile(rf"(?i)(?<![a-z])({words})(?![a-z])").search, cells):
            # "Main exit 2" is one and "exit hall" is not, but a line is no hall.
            last = re.search(rf"(?i)(?<![a-z])({words}){_NUMBERED}$", cell)
            found = tag if last or not feature.geometry.area else None
            notify(
                f"the shape called {cell[:40]!r} is taken for {'an ' + tag if found else 'floor'}. "
                'To be sure, call it just "exit", "obstacle" or "floor"'
            )
            return found
    return None


def room_of(features: list[Feature], exits: Any) -> Room:
    if _is_vertex_list(features):
        return Room(shapely.get_coordinates(features[0].geometry), exits)
    parts = [
        (_tag(feature), part)
        for feature in features
        for part in simple_parts(as_geometry(feature.geometry, "the room"))
    ]
    floors = [part for tag, part in parts if tag is None and part.geom_type == "Polygon"]
    floor = one_floor(shapely.GeometryCollection(floors))
    if sum(part.area for part in floors) > (1 + 1e-6) * floor.area:
        notify(
            f"{len(floors)} polygons, of which some overlap, are joined as floor. If one is an "
            'exit or an obstacle, give it a property such as "kind": "exit"'
        )
    solid = [valid(p, "an obstacle") for tag, p in parts if tag == "obstacle" and p.area]
    floor = floor - shapely.union_all(solid) if solid else floor
    plan = plan_of(Room(floor))
    doors = [part for tag, part in parts if tag == "exit"]
    for tag, part in parts:
        if tag == "exit" and not part.length:
            raise InputError(f"the exit at {place(part)} is a point: draw it as a line")
        if tag == "exit" or part.geom_type == "Polygon":
            continue
        if not part.length:
            notify(f"the point at {place(part)} is no part of a room, and is ignored")
        elif not plan.runs_along_walls(part) or (tag is None and part.is_closed):
            raise InputError(
                f"the line from {place(part)} could be a wall or an exit. Give a wall a thickness, "
                'as a polygon; or mark an exit with a property such as "kind": "exit"'
            )
        elif tag is None:
            notify(f"the line from {place(part)} runs along a wall, and is taken for an exit")
            doors.append(part)
    return Room(floor, [*doors, *listed_shapes(exits, "exits")])
