"""Vertices at which more than d + 1 cells and walls meet, where the Hessian has several sides.

Two sides agree along every change of φ that keeps such a vertex in one piece. So they differ by
a quadratic form in the changes that split it, and by nothing else.
"""

from __future__ import annotations

from collections import defaultdict
from typing import NamedTuple

import numpy as np
from scipy import linalg

from cvxjko._validate import Floats, Ints
from cvxjko.geometry.diagram import Diagram
from cvxjko.geometry.numerics.matrices import components


class _Junction(NamedTuple):
    """The `cells` that meet, their points' images there, and its walls' normals."""

    cells: Ints
    images: Floats
    walls: Floats


class Junctions:
    """`of[p]` lists the junctions of cell p."""

    def __init__(self, diagram: Diagram, phi_blur: float) -> None:
        self.diagram, sites, walls = diagram, diagram.sites, diagram.sites.walls
        size = np.median(diagram.roots[diagram.volumes > 0])
        # An edge this short exists or not by the rounding of the user's φ and points.
        rounding = 1e-14 * np.abs(sites.points).max() + phi_blur * np.median(diagram.facets.rate)
        reach = min(1e-8 * size + rounding, 1e-3 * size)
        owner, corners = diagram.vertices()
        near = walls.tree(corners).query(corners, k=4**sites.dimension, distance_upper_bound=reach)[
            1
        ]
        corner, rank = np.nonzero(near < len(near))
        vertex = components(corner, near[corner, rank], len(near))
        places = corners[np.unique(vertex, return_index=True)[1]]
        # In a periodic box one cell can come to a vertex from several sides.
        turns = walls.turns(corners - places[vertex])
        keys = np.c_[vertex, owner, turns]
        members = np.unique(keys + 0.0, axis=0, return_index=True)[1]
        counts = np.bincount(vertex[members])
        on_walls = places @ walls.normals.T - walls.supports > -reach
        self.of: dict[int, list[_Junction]] = defaultdict(list)
        ends = np.cumsum(counts)
        for row in np.flatnonzero(counts + on_walls.sum(axis=1) > sites.dimension + 1):
            own = members[ends[row] - counts[row] : ends[row]]
            images = sites.local[owner[own]] - turns[own]
            junction = _Junction(owner[own], images, walls.normals[on_walls[row]])
            for cell in set(junction.cells.tolist()):
                self.of[cell].append(junction)

    def unexplained(self, cell: int, pairs: Ints, differences: Floats) -> Floats:
        """What no choice of side explains of the differences at the entries (cell, q, r)."""
        facets = self.diagram.facets
        own = facets.other[slice(*np.searchsorted(facets.owner, [cell, cell + 1]))]
        points = np.unique(np.r_[pairs.ravel(), own, cell])
        splitting = np.hstack([_splitting(junction, points) for junction in self.of[cell]])
        if np.abs(splitting).max(initial=0) < 1e-9:
            return differences
        basis = linalg.orth(splitting, rcond=1e-7)
        projector, matrix = basis @ basis.T, np.zeros((len(points), len(points)))
        slots = tuple(np.searchsorted(points, pairs).T)
        matrix[slots] = differences
        return (matrix - projector @ (matrix + matrix.T) @ projector / 2)[slots]


def _splitting(junction: _Junction, points: Ints) -> Floats:
    """Changes of φ on `points` that span those which are normal to all that keep the vertex."""
    cells, images, walls = junction
    present = np.isin(cells, points)
    slides = linalg.null_space(walls, rcond=1e-9) if len(walls) else np.eye(images.shape[1])
    offsets = images[present] - images[present][0]
    offsets /= np.abs(offsets).max() or 1
    vectors, sizes, _ = np.linalg.svd(np.c_[np.ones(len(offsets)), offsets @ slides])
    return (points[:, None] == cells[present]) @ vectors[:, (sizes > 1e-9).sum() :]
