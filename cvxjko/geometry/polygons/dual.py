"""The abstract dual triangulation, and the Hessian of the areas that lives on its triangles."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from cvxjko import _validate as check
from cvxjko._validate import Floats, Ints
from cvxjko.geometry.polygons.edges import PlanarDiagram


@dataclass(frozen=True, eq=False)
class DualTriangulation:
    """Which cells and walls meet. Node p < N is a point, and node N + k is wall k of the domain.

    `edges` (E, 2) holds the pairs that share a segment, and `triangles` (T, 3) the triples that
    share a vertex, which is the same row of `vertices` (T, 2). A vertex of four or more cells is
    split into triangles, joined by edges of length zero.
    """

    edges: Ints
    triangles: Ints
    vertices: Floats


@dataclass(frozen=True, eq=False)
class AreaHessian:
    """HMA[p, q, r] = ∂² area_p / ∂φ_q ∂φ_r, as `indices` (K, 3) and `values` (K,).

    The areas are piecewise quadratic in φ. Where four cells meet, this is the Hessian of one of
    the pieces.
    """

    indices: Ints
    values: Floats
    shape: tuple[int, int, int]

    @property
    def nnz(self) -> int:
        """The number of stored entries."""
        return len(self.values)

    def weighted_sum(self, weights: ArrayLike) -> sparse.csr_array:
        """Σ_p weights_p HMA[p], the N × N matrix that a Newton solver needs."""
        p, q, r = self.indices.T
        factors = check.array(weights, "weights", self.shape[:1])
        return sparse.csr_array((factors[p] * self.values, (q, r)), self.shape[1:])

    def along(self, direction: ArrayLike) -> sparse.csr_array:
        """Σ_r HMA[:, :, r] direction_r, the derivative of the Jacobian along a change of φ."""
        p, q, r = self.indices.T
        change = check.array(direction, "direction", self.shape[:1])
        return sparse.csr_array((change[r] * self.values, (p, q)), self.shape[1:])

    def toarray(self) -> Floats:
        """The dense tensor, for small N."""
        check.require_at_most(self.shape[0], 500, "points in a dense Hessian")
        dense = np.zeros(self.shape)
        dense[tuple(self.indices.T)] = self.values
        return dense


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


def area_hessian(diagram: PlanarDiagram, count: int) -> AreaHessian:
    """The corner of edges e, f adds s_e s_f / sin θ − (s_e² + s_f²) / (2 tan θ) to an area."""
    edges, (sine, cosine) = diagram.facets, diagram.turns
    this, following = np.arange(len(edges)), diagram.following
    e, f = np.r_[this, following, this, following], np.r_[following, this, this, following]
    in_supports = np.r_[1 / sine, 1 / sine, -cosine / sine, -cosine / sine]
    weight = in_supports * edges.rate[e] * edges.rate[f]
    p, q, r = edges.owner[e], edges.other[e], edges.other[f]
    # A support number is rate (φ_other − φ_owner), so each product has four terms.
    indices = np.c_[np.tile(p, 4), np.r_[q, q, p, p], np.r_[r, p, r, p]]
    values = np.r_[weight, -weight, -weight, weight]
    kept = (values != 0) & (indices < count).all(axis=1)
    shape = (count, count, count)
    flat, slot = np.unique(np.ravel_multi_index(tuple(indices[kept].T), shape), return_inverse=True)
    summed = np.bincount(slot, values[kept], len(flat)).astype(float)
    return AreaHessian(np.stack(np.unravel_index(flat, shape), axis=1), summed, shape)
