"""The abstract dual triangulation of cells in a polygon."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from cvxjko._validate import Floats, Ints
from cvxjko.geometry.polygons.edges import PlanarDiagram


@dataclass(frozen=True, eq=False)
class DualTriangulation:
    """Which cells and walls meet, from `Cells.dual_triangulation`.

    Node p < N is a point, and node N + k is wall k of the domain. A vertex of four or more cells is
    split into triangles, which are joined by edges of length zero.

    Attributes
    ----------
    edges : ndarray of int, shape (E, 2)
        The pairs of nodes that share a segment.
    triangles : ndarray of int, shape (T, 3)
        The triples that share a vertex.
    vertices : ndarray, shape (T, 2)
        That vertex, for each triple.

    Examples
    --------
    >>> import cvxjko as jko
    >>> cells = jko.laguerre_cells([(0, 0), (1, 0)], None, jko.Domain.box(0, 0, 1, 1))
    >>> len(cells.dual_triangulation().triangles)  # four corners, and the ends of one edge
    6
    """

    edges: Ints
    triangles: Ints
    vertices: Floats


def dual_triangulation(diagram: PlanarDiagram, count: int) -> DualTriangulation:
    """The triangulation of the first `count` points and the walls."""
    sites = diagram.sites
    node = np.r_[
        np.arange(count),
        np.full(sites.count - count, -1),
        np.arange(sites.count, sites.labels) - (sites.count - count),
    ]
    corners = node[np.c_[diagram.owner, diagram.label, diagram.label[diagram.preceding]]]
    pairs = corners[(corners[:, :2] >= 0).all(axis=1), :2]
    walls = node[sites.count :]
    edges = np.unique(np.sort(np.r_[pairs, np.c_[walls, np.roll(walls, -1)]], axis=1), axis=0)
    shown = np.flatnonzero((corners >= 0).all(axis=1))
    triangles, first = np.unique(np.sort(corners[shown], axis=1), axis=0, return_index=True)
    return DualTriangulation(edges, triangles, diagram.start[shown[first]] + sites.walls.origin)
