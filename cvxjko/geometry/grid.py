"""A fixed grid of pixels, as users see it."""

from __future__ import annotations

from functools import cached_property

from cvxjko import _validate as check
from cvxjko._limits import MAX_PIXELS, require_at_most
from cvxjko._validate import Floats
from cvxjko.errors import InputError
from cvxjko.geometry.domain import Domain
from cvxjko.geometry.pixels import Pixels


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

    @cached_property
    def _pixels(self) -> Pixels:
        return Pixels(self.domain, self.shape)

    @property
    def centers(self) -> Floats:
        """The pixels' centres, shape (ny, nx, 2)."""
        return self._pixels.centers

    @property
    def areas(self) -> Floats:
        """The area of each pixel inside the domain, shape (ny, nx)."""
        return self._pixels.areas

    def __repr__(self) -> str:
        return f"Grid({self.shape[0]} × {self.shape[1]} pixels on {self.domain})"


def pixels_of(grid: Grid) -> Pixels:
    return grid._pixels
