"""A room's Voronoi cells as users see them."""

from __future__ import annotations

from typing import NoReturn

import numpy as np
import shapely

from cvxjko.errors import InputError
from cvxjko.geometry.cells import Cells
from cvxjko.geometry.rooms.linear_cells import LinearCells
from cvxjko.geometry.rooms.room import Room


class RoomCells(Cells):
    """The Voronoi cells of points in a room. None reaches through a wall, so not all are convex."""

    def __init__(self, room: Room, diagram: LinearCells, count: int | None = None) -> None:
        super().__init__(diagram, count)
        self.domain, self._plan = room, diagram.plan  # type: ignore[assignment]

    def polygons(self) -> list[shapely.Polygon]:
        """One shapely polygon for each point, with a hole for any pillar that it surrounds."""
        pieces = self._diagram.pieces.where(self._diagram.pieces.cell < len(self))
        hulls, shapes = pieces.shapes(), np.full(len(self), shapely.Polygon())
        shapes[pieces.cell] = hulls
        for cell in np.flatnonzero(np.bincount(pieces.cell) > 1):
            shapes[cell] = self._joined(hulls[pieces.cell == cell])
        moved = shapely.transform(shapes, lambda points: points + self._origin)
        return list(shapely.orient_polygons(moved))

    def _joined(self, hulls: np.ndarray) -> shapely.Polygon:
        # Swelling and then shrinking closes the cracks that rounding leaves between pieces.
        hair = self._plan.hair
        whole = shapely.union_all(shapely.buffer(hulls, hair, quad_segs=1, join_style="bevel"))
        whole = shapely.simplify(shapely.buffer(whole, -hair, join_style="mitre"), 2 * hair)
        return max(shapely.get_parts(whole), key=lambda part: part.area, default=hulls[0])

    def _refuse(self) -> NoReturn:
        raise InputError(
            "a Room's cells have no dual triangulation, Hessian, Steiner points or test of "
            "convexity: those are for the convex cells of a Domain"
        )

    hessian = dual_triangulation = is_interpolate = _refuse
    steiner_points = property(_refuse)  # type: ignore[assignment]
