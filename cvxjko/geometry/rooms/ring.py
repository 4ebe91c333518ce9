"""Light points in a room, where empty space may also lie round a corner or behind a door."""

from __future__ import annotations

import numpy as np

from cvxjko._validate import Bools, Floats
from cvxjko.geometry.numerics.arrays import dot, least_by, norm, rows
from cvxjko.geometry.ring import FAR, Ring, RingSearch, ring_around, thinned
from cvxjko.geometry.rooms.diagram import RoomDiagram


def ring_in_room(voronoi: RoomDiagram, search: RingSearch) -> Ring:
    ring, plan = ring_around(voronoi, search), voronoi.plan
    if not len(ring.owner):
        return ring
    points = plan.off_walls(voronoi.sites.local)
    visible = plan.sees(points[ring.owner], points[ring.owner] + 1.01 * ring.offsets)
    hidden = _in_pieces(voronoi, ring)
    ring = Ring(*map(np.concatenate, zip(ring.where(visible), hidden, strict=True)))
    return ring.where(
        thinned(points[ring.owner] + ring.offsets, ring.spacing, voronoi.sites.walls, plan.sees)
    )


def _in_pieces(voronoi: RoomDiagram, ring: Ring) -> Ring:
    """Every way out of a cell that is not convex crosses the circle of one spacing in some piece.

    Each such piece gets a point on that circle.
    """
    spacings = np.zeros(voronoi.sites.count)
    np.maximum.at(spacings, ring.owner, ring.spacing)
    pieces = voronoi.pieces.where(_lead_far(voronoi, np.where(voronoi.is_convex, 0, spacings)))
    if not len(cell := pieces.cell):
        return ring.where(np.zeros(len(ring.owner), dtype=bool))
    (piece, _, start), sides, points = pieces.polygons, pieces.sides(), voronoi.sites.local[cell]
    corners = start - rows(points, piece)
    shares = np.clip(-dot(corners, sides) / (dot(sides, sides) + 1e-300), 0, 1)
    feet, middles = corners + shares[:, None] * sides, pieces.middles() - points
    near, far = feet[least_by(piece, norm(feet))], corners[least_by(piece, -norm(corners))]
    radii = spacings[cell]
    crossing = (norm(near) < radii) & (norm(far) > radii)
    # By way of its middle, so that the point keeps clear of the piece's sides.
    inside = (norm(middles) < radii)[:, None]
    near, far = np.where(inside, middles, near)[crossing], np.where(inside, far, middles)[crossing]
    way, radii = far - near, radii[crossing]
    toward, squares = dot(near, way), dot(way, way)
    shares = (np.sqrt(toward**2 + squares * (radii**2 - dot(near, near))) - toward) / squares
    return Ring(cell[crossing], near + np.clip(shares, 0.01, 0.99)[:, None] * way, radii)


def _lead_far(voronoi: RoomDiagram, spacings: Floats) -> Bools:
    """Which pieces reach far from their point, or join one that does outside that circle."""
    (piece, _, start), cell = voronoi.pieces
    seams, points, radii = voronoi.seams, voronoi.sites.local[cell], spacings[cell]
    outside = norm(seams.middles - points[seams.left]) + seams.lengths / 2 > radii[seams.left]
    part = seams.groups(outside & (cell[seams.left] == cell[seams.right]), len(cell))
    far = norm(start - rows(points, piece)) > FAR * radii[piece]
    return (radii > 0) & np.isin(part, part[piece[far]])
