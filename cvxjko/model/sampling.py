"""Well-spread clouds that follow a density: of equal masses, or evenly spaced."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import shapely
from numpy.typing import ArrayLike
from scipy import ndimage
from scipy.spatial import KDTree

from cvxjko import _validate as check
from cvxjko._limits import MAX_POINTS, require_at_most
from cvxjko._validate import Floats, Ints
from cvxjko.geometry.diagram import Diagram
from cvxjko.geometry.exact_cells import exact_diagram, sites_in
from cvxjko.geometry.numerics.arrays import (
    cross,
    cyclic_next,
    dot,
    norm,
    quadratic_rule,
    root,
    rows,
    simplex_volumes,
)
from cvxjko.geometry.polygons.clipping import cut
from cvxjko.geometry.polygons.edges import PlanarDiagram
from cvxjko.geometry.ring import thinned
from cvxjko.geometry.spaces import Region, Space, space_of
from cvxjko.legacy.starts import with_first_form
from cvxjko.model.cell_density import CellDensity
from cvxjko.model.grid_density import DensityFunction, evaluate_density
from cvxjko.model.measure import Measure
from cvxjko.model.strips import in_strips
from cvxjko.model.survey import Samples, function_of, resolution_for, shape_of, surveyed, tabulated

SPACINGS = ("mass", "even")
TAIL = 1e-4  # of the mass: where the density is thinnest, this much gets no points
_REACH = 1.5  # spacings: a cell that borders a vacuum has no mass further out
_LINE_SPLITS = 16  # of each half of an interval
_SPLITS = 4  # of each side of a triangle, for the midpoint rule


def sample_density(
    density: ArrayLike | DensityFunction | str | shapely.Geometry,
    domain: Region,
    count: int,
    mass: float | None = None,
    *,
    spacing: str = "mass",
) -> Measure:
    """Well-spread particles that follow a density. Nothing is random.

    Parameters
    ----------
    density : str, callable, array_like, shapely.Polygon or Domain
        A formula in `x`, `y` and `z`, or a function of (K, d) points. An array covers the domain's
        bounding box, and has the shape (nx,), (ny, nx) or (nz, ny, nx), with row 0 at the bottom. A
        polygon or a smaller `Domain` stands for the density 1 on that part.
    domain : Domain or Room
        Where the mass lives.
    count : int
        The number of particles.
    mass : float, optional
        The total mass. By default it is the integral of `density`.
    spacing : {"mass", "even"}, default "mass"
        Whether the particles have equal masses, or are evenly spaced. Even spacing resolves fronts
        and thin tails far better.

    Returns
    -------
    Measure

    Raises
    ------
    InputError
        If the density is negative or not finite somewhere, or is zero everywhere.

    Examples
    --------
    >>> import cvxjko as jko
    >>> ramp = jko.sample_density("x", jko.Domain.interval(0, 1), 50)
    >>> round(ramp.total_mass, 4), ramp.mean.round(4)
    (0.5, array([0.6667]))
    """
    space = space_of(domain)
    count = checked_count(count)
    check.choice(spacing, "spacing", SPACINGS)
    if spacing == "even":
        return evenly_sampled(density, space, count, mass)
    function, whole = function_of(density, space)
    mass = whole if mass is None else mass
    centers, weights, pitch = surveyed(function, domain, count)
    total = weights.sum() * pitch.prod() if mass is None else check.positive(mass, "mass")
    masses = np.full(count, total / count)
    if not space.is_convex:
        return Measure(_on_support(centers, weights, pitch, count, space), masses)
    points = in_strips(centers[weights > 0], weights[weights > 0], pitch, count)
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
        function, resolution = density, resolution_for(count, space.dimension, is_smooth=True)
        samples = tabulated(density, space.region, density.bounds(), resolution)
    else:
        function, whole = function_of(density, space)
        mass, samples = whole if mass is None else mass, surveyed(function, space.region, count)
    return evenly_spaced(function, space, samples, count, mass, tail)


def tail_for(count: int, dimension: int) -> float:
    """A tail that shrinks with the other errors, so that comparing two counts shows it too."""
    return min(0.1 / count ** (2 / dimension), 1e-3)


def evenly_spaced(
    function: DensityFunction,
    space: Space,
    samples: Samples,
    count: int,
    mass: float | None,
    tail: float,
) -> Measure:
    """`evenly_sampled`, given the density's samples too."""
    centers, weights, pitch = samples
    total = weights.sum() * pitch.prod() if mass is None else check.positive(mass, "mass")
    ordered = np.sort(weights)
    support = weights >= ordered[np.searchsorted(np.cumsum(ordered), tail * weights.sum())]
    support &= weights > 0
    points = space.walls.wrapped(_on_support(centers, 1.0 * support, pitch, count, space))
    spacing = float(root(support.sum() * pitch.prod() / count, space.dimension))
    integrals = _polygon_masses if space.dimension == 2 else _simplex_masses
    masses = integrals(
        lambda places: evaluate_density(function, space.walls.wrapped(places)),
        space.voronoi(points),
        spacing,
    )
    masses = np.maximum(masses, 1e-9 * masses.max())  # on a thread that the quadrature missed
    return Measure(points, total * (masses / masses.sum()))


def _polygon_masses(
    density: Callable[[Floats], Floats], voronoi: Diagram, spacing: float
) -> Floats:
    assert isinstance(voronoi, PlanarDiagram)
    sites, (polygons, cell) = voronoi.sites, voronoi.pieces
    cells = polygons._replace(start=polygons.start - rows(sites.local, cell[polygons.owner]))
    for normal in np.r_[np.eye(2), -np.eye(2)]:
        cells = cut(cells, dot(cells.start, normal) - _REACH * spacing, cells.label, 0)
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
    means = np.mean([density(origins + node @ spokes) for node in nodes], axis=0)
    return np.bincount(owner, means * cross(spokes[:, 0], spokes[:, 1]) / 2, sites.count)


def _simplex_masses(
    density: Callable[[Floats], Floats], voronoi: Diagram, spacing: float
) -> Floats:
    """The same on a line and in space. Further points end the cells that reach into a vacuum."""
    sites, (owner, corners), d = voronoi.sites, voronoi.outline(), voronoi.sites.dimension
    if sites.count > 1:  # in a thin sheet, points are further apart than its volume tells
        spacing = max(spacing, float(np.median(sites.tree.query(sites.centered, k=[2])[0])))
    ways = corners - rows(sites.local, owner)
    far = np.flatnonzero(norm(ways) > 2 * _REACH * spacing)
    if len(far):
        ends = (
            sites.points[owner[far]] + ways[far] * (2 * _REACH * spacing / norm(ways[far]))[:, None]
        )
        ends = ends[thinned(ends, np.full(len(ends), spacing), sites.walls)]
        voronoi = exact_diagram(sites_in(sites.domain, np.r_[sites.points, ends]))
    cell, corners = voronoi.simplices()
    cell, corners = cell[cell < sites.count], corners[cell < sites.count] + sites.walls.origin
    if d == 1:  # the midpoint rule, which does best where the density jumps
        along = (np.arange(_LINE_SPLITS) + 0.5) / _LINE_SPLITS
        nodes = np.c_[along, 1 - along]
    else:
        nodes = quadratic_rule(d)
    means = np.mean([density(node @ corners) for node in nodes], axis=0)
    return np.bincount(cell, means * simplex_volumes(corners), sites.count)


def _on_support(
    centers: Floats, weights: Floats, pitch: Floats, count: int, space: Space
) -> Floats:
    """Equal shares of an array of samples, with no point in a hole or between two pieces."""
    shape, support = shape_of(centers), weights > 0
    piece = ndimage.label(support.reshape(shape), np.ones([3] * len(shape)))[0].ravel()[support]
    held, masses = centers[support], weights[support]
    counts = np.diff(np.round(np.cumsum(np.bincount(piece, masses)) * count / masses.sum()))
    points = np.concatenate(
        [
            in_strips(held[own], masses[own], pitch, int(counts[label]))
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
    places = np.round((points - centers[0]) / pitch).astype(int)
    samples = np.ravel_multi_index(tuple(places.T), shape_of(centers), mode="clip")
    return np.flatnonzero(weights[samples] == 0)


def checked_count(count: int) -> int:
    require_at_most(check.integer(count, "count"), MAX_POINTS, "points")
    return int(count)
