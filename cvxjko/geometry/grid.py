"""A fixed grid of pixels, and the exact sharing of cells' masses among them."""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

from cvxjko import _validate as check
from cvxjko._limits import MAX_PIXELS, require_at_most
from cvxjko._validate import Floats, Ints
from cvxjko.errors import InputError
from cvxjko.geometry.diagram import Diagram
from cvxjko.geometry.domain import Domain, require_polygon, walls_of
from cvxjko.geometry.numerics.arrays import cross, cyclic_next, ranges, rows, run_starts, sum_by
from cvxjko.geometry.polygons.clipping import Polygons, cut
from cvxjko.geometry.polygons.diagram import PolygonDiagram
from cvxjko.geometry.polygons.edges import PlanarDiagram
from cvxjko.geometry.sites import Sites


class Grid:
    """Pixels over the bounding box of a polygon.

    Arrays on a grid are indexed `[iy, ix]`, with row 0 at the bottom. Densities are per unit of the
    area that a pixel has inside the domain.

    Parameters
    ----------
    domain : Domain
        A polygon with walls.
    shape : int or tuple of int
        The numbers (ny, nx) of rows and columns. One number stands for both.

    Raises
    ------
    InputError
        If the domain is not a polygon with walls, or if there are too many pixels.

    Examples
    --------
    >>> import cvxjko as jko
    >>> jko.Grid(jko.Domain([(0, 0), (2, 0), (0, 2)]), 2).areas
    array([[1. , 0.5],
           [0.5, 0. ]])
    """

    def __init__(self, domain: Domain, shape: int | tuple[int, int]) -> None:
        self.domain = require_polygon(domain, "a grid of pixels")
        sizes = tuple(shape) if isinstance(shape, tuple | list) else (shape, shape)
        if len(sizes) != 2:
            raise InputError(f"shape must be a number or (ny, nx), not {shape!r}")
        ny, nx = (check.integer(size, "the grid's shape") for size in sizes)
        require_at_most(ny * nx, MAX_PIXELS, "pixels")
        self.shape = (ny, nx)
        self._walls = walls_of(domain)
        self._low: Floats = self._walls.corners.min(axis=0)  # the lower left corner, and local
        self._pitch: Floats = np.ptp(self._walls.corners, axis=0) / (nx, ny)  # a pixel's size

    @cached_property
    def centers(self) -> Floats:
        """The pixels' centres, shape (ny, nx, 2)."""
        index = np.indices(self.shape)[::-1].transpose(1, 2, 0)
        return check.frozen(self._low + (index + 0.5) * self._pitch + self._walls.origin)

    @cached_property
    def _parts(self) -> tuple[Floats, Floats]:
        """The area and the centroid of each pixel's part of the domain."""
        whole = PolygonDiagram(Sites(self.domain.vertices[:1], self.domain), np.zeros(1))
        _, pixel, parts, offsets = self._overlaps(whole, 1)
        areas, centroids = np.zeros(self.shape), self.centers.copy()
        areas.flat[pixel] = np.where(parts > 1e-12 * self._pitch.prod(), parts, 0)
        cut = parts < (1 - 1e-9) * self._pitch.prod()
        centroids.reshape(-1, 2)[pixel[cut]] += offsets[cut]
        return check.frozen(areas), check.frozen(centroids)

    @property
    def areas(self) -> Floats:
        """The area of each pixel inside the domain, shape (ny, nx)."""
        return self._parts[0]

    @property
    def _points(self) -> Floats:
        """Where each pixel's mass sits: its centre, unless a wall cuts it."""
        return self._parts[1]

    @cached_property
    def _has_cuts(self) -> bool:
        """Whether a wall cuts any pixel."""
        return not np.array_equal(self._points, self.centers)

    @cached_property
    def _steiner_points(self) -> Floats:
        """Of each pixel's part of the domain, which is the Voronoi cell of its centre."""
        inside, points = self.areas > 0, self.centers.copy()
        sites = Sites(self.centers[inside], self.domain)
        points[inside] = (
            PolygonDiagram(sites, sites.voronoi_phi()).steiner_points + self._walls.origin
        )
        return points

    def _coordinates(self, points: Floats) -> Floats:
        """Users' points in the units in which the grid's lines are the integers."""
        return (points - self._walls.origin - self._low) / self._pitch

    def _share(self, diagram: Diagram, masses: Floats) -> Floats:
        """The density that spreading each mass evenly over its cell leaves on the pixels."""
        if diagram.sites.domain != self.domain:
            raise InputError("the grid must be on the same domain as the cells")
        assert isinstance(diagram, PlanarDiagram)
        cell, pixel, areas, _ = self._overlaps(diagram, len(masses))
        areas *= self.areas.ravel()[pixel] > 0
        # A cell that is squeezed to nothing against a wall gives its mass to the nearest pixel.
        if len(lost := np.flatnonzero(np.bincount(cell, areas, len(masses)) == 0)):
            inside = np.flatnonzero(self.areas > 1e-3 * self.areas.max())
            places = diagram.centroids[lost] + self._walls.origin
            nearest = inside[KDTree(self._points.reshape(-1, 2)[inside]).query(places)[1]]
            cell = np.r_[cell, lost]
            pixel = np.r_[pixel, nearest]
            areas = np.r_[areas, np.ones(len(lost))]
        shares = areas / np.bincount(cell, areas, len(masses))[cell]
        received = np.bincount(pixel, masses[cell] * shares, self.areas.size).reshape(self.shape)
        # A mean is at most its largest term. This keeps rounding in a sliver from breaking a cap.
        densest = np.zeros(self.areas.size)
        np.maximum.at(densest, pixel, (masses / diagram.volumes[: len(masses)])[cell])
        density = received / np.where(self.areas > 0, self.areas, 1)
        return np.where(
            self.areas > 1e-3 * self._pitch.prod(),
            density,
            np.minimum(density, densest.reshape(self.shape)),
        )

    def _overlaps(self, diagram: PlanarDiagram, count: int) -> tuple[Ints, Ints, Floats, Floats]:
        """Cut the first cells along the grid. For each piece: its cell, its pixel, its area, and
        its centroid's offset from the centre of the pixel.
        """
        used = diagram.owner < count
        # In these units the grid's lines are the integers.
        pieces = Polygons(
            diagram.owner[used],
            diagram.label[used],
            (diagram.start[used] - self._low) / self._pitch,
        )
        pieces, cell, column = _sliced(pieces, 0, self.shape[1])
        pieces, strip, row = _sliced(pieces, 1, self.shape[0])
        ends = rows(pieces.start, cyclic_next(pieces.owner))
        fans = cross(pieces.start, ends) / 2
        areas = np.maximum(sum_by(pieces.owner, fans, len(strip)), 0)
        moments = sum_by(pieces.owner, fans[:, None] * (pieces.start + ends) / 3, len(strip))
        offsets = np.clip(moments / np.maximum(areas, 1e-300)[:, None], 0, 1) - 0.5
        pixel = row * self.shape[1] + column[strip]
        return cell[strip], pixel, areas * self._pitch.prod(), offsets * self._pitch

    def __repr__(self) -> str:
        return f"Grid({self.shape[0]} × {self.shape[1]} pixels on {self.domain})"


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
