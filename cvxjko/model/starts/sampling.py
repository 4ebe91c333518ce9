"""Well-spread clouds that follow a density."""

from __future__ import annotations

from typing import Any

import numpy as np
import shapely
from numpy.typing import ArrayLike

from cvxjko import _validate as check
from cvxjko._validate import Floats
from cvxjko.errors import InputError
from cvxjko.geometry.domain import Domain
from cvxjko.geometry.grid import pixels_of
from cvxjko.geometry.rooms.room import Region, Room, checked_region
from cvxjko.geometry.rooms.shapes import listed_shapes
from cvxjko.model.first_forms import with_first_form
from cvxjko.model.grid_density import DensityFunction, GridDensity, as_function, evaluate_density
from cvxjko.model.measure import Measure
from cvxjko.model.starts.even import evenly_spaced
from cvxjko.model.starts.shapes import SPACINGS, checked_count
from cvxjko.model.starts.strips import astray, in_strips, on_support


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
    checked_region(domain)
    count = checked_count(count)
    check.choice(spacing, "spacing", SPACINGS)
    function, whole = _function_of(density, domain)
    mass = whole if mass is None else mass
    low, high = np.reshape(domain.bounds, (2, 2))
    resolution = int(np.clip(8 * np.sqrt(count), 512, 1500))
    for _ in range(2):  # the second pass spends all its samples where the first found mass
        pitch = (high - low) / resolution
        centers = low + (np.indices((resolution, resolution)).reshape(2, -1).T + 0.5) * pitch
        inside, weights = domain.contains(centers), np.zeros(resolution**2)
        weights[inside] = evaluate_density(function, centers[inside])
        if not weights.any():
            raise InputError("density is zero wherever it was sampled in the domain")
        held = centers[weights > 1e-12 * weights.max()]
        low = np.maximum(held.min(axis=0) - 2 * pitch, low)
        high = np.minimum(held.max(axis=0) + 2 * pitch, high)
    total = weights.sum() * pitch.prod() if mass is None else check.positive(mass, "mass")
    if spacing == "even":
        points, shares = evenly_spaced(function, domain, centers, weights, pitch, count)
        return Measure(points, total * shares)
    masses = np.full(count, total / count)
    if isinstance(domain, Room):
        return Measure(on_support(centers, weights, pitch, count, domain), masses)
    points = in_strips(centers[weights > 0], weights[weights > 0], pitch, count)
    measure = Measure(points, masses)
    if len(astray(points, centers, weights, pitch)):  # a particle's share spans a gap
        mended = Measure(on_support(centers, weights, pitch, count, domain), measure.masses)
        return with_first_form(mended, measure)
    return measure


def _function_of(density: Any, domain: Region) -> tuple[DensityFunction, float | None]:
    """The density as a function, and its integral if that is known exactly."""
    if isinstance(density, shapely.Geometry | Region):
        return _uniform_on(density.polygon() if isinstance(density, Region) else density, domain)
    function = as_function(density)
    if (
        function is None
        and isinstance(domain, Room)
        and check.array(density, "density", (None, None)).shape[1] == 2
    ):
        raise InputError("density could be vertices or pixels: for a part, pass a shapely.Polygon")
    return _of_pixels(density, domain) if function is None else (function, None)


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
        place = pixels_of(pixels.grid).coordinates(points)
        ix, iy = np.clip(place.astype(int), 0, np.array(pixels.grid.shape[::-1]) - 1).T
        return pixels.values[iy, ix]

    return function, pixels.total_mass if isinstance(domain, Domain) else None
