"""Cells that are made of convex pieces."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import shapely
from numpy.typing import NDArray

from cvxjko._validate import Bools, Floats, Ints
from cvxjko.geometry.construction.clipping import Polygons
from cvxjko.geometry.numerics.plane import cross, cyclic_next, rows, run_starts, sum_by


class Pieces(NamedTuple):
    """Convex `polygons`, numbered from 0, and the `cell` of each."""

    polygons: Polygons
    cell: Ints

    @classmethod
    def of(cls, polygons: Polygons, cell: Ints) -> Pieces:
        """Numbered anew, without the polygons that have no edges."""
        fresh = np.diff(polygons.owner, prepend=-1) != 0
        return cls(polygons._replace(owner=np.cumsum(fresh) - 1), cell[polygons.owner[fresh]])

    def where(self, chosen: Bools) -> Pieces:
        kept = np.flatnonzero(chosen[self.polygons.owner])
        return Pieces.of(self.polygons.take(kept), self.cell)

    def plus(self, other: Pieces) -> Pieces:
        later = other.polygons._replace(owner=other.polygons.owner + len(self.cell))
        both = Polygons(*map(np.concatenate, zip(self.polygons, later, strict=True)))
        return Pieces(both, np.r_[self.cell, other.cell])

    def sides(self) -> Floats:
        return rows(self.polygons.start, cyclic_next(self.polygons.owner)) - self.polygons.start

    def middles(self) -> Floats:
        owner = self.polygons.owner
        return sum_by(owner, self.polygons.start, len(self.cell)) / np.bincount(owner)[:, None]

    def shapes(self) -> NDArray[np.object_]:
        """As hulls, since rounding can tangle the ends of an edge of length zero."""
        return shapely.convex_hull(
            shapely.multipoints(self.polygons.start, indices=self.polygons.owner)
        )

    def areas(self) -> Floats:
        owner, start = self.polygons.owner, self.polygons.start
        spokes = start - rows(start, run_starts(owner)[owner])
        return sum_by(owner, cross(spokes, self.sides()) / 2, len(self.cell))
