"""Shortest paths in a room. They are straight, but for bends at corners that jut into it."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import shapely
from scipy.sparse.csgraph import dijkstra

from cvxjko._validate import Bools, Floats, Ints
from cvxjko.geometry.numerics.arrays import cross, norm, turn_left
from cvxjko.geometry.numerics.matrices import graph
from cvxjko.geometry.rooms.plan import Plan, Segments

_BATCH = 2**20
_TRIM = 100  # hairs, at each end of a goal: what is left of it can be seen past a wall there
_STRAIGHT = 1e-6  # a sine so small that rounding may have given it its sign


class Paths:
    """To the nearest of local `goals`: points, lines and polygons in the room.

    What can be seen is judged a hair off the walls, and lengths are measured exactly.
    """

    def __init__(self, plan: Plan, goals: Sequence[shapely.Geometry]) -> None:
        self._plan, self._goals = plan, Segments.of(goals)
        self._areas = shapely.union_all([goal for goal in goals if goal.area > 0])
        self._seen_goals = self._off_walls(self._goals)
        corners, sides = plan.jutting_corners
        inward = _unit(turn_left(sides[1] - sides[0]) - sides[0] - sides[1])
        seen = corners + plan.hair * inward
        usable = plan.contains(seen)  # where two walls touch, there is no way round either
        self._corners, self._seen_corners = corners[usable], seen[usable]
        self._inward = inward[usable]
        self._rest, legs = self._from_corners(sides[:, usable])
        # A corner on a goal has no way on. Near one, the goal's trimmed end may hide behind it.
        self._onward = _unit(legs) * (norm(legs) > plan.hair)[:, None]
        self._slack = _STRAIGHT + 2 * _TRIM * plan.hair / np.maximum(norm(legs), plan.hair)

    def _off_walls(self, goals: Segments) -> Floats:
        plan = self._plan
        middles = goals.start + goals.side / 2
        inside = shapely.intersects_xy(plan.floor, *(middles - plan.hair * goals.right).T)
        shifts = np.where(inside, -plan.hair, plan.hair)[:, None] * goals.right
        trim = np.minimum(_TRIM * plan.hair, goals.lengths / 4)[:, None] * goals.along
        ends = goals.ends + np.stack([shifts + trim, shifts - trim], axis=1)
        points = goals.lengths == 0
        ends[points] = plan.off_walls(goals.start[points])[:, None]
        return ends

    def _from_corners(self, sides: Floats) -> tuple[Floats, Floats]:
        """The distance that is left at each corner, and the next leg of its path."""
        corners, count = self._corners, len(self._corners)
        if not count:
            return np.empty(0), np.empty((0, 2))
        direct, feet = self._best(corners, self._seen_corners, bends=False)
        rest, previous = self._shortest_paths(direct, *self._tangents(sides))
        onward = corners[np.clip(previous[:count], 0, count - 1)]
        onward[previous[:count] == count] = feet[previous[:count] == count]
        return rest[:count], onward - corners

    def _shortest_paths(self, direct: Floats, one: Ints, other: Ints) -> tuple[Floats, Ints]:
        """Dijkstra's distances and predecessors, over those pairs of corners that see each other.

        That is dear to test. So short links go first, and one is tested only if it would shorten a
        path. The last node stands for all goals, which corners reach over the lengths `direct`.
        """
        count, seen = len(direct), self._seen_corners
        near = np.flatnonzero(np.isfinite(direct))
        lengths = np.r_[norm(self._corners[one] - self._corners[other]), direct[near]]
        is_used = np.arange(len(lengths)) >= len(one)
        one, other = np.r_[one, near], np.r_[other, np.full(len(near), count)]
        is_tested, longest = is_used.copy(), self._plan.radius / np.sqrt(count)
        while True:
            # The graph would take a length of zero for no link.
            links = graph(lengths[is_used] + 1e-300, one[is_used], other[is_used], count + 1)
            rest, previous = dijkstra(links, False, count, return_predecessors=True)
            helps = (rest[one] + lengths < rest[other]) | (rest[other] + lengths < rest[one])
            if not (helps := helps & ~is_tested).any():
                return rest, previous
            longest = 2 * max(longest, lengths[helps].min())
            asked = np.flatnonzero(helps & (lengths <= longest))
            is_tested[asked] = True
            is_used[asked] = self._plan.sees(seen[one[asked]], seen[other[asked]])

    def _tangents(self, sides: Floats) -> tuple[Ints, Ints]:
        """The pairs of corners whose line only touches the walls at both."""
        corners, found = self._corners, []
        for batch in np.array_split(np.arange(len(corners)), 1 + len(corners) ** 2 // _BATCH):
            lines = _unit(corners - corners[batch, None])
            touching = batch[:, None] < np.arange(len(corners))
            for first, second in (sides[:, batch, None], sides):
                touching &= cross(lines, first) * cross(lines, second) > -_STRAIGHT
            row, other = np.nonzero(touching)
            found.append(np.c_[batch[row], other])
        one, other = np.concatenate(found).T
        return one, other

    def from_points(self, points: Floats, margin: float = 0) -> tuple[Floats, Floats]:
        """The length of each local point's path, and the unit vector along which it starts.

        With a `margin`, that vector keeps this share of a goal's length clear of its ends.
        """
        seen, size = self._plan.off_walls(points), len(self._corners) + len(self._goals)
        batches = np.array_split(np.arange(len(points)), 1 + len(points) * size // _BATCH)
        found = [self._best(points[batch], seen[batch], True, margin) for batch in batches]
        lengths, first = (np.concatenate(part) for part in zip(*found, strict=True))
        return lengths, _unit(first - points) * (lengths > 0)[:, None]

    def _best(
        self, points: Floats, seen: Floats, bends: bool, margin: float = 0
    ) -> tuple[Floats, Floats]:
        """The shortest way through a goal or a corner that each point sees, and that place."""
        goals, shares = self._goals, self._goals.shares_nearest(points)[:, :, None]
        sights = (1 - shares) * self._seen_goals[:, 0] + shares * self._seen_goals[:, 1]
        lengths = norm(goals.start + shares * goals.side - points[:, None])
        places = goals.start + np.clip(shares, margin, 1 - margin) * goals.side
        point, goal = np.indices(lengths.shape).reshape(2, -1)
        options = [(point, lengths.ravel(), places[point, goal], sights[point, goal])]
        if bends:
            offsets = points[:, None] - self._corners
            point, corner = np.nonzero(self._is_taut(offsets))
            legs = norm(offsets[point, corner])
            # Whoever stands on a corner goes on as its own path does.
            aims = self._corners[corner] + (legs < self._plan.hair)[:, None] * self._onward[corner]
            options.append((point, legs + self._rest[corner], aims, self._seen_corners[corner]))
        point, totals, places, sights = map(np.concatenate, zip(*options, strict=True))
        best = self._first_seen(seen, point, totals, sights)
        lengths = np.where(best < 0, np.inf, totals[best])
        return np.where(shapely.intersects_xy(self._areas, *points.T), 0, lengths), places[best]

    def _is_taut(self, offsets: Floats) -> Bools:
        """Whether a path from each offset, through its corner, bends around the wall there."""
        way, sizes = np.sign(cross(self._inward, self._onward)), norm(offsets)
        beyond = way * cross(self._onward, offsets) >= -self._slack * sizes
        behind = way * cross(self._inward, offsets) <= 0
        return (beyond & behind | (sizes < self._plan.hair)) & np.isfinite(self._rest)

    def _first_seen(self, seen: Floats, point: Ints, totals: Floats, sights: Floats) -> Ints:
        """For each point, its option of least total that it can see, or −1."""
        order = np.lexsort([totals, point])
        ranks = np.arange(len(order)) - np.searchsorted(point[order], point[order])
        best, tried = np.full(len(seen), -1), 0
        while len(order):
            tried = 2 * tried + 1
            asked = order[ranks < tried][::-1]  # so that the least is written last
            visible = asked[self._plan.sees(seen[point[asked]], sights[asked])]
            best[point[visible]] = visible
            waiting = (ranks >= tried) & (best[point[order]] < 0)
            order, ranks = order[waiting], ranks[waiting]
        return best


def _unit(vectors: Floats) -> Floats:
    return vectors / np.maximum(norm(vectors), 1e-300)[..., None]
