"""Vertices at which four or more cells and walls meet, where the Hessian has several sides.

Two sides agree along every change of φ that keeps such a vertex in one piece. So they differ by
a quadratic form in the changes that split it, and by nothing else.
"""

from __future__ import annotations

from collections import defaultdict

import numpy as np
from scipy import linalg, sparse
from scipy.spatial import KDTree

from cvxjko._validate import Floats, Ints
from cvxjko.geometry.numerics.matrices import components
from cvxjko.geometry.polygons.edges import PlanarDiagram


class Junctions:
    """`of[p]` lists the junctions of cell p, each as the labels of all that meet there."""

    def __init__(self, diagram: PlanarDiagram, phi_blur: float) -> None:
        self.diagram, sites = diagram, diagram.sites
        size = np.sqrt(np.median(diagram.volumes[diagram.volumes > 0]))
        # An edge this short exists or not by the rounding of the user's φ and points.
        rounding = 1e-14 * np.abs(sites.points).max() + phi_blur * np.median(diagram.facets.rate)
        reach = min(1e-8 * size + rounding, 1e-3 * size)
        near = KDTree(diagram.start).query(diagram.start, k=12, distance_upper_bound=reach)[1]
        count = len(near)
        corner, rank = np.nonzero(near < count)
        vertex = components(corner, near[corner, rank], count)
        labels = np.r_[diagram.owner, diagram.label, diagram.label[diagram.preceding]]
        meeting = sparse.csr_array((np.ones(3 * count), (np.tile(vertex, 3), labels)))
        self.of: dict[int, list[Ints]] = defaultdict(list)
        for row in np.flatnonzero(np.diff(meeting.indptr) > 3):
            members = meeting.indices[meeting.indptr[row] : meeting.indptr[row + 1]]
            for cell in members[members < sites.count].tolist():
                self.of[cell].append(members)

    def unexplained(self, cell: int, pairs: Ints, differences: Floats) -> Floats:
        """What no choice of side explains of the differences at the entries (cell, q, r)."""
        diagram = self.diagram
        own = diagram.facets.other[slice(*np.searchsorted(diagram.owner, [cell, cell + 1]))]
        points = np.unique(np.r_[pairs.ravel(), own, cell])
        splitting = np.hstack([self._splitting(members, points) for members in self.of[cell]])
        if not splitting.size:
            return differences
        basis = linalg.orth(splitting, rcond=1e-7)
        projector, matrix = basis @ basis.T, np.zeros((len(points), len(points)))
        slots = tuple(np.searchsorted(points, pairs).T)
        matrix[slots] = differences
        return (matrix - projector @ (matrix + matrix.T) @ projector / 2)[slots]

    def _splitting(self, members: Ints, points: Ints) -> Floats:
        """A basis of the changes of φ on `points` that are normal to all that keep the vertex."""
        sites = self.diagram.sites
        present = (points[:, None] == members).any(axis=1)
        walls = sites.walls.normals[members[members >= sites.count] - sites.count]
        slides = np.eye(2) if not len(walls) else walls[: 2 - len(walls), ::-1].T * [[1], [-1]]
        offsets = sites.points[points[present]] - sites.points[points[present][0]]
        offsets /= np.abs(offsets).max() or 1
        keeping = np.c_[np.ones(len(offsets)), offsets @ slides]
        vectors, sizes, _ = np.linalg.svd(keeping)
        normal = vectors[:, (sizes > 1e-9).sum() :]
        basis = np.zeros((len(points), normal.shape[1]))
        basis[present] = normal
        return basis
