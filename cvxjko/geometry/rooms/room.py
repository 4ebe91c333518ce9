"""A floor plan with its exits."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
import shapely
from numpy.typing import ArrayLike

from cvxjko import _validate as check
from cvxjko._validate import Bools, Floats
from cvxjko.errors import InputError
from cvxjko.geometry.construction.notations import place
from cvxjko.geometry.domain import Domain, walls_of
from cvxjko.geometry.rooms.plan import Plan
from cvxjko.geometry.rooms.shapes import listed_shapes, one_floor
from cvxjko.geometry.walls import Walls


class Room:
    """A connected polygon that need not be convex. Its holes are pillars and inner walls.

    `polygon` is shapely geometry, WKT, a GeoJSON dict or a list of vertices; polygons that adjoin
    are joined. Each of `exits` is a segment, such as `[(4, 1), (4, 2)]`, or a line or a polygon in
    one of those forms. Whoever reaches an exit leaves the flow.

    >>> Room([(0, 0), (2, 0), (2, 1), (1, 1), (1, 2), (0, 2)], exits=[[(0, 2), (1, 2)]])
    Room(6 vertices, 0 holes, 1 exits, area 3, bounds (0, 0, 2, 2))
    """

    def __init__(self, polygon: Any, exits: Any = ()) -> None:
        self._floor = one_floor(polygon)
        self.exits: tuple[shapely.Geometry, ...] = tuple(listed_shapes(exits, "exits"))
        for each in self.exits:
            if not each.length:
                raise InputError(
                    f"the exit at {place(each)} is a point, with no width. Put the two ends of "
                    "each exit in brackets of their own, as in exits=[[(4, 1), (4, 2)]]"
                )
        self.area: float = self._plan.floor.area

    @cached_property
    def _plan(self) -> Plan:
        return Plan(self._floor, self.exits)

    @property
    def vertices(self) -> Floats:
        """Those of the outer wall, counter-clockwise."""
        return check.frozen(shapely.get_coordinates(self._floor.exterior)[:-1])

    @property
    def bounds(self) -> tuple[float, float, float, float]:
        """(xmin, ymin, xmax, ymax)."""
        return self._floor.bounds

    def polygon(self) -> shapely.Polygon:
        """The room as a shapely polygon."""
        return self._floor

    def contains(self, points: ArrayLike) -> Bools:
        """Which of the (K, 2) points lie in the room, walls included up to rounding."""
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


Region = Domain | Room


def plan_of(room: Room) -> Plan:
    return room._plan


def checked_region(region: Any) -> Region:
    if not isinstance(region, Region):
        raise InputError(f"domain must be a cvxjko.Domain or a Room, not {type(region).__name__}")
    return region


def has_exits(region: Region) -> bool:
    return isinstance(region, Room) and bool(region.exits)


def convex_around(region: Region) -> Domain:
    """The domain itself, or a box around a room. Local positions are measured from its middle."""
    return plan_of(region).box if isinstance(region, Room) else region


def frame_of(region: Region) -> Walls:
    return walls_of(convex_around(region))


def require_inside(room: Room, points: Floats, name: str = "points") -> None:
    if len(astray := np.flatnonzero(~room.contains(points))):
        point, floor = shapely.Point(points[astray[0]]), room.polygon()
        where = "inside a wall" if floor.convex_hull.covers(point) else "outside the room"
        raise InputError(
            f"row {astray[0]} of {name}, {place(point)}, is {where}: the nearest point of the room "
            f"is {place(shapely.shortest_line(floor, point))}"
            + (f". {len(astray):,} rows are not in the room" if len(astray) > 1 else "")
        )
