"""What exact Laguerre cells have in common in every dimension: each is a convex polytope."""

from __future__ import annotations

from abc import abstractmethod
from functools import cached_property
from typing import NamedTuple

import numpy as np

from cvxjko._validate import Floats, Ints
from cvxjko.geometry.diagram import Diagram, VolumeCones
from cvxjko.geometry.numerics.arrays import dot, least_by, ranges, rows, run_starts, sum_by
from cvxjko.geometry.numerics.matrices import Gram, by_rows, stack_rows
from cvxjko.geometry.sites import ROUNDING, HalfSpaces

LEAST_SINE = 1e-13  # two facets that turn by less are parallel up to rounding
_BATCH = 2**22


class Ridges(NamedTuple):
    """Where two facets of a cell meet: at a vertex in the plane, and along an edge in space.

    `first` and `second` are rows of the facets, and the angle is that between their normals. A
    vertex has the measure 1.
    """

    first: Ints
    second: Ints
    measures: Floats
    sine: Floats
    cosine: Floats


def half_tangents(sine: Floats, cosine: Floats) -> Floats:
    """tan(θ/2), accurate near 0 and near π."""
    return np.where(cosine > 0, sine / (1 + np.abs(cosine)), (1 - cosine) / sine)


class ConvexDiagram(Diagram):
    @property
    @abstractmethod
    def ridges(self) -> Ridges:
        """On a line there are none."""

    @abstractmethod
    def project(self, positions: Floats) -> Floats:
        """The point of each cell nearest to that cell's position. Needs no cell to be empty."""

    @abstractmethod
    def candidate_pairs(self, reach: float) -> Ints:
        """The keys of the likeliest next neighbours: the half-spaces that become facets if a facet
        that is narrower than `reach` times its cell vanishes.
        """

    @cached_property
    def volume_rounding(self) -> Floats:
        reach = self.facets.rate * np.abs(self.phi)[self.facets.owner] + 8 * self.sites.walls.radius
        return np.finfo(float).eps * self.total(self.facet_measures * reach)

    @property
    def volume_errors(self) -> Floats:
        """A facet on a periodic box's seam is placed twice, from images whose φ is rounded."""
        if not self.sites.walls.is_periodic:
            return super().volume_errors
        facets, size = self.facets, np.abs(self.phi).max() + self.sites.largest_support**2
        is_on_seam = facets.constant != 0
        return (
            np.finfo(float).eps * size * self.total(self.facet_measures * facets.rate * is_on_seam)
        )

    def volume_curvature(self, weights: Floats, squares: Floats) -> Gram:
        """A volume's second derivative is Σ ℓ [tan(θ/2) (s_e² + s_f²) − (s_e − s_f)²/sin θ] over
        its ridges. In this form nothing cancels at a ridge that hardly turns.
        """
        (first, second, measures, sine, cosine), facets = self.ridges, self.facets
        signs, supports = np.tile([1.0, -1.0], (len(first), 1)), facets.basis_matrix
        differences = by_rows(signs, np.c_[first, second], len(facets)) @ supports
        weight = weights[facets.owner[first]] * measures
        bends = np.tile(weight * half_tangents(sine, cosine), 2)
        diagonal = np.r_[sum_by(np.r_[first, second], bends, len(facets)), -weight / sine, squares]
        return Gram(stack_rows([supports, differences, self.basis_jacobian]), diagonal)

    def _onto_edges(self, positions: Floats, owner: Ints, start: Floats, side: Floats) -> Floats:
        """The positions, with each that owns some of these edges moved to the nearest of them."""
        projected = positions.copy()
        if len(owner):
            offset = rows(positions, owner) - start
            along = np.clip(dot(offset, side) / np.maximum(dot(side, side), 1e-300), 0, 1)
            nearest, firsts = start + along[:, None] * side, run_starts(owner)
            # |position − nearest|² less a constant of the cell, which would swamp the rest.
            base = np.repeat(rows(start, firsts), np.diff(firsts, append=len(owner)), axis=0)
            spoke = nearest - base
            reach = dot(spoke, spoke - 2 * (rows(positions, owner) - base))
            projected[owner[firsts]] = rows(nearest, least_by(owner, reach))
        return projected

    def _drawn_inside(self, positions: Floats, planes: HalfSpaces) -> Floats:
        """Beside nearly coincident points a vertex can stray past a plane. Step back from it."""
        slacks = planes.slacks(self.phi, positions)
        strayed = np.flatnonzero(slacks < -ROUNDING * self.sites.walls.radius)
        if not len(strayed):
            return positions
        room = np.maximum(planes.slacks(self.phi, self.centroids)[strayed], 0)
        shares, owner = np.zeros(len(positions)), planes.owner[strayed]
        np.maximum.at(shares, owner, slacks[strayed] / (slacks[strayed] - room))
        return positions + shares[:, None] * (self.centroids - positions)

    def clearances(self, half_spaces: HalfSpaces) -> Floats:
        """How far each half-space's boundary stays from its cell. Needs no cell to be empty."""
        return np.maximum(half_spaces.supports(self.phi) - self.heights(half_spaces), 0)

    def heights(self, half_spaces: HalfSpaces) -> Floats:
        """The support function of each half-space's cell at its normal. No cell may be empty."""
        owner, corners = self.vertices()
        starts, sizes = run_starts(owner)[half_spaces.owner], np.bincount(owner)[half_spaces.owner]
        greatest = np.empty(len(half_spaces))
        for batch in np.array_split(np.arange(len(half_spaces)), 1 + sizes.sum() // _BATCH):
            counts = sizes[batch]
            vertices = rows(corners, ranges(starts[batch], counts))
            heights = dot(np.repeat(half_spaces.normal[batch], counts, axis=0), vertices)
            greatest[batch] = np.maximum.reduceat(heights, np.cumsum(counts) - counts)
        return greatest

    def nearest_claims(self, cells: Ints) -> tuple[Floats, Floats]:
        """Where each of these empty cells would first appear, and how far its φ must fall."""
        (owner, corners), sites = self.vertices(), self.sites
        best, falls = np.empty(len(cells), dtype=np.intp), np.empty(len(cells))
        for batch in np.array_split(np.arange(len(cells)), 1 + len(cells) * len(owner) // _BATCH):
            rises = sites.rises(self.phi, cells[batch], owner, corners)
            best[batch], falls[batch] = rises.argmax(axis=1), -rises.max(axis=1)
        return sites.beside(cells, rows(corners, best)), falls

    def locate(self, positions: Floats) -> Ints:
        """Start at the nearest centroid, and cross the most violated facet until none is left."""
        facets, sites, solid = self.facets, self.sites, self.volumes > 0
        degrees = np.bincount(facets.owner, minlength=len(solid))
        firsts = np.cumsum(degrees) - degrees
        crossable = (facets.rate > 0) & solid[facets.other]
        supports = np.where(crossable, facets.supports(self.phi), np.inf)
        cell = np.flatnonzero(solid)[sites.walls.tree(self.centroids[solid]).query(positions)[1]]
        batches = 1 + len(cell) * int(degrees.max()) // (2 * _BATCH)
        for walking in np.array_split(np.arange(len(cell)), batches):
            for _ in range(len(solid)):
                if not len(walking):
                    break
                counts = degrees[cell[walking]]
                walker, facet = np.repeat(walking, counts), ranges(firsts[cell[walking]], counts)
                places = sites.beside(cell[walking], rows(positions, walking))
                heights = dot(rows(facets.normal, facet), np.repeat(places, counts, axis=0))
                slack = supports[facet] - heights
                worst = least_by(walker, slack)
                leaving = slack[worst] < -1e-14 * sites.walls.radius
                walking = walking[leaving]
                cell[walking] = facets.other[facet[worst[leaving]]]
        return cell


class ConicDiagram(ConvexDiagram):
    """On a line or in the plane, where the root of a volume is at most quadratic in φ."""

    @abstractmethod
    def volume_cones(self, half_spaces: HalfSpaces) -> VolumeCones:
        """The cones of the cells that these half-spaces bound."""


def as_convex(diagram: Diagram) -> ConvexDiagram:
    """For code that only a `Domain` reaches, since it needs exact cells."""
    assert isinstance(diagram, ConvexDiagram)
    return diagram
