"""A density on a fixed grid."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from cvxjko import _validate as check
from cvxjko._validate import Floats
from cvxjko.errors import InputError
from cvxjko.geometry.domain import Domain
from cvxjko.geometry.grid import Grid, pixels_of
from cvxjko.model.measure import Measure

DensityFunction = Callable[[Floats], ArrayLike]


class GridDensity:
    """Non-negative `values`, shape (ny, nx), on the pixels of a `Grid` over the domain.

    `density` is such an array, with row 0 at the bottom, or a function of (K, 2) points, which
    is read at the centres of `shape` pixels. Pixels outside the domain are set to zero.
    """

    def __init__(
        self,
        density: ArrayLike | DensityFunction,
        domain: Domain,
        shape: int | tuple[int, int] | None = None,
    ) -> None:
        if callable(density):
            if shape is None:
                raise InputError("a density function needs a shape, such as shape=(50, 50)")
            self.grid = Grid(domain, shape)
            inside, values = self.grid.areas > 0, np.zeros(self.grid.shape)
            values[inside] = evaluate_density(density, pixels_of(self.grid).points[inside])
        else:
            if shape is None:
                # The size is checked against the limit before the array is copied.
                known = isinstance(density, np.ndarray) and density.ndim == 2
                ny, nx = np.shape(
                    density if known else check.array(density, "density", (None, None))
                )
                shape = (ny, nx)
            self.grid = Grid(domain, shape)
            values = check.array(density, "density", self.grid.shape)
            if (values < 0).any():
                row, column = np.argwhere(values < 0)[0]
                raise InputError(f"density must not be negative, but row {row}, column {column} is")
        self.values: Floats = check.frozen(np.where(self.grid.areas > 0, values, 0))
        if not self.masses.any():
            raise InputError("density is zero everywhere in the domain")

    @property
    def masses(self) -> Floats:
        """The mass in each pixel."""
        return self.values * self.grid.areas

    @property
    def total_mass(self) -> float:
        return float(self.masses.sum())

    def measure(self) -> Measure:
        """The centres of the pixels that hold mass, with their masses."""
        masses = self.masses
        return Measure(pixels_of(self.grid).points[masses > 0], masses[masses > 0])

    def __repr__(self) -> str:
        ny, nx = self.grid.shape
        return (
            f"GridDensity({ny} × {nx} pixels, total mass {self.total_mass:.6g}, "
            f"max {self.values.max():.6g})"
        )


def on_grid(grid: Grid, values: Floats) -> GridDensity:
    """Values that are known to be valid, on a grid whose areas are already computed."""
    density = GridDensity.__new__(GridDensity)
    density.grid, density.values = grid, check.frozen(values)
    return density


def evaluate_density(density: DensityFunction, points: Floats) -> Floats:
    """A user's density at (K, 2) points, checked."""
    try:
        found = density(points)
    except TypeError as error:
        raise InputError(f"density must be a function of one (K, 2) array: {error}") from error
    found = np.full(len(points), found) if np.ndim(found) == 0 else found
    values = check.array(found, "what density(points) returns", (len(points),))
    if (values < 0).any():
        raise InputError(f"density is negative at {tuple(points[values.argmin()].tolist())}")
    return values
