"""A floor plan with its exits, from whatever users give for a shape."""

from __future__ import annotations

import numbers
import os
import re
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import shapely
from numpy.typing import ArrayLike

from cvxjko import _validate as check
from cvxjko._limits import MAX_SIDES, require_at_most
from cvxjko._validate import Bools, Floats
from cvxjko.errors import InputError
from cvxjko.geometry.domain import Domain, require_polygon
from cvxjko.geometry.notations import from_geojson, from_wkt, notice_degrees, place, simple_parts
from cvxjko.geometry.rooms.plan import Plan

_WKT = re.compile(r"(?i)\(|EMPTY")
_FAULTS = {
    "Self-intersection": "crosses or runs along itself at {}. Even a thin wall needs a thickness",
    "Ring Self-intersection": "touches itself at {}. Give an enclosed wall as a hole",
    "Hole lies outside shell": "has a hole outside its outer wall, at {}",
    "Holes are nested": "has a hole inside another hole, at {}",
    "Interior is disconnected": "is disconnected: its walls meet at {}, and leave no way through",
    "Too few points in geometry component": "has a ring of fewer than three points at {}",
}


class Room:
    """A floor plan: a connected polygon that need not be convex, perhaps with exits.

    Its holes are pillars and inner walls. A step in a room is linearized, so the paper's theorem
    does not cover it.

    Parameters
    ----------
    polygon : shapely.Geometry, str, dict or array_like
        The floor: as shapely geometry, WKT, GeoJSON or (K, 2) vertices. Polygons that adjoin are
        joined.
    exits : sequence, default ()
        Each is a segment, such as `[(4, 1), (4, 2)]`, or a line or a polygon in one of those forms.
        Whoever reaches an exit leaves the flow.

    Attributes
    ----------
    area : float
        The area of the floor.
    exits : tuple of shapely.Geometry
        The exits, as they were given.
    dimension : int
        Always 2.
    periodic : tuple of bool
        Always (False, False).

    Raises
    ------
    InputError
        If the floor crosses itself or is in pieces, or if an exit is not in the room or at a wall.

    Examples
    --------
    >>> import cvxjko as jko
    >>> jko.Room([(0, 0), (2, 0), (2, 1), (1, 1), (1, 2), (0, 2)], exits=[[(0, 2), (1, 2)]])
    Room(6 vertices, 0 holes, 1 exits, area 3, bounds (0, 0, 2, 2))
    """

    dimension = 2
    periodic = (False, False)

    def __init__(self, polygon: Any, exits: Any = ()) -> None:
        self._floor = one_floor(polygon)
        self.exits: tuple[shapely.Geometry, ...] = tuple(listed_shapes(exits, "exits"))
        require_few_sides(self.exits, "vertices of exits")
        for each in self.exits:
            if not each.length:
                raise InputError(
                    f"the exit at {place(each)} is a point, with no width. Put the two ends of "
                    "each exit in brackets of their own, as in exits=[[(4, 1), (4, 2)]]"
                )
        notice_degrees(shapely.get_coordinates(self._floor), "the room")
        self.area: float = self._plan.floor.area

    @cached_property
    def _plan(self) -> Plan:
        return Plan(self._floor, self.exits)

    @property
    def vertices(self) -> Floats:
        """The (K, 2) vertices of the outer wall, counter-clockwise."""
        return check.frozen(shapely.get_coordinates(self._floor.exterior)[:-1])

    @property
    def bounds(self) -> tuple[float, float, float, float]:
        """The bounding box, as (xmin, ymin, xmax, ymax)."""
        return self._floor.bounds

    def polygon(self) -> shapely.Polygon:
        """The room as a shapely polygon."""
        return self._floor

    def contains(self, points: ArrayLike) -> Bools:
        """Which points lie in the room. The walls count, up to rounding.

        Parameters
        ----------
        points : array_like, shape (K, 2)
            The points to test.

        Returns
        -------
        ndarray of bool, shape (K,)
        """
        return self._plan.contains(check.array(points, "points", (None, 2)) - self._plan.origin)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_plan"}

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, Room) and self._floor == other.polygon() and self.exits == other.exits
        )

    def __hash__(self) -> int:
        return hash(self.bounds)

    def __repr__(self) -> str:
        holes, bounds = len(self._floor.interiors), ", ".join(f"{v:g}" for v in self.bounds)
        vertices = shapely.get_num_coordinates(self._floor) - holes - 1
        return (
            f"Room({vertices} vertices, {holes} holes, {len(self.exits)} exits, "
            f"area {self.area:.6g}, bounds ({bounds}))"
        )


def plan_of(room: Room) -> Plan:
    return room._plan


def require_inside(room: Room, points: Floats, name: str = "points") -> None:
    if len(astray := np.flatnonzero(~room.contains(points))):
        point, floor = shapely.Point(points[astray[0]]), room.polygon()
        where = "inside a wall" if floor.convex_hull.covers(point) else "outside the room"
        raise InputError(
            f"row {astray[0]} of {name}, {place(point)}, is {where}: the nearest point of the room "
            f"is {place(shapely.shortest_line(floor, point))}"
            + (f". {len(astray):,} rows are not in the room" if len(astray) > 1 else "")
        )


def as_geometry(source: Any, name: str) -> shapely.Geometry:
    """From shapely, WKT, GeoJSON or numbers: a point, two points for a segment, or a ring."""
    if isinstance(source, os.PathLike) or (isinstance(source, str) and not _WKT.search(source)):
        raise InputError(f"{name} is not WKT: {str(source)!r:.60}. For a file, use read_room")
    if callable(getattr(source, "polygon", None)):  # a Domain or a Room
        source = (require_polygon(source, name) if isinstance(source, Domain) else source).polygon()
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
    points = check.point_array(source, name, 2)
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


def require_few_sides(parts: Sequence[shapely.Geometry], what: str) -> None:
    """A ring's first vertex is written again at its end, and counts once."""
    rings = shapely.get_rings(np.array(parts, dtype=object))
    require_at_most(int(shapely.get_num_coordinates(parts).sum()) - len(rings), MAX_SIDES, what)


def one_floor(source: Any) -> shapely.Polygon:
    """One connected polygon, whose inside is on the left of each ring. Several are joined."""
    parts = simple_parts(as_geometry(source, "the room"))
    require_few_sides(parts, "room vertices")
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
