"""Well-spread clouds of equal masses, from a density or from a named shape."""

from __future__ import annotations

import itertools
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cvxjko import _validate as check
from cvxjko._limits import MAX_POINTS, require_at_most
from cvxjko._validate import Floats
from cvxjko.errors import InputError
from cvxjko.geometry.domain import Domain
from cvxjko.model.grid_density import DensityFunction, GridDensity, evaluate_density
from cvxjko.model.measure import Measure

_GOLDEN = (np.sqrt(5) - 1) / 2


def sample_density(
    density: ArrayLike | DensityFunction, domain: Domain, count: int, mass: float | None = None
) -> Measure:
    """`count` equal masses that follow a density in the domain. Nothing is random.

    `density` is a function of (K, 2) points, or an (ny, nx) array over the domain's bounding
    box with row 0 at the bottom. The total `mass` defaults to the density's integral.
    """
    check.instance(domain, "domain", Domain)
    count = _checked_count(count)
    if callable(density):
        function = density
    else:
        pixels = GridDensity(density, domain)
        mass = pixels.total_mass if mass is None else mass

        def function(points: Floats) -> Floats:
            place = (points - domain._origin - pixels.grid._low) / pixels.grid._pitch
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
        low, high = (
            np.maximum(held.min(axis=0) - 2 * pitch, low),
            np.minimum(held.max(axis=0) + 2 * pitch, high),
        )
    points = _in_strips(centers[weights > 0], weights[weights > 0], pitch, count)
    total = weights.sum() * pitch.prod() if mass is None else check.positive(mass, "mass")
    return Measure(points, np.full(count, total / count))


def _in_strips(centers: Floats, weights: Floats, pitch: Floats, count: int) -> Floats:
    """Cut the mass into strips of whole particles, then into particles, at their centroids."""
    origin = centers[0]
    centers, weights = centers - origin, weights * count / weights.sum()
    # Samples come sorted by x. A strip is as wide as its particles are tall.
    columns, column = np.unique(centers[:, 0], return_inverse=True)
    rows_needed = np.sqrt(
        np.bincount(column, weights**2) / np.bincount(column, weights) * pitch[0] / pitch[1]
    )
    strips = int(np.clip(round(rows_needed.sum()), 1, count))
    cuts = np.interp(
        np.linspace(0, rows_needed.sum(), strips + 1),
        np.r_[0, np.cumsum(rows_needed)],
        np.r_[0, np.cumsum(np.bincount(column, weights))],
    )
    cuts = np.unique(np.round(cuts))
    ends = np.r_[0, np.cumsum(np.bincount(column, weights))]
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
        points.append(
            _stacked(
                (right - left) @ table,
                ((right - left) * x) @ table,
                levels,
                pitch[1],
                round(last - first),
            )
        )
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


def sample_shape(shape: str, count: int, mass: float = 1, **parameters: Any) -> Measure:
    """`count` equal masses spread evenly over a named shape. Nothing is random.

    - "disk": `center` = (0, 0), `radius` = 1
    - "annulus": `center` = (0, 0), `inner` = 0.5, `outer` = 1
    - "gaussian": `center` = (0, 0), `sigma` = 1
    - "box": `bounds` = (xmin, ymin, xmax, ymax), by default (−1, −1, 1, 1)
    """
    make, defaults = SHAPES[check.choice(shape, "shape", SHAPES)]
    for name in parameters:
        check.choice(name, f"a parameter of {shape!r}", defaults)
    points = make(_checked_count(count), **{**defaults, **parameters})
    return Measure(points, np.full(count, check.positive(mass, "mass") / count))


def sunflower(count: int, center: ArrayLike, radius_of: Callable[[Floats], Floats]) -> Floats:
    """A golden-angle spiral. `radius_of` gives the radius that holds each share of the mass."""
    index = np.arange(_checked_count(count))
    angles = 2 * np.pi * _GOLDEN * index
    circle = np.c_[np.cos(angles), np.sin(angles)]
    return check.array(center, "center", (2,)) + radius_of((index + 0.5) / count)[:, None] * circle


def _checked_count(count: int) -> int:
    require_at_most(check.integer(count, "count"), MAX_POINTS, "points")
    return int(count)


def _annulus(count: int, center: ArrayLike, inner: float, outer: float) -> Floats:
    if not 0 <= check.number(inner, "inner") < check.positive(outer, "outer"):
        raise InputError(f"inner must be between 0 and outer = {outer}, not {inner}")
    return sunflower(count, center, lambda share: np.sqrt(inner**2 + share * (outer**2 - inner**2)))


def _disk(count: int, center: ArrayLike, radius: float) -> Floats:
    return _annulus(count, center, 0, check.positive(radius, "radius"))


def _gaussian(count: int, center: ArrayLike, sigma: float) -> Floats:
    sigma = check.positive(sigma, "sigma")
    return sunflower(count, center, lambda share: sigma * np.sqrt(-2 * np.log1p(-share)))


def _box(count: int, bounds: ArrayLike) -> Floats:
    """Columns of cells of equal area: a cell-centred grid when the count allows one."""
    low, high = np.reshape(Domain.box(*check.array(bounds, "bounds", (4,))).bounds, (2, 2))
    size = high - low
    columns = int(np.clip(round(np.sqrt(count * size[0] / size[1])), 1, count))
    cuts = np.round(np.linspace(0, count, columns + 1)).astype(int)
    first, height = np.repeat(cuts[:-1], np.diff(cuts)), np.repeat(np.diff(cuts), np.diff(cuts))
    return (
        low + size * np.c_[(first + height / 2) / count, (np.arange(count) - first + 0.5) / height]
    )


SHAPES: dict[str, tuple[Callable[..., Floats], dict[str, Any]]] = {
    "disk": (_disk, {"center": (0, 0), "radius": 1}),
    "annulus": (_annulus, {"center": (0, 0), "inner": 0.5, "outer": 1}),
    "gaussian": (_gaussian, {"center": (0, 0), "sigma": 1}),
    "box": (_box, {"bounds": (-1, -1, 1, 1)}),
}
