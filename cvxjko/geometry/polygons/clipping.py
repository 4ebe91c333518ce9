"""Many convex polygons at once: cut by half-planes, and as the pieces of cells."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import shapely
from numpy.typing import NDArray

from cvxjko._validate import Bools, Floats, Ints
from cvxjko.geometry.numerics.arrays import (
    cross,
    cyclic_next,
    dot,
    least_by,
    rows,
    run_starts,
    sum_by,
)
from cvxjko.geometry.sites import ROUNDING, Sites
from cvxjko.geometry.walls import PolygonWalls

_WALL_ROUNDS = 6


class Polygons(NamedTuple):
    """Edges, grouped by `owner` and counter-clockwise in each group. `start` is the first end."""

    owner: Ints
    label: Ints
    start: Floats

    def take(self, index: Ints) -> Polygons:
        return Polygons(self.owner[index], self.label[index], rows(self.start, index))

    def corners(self) -> tuple[Ints, Floats]:
        return self.owner, self.start

    def split(self, chosen: Bools) -> tuple[Polygons, Polygons]:
        """The polygons whose owner is chosen, and the others."""
        mask = chosen[self.owner]
        return self.take(np.flatnonzero(mask)), self.take(np.flatnonzero(~mask))


def joined(parts: list[Polygons]) -> Polygons:
    whole = Polygons(*(np.concatenate(field) for field in zip(*parts, strict=True)))
    return whole.take(np.argsort(whole.owner, kind="stable"))


def copies(owners: Ints, corners: Floats, labels: Ints) -> Polygons:
    """The same polygon for each owner."""
    times = len(owners)
    return Polygons(
        np.repeat(owners, len(labels)), np.tile(labels, times), np.tile(corners, (times, 1))
    )


def cut(polygons: Polygons, excess: Floats, label: Ints, tolerance: Floats | float) -> Polygons:
    """Cut each polygon by one line, given how far past it each vertex is (Sutherland-Hodgman)."""
    following = cyclic_next(polygons.owner)
    inside = excess <= tolerance
    crossing = inside != inside[following]
    source, is_new = np.nonzero(np.stack([inside, crossing], axis=1))
    result = polygons.take(source)
    new = np.flatnonzero(is_new)
    edge = source[new]
    share = np.clip(excess[edge] / (excess[edge] - excess[following[edge]]), 0, 1)
    result.start[new] += share[:, None] * (
        rows(polygons.start, following[edge]) - result.start[new]
    )
    result.label[new] = np.where(inside[edge], label[edge], polygons.label[edge])
    return result


def _cut_by_labels(polygons: Polygons, labels: Ints, sites: Sites, phi: Floats) -> Polygons:
    planes = sites.half_spaces(polygons.owner, labels[polygons.owner])
    excess = dot(planes.normal, polygons.start) - planes.supports(phi)
    return cut(polygons, excess, planes.label, ROUNDING * sites.walls.radius)


def cut_by_pairs(
    polygons: Polygons, owner: Ints, label: Ints, sites: Sites, phi: Floats
) -> Polygons:
    """Cut each polygon by every half-plane listed for it. `owner` is sorted."""
    degree = np.bincount(owner, minlength=sites.count)
    first = np.cumsum(degree) - degree
    finished = []
    for turn in range(degree.max()):
        polygons, done = polygons.split(degree > turn)
        finished.append(done)
        labels = label[np.minimum(first + turn, len(label) - 1)]
        polygons = _cut_by_labels(polygons, labels, sites, phi)
    return joined([*finished, polygons])


def cut_by_walls(polygons: Polygons, sites: Sites, phi: Floats) -> Polygons:
    """Cut each polygon down to the domain."""
    walls = sites.walls
    finished: list[Polygons] = []
    for _ in range(_WALL_ROUNDS):
        # Most vertices are well inside, and need not be asked which wall they face.
        offsets = polygons.start - walls.middle
        far = np.flatnonzero(dot(offsets, offsets) > walls.clear_radius**2)
        assert isinstance(walls, PolygonWalls)
        wall, excess = walls.facing(rows(polygons.start, far))
        outside = np.flatnonzero(excess > ROUNDING * walls.radius)
        if not len(outside):
            return joined([*finished, polygons])
        owners = polygons.owner[far]
        worst = outside[least_by(owners[outside], -excess[outside])]
        labels = np.zeros(sites.count, dtype=np.intp)
        labels[owners[worst]] = sites.count + wall[worst]
        polygons, done = polygons.split(labels > 0)
        finished.append(done)
        polygons = _cut_by_labels(polygons, labels, sites, phi)
    # These cells meet many walls. It is quicker to cut the domain by their few neighbours.
    owners = polygons.owner[run_starts(polygons.owner)]
    whole = copies(owners, walls.corners, np.arange(sites.count, sites.labels))
    real = polygons.take(np.flatnonzero(polygons.label < sites.count))
    return joined([*finished, cut_by_pairs(whole, real.owner, real.label, sites, phi)])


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

    def locate(self, positions: Floats) -> Ints:
        """The cell of the piece that holds each position, or else of the nearest one."""
        tree, points = shapely.STRtree(self.shapes()), shapely.points(positions)
        found, (point, piece) = np.full(len(points), -1), tree.query(points, "intersects")
        found[point] = piece
        found[found < 0] = tree.query_nearest(points[found < 0], all_matches=False)[1]
        return self.cell[found]
