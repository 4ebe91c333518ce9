"""Cells in the plane, as the edges that run round them."""

from __future__ import annotations

from abc import abstractmethod
from functools import cached_property

import numpy as np
from scipy import sparse

from cvxjko._validate import Floats, Ints
from cvxjko.geometry.convex import LEAST_SINE
from cvxjko.geometry.diagram import Diagram, to_positions
from cvxjko.geometry.numerics.arrays import (
    cross,
    cyclic_next,
    dot,
    norm,
    rows,
    run_starts,
    sum_by,
    turn_left,
)
from cvxjko.geometry.polygons.clipping import Pieces
from cvxjko.geometry.sites import HalfSpaces


class Moments:
    """Edges that run around the cells `owner`, in any order. An empty cell is at its `points`."""

    def __init__(self, owner: Ints, start: Floats, side: Floats, points: Floats) -> None:
        self._owner, self._side = owner, side
        # They are summed from a vertex of the cell itself, which keeps a small cell's digits.
        self.base, firsts = points.copy(), run_starts(owner)
        self.base[owner[firsts]] = rows(start, firsts)
        self.spoke: Floats = start - rows(self.base, owner)
        self._fan = cross(self.spoke, side) / 2
        self.volumes: Floats = np.maximum(sum_by(owner, self._fan, len(points)), 0)

    def _mean(self, triangle_means: Floats) -> Floats:
        share = self._fan / np.where(self.volumes > 0, self.volumes, np.inf)[self._owner]
        return sum_by(self._owner, (triangle_means.T * share).T, len(self.volumes))

    @cached_property
    def centroids(self) -> Floats:
        return self.base + self._mean((2 * self.spoke + self._side) / 3)

    @cached_property
    def covariances(self) -> Floats:
        a, b = self.spoke, self.spoke + self._side
        squares = sum(v[:, :, None] * v[:, None, :] for v in (a, b, a + b)) / 12
        mean = self.centroids - self.base
        return self._mean(np.asarray(squares)) - mean[:, :, None] * mean[:, None, :]


class PlanarDiagram(Diagram):
    """Edges are stored flat, grouped by `owner` and counter-clockwise in each cell.

    An edge runs from `start` by the vector `side`, and `following` is the next one of its cell.
    """

    owner: Ints
    label: Ints
    start: Floats
    side: Floats
    following: Ints
    moments: Moments

    @property
    @abstractmethod
    def pieces(self) -> Pieces:
        """The cells as convex polygons."""

    def total(self, facet_values: Floats) -> Floats:
        return sum_by(self.owner, facet_values, self.sites.count)  # without building `facets`

    @cached_property
    def preceding(self) -> Ints:
        preceding = np.empty_like(self.following)
        preceding[self.following] = np.arange(len(preceding))
        return preceding

    @cached_property
    def turns(self) -> tuple[Floats, Floats]:
        """The sine and the cosine of the turn from each edge to the next."""
        return turns(self.facets.normal, rows(self.facets.normal, self.following))

    @property
    def centroids(self) -> Floats:
        return self.moments.centroids

    @property
    def facet_centroids(self) -> Floats:
        return self.start + self.side / 2

    @property
    def covariances(self) -> Floats:
        return self.moments.covariances

    def vertices(self) -> tuple[Ints, Floats]:
        (piece, _, corners), cell = self.pieces
        return cell[piece], corners

    def outline(self) -> tuple[Ints, Floats]:
        return np.tile(self.owner, 2), np.r_[self.start, self.facet_centroids]

    def simplices(self) -> tuple[Ints, Floats]:
        pieces = self.pieces
        piece, _, start = pieces.polygons
        corners = [pieces.middles()[piece], start, start + pieces.sides()]
        return pieces.cell[piece], np.stack(corners, axis=1)

    @cached_property
    def steiner_points(self) -> Floats:
        """Each cell's vertices, weighted by their exterior angles."""
        share = np.arctan2(*self.turns)[self.preceding] / (2 * np.pi)
        return self.moments.base + self.total(share[:, None] * self.moments.spoke)

    def steiner_coupling(self) -> sparse.csr_array:
        """The map from the facets' support numbers to the flattened Steiner points."""
        return steiner_matrix(self.facets)

    def stencil_edges(self) -> Ints:
        """Without its edges of length zero, the stencil of a grid is central differences."""
        size, sites = np.sqrt(self.volumes)[self.owner], self.sites
        rounding = 1e-14 * (np.abs(sites.points).max() + sites.radius * sites.walls.radius / size)
        kept = norm(self.side) > np.minimum(1e-6 * size + rounding, 1e-3 * size)
        turn = np.arctan2(*self.turns)
        return np.flatnonzero(kept | (turn + turn[self.preceding] > 0.9 * np.pi))  # a sliver's end


def turns(normal: Floats, next_normal: Floats) -> tuple[Floats, Floats]:
    """The sine, kept positive, and the cosine of the angle between unit normals."""
    return np.maximum(cross(normal, next_normal), LEAST_SINE), dot(normal, next_normal)


def corner_weights(first: Floats, second: Floats) -> tuple[Floats, Floats]:
    """A corner adds (θ/2π) · vertex to the Steiner point: these vectors times its two supports."""
    sine, cosine = turns(first, second)
    factor = (np.arctan2(sine, cosine) / (2 * np.pi * sine))[:, None]
    return -factor * turn_left(second), factor * turn_left(first)


def steiner_matrix(edges: HalfSpaces) -> sparse.csr_array:
    """The map from the supports of cells' edges, in order, to (x₀, y₀, x₁, …) of Steiner points."""
    following = cyclic_next(edges.owner)
    weights, of_next = corner_weights(edges.normal, rows(edges.normal, following))
    weights[following] += of_next
    return to_positions(edges, weights)
