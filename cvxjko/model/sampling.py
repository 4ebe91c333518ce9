"""Well-spread clouds of equal masses that follow a density."""

from __future__ import annotations

import itertools

import numpy as np
from numpy.typing import ArrayLike

from cvxjko import _validate as check
from cvxjko._validate import Floats
from cvxjko.errors import InputError
from cvxjko.geometry.domain import Domain
from cvxjko.geometry.grid import pixels_of
from cvxjko.model.clouds import checked_count
from cvxjko.model.grid_density import DensityFunction, GridDensity, evaluate_density
from cvxjko.model.measure import Measure


def sample_density(
    density: ArrayLike | DensityFunction, domain: Domain, count: int, mass: float | None = None
) -> Measure:
    """`count` equal masses that follow a density in the domain. Nothing is random.

    `density` is a function of (K, 2) points, or an (ny, nx) array over the domain's bounding
    box with row 0 at the bottom. The total `mass` defaults to the density's integral.
    """
    check.instance(domain, "domain", Domain)
    count = checked_count(count)
    if callable(density):
        function = density
    else:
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
    points = _in_strips(centers[weights > 0], weights[weights > 0], pitch, count)
    total = weights.sum() * pitch.prod() if mass is None else check.positive(mass, "mass")
    return Measure(points, np.full(count, total / count))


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
