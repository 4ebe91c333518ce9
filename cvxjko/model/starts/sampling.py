"""Well-spread clouds that follow a density."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from cvxjko import _validate as check
from cvxjko._validate import Floats
from cvxjko.errors import InputError
from cvxjko.geometry.domain import Domain
from cvxjko.geometry.grid import pixels_of
from cvxjko.model.first_forms import with_first_form
from cvxjko.model.grid_density import DensityFunction, GridDensity, as_function, evaluate_density
from cvxjko.model.measure import Measure
from cvxjko.model.starts.even import evenly_spaced
from cvxjko.model.starts.shapes import SPACINGS, checked_count
from cvxjko.model.starts.strips import astray, in_strips, on_support


def sample_density(
    density: ArrayLike | DensityFunction | str,
    domain: Domain,
    count: int,
    mass: float | None = None,
    *,
    spacing: str = "mass",
) -> Measure:
    """`count` particles that follow a density in the domain. Nothing is random.

    `density` is a function of (K, 2) points, a formula in `x` and `y`, or an (ny, nx) array over
    the domain's bounding box with row 0 at the bottom. The total `mass` defaults to its integral.
    The masses are equal; or with `spacing="even"` the points are evenly spaced, and their masses
    differ, which resolves fronts and thin tails far better.
    """
    check.instance(domain, "domain", Domain)
    count = checked_count(count)
    check.choice(spacing, "spacing", SPACINGS)
    if (function := as_function(density)) is None:
        pixels = GridDensity(density, domain)
        mass = pixels.total_mass if mass is None else mass

        def function(points: Floats) -> Floats:
            place = pixels_of(pixels.grid).coordinates(points)
            ix, iy = np.clip(place.astype(int), 0, np.array(pixels.grid.shape[::-1]) - 1).T
            return pixels.values[iy, ix]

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
    points = in_strips(centers[weights > 0], weights[weights > 0], pitch, count)
    measure = Measure(points, np.full(count, total / count))
    if len(astray(points, centers, weights, pitch)):  # a particle's share spans a gap
        mended = Measure(on_support(centers, weights, pitch, count), measure.masses)
        return with_first_form(mended, measure)
    return measure
