"""The convex polygon Y in which everything happens, and its walls."""

from __future__ import annotations

from decimal import Decimal
from functools import cached_property
from typing import Any

import numpy as np
import shapely
from numpy.typing import ArrayLike

from cvxjko import _validate as check
from cvxjko._limits import MAX_SIDES, require_at_most
from cvxjko._validate import Bools, Floats, Ints
from cvxjko.errors import InputError, notify
from cvxjko.geometry.numerics.arrays import dot, norm

_EPS = np.finfo(float).eps
_DEEPEST_DENT = 1e-3  # of a domain's width
_USE_ROOM = "For a floor plan use Room: read_room, or [room] in a problem file"


class Domain:
    """A convex polygon, from its vertices (either orientation, closed or not) or from shapely.

    `vertices` is counter-clockwise, without repeated or collinear points. Wall k runs from
    vertex k to vertex k + 1.

    >>> Domain.box(0, 0, 2, 1).area
    2.0
    """

    def __init__(self, vertices: ArrayLike | shapely.Polygon) -> None:
        self.vertices: Floats = check.frozen(_convex_ring(_ring(vertices)))
        self.area: float = _signed_area(self.vertices - self._walls.origin)

    @cached_property
    def _walls(self) -> Walls:
        return Walls(self.vertices)

    @classmethod
    def box(cls, xmin: float, ymin: float, xmax: float, ymax: float) -> Domain:
        """The rectangle [xmin, xmax] × [ymin, ymax]."""
        for axis, low, high in (("x", xmin, xmax), ("y", ymin, ymax)):
            if check.number(low, f"{axis}min") >= check.number(high, f"{axis}max"):
                raise InputError(
                    f"the box is flat or reversed: {axis}min = {low} is not below "
                    f"{axis}max = {high}"
                )
        return cls([(xmin, ymin), (xmax, ymin), (xmax, ymax), (xmin, ymax)])

    @classmethod
    def disk(cls, center: ArrayLike = (0, 0), radius: float = 1, sides: int = 64) -> Domain:
        """The regular polygon inscribed in a circle."""
        require_at_most(check.integer(sides, "sides", least=3), MAX_SIDES, "domain sides")
        angles = np.arange(sides) * (2 * np.pi / sides)
        circle = check.positive(radius, "radius") * np.c_[np.cos(angles), np.sin(angles)]
        return cls(check.array(center, "center", (2,)) + circle)

    @property
    def bounds(self) -> tuple[float, float, float, float]:
        """(xmin, ymin, xmax, ymax)."""
        xmin, ymin = self.vertices.min(axis=0).tolist()
        xmax, ymax = self.vertices.max(axis=0).tolist()
        return xmin, ymin, xmax, ymax

    def polygon(self) -> shapely.Polygon:
        """The domain as a shapely polygon."""
        return shapely.Polygon(self.vertices)

    def contains(self, points: ArrayLike) -> Bools:
        """Which of the (K, 2) points lie in the domain, boundary included up to rounding."""
        local = check.array(points, "points", (None, 2)) - self._walls.origin
        return self._walls.facing(local)[1] <= 8 * _EPS * np.abs(self.vertices).max()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Domain) and np.array_equal(self.vertices, other.vertices)

    def __hash__(self) -> int:
        return hash(self.bounds)

    def __repr__(self) -> str:
        bounds = ", ".join(f"{value:g}" for value in self.bounds)
        return f"Domain({len(self.vertices)} sides, area {self.area:.6g}, bounds ({bounds}))"


def walls_of(domain: Domain) -> Walls:
    return domain._walls


class Walls:
    """A domain as half-spaces: wall k is ⟨normals[k], y⟩ ≤ supports[k].

    Everything but `origin` is local, that is, measured from `origin`, so that a far-away domain
    loses no digits. No wall is nearer to `middle` than `clear_radius`.
    """

    def __init__(self, vertices: Floats) -> None:
        self.origin: Floats = (vertices.min(axis=0) + vertices.max(axis=0)) / 2
        self.dimension = len(self.origin)
        self.corners: Floats = vertices - self.origin
        sides = np.roll(self.corners, -1, axis=0) - self.corners
        self.normals: Floats = sides[:, ::-1] * (1, -1) / np.hypot(*sides.T)[:, None]
        self.supports: Floats = np.einsum("ij,ij->i", self.normals, self.corners)
        self.radius = float(np.hypot(*self.corners.T).max())
        self.middle: Floats = self.corners.mean(axis=0)
        self.clear_radius = float((self.supports - self.normals @ self.middle).min())
        spokes = self.corners - self.middle
        angles = np.arctan2(spokes[:, 1], spokes[:, 0])
        self._order = np.argsort(angles)
        self._angles = angles[self._order]

    @cached_property
    def samples(self) -> Floats:
        """A thousand local points scattered over the domain, on which to test users' functions."""
        rng = np.random.default_rng(0)
        side = rng.integers(len(self.corners), size=1000)
        (along, outward) = rng.random((2, 1000, 1))
        rim = along * self.corners[side] + (1 - along) * self.corners[side - 1]
        return self.middle + np.sqrt(outward) * (rim - self.middle)

    def facing(self, local: Floats) -> tuple[Ints, Floats]:
        """The wall met on the way from the middle to each point, and how far past it that is."""
        rays = local - self.middle
        wall = self._order[np.searchsorted(self._angles, np.arctan2(rays[:, 1], rays[:, 0])) - 1]
        normals = self.normals.take(wall, axis=0)
        return wall, np.einsum("ij,ij->i", normals, local) - self.supports[wall]

    def nearest(self, local: Floats) -> Floats:
        """The point of the domain that is nearest to each local point."""
        nearest, outside = local.copy(), np.flatnonzero(self.facing(local)[1] > 0)
        sides = np.roll(self.corners, -1, axis=0) - self.corners
        for batch in np.array_split(outside, 1 + len(outside) * len(sides) // 2**21):
            offsets = local[batch, None] - self.corners
            along = np.clip(dot(offsets, sides) / dot(sides, sides), 0, 1)
            misses = offsets - along[:, :, None] * sides
            nearest[batch] -= misses[np.arange(len(batch)), norm(misses).argmin(axis=1)]
        return nearest

    def confined(self, points: Floats, moves: Floats) -> Floats:
        """The moves from users' points, less what would take them over half way to a wall.

        Only the part across that wall is cut, and smoothly, so that points keep their order.
        """
        local, moves = points - self.origin, moves.copy()
        rows = np.flatnonzero(self.facing(local + 2 * moves)[1] > 0)
        for batch in np.array_split(rows, 1 + len(rows) * len(self.normals) // 2**21):
            gaps = np.maximum(self.supports - local[batch] @ self.normals.T, 0)
            own, index = moves[batch], np.arange(len(batch))
            free = np.ones(gaps.shape, dtype=bool)
            for _ in range(2):  # a corner has two walls
                wall = (free * (own @ self.normals.T) / (gaps + 1e-200)).argmax(axis=1)
                gap, toward = gaps[index, wall], dot(own, self.normals[wall])
                allowed = np.where(toward > gap / 2, gap - gap**2 / (4 * toward + 1e-200), toward)
                own -= (toward - allowed)[:, None] * self.normals[wall]
                free[index, wall] = False
            # Along a rounded rim, further walls may still be in the way.
            overshoot = ((own @ self.normals.T) / (gaps + 1e-14 * self.radius)).max(
                axis=1, initial=0
            )
            moves[batch] = own / np.where(overshoot < 1, 1, 2 * overshoot)[:, None]
        return moves


def _ring(source: Any) -> Floats:
    if isinstance(source, shapely.Geometry):
        if source.geom_type != "Polygon" or source.is_empty:
            kind = "an empty geometry" if source.is_empty else f"a {source.geom_type}"
            raise InputError(f"the domain must be one convex polygon, not {kind}")
        if source.interiors:
            raise InputError(f"the domain is not convex: it has a hole. {_USE_ROOM}")
        source = shapely.get_coordinates(source.exterior)
    if (
        hasattr(source, "__len__")
        and getattr(source, "ndim", None) != 0
        and len(source) > MAX_SIDES
    ):
        closed = np.array_equal(source[0], source[-1])
        require_at_most(len(source) - closed, MAX_SIDES, "domain sides")
    return check.point_array(source, "the domain's vertices")


def _signed_area(ring: Floats) -> float:
    x, y = (ring - ring[0]).T
    return float(x @ np.roll(y, -1) - y @ np.roll(x, -1)) / 2


def _rounding_dent(ring: Floats, hull: shapely.Polygon, origin: Floats) -> float | None:
    """How far a ring strays inside its hull, if the digits of its coordinates explain that."""
    written = [Decimal(repr(value)).normalize().as_tuple() for value in ring.ravel().tolist()]
    largest = np.abs(ring).max()
    decimals = max(-int(each.exponent) for each in written)
    digits = max(len(each.digits) for each in written)
    units = [10.0 ** -max(decimals, 0), 1e-12 * largest]
    if digits > 3:  # as %g writes them
        units.append(10 ** (np.floor(np.log10(largest)) + 1 - digits))
    if np.array_equal(ring.clip(-1e38, 1e38).astype(np.float32), ring):
        units.append(1.2e-7 * largest)
    allowed = min(1.5 * max(units), _DEEPEST_DENT * hull.length / 4)
    depth = float(shapely.distance(hull.exterior, shapely.points(ring - origin)).max())
    # Corners in the wrong order lie on the hull too, but enclose less.
    encloses = abs(_signed_area(ring) - hull.area) <= depth * hull.length
    return depth if depth <= allowed and encloses else None


def _convex_ring(ring: Floats) -> Floats:
    """The corners of a convex ring, counter-clockwise."""
    rounding = 8 * _EPS * np.abs(ring).max()
    rows = np.flatnonzero(np.hypot(*(np.roll(ring, 1, axis=0) - ring).T) > rounding)
    if len(rows) and rows[0] != 0:  # a closed ring: keep its first vertex, not its last
        rows = np.r_[0, rows[:-1]]
    hull = shapely.convex_hull(shapely.multipoints(ring - ring[0]))
    if len(rows) < 3 or hull.area <= max(rounding, 1e-12 * hull.length, 1e-50) * hull.length:
        raise InputError("the domain is flat: it needs three vertices that are not on one line")
    if _signed_area(ring[rows]) < 0:
        rows = np.roll(rows[::-1], 1)
    corners = ring[rows]
    before, after = corners - np.roll(corners, 1, axis=0), np.roll(corners, -1, axis=0) - corners
    cross = before[:, 0] * after[:, 1] - before[:, 1] * after[:, 0]
    ahead = np.einsum("ij,ij->i", before, after)
    straight = np.abs(cross) <= rounding * (np.hypot(*before.T) + np.hypot(*after.T))
    reflex = np.where(straight, ahead < 0, cross < 0)
    if reflex.any() and (depth := _rounding_dent(ring[rows], hull, ring[0])) is not None:
        notify(
            f"the domain has a dent of {depth:.1e} at vertex {rows[reflex].min()}, which is no "
            "more than the rounding of its coordinates: its convex hull is taken"
        )
        outer = shapely.multipoints(shapely.get_coordinates(hull))
        return _convex_ring(corners[shapely.intersects(outer, shapely.points(corners - ring[0]))])
    if reflex.any():
        row = rows[reflex].min()
        raise InputError(
            f"the domain is not convex at vertex {row}, {tuple(ring[row].tolist())}: list the "
            f"vertices in order around a convex polygon, or pass their convex hull. {_USE_ROOM}"
        )
    if np.arctan2(cross, ahead).sum() > 3 * np.pi:
        raise InputError("the domain is not convex: its boundary winds around more than once")
    if (~straight).sum() < 3:
        raise InputError("the domain's sides are too short for coordinates of this size")
    return corners[~straight]
