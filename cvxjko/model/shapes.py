"""Well-spread clouds on named shapes."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cvxjko import _validate as check
from cvxjko._validate import Floats
from cvxjko.errors import InputError
from cvxjko.geometry.domain import Domain
from cvxjko.geometry.numerics.arrays import norm
from cvxjko.model.measure import Measure
from cvxjko.model.sampling import SPACINGS, TAIL, checked_count

_GOLDEN = (np.sqrt(5) - 1) / 2


def sample_shape(
    shape: str, count: int, mass: float = 1, *, spacing: str = "mass", **parameters: Any
) -> Measure:
    """`count` equal masses spread evenly over a named shape. Nothing is random.

    - "disk": `center` = (0, 0), `radius` = 1
    - "annulus": `center` = (0, 0), `inner` = 0.5, `outer` = 1
    - "gaussian": `center` = (0, 0), `sigma` = 1
    - "box": `bounds` = (xmin, ymin, xmax, ymax), by default (−1, −1, 1, 1)

    `spacing` is as in `sample_density`. It matters only for the Gaussian: the rest are uniform.
    """
    make, defaults = SHAPES[check.choice(shape, "shape", SHAPES)]
    for name in parameters:
        check.choice(name, f"a parameter of {shape!r}", defaults)
    given = {**defaults, **parameters}
    if check.choice(spacing, "spacing", SPACINGS) == "even" and shape == "gaussian":
        sigma = check.positive(given["sigma"], "sigma")
        radius = sigma * np.sqrt(-2 * np.log(TAIL))
        return even_sunflower(
            count, given["center"], radius, mass, lambda r: -np.expm1(-((r / sigma) ** 2) / 2)
        )
    points = make(checked_count(count), **given)
    return Measure(points, np.full(count, check.positive(mass, "mass") / count))


def shape_density(shape: str, **parameters: Any) -> Callable[[Floats], Floats] | Domain:
    """The density that `sample_shape` follows, up to a factor."""
    make, defaults = SHAPES[shape]
    given = defaults | parameters
    make(1, **given)  # which checks them
    if shape == "box":
        return Domain.box(*given["bounds"])

    def density(points: Floats) -> Floats:
        radii = norm(points - given["center"])
        if shape == "gaussian":
            return np.exp(-((radii / given["sigma"]) ** 2) / 2)
        return (
            1.0
            * (radii >= given.get("inner", 0))
            * (radii <= given.get("outer", given.get("radius")))
        )

    return density


def sunflower(count: int, center: ArrayLike, radius_of: Callable[[Floats], Floats]) -> Floats:
    """A golden-angle spiral. `radius_of` gives the radius that holds each share of the mass."""
    index = np.arange(checked_count(count))
    angles = 2 * np.pi * _GOLDEN * index
    circle = np.c_[np.cos(angles), np.sin(angles)]
    return check.array(center, "center", (2,)) + radius_of((index + 0.5) / count)[:, None] * circle


def even_sunflower(
    count: int, center: ArrayLike, radius: float, mass: float, within: Callable[[Floats], Floats]
) -> Measure:
    """Evenly spaced points in a disk. `within` gives the share of the mass inside each radius."""
    points = sunflower(count, center, lambda share: radius * np.sqrt(share))
    shares = np.maximum(np.diff(within(radius * np.sqrt(np.arange(count + 1) / count))), 1e-12)
    return Measure(points, check.positive(mass, "mass") * shares / shares.sum())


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
