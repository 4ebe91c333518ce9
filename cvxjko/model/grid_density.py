"""A density on a fixed grid."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from cvxjko import _validate as check
from cvxjko._validate import Floats
from cvxjko.errors import InputError
from cvxjko.geometry.domain import AXES, Domain, require_polygon
from cvxjko.geometry.grid import Grid
from cvxjko.legacy.starts import with_first_form
from cvxjko.model.formula import Formula
from cvxjko.model.measure import Measure
from cvxjko.model.pointwise import Pointwise

DensityFunction = Callable[[Floats], ArrayLike]
_SAMPLES_ACROSS = 1000


class GridDensity:
    """A density that is constant on each pixel of a `Grid`.

    Parameters
    ----------
    density : array_like, callable or str
        Non-negative values of shape (ny, nx), with row 0 at the bottom. A function of (K, 2)
        points, or a formula in `x` and `y`, is averaged over each pixel.
    domain : Domain
        A polygon with walls. Pixels outside it are set to zero.
    shape : int or tuple of int, optional
        The grid's (ny, nx). A function or a formula needs it.

    Attributes
    ----------
    grid : Grid
        The pixels.
    values : ndarray, shape (ny, nx)
        The density on each.

    Raises
    ------
    InputError
        If the density is negative somewhere, or has no mass in the domain.

    Examples
    --------
    >>> import cvxjko as jko
    >>> jko.GridDensity("x", jko.Domain.box(0, 0, 1, 1), (1, 2)).values.round(6)
    array([[0.25, 0.75]])
    """

    def __init__(
        self,
        density: ArrayLike | DensityFunction | str,
        domain: Domain,
        shape: int | tuple[int, int] | None = None,
    ) -> None:
        require_polygon(domain, "a grid of pixels")
        if (function := as_function(density, 2)) is not None:
            if shape is None:
                raise InputError("a density function needs a shape, such as shape=(50, 50)")
            self.grid = Grid(domain, shape)
            inside, values = self.grid.areas > 0, np.zeros(self.grid.shape)
            values[inside] = evaluate_density(function, self.grid._points[inside])
            with_first_form(self, on_grid(self.grid, values))
            values = _pixel_means(function, self.grid, values)
        else:
            if shape is None:
                # The size is checked against the limit before the array is copied.
                if not (isinstance(density, np.ndarray) and density.ndim == 2):
                    density = check.array(density, "density", (None, None))
                ny, nx = density.shape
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
        """The integral of the density."""
        return float(self.masses.sum())

    def measure(self) -> Measure:
        """The centres of the pixels that hold mass, with their masses."""
        masses = self.masses
        return Measure(self.grid._points[masses > 0], masses[masses > 0])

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


def _pixel_means(function: DensityFunction, grid: Grid, at_centers: Floats) -> Floats:
    """The midpoint rule on a finer grid, a row of pixels at a time."""
    ny, nx = grid.shape
    fine = int(np.clip(_SAMPLES_ACROSS / np.sqrt(ny * nx), 2, 200))
    offsets = ((np.indices((fine, fine)).reshape(2, -1).T + 0.5) / fine - 0.5) * grid._pitch
    means = at_centers.copy()
    for row in np.flatnonzero(grid.areas.any(axis=1)):
        points = grid.centers[row, :, None] + offsets
        inside = grid.domain.contains(points.reshape(-1, 2)).reshape(nx, -1)
        if not inside.any():
            continue
        values, counts = np.zeros(inside.shape), inside.sum(axis=1)
        values[inside] = evaluate_density(function, points[inside])
        # Rounding must not lift a mean above its terms, which may be at a cap.
        found = np.minimum(values.sum(axis=1) / np.maximum(counts, 1), values.max(axis=1))
        means[row] = np.where(counts > 0, found, at_centers[row])
    return means


def as_function(density: object, dimension: int) -> DensityFunction | None:
    """A density that is a function or a formula, as a function."""
    if not isinstance(density, str):
        return _pointwise(density) if callable(density) else None
    formula = Formula(density, AXES[:dimension], comparisons=True)
    return _pointwise(lambda points: formula.value(*points.T))


def _pointwise(density: DensityFunction) -> Pointwise:
    """One that is kept between calls is not tested in each."""
    return density if isinstance(density, Pointwise) else Pointwise(density, "density(points)")


def evaluate_density(density: DensityFunction, points: Floats) -> Floats:
    """A user's density at (K, d) points, checked."""
    values = check.frozen(_pointwise(density)(points).copy())
    if len(bad := np.flatnonzero(~np.isfinite(values))):
        raise InputError(f"density must be finite, but is not at {tuple(points[bad[0]].tolist())}")
    if (values < 0).any():
        raise InputError(f"density is negative at {tuple(points[values.argmin()].tolist())}")
    return values
