"""A density, in whatever form it is given, as a function and as an array of samples."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
import shapely
from numpy.typing import ArrayLike

from cvxjko import _validate as check
from cvxjko._validate import Floats
from cvxjko.errors import InputError
from cvxjko.geometry.domain import Domain
from cvxjko.geometry.exact_cells import require_dimension
from cvxjko.geometry.numerics.arrays import (
    root,
)
from cvxjko.geometry.rooms.room import listed_shapes
from cvxjko.geometry.spaces import Region, Space, space_of
from cvxjko.geometry.walls import covering_arc
from cvxjko.model.grid_density import DensityFunction, GridDensity, as_function, evaluate_density


class Samples(NamedTuple):
    """A density's `weights` at the `centers` of a square array of pixels, each `pitch` in size."""

    centers: Floats
    weights: Floats
    pitch: Floats


def resolution_for(count: int, dimension: int, is_smooth: bool) -> int:
    """Samples along each axis. A density that has been on cells needs fewer than an unknown one."""
    per_point, least, most = {1: (16, 2**16, 2**22), 2: (8, 512, 1500), 3: (5, 96, 160)}[dimension]
    wanted = per_point * root(float(count), dimension)
    return int(np.clip(wanted, least // 4 if is_smooth else least, most))


def shape_of(centers: Floats) -> tuple[int, ...]:
    count, dimension = centers.shape
    return (round(count ** (1 / dimension)),) * dimension


def surveyed(
    function: DensityFunction, region: Region, count: int, across_seams: bool = False
) -> Samples:
    """A second pass spends all its samples where the first found mass.

    With `across_seams`, that part may reach round a periodic box.
    """
    bounds = np.reshape(region.bounds, (2, -1))
    resolution = resolution_for(count, region.dimension, is_smooth=False)
    first = centers, weights, pitch = tabulated(function, region, bounds, resolution)
    is_held = weights > 1e-12 * weights.max()
    ends = np.transpose([(held.min(), held.max()) for held in centers.T.compress(is_held, axis=1)])
    around = np.clip(ends + [[-2], [2]] * pitch, *bounds)
    for axis in np.flatnonzero(space_of(region).walls.periodic) if across_seams else ():
        period = bounds[1, axis] - bounds[0, axis]
        around[:, axis] = covering_arc(
            centers[is_held, axis], 2 * pitch[axis], period, around[:, axis]
        )
    return first if (around == bounds).all() else tabulated(function, region, around, resolution)


def tabulated(
    function: DensityFunction, region: Region, bounds: Floats, resolution: int
) -> Samples:
    low, high = bounds
    pitch = (high - low) / resolution
    centers = low + (np.indices([resolution] * len(low)).reshape(len(low), -1).T + 0.5) * pitch
    inside, weights = region.contains(centers), np.zeros(len(centers))
    weights[inside] = evaluate_density(function, space_of(region).walls.wrapped(centers[inside]))
    if not weights.any():
        raise InputError("density is zero wherever it was sampled in the domain")
    return Samples(centers, weights, pitch)


def summed(parts: list[tuple[Any, float | None]], space: Space) -> tuple[DensityFunction, float]:
    """The sum of densities, each scaled to its mass if it has one, and the mass of that sum."""
    scaled, total = [], 0.0
    for density, mass in parts:
        function, integral = function_of(density, space)
        if integral is None:
            _, weights, pitch = surveyed(function, space.region, 1)
            integral = float(weights.sum() * pitch.prod())
        scaled.append((function, 1 if mass is None else mass / integral))
        total += integral if mass is None else mass
    return lambda points: sum(
        factor * evaluate_density(each, points) for each, factor in scaled
    ), total


def function_of(density: Any, space: Space) -> tuple[DensityFunction, float | None]:
    """The density as a function, and its integral if that is known exactly."""
    if isinstance(density, Domain) and 2 not in (density.dimension, space.dimension):
        require_dimension(density.vertices, "the density's vertices", space.dimension, space.name)
        body = Domain(density.vertices)  # with walls
        return lambda points: 1.0 * body.contains(points), None
    if isinstance(density, shapely.Geometry | Region):
        part = density.polygon() if isinstance(density, Region) else density
        return _uniform_on(part, space.region)
    if (function := as_function(density, space.dimension)) is not None:
        return function, None
    if space.is_convex and not space.has_pixels:
        return _of_boxes(density, space)
    if not space.has_pixels and check.array(density, "density", (None, None)).shape[1] == 2:
        raise InputError("density could be vertices or pixels: for a part, pass a shapely.Polygon")
    return _of_pixels(density, space.region)


def _uniform_on(part: shapely.Geometry, domain: Region) -> tuple[DensityFunction, float]:
    if domain.dimension != 2:
        raise InputError("density is a shape in the plane, and the domain is not: use a formula")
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


def _of_boxes(density: ArrayLike, space: Space) -> tuple[DensityFunction, float | None]:
    """The same for an array in any dimension, whose last axis is x."""
    values = check.array(density, "density", (None,) * space.dimension).T
    if not values.size or values.min() < 0:
        raise InputError("density must have some values, and none that is negative")
    low, high = np.reshape(space.region.bounds, (2, -1))

    def function(points: Floats) -> Floats:
        places = np.floor((points - low) / (high - low) * values.shape).astype(int)
        return values[tuple(np.clip(places, 0, np.array(values.shape) - 1).T)]

    is_box = math.isclose(space.volume, (high - low).prod())
    return function, float(values.mean()) * space.volume if is_box else None
