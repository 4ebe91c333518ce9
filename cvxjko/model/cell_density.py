"""A density on cells: constant on each, or sloped."""

from __future__ import annotations

import math

import numpy as np

from cvxjko._validate import Bools, Floats, Ints
from cvxjko.geometry.diagram import Diagram
from cvxjko.geometry.numerics.arrays import dot, quadratic_rule, rows, simplex_volumes, sum_by
from cvxjko.geometry.walls import covering_arc


class CellDensity:
    """`means` are those of the first cells of the diagram. The rest are empty space."""

    def __init__(
        self, diagram: Diagram, means: Floats, sloped: bool, cap: float = math.inf
    ) -> None:
        self.diagram, self._cap = diagram, cap
        self._means = np.pad(means, (0, diagram.sites.count - len(means)))
        flat = np.zeros_like(diagram.sites.points)
        self._slopes = _limited_slopes(diagram, means, cap) if sloped else flat

    def at(self, cells: Ints, local: Floats) -> Floats:
        """The density at local points, (…, d), that lie in those cells."""
        local = self.diagram.sites.beside(cells, local)
        rises = dot(self._slopes[cells], local - self.diagram.centroids[cells])
        return np.clip(self._means[cells] + rises, 0, self._cap)

    def quadrature(self) -> tuple[Floats, Floats, Floats]:
        """A rule of degree 2 on the cells with mass: users' points, weights, and the density."""
        cells, corners = self.diagram.simplices()
        held = self._means[cells] > 0
        cells, corners, dimension = cells[held], corners[held], corners.shape[-1]
        nodes = quadratic_rule(dimension) @ corners
        return (
            nodes.reshape(-1, dimension) + self.diagram.sites.walls.origin,
            np.repeat(simplex_volumes(corners) / (dimension + 1), dimension + 1),
            self.at(cells[:, None], nodes).ravel(),
        )

    def bounds(self) -> Floats:
        """The lowest and the highest corner of a box around the mass, as users' points."""
        owner, corners = self.diagram.vertices()
        held = corners[self._means[owner] > 0] + self.diagram.sites.walls.origin
        bounds = np.stack([held.min(axis=0), held.max(axis=0)])
        box = np.reshape(self.diagram.sites.domain.bounds, (2, -1))
        walls = self.diagram.sites.walls
        for axis in np.flatnonzero(walls.periodic & ((bounds[0] < box[0]) | (bounds[1] > box[1]))):
            widest = float(
                np.abs(corners - self.diagram.centroids[owner])[self._means[owner] > 0, axis].max()
            )
            bounds[:, axis] = covering_arc(held[:, axis], widest, walls.periods[axis], box[:, axis])
        return bounds

    def holds(self, points: Floats) -> Bools:
        """Which of users' points lie in a cell that has mass."""
        if self._means.all() or not len(points):
            return np.ones(len(points), dtype=bool)
        return self._means[self.diagram.locate(points - self.diagram.sites.walls.origin)] > 0

    def __call__(self, points: Floats) -> Floats:
        """The density at users' points, (K, d). Beyond a wall, the nearest cell's goes on."""
        local = points - self.diagram.sites.walls.origin
        return self.at(self.diagram.locate(local), local)


def _limited_slopes(diagram: Diagram, means: Floats, cap: float) -> Floats:
    """The (N, d) slopes of planes through each cell's centroid and mean, which keep its mass.

    `means` are those of the first cells; the others are empty space, with no slope. Each slope is
    fitted to the neighbours, then flattened until the plane stays between zero and the cap.
    """
    edges, count, centroids = diagram.facets, diagram.sites.count, diagram.centroids
    shared = np.flatnonzero((edges.rate > 0) & (np.maximum(edges.owner, edges.other) < len(means)))
    p, q = edges.owner[shared], edges.other[shared]
    offsets = rows(centroids, q) - rows(centroids, p)
    if (sites := diagram.sites).walls.is_periodic:  # to the image that the facet faces
        steps = rows(edges.normal, shared) / edges.rate[shared, None]
        offsets -= sites.walls.turns(rows(sites.points, q) - rows(sites.points, p) - steps)
    weighted = (
        offsets * (diagram.facet_measures[shared] / (dot(offsets, offsets) + 1e-300))[:, None]
    )
    spans = sum_by(p, weighted[:, :, None] * offsets[:, None, :], count)
    rises = sum_by(p, weighted * (means[q] - means[p])[:, None], count)
    # Neighbours that are nearly in line tell nothing of the slope across that line.
    slopes = dot(np.linalg.pinv(spans, 1e-2, hermitian=True), rises[:, None, :])

    owner, corners = diagram.vertices()
    level = np.pad(means, (0, count - len(means)))[owner]
    changes = dot(rows(slopes, owner), corners - rows(centroids, owner))
    leeway = np.maximum(np.where(changes < 0, level, cap - level), 0)
    shares = np.ones(count)
    over = np.flatnonzero(np.abs(changes) > leeway)
    np.minimum.at(shares, owner[over], leeway[over] / np.abs(changes[over]))
    return slopes * shares[:, None]
