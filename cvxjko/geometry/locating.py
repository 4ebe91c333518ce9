"""Which cell holds a position."""

import numpy as np
import shapely
from scipy.spatial import KDTree

from cvxjko._validate import Floats, Ints
from cvxjko.geometry.construction.pieces import Pieces
from cvxjko.geometry.diagram import Diagram
from cvxjko.geometry.numerics.plane import dot, least_by, ranges, rows

_BATCH_EDGES = 2**23


def locate(diagram: Diagram, positions: Floats) -> Ints:
    """Start at the nearest centroid, and cross the most violated edge until none is left."""
    edges, solid = diagram.edges, diagram.areas > 0
    degrees = np.bincount(diagram.owner, minlength=len(solid))
    firsts = np.cumsum(degrees) - degrees
    crossable = (edges.rate > 0) & solid[edges.other]
    supports = np.where(crossable, edges.supports(diagram.phi), np.inf)
    cell = np.flatnonzero(solid)[KDTree(diagram.centroids[solid]).query(positions)[1]]
    batches = 1 + len(cell) * int(degrees.max()) // _BATCH_EDGES
    for walking in np.array_split(np.arange(len(cell)), batches):
        for _ in range(len(solid)):
            if not len(walking):
                break
            counts = degrees[cell[walking]]
            walker, edge = np.repeat(walking, counts), ranges(firsts[cell[walking]], counts)
            slack = supports[edge] - dot(rows(edges.normal, edge), rows(positions, walker))
            worst = least_by(walker, slack)
            leaving = slack[worst] < -1e-14 * diagram.sites.walls.radius
            walking = walking[leaving]
            cell[walking] = edges.other[edge[worst[leaving]]]
    return cell


def locate_among(pieces: Pieces, positions: Floats) -> Ints:
    """The cell of the piece that holds each position, or else of the nearest one."""
    tree, points = shapely.STRtree(pieces.shapes()), shapely.points(positions)
    found, (point, piece) = np.full(len(points), -1), tree.query(points, "intersects")
    found[point] = piece
    found[found < 0] = tree.query_nearest(points[found < 0], all_matches=False)[1]
    return pieces.cell[found]
