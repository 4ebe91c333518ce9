"""From labelled shapes to a room: which are floor, which are obstacles, and which are exits."""

from __future__ import annotations

import json
import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import shapely

from cvxjko.errors import InputError, notify
from cvxjko.geometry.notations import Feature, place, simple_parts
from cvxjko.geometry.rooms.plan import Plan
from cvxjko.geometry.rooms.room import (
    Room,
    as_geometry,
    listed_shapes,
    one_floor,
    require_few_sides,
    valid,
)

_WORDS = {"exit": "exits?", "obstacle": "obstacles?|pillars?|columns?|walls?|holes?"}
_FLOOR = "floors?|rooms?|areas?|corridors?|halls?|walkable"
_NUMBERED = r"([\W_]*\d+|[\W_]+[a-z])?"
_ANY_WORD = re.compile(rf"(?i)(?<![a-z])({'|'.join(_WORDS.values())})(?![a-z])")
_KIND_KEYS = ("kind", "indoor", "type", "class", "category")  # the earlier one counts first
_NAME_KEYS = ("name", "label", "title", "id", "layer", "role", "tag", "row")
_TO_BE_SURE = 'To be sure, give it the property "kind": "exit", "obstacle" or "floor"'


def is_vertex_list(features: list[Feature]) -> bool:
    return len(features) == 1 and features[0].geometry.geom_type == "MultiPoint"


def room_of(features: list[Feature], exits: Any) -> Room:
    if is_vertex_list(features):
        return Room(shapely.get_coordinates(features[0].geometry), exits)
    parts = [
        (kind, part)
        for feature in features
        for kind in [_kind_of(feature)]
        for part in simple_parts(as_geometry(feature.geometry, "the room"))
    ]
    floors = [part for kind, part in parts if kind is None and part.geom_type == "Polygon"]
    solid = [part for kind, part in parts if kind == "obstacle" and part.area]
    require_few_sides([*floors, *solid], "room vertices")
    floor = one_floor(shapely.GeometryCollection(floors))
    if sum(part.area for part in floors) > (1 + 1e-6) * floor.area:
        notify(
            f"{len(floors)} polygons, of which some overlap, are joined as floor. If one is an "
            'exit or an obstacle, give it a property such as "kind": "exit"'
        )
    if solid:
        floor = one_floor(floor - shapely.union_all([valid(p, "an obstacle") for p in solid]))
    _notice_lost_walls(features, floor)
    return Room(floor, [*_exits_among(parts, Plan(floor, [])), *listed_shapes(exits, "exits")])


def _exits_among(parts: list[tuple[str | None, shapely.Geometry]], plan: Plan) -> list[Any]:
    doors = [part for kind, part in parts if kind == "exit"]
    for kind, part in parts:
        if kind == "exit" and not part.length:
            raise InputError(f"the exit at {place(part)} is a point: draw it as a line")
        if kind == "exit" or part.geom_type == "Polygon":
            continue
        if not part.length:
            notify(f"the point at {place(part)} is no part of a room, and is ignored")
        elif not plan.runs_along_walls(part) or (kind is None and part.is_closed):
            raise InputError(
                f"the line from {place(part)} could be a wall or an exit. Give a wall a thickness, "
                'as a polygon; or mark an exit with a property such as "kind": "exit"'
            )
        elif kind is None:
            notify(f"the line from {place(part)} runs along a wall, and is taken for an exit")
            doors.append(part)
    return doors


def _notice_lost_walls(features: list[Feature], floor: shapely.Polygon) -> None:
    """In an indoor map a room's outline is its wall, but here polygons that adjoin are joined."""
    outlines = [
        feature.geometry.boundary
        for feature in features
        if feature.geometry.geom_type.endswith("Polygon")
        and "room" in map(str.casefold, _cells(feature.properties) + _nested(feature))
    ]
    if not outlines:
        return
    open_floor = floor.buffer(-1e-6 * np.sqrt(floor.area), join_style="mitre")
    lost = shapely.intersection(outlines, open_floor)
    if shapely.length(longest := lost[shapely.length(lost).argmax()]):
        notify(
            "the rooms are joined into one floor, with no wall where they adjoin, as at "
            f"{place(shapely.point_on_surface(longest))}. Draw each wall as a polygon with the "
            'property "kind": "wall", and leave gaps for the doors'
        )


def _kind_of(feature: Feature) -> str | None:
    """Exit or obstacle. None is floor, or a line that has no label."""
    properties = {str(key).casefold(): value for key, value in feature.properties.items()}
    stated = [properties[key] for key in _KIND_KEYS if isinstance(properties.get(key), str)]
    for label in map(str.strip, stated):
        if kind := _plainly(label):
            return kind
        if re.fullmatch(rf"(?i)({_FLOOR}){_NUMBERED}", label):
            return None
        if _ANY_WORD.search(label):
            return _doubtfully(label, feature)

    cells = _cells(properties)
    if plain := {kind: cell for cell in cells if (kind := _plainly(cell))}:
        kind = min(plain)  # an exit before an obstacle
        is_its_name = plain[kind] in _cells({key: properties.get(key) for key in _NAME_KEYS})
        is_flag = properties.get(plain[kind]) is True
        if len(plain) > 1 or "kind" in properties or not (is_its_name or is_flag):
            _tell(plain[kind], kind, feature)
        return kind
    for cell in filter(_ANY_WORD.search, cells):
        return _doubtfully(cell, feature)
    flags = [
        key for key, value in properties.items() if str(value).casefold() in ("yes", "true", "1")
    ]
    for label in [*filter(_plainly, flags), *filter(_ANY_WORD.search, _nested(feature))][:1]:
        _tell(label, None, feature)
    return None


def _cells(properties: Mapping[str, Any]) -> list[str]:
    texts = [value for value in properties.values() if isinstance(value, str)]
    texts += [key for key, value in properties.items() if value is True]
    return [cell.strip(' "') for text in texts for cell in re.split(r"[,;|\t]", text)]


def _nested(feature: Feature) -> list[str]:
    """The keys and the texts inside those properties that are objects or lists."""
    inner = [value for value in feature.properties.values() if isinstance(value, Mapping | list)]
    return re.findall(r'"((?:[^"\\]|\\.)*)"', json.dumps(inner)) if inner else []


def _plainly(label: str) -> str | None:
    fits = (k for k, words in _WORDS.items() if re.fullmatch(rf"(?i)({words}){_NUMBERED}", label))
    return next(fits, None)


def _doubtfully(label: str, feature: Feature) -> str | None:
    """A "main exit 2" is an exit and an "exit hall" is not, but a line is no hall."""
    first = next(
        k for k, words in _WORDS.items() if re.search(rf"(?i)(?<![a-z])({words})(?![a-z])", label)
    )
    is_last = re.search(rf"(?i)(?<![a-z])({_WORDS[first]}){_NUMBERED}$", label)
    kind = first if is_last or not feature.geometry.area else None
    _tell(label, kind, feature)
    return kind


def _tell(label: str, kind: str | None, feature: Feature) -> None:
    where = "" if feature.geometry.is_empty else f"at {place(feature.geometry)}, "
    notify(
        f"{where}the shape called {label[:40]!r} is taken for {'an ' + kind if kind else 'floor'}. "
        + _TO_BE_SURE
    )
