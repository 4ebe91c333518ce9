"""The convex domain Y in which everything happens."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from decimal import Decimal
from functools import cached_property
from typing import Any

import numpy as np
import shapely
from numpy.typing import ArrayLike
from scipy.spatial import ConvexHull

from cvxjko import _validate as check
from cvxjko._limits import MAX_SIDES, require_at_most
from cvxjko._validate import Bools, Floats
from cvxjko.errors import InputError, notify
from cvxjko.geometry.walls import BoxWalls, PolygonWalls, PolyhedronWalls, Walls

Flags = bool | Sequence[bool]
AXES = ("x", "y", "z")
VOLUME_WORDS = {1: "length", 2: "area", 3: "volume"}
_EPS = np.finfo(float).eps
_DEEPEST_DENT = 1e-3  # of a domain's width
_USE_ROOM = "For a floor plan use Room: read_room, or [room] in a problem file"


class Domain:
    """A convex domain: an interval, a polygon or a polyhedron. A box may also be periodic.

    Parameters
    ----------
    vertices : array_like, shape (K, d), or shapely.Polygon
        In the plane they go round a convex polygon, in either direction, closed or not. On a line
        and in space the domain is their convex hull.
    periodic : bool or sequence of bool, default False
        Whether a box wraps round, along every axis or with one flag for each.

    Attributes
    ----------
    vertices : ndarray, shape (K, d)
        The corners. A polygon's run counter-clockwise, and its wall k follows vertex k.
    area : float
        The length, area or volume.
    dimension : int
        1, 2 or 3.
    periodic : tuple of bool
        One flag for each axis.

    Raises
    ------
    InputError
        If the domain is flat or not convex, or is periodic and not a box.

    Examples
    --------
    >>> import cvxjko as jko
    >>> jko.Domain([(0, 0), (2, 0), (0, 1)]).area
    1.0
    """

    def __init__(self, vertices: ArrayLike | shapely.Polygon, periodic: Flags = False) -> None:
        given = _given_vertices(vertices)
        self.dimension: int = given.shape[1]
        self.periodic: tuple[bool, ...] = _flags(periodic, self.dimension)
        corners = (_ends, _convex_ring, _hull_corners)[self.dimension - 1](given)
        self.vertices: Floats = check.frozen(corners)
        if any(self.periodic) and not _is_box(corners):
            raise InputError("only a box whose sides run along the axes can be periodic")
        self.area: float = _volume(self._walls)

    @cached_property
    def _walls(self) -> Walls:
        if self.dimension == 2 and not any(self.periodic):
            return PolygonWalls(self.vertices)
        if _is_box(self.vertices):
            return BoxWalls(self.vertices, np.array(self.periodic))
        return PolyhedronWalls(self.vertices, _rounding(self.vertices))

    @classmethod
    def interval(cls, a: float, b: float, periodic: Flags = False) -> Domain:
        """The interval [a, b] of a line.

        Parameters
        ----------
        a, b : float
            Its ends, with a < b.
        periodic : bool, default False
            Whether its ends are joined, which makes it a circle.

        Returns
        -------
        Domain

        Examples
        --------
        >>> import cvxjko as jko
        >>> jko.Domain.interval(0, 2, periodic=True)
        Domain(interval, length 2, bounds (0, 2), periodic in x)
        """
        _require_order(a, b, "a", "b", "interval")
        return cls([[a], [b]], periodic)

    @classmethod
    def box(
        cls, xmin: float, ymin: float, xmax: float, ymax: float, periodic: Flags = False
    ) -> Domain:
        """The rectangle [xmin, xmax] × [ymin, ymax].

        Parameters
        ----------
        xmin, ymin, xmax, ymax : float
        periodic : bool or two bools, default False
            True makes it a torus, and (True, False) a channel that wraps round in x.

        Returns
        -------
        Domain

        Examples
        --------
        >>> import cvxjko as jko
        >>> jko.Domain.box(0, 0, 2, 1).area
        2.0
        """
        _require_order(xmin, xmax, "xmin", "xmax", "box")
        _require_order(ymin, ymax, "ymin", "ymax", "box")
        return cls([(xmin, ymin), (xmax, ymin), (xmax, ymax), (xmin, ymax)], periodic)

    @classmethod
    def cuboid(cls, lower: ArrayLike, upper: ArrayLike, periodic: Flags = False) -> Domain:
        """A box in space.

        Parameters
        ----------
        lower, upper : array_like, shape (3,)
            Its lowest and its highest corner.
        periodic : bool or three bools, default False
            Whether it wraps round, along every axis or with one flag for each.

        Returns
        -------
        Domain

        Examples
        --------
        >>> import cvxjko as jko
        >>> jko.Domain.cuboid((0, 0, 0), (1, 2, 3), periodic=(True, True, False)).area
        6.0
        """
        ends = np.c_[check.array(lower, "lower", (3,)), check.array(upper, "upper", (3,))]
        for axis, (low, high) in enumerate(ends.tolist()):
            _require_order(low, high, f"lower[{axis}]", f"upper[{axis}]", "cuboid")
        return cls(list(itertools.product(*ends)), periodic)

    @classmethod
    def polyhedron(cls, vertices: ArrayLike) -> Domain:
        """The convex hull of some points in space.

        Parameters
        ----------
        vertices : array_like, shape (K, 3)
            In any order. Those inside the hull are dropped.

        Returns
        -------
        Domain

        Examples
        --------
        >>> import cvxjko as jko
        >>> jko.Domain.polyhedron([(0, 0, 0), (1, 0, 0), (0, 2, 0), (0, 0, 3)])
        Domain(4 faces, volume 1, bounds (0, 0, 0, 1, 2, 3))
        """
        return cls(check.point_array(vertices, "the polyhedron's vertices", 3))

    @classmethod
    def disk(cls, center: ArrayLike = (0, 0), radius: float = 1, sides: int = 64) -> Domain:
        """The regular polygon that is inscribed in a circle.

        Parameters
        ----------
        center : array_like, shape (2,), default (0, 0)
            The circle's centre.
        radius : float, default 1
            The circle's radius.
        sides : int, default 64
            The number of sides.

        Returns
        -------
        Domain

        Examples
        --------
        >>> import cvxjko as jko
        >>> round(jko.Domain.disk(sides=4).area, 9)
        2.0
        """
        require_at_most(check.integer(sides, "sides", least=3), MAX_SIDES, "domain sides")
        angles = np.arange(sides) * (2 * np.pi / sides)
        circle = check.positive(radius, "radius") * np.c_[np.cos(angles), np.sin(angles)]
        return cls(check.array(center, "center", (2,)) + circle)

    @property
    def bounds(self) -> tuple[float, ...]:
        """The least coordinates, and then the greatest, such as (xmin, ymin, xmax, ymax)."""
        return (*self.vertices.min(axis=0).tolist(), *self.vertices.max(axis=0).tolist())

    def polygon(self) -> shapely.Polygon:
        """A domain of the plane as a shapely polygon."""
        if self.dimension != 2:
            raise InputError(f"{kind_of(self)} is no polygon: its corners are domain.vertices")
        return shapely.Polygon(self.vertices)

    def contains(self, points: ArrayLike) -> Bools:
        """Which points lie in the domain.

        The boundary counts, up to rounding. Along a periodic axis every coordinate is inside.

        Parameters
        ----------
        points : array_like, shape (K, d)
            The points to test.

        Returns
        -------
        ndarray of bool, shape (K,)
        """
        local = check.places(points, "points", self.dimension) - self._walls.origin
        return self._walls.beyond(local) <= _rounding(self.vertices)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Domain):
            return False
        return np.array_equal(self.vertices, other.vertices) and self.periodic == other.periodic

    def __hash__(self) -> int:
        return hash(self.bounds)

    def __repr__(self) -> str:
        faces = 6 if any(self.periodic) else len(self._walls.normals)
        shape = ("interval", f"{len(self.vertices)} sides", f"{faces} faces")[self.dimension - 1]
        bounds = ", ".join(f"{value:g}" for value in self.bounds)
        wrapping = ", ".join(itertools.compress(AXES, self.periodic))
        return (
            f"Domain({shape}, {VOLUME_WORDS[self.dimension]} {self.area:.6g}, bounds ({bounds})"
            + (f", periodic in {wrapping})" if wrapping else ")")
        )


def walls_of(domain: Domain) -> Walls:
    return domain._walls


def kind_of(domain: Domain) -> str:
    """What a message calls it."""
    if any(domain.periodic):
        return "a periodic interval" if domain.dimension == 1 else "a periodic box"
    return ("an interval", "a convex polygon", "a polyhedron")[domain.dimension - 1]


def require_polygon(domain: Any, what: str) -> Domain:
    """Refuse any domain but a polygon with walls, which is all that `what` is made for."""
    if not isinstance(walls_of(check.instance(domain, "domain", Domain)), PolygonWalls):
        raise InputError(f"{what} needs a polygon with walls, not {kind_of(domain)}")
    return domain


def box_of(bounds: ArrayLike, periodic: Flags = False) -> Domain:
    """The box of any dimension whose `Domain.bounds` these are."""
    ends = check.array(bounds, "bounds", (None,))
    if len(ends) == 2:
        return Domain.interval(float(ends[0]), float(ends[1]), periodic)
    if len(ends) == 6:
        return Domain.cuboid(ends[:3], ends[3:], periodic)
    xmin, ymin, xmax, ymax = check.array(bounds, "bounds", (4,)).tolist()
    return Domain.box(xmin, ymin, xmax, ymax, periodic)


def _require_order(low: Any, high: Any, low_name: str, high_name: str, shape: str) -> None:
    if check.number(low, low_name) >= check.number(high, high_name):
        raise InputError(
            f"the {shape} is flat or reversed: {low_name} = {low} is not below {high_name} = {high}"
        )


def _flags(periodic: Any, dimension: int) -> tuple[bool, ...]:
    is_list = isinstance(periodic, list | tuple) or getattr(periodic, "ndim", 0) == 1
    flags = list(periodic) if is_list else [periodic] * dimension
    if len(flags) != dimension or not all(isinstance(each, bool | np.bool_) for each in flags):
        raise InputError(
            f"periodic must be true or false, or one such flag for each of the {dimension} axes, "
            f"not {periodic!r:.60}"
        )
    return tuple(map(bool, flags))


def _rounding(vertices: Floats) -> float:
    return float(8 * _EPS * np.abs(vertices).max())


def _is_box(corners: Floats) -> bool:
    is_extreme = (corners == corners.min(axis=0)) | (corners == corners.max(axis=0))
    return len(corners) == 2 ** corners.shape[1] and bool(is_extreme.all())


def _volume(walls: Walls) -> float:
    if isinstance(walls, PolygonWalls):
        return _signed_area(walls.corners)
    if isinstance(walls, BoxWalls):
        return float(np.ptp(walls.corners, axis=0).prod())
    return float(np.abs(np.linalg.det(walls.corners[walls.rims] - walls.middle)).sum() / 6)


def _ends(points: Floats) -> Floats:
    if np.ptp(points) <= max(1e3 * _rounding(points), 1e-50):
        raise InputError("the domain is flat: its ends are too close for coordinates of this size")
    return np.array([[points.min()], [points.max()]])


def _hull_corners(points: Floats) -> Floats:
    """In the order in which they were given, so that a domain's own vertices give it again."""
    centered, rounding = points - points.mean(axis=0), _rounding(points)
    widths = np.ptp(centered @ np.linalg.svd(centered, full_matrices=False)[2].T, axis=0)
    if len(points) < 4 or widths[-1] <= max(1e3 * rounding, 1e-10 * widths[0], 1e-50):
        raise InputError(
            "the domain is flat: in space it needs four vertices that are not in one plane. For a "
            "polygon, give x and y alone"
        )
    hull = ConvexHull(centered / widths[0], qhull_options=f"Qt Q12 C-{rounding / widths[0]:.2g}")
    return points[np.sort(hull.vertices)]


def _given_vertices(source: Any) -> Floats:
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
    rounding = _rounding(ring)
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
