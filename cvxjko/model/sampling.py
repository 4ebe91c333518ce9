"""Well-spread clouds that follow a density: of equal masses, or evenly spaced."""

from __future__ import annotations

import itertools
import math
from typing import Any, NamedTuple

import numpy as np
import shapely
from numpy.typing import ArrayLike
from scipy import fft, ndimage
from scipy.spatial import KDTree

from cvxjko import _validate as check
from cvxjko._limits import MAX_POINTS, require_at_most
from cvxjko._validate import Floats, Ints
from cvxjko.errors import InputError
from cvxjko.geometry.diagram import Diagram
from cvxjko.geometry.domain import Domain
from cvxjko.geometry.numerics.arrays import cross, cyclic_next, dot, rows
from cvxjko.geometry.polygons.clipping import cut
from cvxjko.geometry.polygons.edges import PlanarDiagram
from cvxjko.geometry.rooms.room import listed_shapes
from cvxjko.geometry.spaces import Region, Space, space_of
from cvxjko.legacy.starts import with_first_form
from cvxjko.model.cell_density import CellDensity
from cvxjko.model.grid_density import DensityFunction, GridDensity, as_function, evaluate_density
from cvxjko.model.measure import Measure

SPACINGS = ("mass", "even")
TAIL = 1e-4  # of the mass: where the density is thinnest, this much gets no points
_REACH = 1.5  # spacings: a cell that borders a vacuum has no mass further out
_SPLITS = 4  # of each side of a triangle, for the midpoint rule


def sample_density(
    density: ArrayLike | DensityFunction | str | shapely.Geometry,
    domain: Region,
    count: int,
    mass: float | None = None,
    *,
    spacing: str = "mass",
) -> Measure:
    """`count` particles that follow a density in the domain. Nothing is random.

    `density` is a function of (K, 2) points, a formula in `x` and `y`, or an (ny, nx) array over
    the domain's bounding box with row 0 at the bottom. A shapely polygon is the density 1 on that
    part of the domain, which may be a `Room`. The total `mass` defaults to its integral.
    The masses are equal; or with `spacing="even"` the points are evenly spaced, and their masses
    differ, which resolves fronts and thin tails far better.
    """
    space = space_of(domain)
    count = checked_count(count)
    check.choice(spacing, "spacing", SPACINGS)
    if spacing == "even":
        return evenly_sampled(density, space, count, mass)
    function, whole = _function_of(density, space)
    mass = whole if mass is None else mass
    centers, weights, pitch = _surveyed(function, domain, count)
    total = weights.sum() * pitch.prod() if mass is None else check.positive(mass, "mass")
    masses = np.full(count, total / count)
    if not space.is_convex:
        return Measure(_on_support(centers, weights, pitch, count, space), masses)
    points = _in_strips(centers[weights > 0], weights[weights > 0], pitch, count)
    measure = Measure(points, masses)
    if len(_off_support(points, centers, weights, pitch)):  # a particle's share spans a gap
        mended = Measure(_on_support(centers, weights, pitch, count, space), measure.masses)
        return with_first_form(mended, measure)
    return measure


def evenly_sampled(
    density: Any, space: Space, count: int, mass: float | None, tail: float = TAIL
) -> Measure:
    """`sample_density` with `spacing="even"`, where the thinnest `tail` of the mass gets no points.

    The `density` may also be a `CellDensity`, which is known to lie within its own cells.
    """
    function: DensityFunction
    if isinstance(density, CellDensity):
        function, resolution = density, int(np.clip(8 * math.sqrt(count), 128, 1500))
        centers, weights, pitch = _tabulated(density, space.region, density.bounds(), resolution)
    else:
        function, whole = _function_of(density, space)
        mass = whole if mass is None else mass
        centers, weights, pitch = _surveyed(function, space.region, count)
    total = weights.sum() * pitch.prod() if mass is None else check.positive(mass, "mass")
    points, shares = _evenly_spaced(function, space, centers, weights, pitch, count, tail)
    return Measure(points, total * shares)


class _Samples(NamedTuple):
    """A density's `weights` at the `centers` of a square array of pixels, each `pitch` in size."""

    centers: Floats
    weights: Floats
    pitch: Floats


def _surveyed(function: DensityFunction, region: Region, count: int) -> _Samples:
    """A second pass spends all its samples where the first found mass."""
    bounds = np.reshape(region.bounds, (2, 2))
    resolution = int(np.clip(8 * np.sqrt(count), 512, 1500))
    centers, weights, pitch = _tabulated(function, region, bounds, resolution)
    held = centers[weights > 1e-12 * weights.max()]
    around = np.stack([held.min(axis=0) - 2 * pitch, held.max(axis=0) + 2 * pitch])
    return _tabulated(function, region, np.clip(around, *bounds), resolution)


def _tabulated(
    function: DensityFunction, region: Region, bounds: Floats, resolution: int
) -> _Samples:
    low, high = bounds
    pitch = (high - low) / resolution
    centers = low + (np.indices((resolution, resolution)).reshape(2, -1).T + 0.5) * pitch
    inside, weights = region.contains(centers), np.zeros(resolution**2)
    weights[inside] = evaluate_density(function, centers[inside])
    if not weights.any():
        raise InputError("density is zero wherever it was sampled in the domain")
    return _Samples(centers, weights, pitch)


def summed(parts: list[tuple[Any, float | None]], space: Space) -> tuple[DensityFunction, float]:
    """The sum of densities, each scaled to its mass if it has one, and the mass of that sum."""
    scaled, total = [], 0.0
    for density, mass in parts:
        function, integral = _function_of(density, space)
        if integral is None:
            _, weights, pitch = _surveyed(function, space.region, 1)
            integral = float(weights.sum() * pitch.prod())
        scaled.append((function, 1 if mass is None else mass / integral))
        total += integral if mass is None else mass
    return lambda points: sum(
        factor * evaluate_density(each, points) for each, factor in scaled
    ), total


def misfit(density: Any, space: Space, found: CellDensity, mass: float, blur: float) -> float:
    """∫ |density − found| over the mass, once the difference has spread by the width `blur`."""
    centers, weights, pitch = _surveyed(_function_of(density, space)[0], space.region, 1)
    inside = space.region.contains(centers)
    difference = weights / weights.sum()
    difference[inside] -= found(centers[inside]) * pitch.prod() / mass
    side = math.isqrt(len(centers))
    modes = fft.dctn(difference.reshape(side, side))
    across, up = np.exp(-((np.pi * blur / (side * pitch[:, None]) * np.arange(side)) ** 2) / 2)
    return float(np.abs(fft.idctn(modes * across[:, None] * up)).sum())


def tail_for(count: int) -> float:
    """A tail that shrinks with the other errors, so that comparing two counts shows it too."""
    return min(0.1 / count, 1e-3)


def _function_of(density: Any, space: Space) -> tuple[DensityFunction, float | None]:
    """The density as a function, and its integral if that is known exactly."""
    if isinstance(density, shapely.Geometry | Region):
        part = density.polygon() if isinstance(density, Region) else density
        return _uniform_on(part, space.region)
    if (function := as_function(density)) is not None:
        return function, None
    if not space.has_pixels and check.array(density, "density", (None, None)).shape[1] == 2:
        raise InputError("density could be vertices or pixels: for a part, pass a shapely.Polygon")
    return _of_pixels(density, space.region)


def _uniform_on(part: shapely.Geometry, domain: Region) -> tuple[DensityFunction, float]:
    shapes = [each for each in listed_shapes(part, "density") if each.area > 0]
    if not (part := shapely.union_all(shapes) & domain.polygon()).area:
        raise InputError("density is a shape that has no area in the domain")
    shapely.prepare(part)
    return lambda points: 1.0 * shapely.intersects_xy(part, *points.T), part.area


def _of_pixels(density: ArrayLike, domain: Region) -> tuple[DensityFunction, float | None]:
    """The function, and its integral if the pixels' areas tell it."""
    pixels = GridDensity(
        density, domain if isinstance(domain, Domain) else Domain.box(*domain.bounds)
    )

    def function(points: Floats) -> Floats:
        place = pixels.grid._coordinates(points)
        ix, iy = np.clip(place.astype(int), 0, np.array(pixels.grid.shape[::-1]) - 1).T
        return pixels.values[iy, ix]

    return function, pixels.total_mass if isinstance(domain, Domain) else None


def _evenly_spaced(
    function: DensityFunction,
    space: Space,
    centers: Floats,
    weights: Floats,
    pitch: Floats,
    count: int,
    tail: float,
) -> tuple[Floats, Floats]:
    """The points, and their shares of the mass, given the density on a square array of samples."""
    ordered = np.sort(weights)
    support = weights >= ordered[np.searchsorted(np.cumsum(ordered), tail * weights.sum())]
    points = _on_support(centers, 1.0 * support, pitch, count, space)
    spacing = math.sqrt(support.sum() * pitch.prod() / count)
    masses = _cell_masses(function, space.voronoi(points), _REACH * spacing)
    masses = np.maximum(masses, 1e-9 * masses.max())  # on a thread that the quadrature missed
    return points, masses / masses.sum()


def _cell_masses(function: DensityFunction, voronoi: Diagram, reach: float) -> Floats:
    assert isinstance(voronoi, PlanarDiagram)
    sites, (polygons, cell) = voronoi.sites, voronoi.pieces
    cells = polygons._replace(start=polygons.start - rows(sites.local, cell[polygons.owner]))
    for normal in np.r_[np.eye(2), -np.eye(2)]:
        cells = cut(cells, dot(cells.start, normal) - reach, cells.label, 0)
    ends = rows(cells.start, cyclic_next(cells.owner))
    i, j = np.nonzero(np.tri(_SPLITS)[::-1])
    upright = np.c_[i + 1 / 3, j + 1 / 3]
    nodes = np.r_[upright, upright[i + j < _SPLITS - 1] + 1 / 3] / _SPLITS
    # Each piece is a fan of triangles about its point, or about a corner if it has no point.
    owner, hubs = cell[cells.owner], np.zeros_like(ends)
    if len(cell) > sites.count:
        hubs = rows(cells.start, np.searchsorted(cells.owner, cells.owner))
    spokes = np.stack([cells.start - hubs, ends - hubs], axis=1)
    origins = sites.points[owner] + hubs
    means = np.mean([evaluate_density(function, origins + node @ spokes) for node in nodes], axis=0)
    return np.bincount(owner, means * cross(spokes[:, 0], spokes[:, 1]) / 2, sites.count)


def _on_support(
    centers: Floats, weights: Floats, pitch: Floats, count: int, space: Space
) -> Floats:
    """Equal shares of a square array of samples, with no point in a hole or between two pieces."""
    side, support = math.isqrt(len(centers)), weights > 0
    piece = ndimage.label(support.reshape(side, side), np.ones((3, 3)))[0].ravel()[support]
    held, masses = centers[support], weights[support]
    counts = np.diff(np.round(np.cumsum(np.bincount(piece, masses)) * count / masses.sum()))
    points = np.concatenate(
        [
            _in_strips(held[own], masses[own], pitch, int(counts[label]))
            for label in np.flatnonzero(counts)
            for own in [piece == label + 1]
        ]
    )
    if len(lost := _off_support(points, centers, weights, pitch)):
        nearest = held[KDTree(held).query(points[lost])[1]]
        # A part of the way is left, so that no two share a sample.
        offsets = points[lost] - nearest
        points[lost] = nearest + 0.3 * pitch * offsets / np.abs(offsets).max(axis=1, keepdims=True)
    return space.out_of_walls(points)


def _off_support(points: Floats, centers: Floats, weights: Floats, pitch: Floats) -> Ints:
    """The points that lie where the samples have no mass."""
    side = math.isqrt(len(centers))
    column, row = np.clip(np.round((points - centers[0]) / pitch).astype(int), 0, side - 1).T
    return np.flatnonzero(weights[column * side + row] == 0)


def _in_strips(centers: Floats, weights: Floats, pitch: Floats, count: int) -> Floats:
    """Cut the mass into strips of whole particles, then into particles, at their centroids."""
    origin = centers[0]
    centers, weights = centers - origin, weights * count / weights.sum()
    # Samples come sorted by x. A strip is as wide as its particles are tall.
    columns, column = np.unique(centers[:, 0], return_inverse=True)
    masses = np.bincount(column, weights)
    widths = np.sqrt(np.bincount(column, weights**2) / masses * pitch[0] / pitch[1])  # in strips
    ends, reach = np.r_[0, np.cumsum(masses)], np.r_[0, np.cumsum(widths)]
    strips = int(np.clip(round(reach[-1]), 1, count))
    cuts = np.unique(np.round(np.interp(np.linspace(0, reach[-1], strips + 1), reach, ends)))
    levels, row = np.unique(centers[:, 1], return_inverse=True)
    table = np.zeros((len(columns), len(levels)))
    table[column, row] = weights
    points = []
    for first, last in itertools.pairwise(cuts):
        left, right = (
            (np.clip(cut, ends[:-1], ends[1:]) - ends[:-1]) / np.maximum(np.diff(ends), 1e-300)
            for cut in (first, last)
        )
        x = columns + ((left + right) / 2 - 0.5) * pitch[0]
        shares = right - left
        strip = shares @ table, (shares * x) @ table
        points.append(_stacked(*strip, levels, pitch[1], round(last - first)))
    return origin + np.vstack(points)


def _stacked(
    masses: Floats, x_moments: Floats, levels: Floats, height: float, count: int
) -> Floats:
    """The centroids of `count` equal parts of a strip, given its mass in each row of samples."""
    used = masses > 1e-14 * masses.sum()
    masses, x_moments, levels = masses[used], x_moments[used], levels[used]
    ends = np.r_[0, np.cumsum(masses)]
    cuts = np.linspace(0, ends[-1], count + 1)
    row = np.clip(np.searchsorted(ends, cuts) - 1, 0, len(masses) - 1)
    share = np.clip((cuts - ends[row]) / masses[row], 0, 1)
    x = np.r_[0, np.cumsum(x_moments)][row] + share * x_moments[row]
    y = np.r_[0, np.cumsum(masses * levels)][row] + share * masses[row] * (
        levels[row] + (share - 1) * height / 2
    )
    return np.diff(np.c_[x, y], axis=0) / (ends[-1] / count)


def checked_count(count: int) -> int:
    require_at_most(check.integer(count, "count"), MAX_POINTS, "points")
    return int(count)
