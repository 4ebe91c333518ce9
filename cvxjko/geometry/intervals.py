"""The exact Laguerre cells of a φ on a line, where they are intervals.

The cell of p runs from the slope of φ's convex envelope on its left to the slope on its right.
"""

from __future__ import annotations

from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
from scipy import sparse
from scipy.optimize import isotonic_regression

from cvxjko._validate import Floats, Ints
from cvxjko.geometry.convex import ConicDiagram, Ridges
from cvxjko.geometry.diagram import SparseRows, VolumeCones
from cvxjko.geometry.numerics.arrays import rows
from cvxjko.geometry.numerics.matrices import Gram, by_rows
from cvxjko.geometry.periodic import covered
from cvxjko.geometry.sites import HalfSpaces, Sites


class Ends(NamedTuple):
    """The left and then the right end of each cell that is not empty, sorted by `owner`."""

    owner: Ints
    label: Ints
    positions: Floats

    def corners(self) -> tuple[Ints, Floats]:
        return self.owner, self.positions


def _cell_ends(sites: Sites, phi: Floats, hint: None) -> tuple[Ends, None]:
    x, (low, high) = sites.points[:, 0], sites.walls.corners[:, 0]
    chain = np.argsort(x)
    if sites.count > 2:  # pooling the slopes that fall leaves the corners of the envelope
        gaps = np.diff(x[chain])
        chain = chain[isotonic_regression(np.diff(phi[chain]) / gaps, weights=gaps).blocks]
    slopes = np.clip(np.diff(phi[chain]) / np.diff(x[chain]), low, high)
    cuts = np.maximum.accumulate(np.r_[low, slopes, high])
    kept = np.flatnonzero(np.diff(cuts) > 0)
    neighbours = np.r_[sites.count, chain[kept], sites.count + 1]
    order = np.argsort(chain[kept])
    label = np.c_[neighbours[:-2], neighbours[2:]][order].ravel()
    positions = np.c_[cuts[kept], cuts[kept + 1]][order].reshape(-1, 1)
    return Ends(chain[kept][order].repeat(2), label, positions), None


class IntervalDiagram(ConicDiagram):
    """A length is linear in φ, so the program of a step is exact as it stands."""

    def __init__(self, sites: Sites, phi: Floats, hint: Any = None) -> None:
        self.sites, self.phi = sites, phi
        ends, cover, self._hint = covered(sites, phi, _cell_ends, hint)
        owner, label, self._ends = ends if cover is None else cover.own(*ends)
        self.facets, self.facet_measures = sites.half_spaces(owner, label), np.ones(len(owner))
        self._left, self._right = sites.local.copy(), sites.local.copy()
        self._left[owner[::2]], self._right[owner[::2]] = self._ends[::2], self._ends[1::2]
        self.volumes = (self._right - self._left)[:, 0]

    def at(self, phi: Floats) -> Self:
        return type(self)(self.sites, phi, self._hint)

    @cached_property
    def centroids(self) -> Floats:
        return (self._left + self._right) / 2

    @cached_property
    def covariances(self) -> Floats:
        return (self.volumes**2 / 12)[:, None, None]

    @property
    def facet_centroids(self) -> Floats:
        return self._ends

    @property
    def ridges(self) -> Ridges:
        none = np.empty(0, dtype=np.intp)
        return Ridges(none, none, *np.empty((3, 0)))

    def volume_curvature(self, weights: Floats, squares: Floats) -> Gram:
        return Gram(self.basis_jacobian, squares)

    def vertices(self) -> tuple[Ints, Floats]:
        return self.facets.owner, self._ends

    def simplices(self) -> tuple[Ints, Floats]:
        owner = self.facets.owner
        return owner, np.stack([rows(self.centroids, owner), self._ends], axis=1)

    def project(self, positions: Floats) -> Floats:
        return np.clip(positions, self._left, self._right)

    def candidate_pairs(self, reach: float) -> Ints:
        """None: a cell gets a new neighbour only when another cell vanishes."""
        return np.empty(0, dtype=np.intp)

    def volume_cones(self, half_spaces: HalfSpaces) -> VolumeCones:
        """t is at most the sum of the support numbers to the left and to the right."""
        count, scales = self.sites.count, 1 / self.volumes[half_spaces.owner]
        cells, sides = np.arange(count), np.arange(2 * count).reshape(count, 2)
        return VolumeCones(
            side=2 * half_spaces.owner + (half_spaces.normal[:, 0] > 0),
            slack=scales * self.clearances(half_spaces),
            scales=scales,
            top=SparseRows(cells, np.ones(count), by_rows(np.ones((count, 2)), sides, 2 * count)),
            body=SparseRows(cells[:0], np.empty(0), sparse.csr_array((0, 2 * count))),
        )
