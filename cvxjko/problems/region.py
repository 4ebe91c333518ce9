"""The [domain] or the [room] of a problem file."""

from __future__ import annotations

import shapely

from cvxjko import _validate as check
from cvxjko.errors import InputError
from cvxjko.geometry.construction.notations import place
from cvxjko.geometry.domain import Domain
from cvxjko.geometry.rooms.room import Region, Room
from cvxjko.geometry.rooms.shapes import listed_shapes, one_floor
from cvxjko.problems.toml_tables import Section
from cvxjko.readers.regions import domain_from_wkt, read_domain, read_room, room_of, wkt_features
from cvxjko.tables.decoding import error_context

_OUTLINES = ("box", "disk", "vertices", "wkt", "file")


def read_region(top: Section) -> Region:
    if "room" in top and "domain" in top:
        raise InputError("give a [domain] or a [room], not both")
    name = "room" if "room" in top else "domain"
    table = top.table(name)
    with error_context(f"[{name}]"):
        table.allow((*_OUTLINES, "array", *(("holes", "exits") if name == "room" else ())))
        if "array" in table and "file" not in table:
            raise InputError("array names an array in a file, but there is no file")
        return _room(table) if name == "room" else _domain(table)


def _room(table: Section) -> Room:
    key, exits = table.one_of(_OUTLINES), table.shapes("exits") if "exits" in table else ()
    if key == "file":
        room = read_room(table.path(key), array=table.entries.get("array"))
    elif key == "wkt":
        room = room_of(wkt_features(table.text(key)), ())
    else:
        room = Room(table.numeric(key) if key == "vertices" else _domain(table))
    holes = listed_shapes(table.shapes("holes"), "holes") if "holes" in table else []
    if not all(hole.area for hole in holes):
        raise InputError(
            "put the vertices of each of holes in brackets of their own: [[[1, 1], ...]]"
        )
    if astray := [hole for hole in holes if not (hole & room.polygon()).area]:
        raise InputError(f"the hole at {place(astray[0])} is not in the room")
    floor = one_floor(room.polygon() - shapely.union_all(holes)) if holes else room.polygon()
    return Room(floor, [*room.exits, *listed_shapes(exits, "exits")])


def _domain(table: Section) -> Domain:
    key = table.one_of(_OUTLINES)
    if key == "file":
        return read_domain(table.path(key), array=table.entries.get("array"))
    if key == "wkt":
        return domain_from_wkt(table.text(key))
    if key == "vertices":
        return Domain(table.numeric(key))
    if key == "box":
        box = check.array(table.numeric(key), "box = [xmin, ymin, xmax, ymax]", (4,))
        return Domain.box(*box.tolist())
    if not isinstance(table[key], dict):
        raise InputError(f"disk must be like {{center = [0, 0], radius = 1}}, not {table[key]!r}")
    disk = table.table(key)
    disk.allow(("center", "radius", "sides"))
    sides = {"sides": disk.whole("sides")} if "sides" in disk else {}
    return Domain.disk(**disk.numerics(["center", "radius"]), **sides)
