"""The pixels of a grid, and the exact sharing of cells' masses among them."""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

from cvxjko import _validate as check
from cvxjko._validate import Floats, Ints
from cvxjko.errors import InputError
from cvxjko.geometry.construction.clipping import Polygons, cut
from cvxjko.geometry.diagram import Diagram
from cvxjko.geometry.domain import Domain, walls_of
from cvxjko.geometry.numerics.plane import cross, cyclic_next, ranges, rows, run_starts, sum_by
from cvxjko.geometry.sites import Sites


class Pixels:
    """`low` is the grid's lower left corner, in local coordinates, and `pitch` a pixel's size."""

    def __init__(self, domain: Domain, shape: tuple[int, int]) -> None:
        self.domain, self.walls, self.shape = domain, walls_of(domain), shape
        self.low: Floats = self.walls.corners.min(axis=0)
        self.pitch: Floats = np.ptp(self.walls.corners, axis=0) / shape[::-1]

    @cached_property
    def centers(self) -> Floats:
        index = np.indices(self.shape)[::-1].transpose(1, 2, 0)
        return check.frozen(self.low + (index + 0.5) * self.pitch + self.walls.origin)

    @cached_property
    def _parts(self) -> tuple[Floats, Floats]:
        """The area and the centroid of each pixel's part of the domain."""
        whole = Diagram(Sites(self.domain.vertices[:1], self.domain), np.zeros(1))
        _, pixel, parts, offsets = self._overlaps(whole, 1)
        areas, centroids = np.zeros(self.shape), self.centers.copy()
        areas.flat[pixel] = np.where(parts > 1e-12 * self.pitch.prod(), parts, 0)
        cut = parts < (1 - 1e-9) * self.pitch.prod()
        centroids.reshape(-1, 2)[pixel[cut]] += offsets[cut]
        return check.frozen(areas), check.frozen(centroids)

    @property
    def areas(self) -> Floats:
        return self._parts[0]

    @property
    def points(self) -> Floats:
        """Where each pixel's mass sits: its centre, unless a wall cuts it."""
        return self._parts[1]

    @cached_property
    def has_cuts(self) -> bool:
        """Whether a wall cuts any pixel."""
        return not np.array_equal(self.points, self.centers)

    @cached_property
    def steiner_points(self) -> Floats:
        """Of each pixel's part of the domain, which is the Voronoi cell of its centre."""
        inside, points = self.areas > 0, self.centers.copy()
        sites = Sites(self.centers[inside], self.domain)
        points[inside] = Diagram(sites, sites.voronoi_phi()).steiner_points + self.walls.origin
        return points

    def coordinates(self, points: Floats) -> Floats:
        """Users' points in the units in which the grid's lines are the integers."""
        return (points - self.walls.origin - self.low) / self.pitch

    def share(self, diagram: Diagram, masses: Floats) -> Floats:
        """The density that spreading each mass evenly over its cell leaves on the pixels."""
        if diagram.sites.domain != self.domain:
            raise InputError("the grid must be on the same domain as the cells")
        cell, pixel, areas, _ = self._overlaps(diagram, len(masses))
        areas *= self.areas.ravel()[pixel] > 0
        # A cell that is squeezed to nothing against a wall gives its mass to the nearest pixel.
        if len(lost := np.flatnonzero(np.bincount(cell, areas, len(masses)) == 0)):
            inside = np.flatnonzero(self.areas > 1e-3 * self.areas.max())
            places = diagram.centroids[lost] + self.walls.origin
            nearest = inside[KDTree(self.points.reshape(-1, 2)[inside]).query(places)[1]]
            cell = np.r_[cell, lost]
            pixel = np.r_[pixel, nearest]
            areas = np.r_[areas, np.ones(len(lost))]
        shares = areas / np.bincount(cell, areas, len(masses))[cell]
        received = np.bincount(pixel, masses[cell] * shares, self.areas.size).reshape(self.shape)
        # A mean is at most its largest term. This keeps rounding in a sliver from breaking a cap.
        densest = np.zeros(self.areas.size)
        np.maximum.at(densest, pixel, (masses / diagram.areas[: len(masses)])[cell])
        density = received / np.where(self.areas > 0, self.areas, 1)
        return np.where(
            self.areas > 1e-3 * self.pitch.prod(),
            density,
            np.minimum(density, densest.reshape(self.shape)),
        )

    def _overlaps(self, diagram: Diagram, count: int) -> tuple[Ints, Ints, Floats, Floats]:
        """Cut the first cells along the grid. For each piece: its cell, its pixel, its area, and
        its centroid's offset from the centre of the pixel.
        """
        used = diagram.owner < count
        # In these units the grid's lines are the integers.
        pieces = Polygons(
            diagram.owner[used],
            diagram.label[used],
            (diagram.start[used] - self.low) / self.pitch,
        )
        pieces, cell, column = _sliced(pieces, 0, self.shape[1])
        pieces, strip, row = _sliced(pieces, 1, self.shape[0])
        ends = rows(pieces.start, cyclic_next(pieces.owner))
        fans = cross(pieces.start, ends) / 2
        areas = np.maximum(sum_by(pieces.owner, fans, len(strip)), 0)
        moments = sum_by(pieces.owner, fans[:, None] * (pieces.start + ends) / 3, len(strip))
        offsets = np.clip(moments / np.maximum(areas, 1e-300)[:, None], 0, 1) - 0.5
        pixel = row * self.shape[1] + column[strip]
        return cell[strip], pixel, areas * self.pitch.prod(), offsets * self.pitch


def _sliced(polygons: Polygons, axis: int, count: int) -> tuple[Polygons, Ints, Ints]:
    """Slice polygons at the integers of an axis.

    Returns the slices, each shifted to start at 0, and the owner and the integer of each.
    """
    starts = run_starts(polygons.owner)
    sizes = np.diff(starts, append=len(polygons.owner))
    low, high = (
        np.clip(np.floor(extreme.reduceat(polygons.start[:, axis], starts)), 0, count - 1).astype(
            np.intp
        )
        for extreme in (np.minimum, np.maximum)
    )
    source = np.repeat(np.arange(len(starts)), high - low + 1)
    band = ranges(low, high - low + 1)
    slices = polygons.take(ranges(starts[source], sizes[source]))
    slices = slices._replace(owner=np.repeat(np.arange(len(source)), sizes[source]))
    slices.start[:, axis] -= band[slices.owner]
    slices = cut(slices, -slices.start[:, axis], slices.label, 0)
    slices = cut(slices, slices.start[:, axis] - 1, slices.label, 0)
    return slices, polygons.owner[starts[source]], band
