"""The cells of one φ in local coordinates, with the derivatives of their areas."""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy import sparse

from cvxjko._validate import Bools, Floats, Ints
from cvxjko.geometry.construction.clipping import ROUNDING, Polygons
from cvxjko.geometry.construction.moments import Moments
from cvxjko.geometry.construction.pieces import Pieces
from cvxjko.geometry.construction.polygons import cell_polygons
from cvxjko.geometry.construction.triangulation import Triangulation
from cvxjko.geometry.numerics.matrices import Gram, by_cell, stack_rows
from cvxjko.geometry.numerics.plane import (
    cross,
    cyclic_next,
    dot,
    least_by,
    ranges,
    rows,
    run_starts,
    sum_by,
)
from cvxjko.geometry.sites import HalfPlanes, Sites

_LEAST_SINE = 1e-13  # two edges that turn by less are parallel up to rounding


class Diagram:
    """Edges are stored flat, grouped by `owner` and counter-clockwise. An empty cell has none."""

    def __init__(self, sites: Sites, phi: Floats, hint: Triangulation | None = None) -> None:
        self.sites, self.phi = sites, phi
        polygons, self._triangulation = cell_polygons(sites, phi, hint)
        self.owner, self.label, self.start = polygons
        self.following = cyclic_next(self.owner)
        self.side: Floats = rows(self.start, self.following) - self.start
        self._moments = Moments(self.owner, self.start, self.side, sites.local)
        self.areas: Floats = self._moments.areas

    def at(self, phi: Floats) -> Diagram:
        """The cells of another φ, found from these by edge flips where that works."""
        return Diagram(self.sites, phi, self._triangulation)

    def total(self, edge_values: Floats) -> Floats:
        """The sum over each cell's edges."""
        return sum_by(self.owner, edge_values, self.sites.count)

    @cached_property
    def edges(self) -> HalfPlanes:
        return self.sites.half_planes(self.owner, self.label)

    @cached_property
    def preceding(self) -> Ints:
        preceding = np.empty_like(self.following)
        preceding[self.following] = np.arange(len(preceding))
        return preceding

    @cached_property
    def lengths(self) -> Floats:
        return np.maximum(cross(self.edges.normal, self.side), 0)

    @cached_property
    def turns(self) -> tuple[Floats, Floats]:
        """The sine and the cosine of the turn from each edge to the next."""
        return turns(self.edges.normal, rows(self.edges.normal, self.following))

    @cached_property
    def area_rounding(self) -> Floats:
        """How finely each area can be set, given the last bits of φ and of the vertices."""
        reach = self.edges.rate * np.abs(self.phi)[self.owner] + 8 * self.sites.walls.radius
        return np.finfo(float).eps * self.total(self.lengths * reach)

    @property
    def pieces(self) -> Pieces:
        """The cells as convex polygons."""
        return Pieces.of(Polygons(self.owner, self.label, self.start), np.arange(len(self.areas)))

    @cached_property
    def is_convex(self) -> Bools:
        return np.ones(len(self.areas), dtype=bool)

    @property
    def centroids(self) -> Floats:
        return self._moments.centroids

    @property
    def covariances(self) -> Floats:
        """The (N, 2, 2) covariance of the uniform law on each cell."""
        return self._moments.covariances

    def frames(self, least: float = 0) -> Floats:
        """(N, 2, 2) maps from a round cell onto each: the square roots of the covariances.

        No frame is narrower than `least` times that of an average cell.
        """
        variances, axes = np.linalg.eigh(
            self.covariances + least**2 * self.covariances.mean(axis=0)
        )
        # Rounding takes a sliver's small variance, but its area still tells it.
        long = np.maximum(variances[:, 1], self.areas / 13)
        variances = np.c_[
            np.maximum(variances[:, 0], np.maximum((self.areas / 13) ** 2 / long, 1e-24 * long)),
            long,
        ]
        return (axes * np.sqrt(variances)[:, None]) @ axes.transpose(0, 2, 1)

    def spreads(self, planes: HalfPlanes) -> Floats:
        """The standard deviation of each half-plane's cell along its normal."""
        (xx, xy), (_, yy) = rows(self.covariances, planes.owner).transpose(1, 2, 0)
        x, y = planes.normal.T
        return np.sqrt(np.maximum(xx * x * x + 2 * xy * x * y + yy * y * y, 1e-15 * (xx + yy)))

    @cached_property
    def steiner_points(self) -> Floats:
        """Each cell's vertices, weighted by their exterior angles."""
        share = np.arctan2(*self.turns)[self.preceding] / (2 * np.pi)
        return self._moments.base + self.total(share[:, None] * self._moments.spoke)

    def project(self, positions: Floats) -> Floats:
        """The point of each cell nearest to that cell's position. Needs no cell to be empty."""
        offset = rows(positions, self.owner) - self.start
        outside = self.total((dot(offset, self.edges.normal) > 0).astype(float)) > 0
        edge = np.flatnonzero(outside[self.owner])
        projected = positions.copy()
        if len(edge):
            offset, side = rows(offset, edge), rows(self.side, edge)
            along = np.clip(dot(offset, side) / np.maximum(dot(side, side), 1e-300), 0, 1)
            nearest = rows(self.start, edge) + along[:, None] * side
            # |position − nearest|² less a constant of the cell, which would swamp the rest.
            base = self._moments.base
            spoke = nearest - rows(base, self.owner[edge])
            reach = dot(spoke, spoke - 2 * rows(positions - base, self.owner[edge]))
            projected[outside] = rows(nearest, least_by(self.owner[edge], reach))
        return self._drawn_inside(projected)

    def _drawn_inside(self, positions: Floats) -> Floats:
        """Beside nearly coincident points a vertex can stray past an edge. Step back from it."""
        slacks = self.edges.slacks(self.phi, positions)
        strayed = np.flatnonzero(slacks < -ROUNDING * self.sites.walls.radius)
        if not len(strayed):
            return positions
        room = np.maximum(self.edges.slacks(self.phi, self.centroids)[strayed], 0)
        shares = np.zeros(len(positions))
        np.maximum.at(shares, self.owner[strayed], slacks[strayed] / (slacks[strayed] - room))
        return positions + shares[:, None] * (self.centroids - positions)

    def clearances(self, planes: HalfPlanes) -> Floats:
        """How far each half-plane's line stays from its cell. Needs no cell to be empty."""
        starts, sizes = run_starts(self.owner)[planes.owner], np.bincount(self.owner)[planes.owner]
        touching = np.empty(len(planes))
        for batch in np.array_split(np.arange(len(planes)), 1 + sizes.sum() // 2**22):
            counts = sizes[batch]
            vertices = rows(self.start, ranges(starts[batch], counts))
            heights = dot(np.repeat(planes.normal[batch], counts, axis=0), vertices)
            touching[batch] = np.maximum.reduceat(heights, np.cumsum(counts) - counts)
        return np.maximum(planes.supports(self.phi) - touching, 0)

    def rival_keys(self, reach: float) -> Ints:
        """The half-planes that become edges if an edge shorter than `reach` × its cell vanishes."""
        short = np.flatnonzero(self.lengths < reach * np.sqrt(self.areas)[self.owner])
        ends = self.label[self.preceding[short]], self.label[self.following[short]]
        owner, label = np.r_[ends], np.r_[ends[::-1]]
        return (owner * self.sites.labels + label)[(owner < self.sites.count) & (owner != label)]

    def area_derivative(self, supports: sparse.csr_array) -> sparse.csr_array:
        """The derivative of the areas, from that of the edges' support numbers."""
        return by_cell(self.owner, self.lengths, self.sites.count) @ supports

    @cached_property
    def basis_jacobian(self) -> sparse.csr_array:
        """The derivative of the areas along `Sites.basis`."""
        return self.area_derivative(self.edges.basis_matrix)

    def area_curvature(self, weights: Floats, squares: Floats) -> Gram:
        """Σ_p weights_p ∇²area_p + squares_p ∇area_p ∇area_pᵀ, along `Sites.basis`.

        An area is ½ Σ [tan(θ/2) (s_e² + s_f²) − (s_e − s_f)²/sin θ] over its corners. In this
        form nothing cancels at a corner that hardly turns.
        """
        sine, cosine = self.turns
        supports = self.edges.basis_matrix
        stacked = stack_rows([supports, supports - supports[self.following], self.basis_jacobian])
        weight, half_tangent = weights[self.owner], half_tangents(sine, cosine)
        diagonal = np.r_[
            weight * (half_tangent + half_tangent[self.preceding]), -weight / sine, squares
        ]
        return Gram(stacked, diagonal)

    def root_curvature(self, pressures: Floats, bends: Floats) -> Gram:
        """The Hessian of Σ f_p(√area_p), given −f′/(2t) and f″. Brunn-Minkowski makes it PSD."""
        return self.area_curvature(-pressures, (2 * pressures + bends) / (4 * self.areas))


def turns(normal: Floats, next_normal: Floats) -> tuple[Floats, Floats]:
    """The sine, kept positive, and the cosine of the angle between unit normals."""
    return np.maximum(cross(normal, next_normal), _LEAST_SINE), dot(normal, next_normal)


def half_tangents(sine: Floats, cosine: Floats) -> Floats:
    """tan(θ/2), accurate near 0 and near π."""
    return np.where(cosine > 0, sine / (1 + np.abs(cosine)), (1 - cosine) / sine)
