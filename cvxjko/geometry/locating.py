"""Which cell holds a position."""

import numpy as np
from scipy.spatial import KDTree

from cvxjko._validate import Floats, Ints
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
