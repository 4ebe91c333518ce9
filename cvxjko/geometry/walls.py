"""A convex domain as half-spaces, and the axes along which it wraps round."""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy.spatial import ConvexHull, KDTree

from cvxjko._validate import Bools, Floats, Ints
from cvxjko.geometry.numerics.arrays import dot, norm

_SAMPLES = 1000
_BATCH = 2**21


class Walls:
    """Wall k is ⟨normals[k], y⟩ ≤ supports[k]. A `periodic` axis has none.

    Everything but `origin` is local, that is, measured from `origin`, so that a far-away domain
    loses no digits. `rims` are the simplices of the boundary, as rows of `corners`.
    """

    normals: Floats
    supports: Floats
    rims: Ints

    def __init__(self, vertices: Floats) -> None:
        self._low, self._high = vertices.min(axis=0), vertices.max(axis=0)
        self.origin: Floats = (self._low + self._high) / 2
        self.dimension = len(self.origin)
        self.corners: Floats = vertices - self.origin
        self.radius = float(np.hypot.reduce(np.abs(self.corners), axis=1).max())
        self.middle: Floats = self.corners.mean(axis=0)
        self.periodic: Bools = np.zeros(self.dimension, dtype=bool)
        self.periods: Floats = np.zeros(self.dimension)  # zero along an axis that is not periodic
        self.is_periodic = False

    @cached_property
    def clear_radius(self) -> float:
        """No wall is nearer to `middle`, and a ball of this radius does not meet its own image."""
        gaps = np.r_[self.supports - self.normals @ self.middle, self.periods[self.periodic] / 2]
        return float(gaps.min())

    @cached_property
    def samples(self) -> Floats:
        """A thousand local points scattered over the domain, on which to test users' functions."""
        rng = np.random.default_rng(0)
        corners = self.corners[self.rims[rng.integers(len(self.rims), size=_SAMPLES)]]
        *cuts, outward = rng.random((self.dimension, _SAMPLES, 1))
        shares = np.diff(np.sort(cuts, axis=0), axis=0, prepend=0, append=1)
        rim = (shares * corners.swapaxes(0, 1)).sum(axis=0)
        return self.middle + outward ** (1 / self.dimension) * (rim - self.middle)

    def beyond(self, local: Floats) -> Floats:
        """How far past a wall each local point is. It is not positive inside."""
        batches = np.array_split(local, 1 + len(local) * len(self.normals) // _BATCH)
        excesses = (batch @ self.normals.T - self.supports for batch in batches)
        return np.concatenate([each.max(axis=1, initial=-np.inf) for each in excesses])

    def nearest(self, local: Floats) -> Floats:
        """The point of the domain that is nearest to each local point."""
        nearest, outside = local.copy(), np.flatnonzero(self.beyond(local) > 0)
        if not len(outside):
            return nearest
        starts = self.corners[self.rims.ravel()]
        sides = self.corners[np.roll(self.rims, 1, axis=1).ravel()] - starts
        for batch in np.array_split(outside, 1 + len(outside) * len(sides) // _BATCH):
            # It is the foot on the wall that is furthest behind, or else it lies on an edge.
            excesses = local[batch] @ self.normals.T - self.supports
            feet = local[batch] - excesses.max(axis=1)[:, None] * self.normals[excesses.argmax(1)]
            offsets = local[batch, None] - starts
            along = np.clip(dot(offsets, sides) / dot(sides, sides), 0, 1)
            misses = offsets - along[:, :, None] * sides
            on_edges = local[batch] - misses[np.arange(len(batch)), norm(misses).argmin(axis=1)]
            is_on_wall = self.beyond(feet) <= 1e-14 * self.radius
            nearest[batch] = np.where(is_on_wall[:, None], feet, on_edges)
        return nearest

    def confined(self, points: Floats, moves: Floats) -> Floats:
        """The moves from users' points, less what would take them over half way to a wall.

        Only the part across that wall is cut, and smoothly, so that points keep their order.
        """
        local, moves = points - self.origin, moves.copy()
        if not len(self.normals):
            return moves
        rows = np.flatnonzero(self.beyond(local + 2 * moves) > 0)
        for batch in np.array_split(rows, 1 + len(rows) * len(self.normals) // 2**21):
            gaps = np.maximum(self.supports - local[batch] @ self.normals.T, 0)
            own, index = moves[batch], np.arange(len(batch))
            free = np.ones(gaps.shape, dtype=bool)
            for _ in range(self.dimension):  # a corner has so many walls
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

    def turns(self, offsets: Floats) -> Floats:
        """The whole periods that are nearest to each offset."""
        return self.periods * np.round(offsets / np.where(self.periodic, self.periods, 1))

    def nearest_image(self, offsets: Floats) -> Floats:
        """The shortest offsets that lead to the same places."""
        return offsets - self.turns(offsets) if self.is_periodic else offsets

    def wrapped(self, points: Floats) -> Floats:
        """Users' points, brought into the box along its periodic axes. Those in it stay."""
        if not self.is_periodic:
            return points
        is_outside = self.periodic & ((points < self._low) | (points >= self._high))
        inside = self._low + (points - self._low) % (self._high - self._low)
        return np.where(is_outside, np.where(inside < self._high, inside, self._low), points)

    def gathered(self, points: Floats, masses: Floats) -> Floats:
        """The images of users' points that lie nearest to their centre, wherever the seam is."""
        if not self.is_periodic:
            return points
        waves = 2 * np.pi / np.where(self.periodic, self.periods, np.inf)
        angles = np.angle(masses @ np.exp(1j * waves * (points - self.origin)))
        return points - self.turns(points - self.origin - angles * self.periods / (2 * np.pi))

    def tree(self, points: Floats) -> KDTree:
        """A search tree whose distances are to the nearest image."""
        if not self.is_periodic:
            return KDTree(points)
        periods = np.where(self.periodic, self.periods, 1)
        # A tiny negative number wraps to the period itself, and only then to zero.
        inside = np.where(self.periodic, points % periods % periods, points)
        return KDTree(inside, boxsize=self.periods)


class PolygonWalls(Walls):
    """Wall k runs from vertex k to vertex k + 1, counter-clockwise."""

    def __init__(self, vertices: Floats) -> None:
        super().__init__(vertices)
        sides = np.roll(self.corners, -1, axis=0) - self.corners
        self.normals = sides[:, ::-1] * (1, -1) / np.hypot(*sides.T)[:, None]
        self.supports = np.einsum("ij,ij->i", self.normals, self.corners)
        self.rims = (np.arange(len(sides))[:, None] - (0, 1)) % len(sides)
        spokes = self.corners - self.middle
        angles = np.arctan2(spokes[:, 1], spokes[:, 0])
        self._order = np.argsort(angles)
        self._angles = angles[self._order]

    def facing(self, local: Floats) -> tuple[Ints, Floats]:
        """The wall met on the way from the middle to each point, and how far past it that is."""
        rays = local - self.middle
        wall = self._order[np.searchsorted(self._angles, np.arctan2(rays[:, 1], rays[:, 0])) - 1]
        normals = self.normals.take(wall, axis=0)
        return wall, np.einsum("ij,ij->i", normals, local) - self.supports[wall]

    def beyond(self, local: Floats) -> Floats:
        return self.facing(local)[1]


class PolyhedronWalls(Walls):
    """Triangles of the hull that lie in one plane, up to `rounding`, are one wall."""

    def __init__(self, vertices: Floats, rounding: float) -> None:
        super().__init__(vertices)
        size = self.radius
        hull = ConvexHull(self.corners / size, qhull_options=f"Qt Q12 C-{rounding / size:.2g}")
        planes = np.unique(hull.equations, axis=0)
        self.normals, self.supports = planes[:, :3].copy(), -size * planes[:, 3]
        self.rims = hull.simplices.astype(np.intp)


class BoxWalls(Walls):
    """An interval, a cuboid or a periodic box. Each axis with walls has its lower one first."""

    def __init__(self, vertices: Floats, periodic: Bools) -> None:
        super().__init__(vertices)
        self.periodic, self.is_periodic = periodic, bool(periodic.any())
        self.periods = (self._high - self._low) * periodic
        self._least, self._most = self.corners.min(axis=0), self.corners.max(axis=0)
        axes = np.eye(self.dimension)[~periodic]
        self.normals = np.stack([-axes, axes], axis=1).reshape(-1, self.dimension) + 0.0
        self.supports = np.c_[-self._least, self._most][~periodic].ravel()

    @cached_property
    def samples(self) -> Floats:
        return np.random.default_rng(0).uniform(self._least, self._most, (_SAMPLES, self.dimension))

    def nearest(self, local: Floats) -> Floats:
        return np.where(self.periodic, local, np.clip(local, self._least, self._most))


def covering_arc(places: Floats, margin: float, period: float, otherwise: Floats) -> Floats:
    """The ends of the shortest arc of a circle that holds some places, with a `margin`.

    If it would leave out less than the interval `otherwise` does, or next to nothing, it is that.
    """
    ordered = np.unique((places - places[0]) % period) + places[0]
    gaps = np.diff(ordered, append=ordered[0] + period)
    last = int(gaps.argmax())
    if period - gaps[last] + 2 * margin > 0.9 * (otherwise[1] - otherwise[0]):
        return otherwise
    return np.array([ordered[last] + gaps[last] - period - margin, ordered[last] + margin])
