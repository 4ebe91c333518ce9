"""A fixed grid of pixels, and the exact sharing of cells' masses among them."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from cvxjko import _validate as check
from cvxjko._limits import MAX_PIXELS, require_at_most
from cvxjko._validate import Floats, Ints
from cvxjko.errors import InputError
from cvxjko.geometry.clipping import Polygons, cut
from cvxjko.geometry.diagram import Diagram
from cvxjko.geometry.domain import Domain
from cvxjko.geometry.plane import cross, cyclic_next, ranges, rows, run_starts
from cvxjko.geometry.sites import Sites


class Grid:
    """`shape` = (ny, nx) pixels over the bounding box of a domain; one number means a square.

    Arrays on a grid are indexed [iy, ix], with row 0 at the bottom. `areas` holds the area of each
    pixel inside the domain, and densities are per unit of that area.
    """

    def __init__(self, domain: Domain, shape: int | tuple[int, int]) -> None:
        self.domain = check.instance(domain, "domain", Domain)
        sizes = tuple(shape) if isinstance(shape, tuple | list) else (shape, shape)
        if len(sizes) != 2:
            raise InputError(f"shape must be a number or (ny, nx), not {shape!r}")
        ny, nx = (check.integer(size, "the grid's shape") for size in sizes)
        require_at_most(ny * nx, MAX_PIXELS, "pixels")
        self.shape = (ny, nx)
        self._low = domain._corners.min(axis=0)
        self._pitch = np.ptp(domain._corners, axis=0) / (nx, ny)

    @cached_property
    def centers(self) -> Floats:
        """The pixels' centres, shape (ny, nx, 2)."""
        index = np.indices(self.shape)[::-1].transpose(1, 2, 0)
        return check.frozen(self._low + (index + 0.5) * self._pitch + self.domain._origin)

    @cached_property
    def areas(self) -> Floats:
        """The area of each pixel inside the domain, shape (ny, nx)."""
        _, pixel, areas = self._overlaps(
            Diagram(Sites(self.domain.vertices[:1], self.domain), np.zeros(1))
        )
        whole = np.bincount(pixel, areas, self.shape[0] * self.shape[1]).reshape(self.shape)
        return check.frozen(np.where(whole > 1e-12 * self._pitch.prod(), whole, 0))

    def _share(self, diagram: Diagram, masses: Floats) -> Floats:
        """The density that spreading each mass evenly over its cell leaves on the pixels."""
        if diagram.sites.domain != self.domain:
            raise InputError("the grid must be on the same domain as the cells")
        cell, pixel, areas = self._overlaps(diagram, len(masses))
        areas *= self.areas.ravel()[pixel] > 0
        shares = areas / np.bincount(cell, areas, len(masses))[cell]
        received = np.bincount(pixel, masses[cell] * shares, self.areas.size).reshape(self.shape)
        return received / np.where(self.areas > 0, self.areas, 1)

    def _overlaps(self, diagram: Diagram, count: int = 1) -> tuple[Ints, Ints, Floats]:
        """The cell, the pixel and the area of each piece that the grid cuts the first cells into."""
        used = diagram.owner < count
        # In these units the grid's lines are the integers.
        pieces = Polygons(
            diagram.owner[used],
            diagram.label[used],
            (diagram.start[used] - self._low) / self._pitch,
        )
        pieces, cell, column = _sliced(pieces, 0, self.shape[1])
        pieces, strip, row = _sliced(pieces, 1, self.shape[0])
        fans = cross(pieces.start, rows(pieces.start, cyclic_next(pieces.owner))) / 2
        areas = np.maximum(np.bincount(pieces.owner, fans, len(strip)), 0) * self._pitch.prod()
        return cell[strip], row * self.shape[1] + column[strip], areas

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
