"""A room as the package works with it: about its own middle, as walls, triangles and exits."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import shapely

from cvxjko._validate import Bools, Floats, Ints
from cvxjko.errors import InputError
from cvxjko.geometry.domain import Domain, walls_of
from cvxjko.geometry.notations import place, simple_parts
from cvxjko.geometry.numerics.arrays import cross, cyclic_next, dot, least_by, norm, rows

_SNAP = 0.01  # of an exit's width: a gap this small between it and a wall is only rounding
_WALL = 0.5, 0.2  # of an exit's width, and of the room's radius: the thickest wall that has a door
_ASKEW = 0.15  # the sine of the angle up to which a line behind a wall is parallel to it
_BATCH = 2**21  # pairs of a move and a segment


class Segments:
    """From (K, 2, 2) `ends`. A segment of length zero is a point."""

    def __init__(self, ends: Floats) -> None:
        self.ends, self.start, self.side = ends, ends[:, 0], ends[:, 1] - ends[:, 0]
        self.lengths: Floats = norm(self.side)
        self.along: Floats = self.side / np.maximum(self.lengths, 1e-300)[:, None]
        self.right: Floats = self.along[:, ::-1] * (1, -1)
        self.tree = shapely.STRtree(shapely.linestrings(ends))

    @classmethod
    def of(cls, parts: Sequence[shapely.Geometry]) -> Segments:
        """Points, the pieces of lines, and the sides of polygons."""
        lines = [
            line
            for part in parts
            for line in (shapely.get_rings(part) if part.geom_type == "Polygon" else [part])
        ]
        chains = [shapely.get_coordinates(line) for line in lines]
        chains = [np.tile(chain, (2, 1)) if len(chain) == 1 else chain for chain in chains]
        pairs = [np.stack([chain[:-1], chain[1:]], axis=1) for chain in chains]
        return cls(np.concatenate([np.empty((0, 2, 2)), *pairs]))

    def __len__(self) -> int:
        return len(self.ends)

    def shares_nearest(self, points: Floats) -> Floats:
        """(P, K): how far along each segment its nearest point to each of the points is."""
        reach = dot(points[:, None] - self.start, self.along)
        return np.clip(reach / np.maximum(self.lengths, 1e-300), 0, 1)

    def first_met(
        self, points: Floats, moves: Floats, stretches: Floats | None = None
    ) -> tuple[Floats, Ints]:
        """The share of each move that is made before it meets a segment, or inf; and which.

        With (P, 2) `stretches`, only the segments near those shares of each move are tried.
        """
        stretches = np.tile([0.0, 1.0], (len(points), 1)) if stretches is None else stretches
        shares, met = np.full(len(points), np.inf), np.zeros(len(points), dtype=np.intp)
        for batch in np.array_split(np.arange(len(points)), 1 + len(points) * len(self) // _BATCH):
            paths = points[batch, None] + stretches[batch, :, None] * moves[batch, None]
            path, segment = self.tree.query(shapely.linestrings(paths))
            path = batch[path]
            move, point = rows(moves, path), rows(points, path)
            first, last = (rows(self.ends[:, k], segment) - point for k in (0, 1))
            # Two segments judge their shared end by the same number, so nothing slips between.
            before, after = cross(move, first), cross(move, last)
            crossed = np.flatnonzero(np.sign(before) != np.sign(after))
            share = cross(first, last)[crossed] / (after - before)[crossed]
            within = (share >= 0) & (share <= 1)
            crossed, share = crossed[within], share[within]
            if len(crossed):
                least = least_by(path[crossed], share)
                shares[path[crossed[least]]] = share[least]
                met[path[crossed[least]]] = segment[crossed[least]]
        return shares, met


class Plan:
    """Everything but `origin` and `box`, a convex domain around the room, is local.

    The room is on the left of each of its `walls`, whose normals are `walls.right`. `hair` is a
    length that rounding cannot undo and that nobody can see.
    """

    def __init__(self, floor: shapely.Polygon, exits: Sequence[shapely.Geometry]) -> None:
        low, high = np.reshape(floor.bounds, (2, 2))
        margin = 0.01 * (high - low).max()
        self.box = Domain.box(*(low - margin), *(high + margin))
        self.origin, self.radius = walls_of(self.box).origin, walls_of(self.box).radius
        self._rounding = 8 * np.spacing(np.abs(self.origin).max() + self.radius)
        self.hair = 1e-10 * self.radius + 4 * self._rounding
        straight = max(1e-13 * self.radius, self._rounding)  # a vertex this near a wall is on it
        self.floor = shapely.simplify(self.localized(floor), straight)
        if not self.floor.boundary.is_simple:  # where two walls touch, both need a vertex
            self.floor = shapely.snap(
                self.floor, shapely.extract_unique_points(self.floor), straight
            )
        shapely.prepare(self.floor)
        self.walls = Segments.of([self.floor])
        self.exit_shapes = [part for each in exits for part in self.reachable(each, "the exit")]
        self.exits = Segments.of(self.exit_shapes)

    def localized(self, geometry: shapely.Geometry) -> shapely.Geometry:
        return shapely.transform(geometry, lambda points: points - self.origin)

    def reachable(self, geometry: shapely.Geometry, name: str) -> list[shapely.Geometry]:
        """The local parts of a user's shape that are in the room, or on its walls."""
        local = self.localized(geometry)
        if local.geom_type == "Polygon":
            parts = simple_parts(shapely.intersection(local, self.floor))
            parts = [part for part in parts if part.area > 0] or self._reachable_lines(local)
        elif local.geom_type == "Point":
            parts = [local] if self.contains(shapely.get_coordinates(local))[0] else []
        else:
            parts = self._reachable_lines(local)
        if not (parts := parts or list(shapely.linestrings(self._doors_for(local)))):
            near, far = np.array(shapely.shortest_line(self.floor, local).coords) + self.origin
            raise InputError(
                f"{name} at {place(far)} is not in the room, nor along a wall: the nearest point "
                f"of the room is {place(near)}"
            )
        return parts

    def _reachable_lines(self, local: shapely.Geometry) -> list[shapely.Geometry]:
        lines = []
        for ends in Segments.of([local]).ends:
            spans, _ = self.along_walls(ends, _SNAP * float(norm(ends[1] - ends[0])))
            inner = shapely.LineString(ends)
            if len(spans):  # what is left of it may cross the room
                covered = shapely.buffer(shapely.multilinestrings(spans), 2 * _SNAP * inner.length)
                inner = shapely.difference(inner, covered)
            lines += [*shapely.linestrings(spans), *simple_parts(inner & self.floor)]
            for outer in simple_parts(inner - self.floor):  # a door that was drawn askew
                lines += list(shapely.linestrings(self._doors_for(outer, gap=self.hair)))
        return [line for line in lines if line.length > 100 * self.hair]

    def _doors_for(self, local: shapely.Geometry, gap: float = np.inf) -> Floats:
        """The stretches of wall that a shape lies just behind, as a door in a thick wall does.

        Only those count that it comes within `gap` of.
        """
        pieces, found, depths = Segments.of([local]), [], []
        reach = min(_WALL[0] * pieces.lengths.max(), _WALL[1] * self.radius)
        for ends, length in zip(pieces.ends, pieces.lengths, strict=True):
            spans, behind = self._projected(ends)
            is_door = (behind.min(axis=0) >= -self.hair) & (behind.min(axis=0) <= gap)
            is_door &= behind.max(axis=0) <= reach
            is_door &= np.ptp(behind, axis=0) <= _ASKEW * length
            is_door &= norm(spans[:, 1] - spans[:, 0]) > max(_SNAP * length, 100 * self.hair)
            found.append(spans[is_door])
            depths.append(behind.max(axis=0)[is_door])
        depth = np.concatenate(depths)
        return np.concatenate(found)[depth <= 1.5 * depth.min(initial=np.inf) + self.hair]

    def _projected(self, ends: Floats) -> tuple[Floats, Floats]:
        """A segment's (K, 2, 2) shadows on the walls, and how far behind each its ends are."""
        walls = self.walls
        shares = np.sort(walls.shares_nearest(ends), axis=0).T
        spans = walls.start[:, None] + shares[:, :, None] * walls.side[:, None]
        return spans, dot(ends[:, None] - walls.start, walls.right)

    def along_walls(self, ends: Floats, slack: float) -> tuple[Floats, Floats]:
        """The (K, 2, 2) stretches of wall that a segment runs along, and the index of each wall."""
        spans, behind = self._projected(ends)
        gaps = np.abs(behind).max(axis=0)
        gaps[norm(spans[:, 1] - spans[:, 0]) <= max(slack, 100 * self.hair)] = np.inf
        # Of the two faces of a thin wall, only the nearer one is meant.
        chosen = np.flatnonzero((gaps <= slack) & (gaps <= 1.5 * gaps.min() + self.hair))
        return spans[chosen], chosen

    def runs_along_walls(self, line: shapely.Geometry) -> bool:
        """Whether a user's line does so for nearly all its length."""
        pieces = Segments.of([local := self.localized(line)])
        slacks = zip(pieces.ends, _SNAP * pieces.lengths, strict=True)
        spans = np.concatenate([self.along_walls(ends, slack)[0] for ends, slack in slacks])
        if not self._reachable_lines(local):
            spans = self._doors_for(local)
        return bool(norm(spans[:, 1] - spans[:, 0]).sum() > 0.9 * line.length)

    @cached_property
    def open_walls(self) -> tuple[Floats, Floats]:
        """The stretches of wall that are exits, as `along_walls` gives them."""
        found = [self.along_walls(ends, self.hair) for ends in self.exits.ends]
        spans = np.concatenate([np.empty((0, 2, 2)), *(spans for spans, _ in found)])
        return spans, np.concatenate([np.empty(0, np.intp), *(walls for _, walls in found)])

    @cached_property
    def floor_exits(self) -> Segments:
        """The exits' segments that cross the floor, and are no stretch of a wall."""
        is_free = [not len(self.along_walls(ends, self.hair)[1]) for ends in self.exits.ends]
        return Segments(self.exits.ends[np.array(is_free, dtype=bool) & (self.exits.lengths > 0)])

    @cached_property
    def triangles(self) -> Floats:
        """(T, 3, 2), counter-clockwise. They fill the room, and their corners are the room's."""
        shapes = shapely.get_parts(shapely.constrained_delaunay_triangles(self.floor))
        corners = shapely.get_coordinates(shapes).reshape(-1, 4, 2)[:, :3]
        turns = cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
        return np.where(turns[:, None, None] > 0, corners, corners[:, ::-1])

    @cached_property
    def triangle_shapes(self) -> shapely.STRtree:
        return shapely.STRtree(shapely.polygons(self.triangles))

    @cached_property
    def lines(self) -> tuple[Segments, Floats]:
        """The walls and then the other sides of the triangles; and (T, 3), which each side is."""
        sides = np.stack([self.triangles, np.roll(self.triangles, -1, axis=1)], axis=2)
        every = np.r_[self.walls.ends, sides.reshape(-1, 2, 2)]
        corner = np.unique(every.reshape(-1, 2), axis=0, return_inverse=True)[1].reshape(-1, 2)
        keys = np.sort(corner, axis=1) @ (len(every), 1)
        _, first, line = np.unique(keys, return_index=True, return_inverse=True)
        rank = np.argsort(np.argsort(first))
        return Segments(every[np.sort(first)]), rank[line[len(self.walls) :]].reshape(-1, 3)

    @cached_property
    def jutting_corners(self) -> tuple[Floats, Floats]:
        """Their places, and (2, K, 2) the unit vectors from each along its two walls."""
        walls, sizes = self.walls, shapely.get_num_coordinates(shapely.get_rings(self.floor)) - 1
        after = cyclic_next(np.repeat(np.arange(len(sizes)), sizes))
        jutting = np.flatnonzero(cross(walls.along, walls.along[after]) < 0)
        sides = np.stack([-walls.along[jutting], walls.along[after[jutting]]])
        return walls.ends[jutting, 1], sides

    @cached_property
    def gaps(self) -> Segments:
        """The exits and the passages."""
        every = np.r_[self.exits.ends, self.passages]
        return Segments(every[np.unique(every.sum(axis=1), axis=0, return_index=True)[1]])

    @cached_property
    def passages(self) -> Floats:
        """(K, 2, 2): the shortest way across the room from each jutting corner."""
        (corners, sides), walls = self.jutting_corners, self.walls
        found = []
        for batch in np.array_split(
            np.arange(len(corners)), 1 + len(corners) * len(walls) // 2**20
        ):
            here, (first, second) = corners[batch], sides[:, batch, None]
            ways = walls.start + walls.shares_nearest(here)[:, :, None] * walls.side - here[:, None]
            free = (cross(ways, first) > self.hair) | (cross(second, ways) > self.hair)
            widths = np.where(free & (dot(ways, walls.right) > self.hair), norm(ways), np.inf)
            across = here + ways[np.arange(len(here)), widths.argmin(axis=1)]
            found.append(np.stack([here, across], axis=1)[np.isfinite(widths).any(axis=1)])
        return np.concatenate(found)

    def contains(self, points: Floats) -> Bools:
        """Walls included, up to rounding."""
        inside = shapely.intersects_xy(self.floor, *points.T)
        outside = np.flatnonzero(~inside)
        inside[outside[self._near_walls(points[outside], self._rounding)]] = True
        return inside

    def _near_walls(self, points: Floats, reach: float) -> Floats:
        return np.unique(self.walls.tree.query(shapely.points(points), "dwithin", reach)[0])

    def off_walls(self, points: Floats) -> Floats:
        """The points, with those that touch a wall a hair inside: then they are on one side."""
        points, near = points.copy(), self._near_walls(points, self.hair)
        found = self.triangle_shapes.query_nearest(shapely.points(points[near]), all_matches=False)
        corners = self.triangles[found[1]]
        sides = norm(np.roll(corners, 1, axis=1) - np.roll(corners, -1, axis=1))
        doubled = cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
        # Toward the centre of the inscribed circle, which is equally far from each side.
        centers = (sides[:, :, None] * corners).sum(axis=1) / sides.sum(axis=1)[:, None]
        shares = np.minimum(2 * self.hair * sides.sum(axis=1) / doubled, 0.5)
        points[near] += shares[:, None] * (centers - points[near])
        return points

    def sees(self, points: Floats, others: Floats) -> Bools:
        """Whether no wall is between each point and its other. Both are off the walls.

        Among many walls most views end soon, so each is followed only as far as it is clear.
        """
        moves, clear = others - points, np.ones(len(points), dtype=bool)
        lengths, live = norm(moves) + 1e-300, np.arange(len(points))
        since, until = 0.0, 8 * self.radius / np.sqrt(len(self.walls))
        while len(live):
            stretches = np.minimum(np.array([0.99 * since, until]), lengths[live, None])
            stretches /= lengths[live, None]
            clear[live] = np.isinf(self.walls.first_met(points[live], moves[live], stretches)[0])
            live = live[clear[live] & (lengths[live] > until)]
            since, until = until, 2 * until
        return clear
