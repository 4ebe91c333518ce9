"""The exact Laguerre cells of a φ in a convex polygon."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Self

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from cvxjko._validate import Bools, Floats, Ints
from cvxjko.geometry.diagram import Diagram, Hinges, VolumeCones
from cvxjko.geometry.numerics.arrays import (
    cross,
    cyclic_next,
    dot,
    least_by,
    ranges,
    rows,
    run_starts,
)
from cvxjko.geometry.numerics.matrices import Gram, stack_rows
from cvxjko.geometry.polygons.clipping import Pieces, Polygons
from cvxjko.geometry.polygons.cones import area_cones
from cvxjko.geometry.polygons.construction import Triangulation, cell_polygons
from cvxjko.geometry.polygons.edges import Moments, PlanarDiagram, half_tangents, steiner_matrix
from cvxjko.geometry.polygons.steiner import steiner_hinges
from cvxjko.geometry.sites import ROUNDING, HalfSpaces, Sites

_BATCH_EDGES = 2**23


class PolygonDiagram(PlanarDiagram):
    """A `hint` is the triangulation of a φ nearby, from which edge flips find this one's."""

    def __init__(self, sites: Sites, phi: Floats, hint: Triangulation | None = None) -> None:
        self.sites, self.phi = sites, phi
        polygons, self._triangulation = cell_polygons(sites, phi, hint)
        self.owner, self.label, self.start = polygons
        self.following = cyclic_next(self.owner)
        self.side = rows(self.start, self.following) - self.start
        self.moments = Moments(self.owner, self.start, self.side, sites.local)
        self.volumes = self.moments.volumes

    def at(self, phi: Floats) -> Self:
        return type(self)(self.sites, phi, self._triangulation)

    @cached_property
    def facets(self) -> HalfSpaces:  # type: ignore[override]
        return self.sites.half_spaces(self.owner, self.label)

    @property
    def pieces(self) -> Pieces:
        return Pieces.of(Polygons(self.owner, self.label, self.start), np.arange(self.sites.count))

    @cached_property
    def facet_measures(self) -> Floats:  # type: ignore[override]
        return np.maximum(cross(self.facets.normal, self.side), 0)

    @cached_property
    def volume_rounding(self) -> Floats:
        reach = self.facets.rate * np.abs(self.phi)[self.owner] + 8 * self.sites.walls.radius
        return np.finfo(float).eps * self.total(self.facet_measures * reach)

    @cached_property
    def is_convex(self) -> Bools:
        return np.ones(len(self.volumes), dtype=bool)

    def volume_curvature(self, weights: Floats, squares: Floats) -> Gram:
        """An area is ½ Σ [tan(θ/2) (s_e² + s_f²) − (s_e − s_f)²/sin θ] over its corners.

        In this form nothing cancels at a corner that hardly turns.
        """
        sine, cosine = self.turns
        supports = self.facets.basis_matrix
        stacked = stack_rows([supports, supports - supports[self.following], self.basis_jacobian])
        weight, half_tangent = weights[self.owner], half_tangents(sine, cosine)
        diagonal = np.r_[
            weight * (half_tangent + half_tangent[self.preceding]), -weight / sine, squares
        ]
        return Gram(stacked, diagonal)

    def project(self, positions: Floats) -> Floats:
        offset = rows(positions, self.owner) - self.start
        outside = self.total((dot(offset, self.facets.normal) > 0).astype(float)) > 0
        edge = np.flatnonzero(outside[self.owner])
        projected = positions.copy()
        if len(edge):
            offset, side = rows(offset, edge), rows(self.side, edge)
            along = np.clip(dot(offset, side) / np.maximum(dot(side, side), 1e-300), 0, 1)
            nearest = rows(self.start, edge) + along[:, None] * side
            # |position − nearest|² less a constant of the cell, which would swamp the rest.
            base = self.moments.base
            spoke = nearest - rows(base, self.owner[edge])
            reach = dot(spoke, spoke - 2 * rows(positions - base, self.owner[edge]))
            projected[outside] = rows(nearest, least_by(self.owner[edge], reach))
        return self._drawn_inside(projected)

    def _drawn_inside(self, positions: Floats) -> Floats:
        """Beside nearly coincident points a vertex can stray past an edge. Step back from it."""
        slacks = self.facets.slacks(self.phi, positions)
        strayed = np.flatnonzero(slacks < -ROUNDING * self.sites.walls.radius)
        if not len(strayed):
            return positions
        room = np.maximum(self.facets.slacks(self.phi, self.centroids)[strayed], 0)
        shares = np.zeros(len(positions))
        np.maximum.at(shares, self.owner[strayed], slacks[strayed] / (slacks[strayed] - room))
        return positions + shares[:, None] * (self.centroids - positions)

    def clearances(self, half_spaces: HalfSpaces) -> Floats:
        starts, sizes = (
            run_starts(self.owner)[half_spaces.owner],
            np.bincount(self.owner)[half_spaces.owner],
        )
        touching = np.empty(len(half_spaces))
        for batch in np.array_split(np.arange(len(half_spaces)), 1 + sizes.sum() // 2**22):
            counts = sizes[batch]
            vertices = rows(self.start, ranges(starts[batch], counts))
            heights = dot(np.repeat(half_spaces.normal[batch], counts, axis=0), vertices)
            touching[batch] = np.maximum.reduceat(heights, np.cumsum(counts) - counts)
        return np.maximum(half_spaces.supports(self.phi) - touching, 0)

    def candidate_pairs(self, reach: float) -> Ints:
        short = np.flatnonzero(self.facet_measures < reach * np.sqrt(self.volumes)[self.owner])
        ends = self.label[self.preceding[short]], self.label[self.following[short]]
        owner, label = np.r_[ends], np.r_[ends[::-1]]
        return (owner * self.sites.labels + label)[(owner < self.sites.count) & (owner != label)]

    @cached_property
    def steiner_points(self) -> Floats:
        share = np.arctan2(*self.turns)[self.preceding] / (2 * np.pi)
        return self.moments.base + self.total(share[:, None] * self.moments.spoke)

    def steiner_coupling(self) -> sparse.csr_array:
        return steiner_matrix(self.facets)

    def steiner_hinges(self, forces: Floats, probes: Sequence[Diagram]) -> Hinges:
        return steiner_hinges(self, forces, probes)

    def stencil(self) -> tuple[HalfSpaces, sparse.csr_array]:
        """Steiner's formula, frozen at these edges."""
        edges = self.facets.take(self.stencil_edges())
        return edges, steiner_matrix(edges)

    def volume_cones(self, half_spaces: HalfSpaces) -> VolumeCones:
        return area_cones(self, half_spaces)

    def locate(self, positions: Floats) -> Ints:
        """Start at the nearest centroid, and cross the most violated edge until none is left."""
        edges, solid = self.facets, self.volumes > 0
        degrees = np.bincount(self.owner, minlength=len(solid))
        firsts = np.cumsum(degrees) - degrees
        crossable = (edges.rate > 0) & solid[edges.other]
        supports = np.where(crossable, edges.supports(self.phi), np.inf)
        cell = np.flatnonzero(solid)[KDTree(self.centroids[solid]).query(positions)[1]]
        batches = 1 + len(cell) * int(degrees.max()) // _BATCH_EDGES
        for walking in np.array_split(np.arange(len(cell)), batches):
            for _ in range(len(solid)):
                if not len(walking):
                    break
                counts = degrees[cell[walking]]
                walker, edge = np.repeat(walking, counts), ranges(firsts[cell[walking]], counts)
                slack = supports[edge] - dot(rows(edges.normal, edge), rows(positions, walker))
                worst = least_by(walker, slack)
                leaving = slack[worst] < -1e-14 * self.sites.walls.radius
                walking = walking[leaving]
                cell[walking] = edges.other[edge[worst[leaving]]]
        return cell
