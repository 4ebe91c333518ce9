"""Well-spread clouds on named shapes."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from cvxjko import _validate as check
from cvxjko._validate import Floats
from cvxjko.errors import InputError
from cvxjko.geometry.domain import Domain, box_of
from cvxjko.geometry.numerics.arrays import norm, root
from cvxjko.model.measure import Measure
from cvxjko.model.sampling import SPACINGS, TAIL, checked_count

_OFF_CENTER = np.array([0.4142, 0.2361, 0.0731])
_GOLDEN = (np.sqrt(5) - 1) / 2


def sample_shape(
    shape: str, count: int, mass: float = 1, *, spacing: str = "mass", **parameters: Any
) -> Measure:
    """Well-spread particles on a named shape. Nothing is random.

    The length of `center` or of `bounds` sets the dimension. So a disk is an interval on a line,
    and a ball in space.

    Parameters
    ----------
    shape : {"disk", "annulus", "gaussian", "box"}
        All but the Gaussian have a uniform density.
    count : int
        The number of particles.
    mass : float, default 1
        The total mass.
    spacing : {"mass", "even"}, default "mass"
        Whether the particles have equal masses, or are evenly spaced. Even spacing resolves fronts
        and thin tails far better.
    **parameters
        A disk has `center` and `radius` (1). An annulus has `center`, `inner` (0.5) and `outer`
        (1). A Gaussian has `center` and `sigma` (1). A box has `bounds` (−1, −1, 1, 1). The default
        `center` is (0, 0).

    Returns
    -------
    Measure

    Raises
    ------
    InputError
        If the shape, or one of its parameters, is unknown.

    Examples
    --------
    >>> import cvxjko as jko
    >>> round(jko.sample_shape("disk", 200, radius=2).second_moment(), 2)  # radius² / 2
    2.0
    """
    make, defaults = SHAPES[check.choice(shape, "shape", SHAPES)]
    for name in parameters:
        check.choice(name, f"a parameter of {shape!r}", defaults)
    given = {**defaults, **parameters}
    if check.choice(spacing, "spacing", SPACINGS) == "even" and shape == "gaussian":
        sigma = check.positive(given["sigma"], "sigma")
        d = len(check.position(given["center"], "center"))
        radius = sigma * (np.sqrt(-2 * np.log(TAIL)) if d == 2 else _gaussian_radius(1 - TAIL, d))
        return even_ball(
            count, given["center"], radius, mass, lambda r: _gaussian_share(r / sigma, d)
        )
    points = make(checked_count(count), **given)
    return Measure(points, np.full(count, check.positive(mass, "mass") / count))


def shape_density(shape: str, **parameters: Any) -> Callable[[Floats], Floats] | Domain:
    """The density that `sample_shape` follows, up to a factor."""
    make, defaults = SHAPES[shape]
    given = defaults | parameters
    make(1, **given)  # which checks them
    if shape == "box":
        return box_of(given["bounds"])

    def density(points: Floats) -> Floats:
        radii = norm(points - check.position(given["center"], "center", points.shape[1]))
        if shape == "gaussian":
            return np.exp(-((radii / given["sigma"]) ** 2) / 2)
        return (
            1.0
            * (radii >= given.get("inner", 0))
            * (radii <= given.get("outer", given.get("radius")))
        )

    return density


def ball(count: int, center: ArrayLike, radius_of: Callable[[Floats], Floats]) -> Floats:
    """Points about a centre. `radius_of` gives the radius that holds each share of the mass.

    In the plane they lie on a golden-angle spiral, and in space they are a bent crystal.
    """
    center, index = check.position(center, "center"), np.arange(checked_count(count))
    shares = (index + 0.5) / count
    if len(center) == 1:
        directions, shares = np.sign(2 * shares - 1)[:, None], np.abs(2 * shares - 1)
    elif len(center) == 2:
        angles = 2 * np.pi * _GOLDEN * index
        directions = np.c_[np.cos(angles), np.sin(angles)]
    else:  # body-centred, about a place from which no two of its points are equally far
        side = int(count ** (1 / 3) / 2) + 2
        cubic = np.indices([2 * side + 1] * 3).reshape(3, -1).T - side + _OFF_CENTER
        crystal = np.r_[cubic, cubic - 0.5]
        crystal = crystal[np.argsort(norm(crystal))[:count]]
        directions = crystal / norm(crystal)[:, None]
    return center + radius_of(shares)[:, None] * directions


def even_ball(
    count: int, center: ArrayLike, radius: float, mass: float, within: Callable[[Floats], Floats]
) -> Measure:
    """Evenly spaced points in a ball. `within` gives the share of the mass inside each radius."""
    d = len(check.position(center, "center"))
    points = ball(count, center, lambda share: radius * root(share, d))
    ends = np.arange(count + 1) / count
    ends = 2 * ends - 1 if d == 1 else root(ends, d)  # on a line they run from left to right
    shares = np.maximum(np.diff(np.sign(ends) * within(radius * np.abs(ends))), 1e-12)
    return Measure(points, check.positive(mass, "mass") * shares / shares.sum())


def _gaussian_share(radii: Floats, dimension: int) -> Floats:
    """Of a standard Gaussian's mass, within each radius."""
    halves = radii**2 / 2
    return -np.expm1(-halves) if dimension == 2 else special.gammainc(dimension / 2, halves)


def _gaussian_radius(shares: Any, dimension: int) -> Any:
    halves = -np.log1p(-shares) if dimension == 2 else special.gammaincinv(dimension / 2, shares)
    return np.sqrt(2 * halves)


def _annulus(count: int, center: ArrayLike, inner: float, outer: float) -> Floats:
    if not 0 <= check.number(inner, "inner") < check.positive(outer, "outer"):
        raise InputError(f"inner must be between 0 and outer = {outer}, not {inner}")
    d = len(check.position(center, "center"))
    return ball(count, center, lambda share: root(inner**d + share * (outer**d - inner**d), d))


def _disk(count: int, center: ArrayLike, radius: float) -> Floats:
    return _annulus(count, center, 0, check.positive(radius, "radius"))


def _gaussian(count: int, center: ArrayLike, sigma: float) -> Floats:
    sigma = check.positive(sigma, "sigma")
    d = len(check.position(center, "center"))
    return ball(count, center, lambda share: sigma * _gaussian_radius(share, d))


def _box(count: int, bounds: ArrayLike) -> Floats:
    """Columns of cells of equal area: a cell-centred grid when the count allows one."""
    low, high = np.reshape(box_of(bounds).bounds, (2, -1))
    return low + (high - low) * _in_unit_box(count, high - low)


def _in_unit_box(count: int, size: Floats) -> Floats:
    if len(size) == 1:
        return (np.arange(count)[:, None] + 0.5) / count
    wanted = root(count * size[0] ** (len(size) - 1) / size[1:].prod(), len(size))
    cuts = np.round(np.linspace(0, count, int(np.clip(np.round(wanted), 1, count)) + 1)).astype(int)
    heights = np.diff(cuts)
    across = np.vstack([_in_unit_box(height, size[1:]) for height in heights])
    return np.c_[np.repeat(cuts[:-1] + heights / 2, heights) / count, across]


SHAPES: dict[str, tuple[Callable[..., Floats], dict[str, Any]]] = {
    "disk": (_disk, {"center": (0, 0), "radius": 1}),
    "annulus": (_annulus, {"center": (0, 0), "inner": 0.5, "outer": 1}),
    "gaussian": (_gaussian, {"center": (0, 0), "sigma": 1}),
    "box": (_box, {"bounds": (-1, -1, 1, 1)}),
}
