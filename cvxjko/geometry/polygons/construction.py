"""From φ to the polygons of the cells, by way of the regular triangulation of (p, φ_p).

The edges of that triangulation join the points whose cells touch.
Three ghost points surround the cloud, lifted so high that their cells miss the domain. They
bound every real cell, and keep the hull from being flat when the points are few or on a line.
Half-edge 3t + k runs from corner k to corner k + 1 of triangle t, counter-clockwise.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.spatial import ConvexHull, KDTree, QhullError

from cvxjko._validate import Bools, Floats, Ints
from cvxjko.geometry.numerics.arrays import cross, dot, norm, rows, turn_left
from cvxjko.geometry.polygons.clipping import Polygons, copies, cut_by_pairs, cut_by_walls
from cvxjko.geometry.sites import ROUNDING, Sites

_GHOST = -1  # the label of an edge that lies outside the domain and is always cut away
_GHOST_ANGLES = 0.3 + np.arange(3) * (2 * np.pi / 3)
_GHOSTS = 4 * np.c_[np.cos(_GHOST_ANGLES), np.sin(_GHOST_ANGLES)]
_HINT_ROUNDS = 40  # of flips: past these, Qhull is quicker
# Qhull cannot tell whether a point that it finds coplanar has a tiny cell. A few are worth the
# slow construction; many mean that φ is flat there.
_MOST_DOUBTFUL = 100
_AHEAD = np.array([1, 1, -2])
_BEHIND = np.array([2, -1, -1])


def cell_polygons(
    sites: Sites, phi: Floats, hint: Triangulation | None = None
) -> tuple[Polygons, Triangulation | None]:
    """The cells, and a triangulation to start from next time (None if a point is hidden)."""
    lifting = Lifting(sites, phi)
    triangulation = lifting.triangulate(hint)
    if triangulation is None:
        return _by_clipping(lifting, phi), None
    complete = len(triangulation.origin) == 3 * (2 * sites.count + 1)
    polygons = _in_domain(_dual_polygons(lifting, triangulation), sites, phi)
    return polygons, triangulation if complete else None


def _in_domain(polygons: Polygons, sites: Sites, phi: Floats) -> Polygons:
    # A ghost's edge is given to a wall, so that every label names a true half-plane.
    polygons.label[polygons.label == _GHOST] = sites.count
    return cut_by_walls(polygons, sites, phi)


def _dual_polygons(lifting: Lifting, triangulation: Triangulation) -> Polygons:
    origin, twin, count = triangulation.origin, triangulation.twin, lifting.sites.count
    edges = np.arange(len(origin))
    order = _around_points(origin, twin[behind(edges)], count)
    neighbour = origin[ahead(order)]
    start = rows(lifting.vertices(triangulation), twin[order] // 3)
    return Polygons(origin[order], np.where(neighbour < count, neighbour, _GHOST), start)


def _around_points(origin: Ints, following: Ints, count: int) -> Ints:
    """The half-edges of the real points, in order around each: list ranking by pointer jumping."""
    edges = np.arange(len(origin))
    degree = np.bincount(origin, minlength=count + 3)
    last = np.zeros(count + 3, dtype=np.intp)
    last[origin] = edges
    stops = (last[origin] == edges) | (origin >= count)
    jump, remaining = np.where(stops, edges, following), (~stops).astype(np.intp)
    for _ in range(int(degree[:count].max()).bit_length()):
        remaining += remaining[jump]
        jump = jump[jump]
    order = np.empty_like(edges)
    order[np.cumsum(degree)[origin] - 1 - remaining] = edges
    return order[: degree[:count].sum()]


def _by_clipping(lifting: Lifting, phi: Floats) -> Polygons:
    """The slow way, for input so degenerate that no triangulation passes its test.

    Cutting by guessed neighbours gives polygons that contain the cells. Whoever owns a vertex
    of such a polygon, if not its own point, is a missing neighbour.
    """
    sites, lifted = lifting.sites, lifting.scaled()
    count, radius = sites.count, sites.walls.radius
    triangles = ConvexHull(lifted, qhull_options="QJ").simplices.astype(np.intp)
    owner, other = triangles.ravel(), np.roll(triangles, 1, axis=1).ravel()
    box = 2 * radius * np.array([(-1.0, -1.0), (1, -1), (1, 1), (-1, 1)])
    polygons = copies(np.arange(count), box, np.full(4, _GHOST))
    # Maximizing ⟨p, y⟩ − φ_p is a nearest-neighbour search one dimension up.
    weights = dot(lifted[:count, :2], lifted[:count, :2]) - 2 * lifted[:count, 2]
    tree = KDTree(np.c_[lifted[:count, :2], np.sqrt(weights.max() - weights)])
    candidates, used = min(count, 8), np.empty(0, dtype=np.intp)
    while True:
        real = (owner < count) & (other < count)
        keys = np.setdiff1d(
            np.r_[owner * count + other, other * count + owner][np.tile(real, 2)], used
        )
        if len(used) and not len(keys):
            return polygons
        used = np.union1d(used, np.r_[keys, 0])
        polygons = _in_domain(
            cut_by_pairs(polygons, *np.divmod(keys, count), sites, phi), sites, phi
        )
        places = np.c_[polygons.start / radius, np.zeros(len(polygons.start))]
        near = tree.query(places, k=list(range(1, candidates + 1)))[1]
        vertex, rank = np.nonzero(near != polygons.owner[:, None])
        planes = sites.half_spaces(polygons.owner[vertex], near[vertex, rank])
        excess = dot(planes.normal, rows(polygons.start, vertex)) - planes.supports(phi)
        owner = planes.owner[excess > ROUNDING * radius]
        other = planes.label[excess > ROUNDING * radius]


@dataclass(frozen=True, eq=False)
class Triangulation:
    """`origin[h]` is the point that half-edge h leaves; `twin[h]` runs back (h itself outside)."""

    origin: Ints
    twin: Ints


def ahead(edges: Ints) -> Ints:
    """The next half-edge of the same triangle."""
    return edges + _AHEAD[edges % 3]


def behind(edges: Ints) -> Ints:
    """The previous half-edge of the same triangle."""
    return edges + _BEHIND[edges % 3]


class Lifting:
    """The points and the ghosts, with their heights."""

    def __init__(self, sites: Sites, phi: Floats) -> None:
        self.sites = sites
        self.unit = sites.radius * sites.walls.radius
        self.points: Floats = np.vstack([sites.points, sites.middle + sites.radius * _GHOSTS])
        # Two units above the lowest point a cell is already empty, so clamping changes nothing.
        lowest = phi.min()
        ghosts = np.full(3, lowest + 6 * self.unit)
        self.heights: Floats = np.r_[np.minimum(phi, lowest + 3 * self.unit), ghosts]

    def scaled(self) -> Floats:
        """The lifted points, at the size that Qhull is most accurate on."""
        flat = (self.points - self.sites.middle) / self.sites.radius
        return np.c_[flat, (self.heights - self.heights.min()) / self.unit]

    def triangulate(self, hint: Triangulation | None) -> Triangulation | None:
        """A triangulation that passed the regularity test, or None if rounding allows none."""
        if hint is not None and (mended := self._flipped(hint, _HINT_ROUNDS)) is not None:
            return mended
        for points, options, complete in self._attempts():
            try:
                hull = ConvexHull(points, qhull_options=options)
            except QhullError:
                continue
            if complete and len(hull.simplices) != 2 * len(points) - 4:
                continue  # the joggle may be what hid a point
            if 0 < len(hull.coplanar) <= _MOST_DOUBTFUL:
                return None
            found, rounds = self._oriented(hull), len(points) + _HINT_ROUNDS
            if found is not None and (mended := self._flipped(found, rounds)) is not None:
                return mended
        return None

    def _attempts(self) -> Iterator[tuple[Floats, str, bool]]:
        """What to give Qhull, its options, and whether the hull must have every point.

        It is quicker, and never quadratic, when it need not merge facets. So ties are broken by a
        joggle, which flips then undo. A tiny one serves a grid. Points on a circle all tie, and
        need one nearly as large as their spacing allows.
        """
        lifted = self.scaled()
        joggle = np.zeros_like(lifted)
        joggle[:, 2] = np.random.default_rng(0).random(len(lifted))
        yield lifted + 1e-12 * joggle, "Q0 Q5", True
        if self.sites.count > 2:
            near = self.sites.tree.query(self.sites.centered, k=[2, 3])[0] / self.sites.radius
            joggle[:, 2] *= np.pad(1e-2 * near.prod(axis=1), (0, 3))
            yield lifted + joggle, "Q0 Q5 Po Pp E1e-20", True  # its doubts are tested here
        yield lifted, "Qt Qc Q12", False

    def vertices(self, triangulation: Triangulation) -> Floats:
        """The vertex of the cells at each triangle: the slope of the lifted triangle."""
        corners = triangulation.origin.reshape(-1, 3).T
        a, b, c = (rows(self.points, corner) for corner in corners)
        # Two short sides of a needle are known to full accuracy; its long side is not.
        longest = np.argmax([dot(side, side) for side in (c - b, a - c, b - a)], axis=0)
        apex_edge = 3 * np.arange(len(longest)) + longest
        apex, left, right = (
            triangulation.origin[edge] for edge in (apex_edge, ahead(apex_edge), behind(apex_edge))
        )
        first, second = (rows(self.points, end) - rows(self.points, apex) for end in (left, right))
        along = (self.heights[left] - self.heights[apex]) / dot(first, first)
        rest = self.heights[right] - self.heights[apex] - along * dot(first, second)
        return along[:, None] * first + (rest / cross(first, second))[:, None] * turn_left(first)

    def _turns_left(self, a: Ints, b: Ints, c: Ints) -> tuple[Bools, Bools]:
        """Whether each triangle is counter-clockwise, and whether that is beyond rounding."""
        first, second = (rows(self.points, end) - rows(self.points, a) for end in (b, c))
        area = cross(first, second)
        return area > 0, np.abs(area) > 1e-14 * norm(first) * norm(second)

    def _oriented(self, hull: ConvexHull) -> Triangulation | None:
        corners, opposite = hull.simplices.astype(np.intp), hull.neighbors.astype(np.intp)
        left, sure = self._turns_left(*corners.T)
        lower = corners.min(axis=1) < self.sites.count
        if not sure.all() or (~lower).sum() != 1:
            return None
        corners[~left], opposite[~left] = corners[~left, ::-1], opposite[~left, ::-1]
        origin = corners[lower].ravel()
        renumbered = np.where(lower, np.cumsum(lower) - 1, -1)
        across = renumbered[opposite[lower][:, [2, 0, 1]]].ravel()
        edges = np.arange(len(origin))
        end = origin[ahead(edges)]
        twin = 3 * across + (origin[3 * across + 1] == end) + 2 * (origin[3 * across + 2] == end)
        twin = np.where(across < 0, edges, twin)
        matched = (twin[twin] == edges) & ((origin[twin] == end) | (across < 0))
        return Triangulation(origin, twin) if matched.all() else None

    def _is_reflex(self, a: Ints, b: Ints, c: Ints, d: Ints) -> Bools:
        """Whether the lifted triangles abc and bad fold downwards along ab, beyond rounding."""
        base, floor = rows(self.points, a), self.heights[a]
        ab, ac, ad = (rows(self.points, end) - base for end in (b, c, d))
        rise_b, rise_c, rise_d = (self.heights[end] - floor for end in (b, c, d))
        fold = rise_b * cross(ac, ad) - rise_c * cross(ab, ad) + rise_d * cross(ab, ac)
        far_b, far_c, far_d = norm(ab), norm(ac), norm(ad)
        size = np.abs(rise_b) * far_c * far_d + far_b * (
            np.abs(rise_c) * far_d + np.abs(rise_d) * far_c
        )
        return fold < -2e-15 * size

    def _flipped(self, start: Triangulation, rounds: int) -> Triangulation | None:
        """Flip edges, many at a time, until none is reflex. None if that gets stuck."""
        origin, twin = start.origin.copy(), start.twin.copy()
        edges = np.flatnonzero(twin > np.arange(len(twin)))
        # Kept from round to round, so that a round costs only as much as it flips.
        best, moved = np.full(len(twin) // 3, -1), np.arange(len(twin))
        for _ in range(rounds):
            quads = origin[[edges, twin[edges], behind(edges), behind(twin[edges])]]
            reflex = self._is_reflex(*quads)
            if not reflex.any():
                return Triangulation(origin, twin)
            edges, (a, b, c, d) = edges[reflex], quads[:, reflex]
            convex = np.logical_and.reduce([*self._turns_left(a, d, c), *self._turns_left(b, c, d)])
            if not convex.any():
                return None
            changed = _flip(origin, twin, _independent(edges[convex], twin, best), moved)
            edges = np.r_[edges, changed]
            edges = np.unique(np.minimum(edges, twin[edges]))
            edges = edges[twin[edges] != edges]
        return None


def _independent(edges: Ints, twin: Ints, best: Ints) -> Ints:
    """Some of the edges, at least one, of which no two share a triangle."""
    priority = (edges * 2654435761) % 2**32  # scattered, or a chain would take a round per link
    left, right = edges // 3, twin[edges] // 3
    np.maximum.at(best, np.r_[left, right], np.r_[priority, priority])
    chosen = edges[(best[left] == priority) & (best[right] == priority)]
    best[left] = best[right] = -1
    return chosen


def _flip(origin: Ints, twin: Ints, ab: Ints, moved: Ints) -> Ints:
    """Turn triangles abc and bad into dca and cdb, in place. Returns the four outer half-edges."""
    ba = twin[ab]
    bc, ca, ad, db = ahead(ab), behind(ab), ahead(ba), behind(ba)
    old, new = np.r_[ca, ad, db, bc], np.r_[bc, ca, ad, db]
    moved[old] = new
    outer, c, d = moved[twin[old]], origin[ca], origin[db]
    moved[old] = old
    origin[new] = origin[old]
    origin[ab], origin[ba] = d, c
    twin[new] = outer
    twin[outer] = new
    return new
