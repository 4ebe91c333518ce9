"""The exact Laguerre cells of a φ in a convex polygon, or in a periodic box of the plane."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy import sparse

from cvxjko._validate import Floats, Ints
from cvxjko.geometry.convex import ConicDiagram, Ridges
from cvxjko.geometry.diagram import Diagram, Hinges, VolumeCones
from cvxjko.geometry.numerics.arrays import (
    cross,
    cyclic_next,
    dot,
    rows,
)
from cvxjko.geometry.periodic import covered
from cvxjko.geometry.polygons.clipping import Pieces, Polygons
from cvxjko.geometry.polygons.cones import area_cones
from cvxjko.geometry.polygons.construction import cell_polygons
from cvxjko.geometry.polygons.edges import Moments, PlanarDiagram, steiner_matrix
from cvxjko.geometry.polygons.steiner import steiner_hinges
from cvxjko.geometry.sites import HalfSpaces, Sites


class PolygonDiagram(PlanarDiagram, ConicDiagram):
    """A `hint` holds the triangulation of a φ nearby, from which edge flips find this one's."""

    def __init__(self, sites: Sites, phi: Floats, hint: Any = None) -> None:
        self.sites, self.phi = sites, phi
        polygons, cover, self._hint = covered(sites, phi, cell_polygons, hint)
        self.owner, self.label, self.start = polygons if cover is None else cover.own(*polygons)
        self.following = cyclic_next(self.owner)
        self.side = rows(self.start, self.following) - self.start
        self.moments = Moments(self.owner, self.start, self.side, sites.local)
        self.volumes = self.moments.volumes

    def at(self, phi: Floats) -> Self:
        return type(self)(self.sites, phi, self._hint)

    @cached_property
    def facets(self) -> HalfSpaces:  # type: ignore[override]
        return self.sites.half_spaces(self.owner, self.label)

    @property
    def pieces(self) -> Pieces:
        return Pieces.of(Polygons(self.owner, self.label, self.start), np.arange(self.sites.count))

    @cached_property
    def facet_measures(self) -> Floats:  # type: ignore[override]
        return np.maximum(cross(self.facets.normal, self.side), 0)

    @property
    def ridges(self) -> Ridges:
        count = len(self.owner)
        return Ridges(np.arange(count), self.following, np.ones(count), *self.turns)

    def project(self, positions: Floats) -> Floats:
        offset = rows(positions, self.owner) - self.start
        outside = self.total((dot(offset, self.facets.normal) > 0).astype(float)) > 0
        edge = np.flatnonzero(outside[self.owner])
        edges = self.owner[edge], rows(self.start, edge), rows(self.side, edge)
        return self._drawn_inside(self._onto_edges(positions, *edges), self.facets)

    def candidate_pairs(self, reach: float) -> Ints:
        short = np.flatnonzero(self.facet_measures < reach * self.roots[self.owner])
        ends = self.label[self.preceding[short]], self.label[self.following[short]]
        return self.sites.keys_between(np.r_[ends], np.r_[ends[::-1]])

    def steiner_hinges(self, forces: Floats, probes: Sequence[Diagram]) -> Hinges:
        """The convex kinks of ⟨forces, Steiner points⟩, with those that nearby `probes` show."""
        return steiner_hinges(self, forces, [as_polygons(probe) for probe in probes])

    def stencil(self) -> tuple[HalfSpaces, sparse.csr_array]:
        """Steiner's formula, frozen at these edges."""
        edges = self.facets.take(self.stencil_edges())
        return edges, steiner_matrix(edges)

    def volume_cones(self, half_spaces: HalfSpaces) -> VolumeCones:
        return area_cones(self, half_spaces)


def as_polygons(diagram: Diagram) -> PolygonDiagram:
    """For code that only a polygon reaches, since it needs Steiner points."""
    assert isinstance(diagram, PolygonDiagram)
    return diagram
