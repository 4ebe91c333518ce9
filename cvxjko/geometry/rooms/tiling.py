"""A room shared among points: each place goes to the nearest point, but not through a wall.

The Voronoi cells of the plane are cut along the room's triangles into convex pieces. Pieces that
a wall parts from their point are then shared among the cells that touch them, until none is left.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import shapely
from scipy.spatial import KDTree

from cvxjko._validate import Bools, Floats, Ints
from cvxjko.errors import InputError
from cvxjko.geometry.notations import place
from cvxjko.geometry.numerics.arrays import (
    cross,
    dot,
    least_by,
    norm,
    ranges,
    rows,
    run_starts,
    sum_by,
    turn_left,
)
from cvxjko.geometry.numerics.matrices import components
from cvxjko.geometry.polygons.clipping import Pieces, Polygons, cut
from cvxjko.geometry.polygons.diagram import PolygonDiagram
from cvxjko.geometry.rooms.plan import Plan
from cvxjko.geometry.sites import Sites

_ROUNDING = 1e-12  # of the room's radius: a vertex this near a line is on it


class Seams(NamedTuple):
    """Where the piece `left` touches the piece `right`, over `lengths` about `middles`."""

    left: Ints
    right: Ints
    lengths: Floats
    middles: Floats

    def groups(self, used: Bools, count: int) -> Ints:
        """For each of `count` pieces, which group the `used` seams join it to."""
        return components(self.left[used], self.right[used], count)


class Tiling:
    """The `pieces` of the cells of users' `points`, and the `seams` between them.

    An edge's label names its line: one of `Plan.lines`, or else the bisector of two points.
    """

    def __init__(self, plan: Plan, points: Floats) -> None:
        self.plan, self._local = plan, points - plan.origin
        self._lines, self._rounding = plan.lines[0], _ROUNDING * plan.radius
        sites = Sites(points, plan.box)
        pieces = self._solid(self._in_triangles(PolygonDiagram(sites, sites.voronoi_phi())))
        left = np.inf
        while True:
            seams = self._seams(pieces.polygons, pieces.sides())
            astray = ~self._attached(pieces, seams)
            if not (astray[seams.left] != astray[seams.right]).any():
                break  # whatever is still astray touches nothing, and is dust
            before, left = left, pieces.areas()[astray].sum()
            if left < (1 - 1e-9) * before:
                shared = self._shared(pieces, seams, astray)
                pieces = pieces.where(~astray).plus(self._solid(shared))
            else:
                pieces = _handed_on(pieces, seams, astray)
        self.pieces, self.seams = pieces, seams

    def exit_seams(self) -> tuple[Seams, Ints]:
        """Where pieces, on the left, touch the plan's open walls; and the wall of each seam."""
        (spans, walls), pieces = self.plan.open_walls, self.pieces
        edge = np.flatnonzero(np.isin(pieces.polygons.label, walls))
        beyond = Polygons(np.arange(len(walls)), walls, spans[:, 1])
        both = Polygons(*map(np.concatenate, zip(pieces.polygons.take(edge), beyond, strict=True)))
        seams = self._seams(both, np.r_[pieces.sides()[edge], spans[:, 0] - spans[:, 1]])
        return seams, walls[seams.right]

    def exit_crossings(self) -> tuple[Ints, Floats]:
        """The pieces that an exit on the floor crosses, and its (K, 2, 2) stretch in each."""
        exits, pieces = self.plan.floor_exits, self.pieces
        if not len(exits):
            return np.empty(0, dtype=np.intp), np.empty((0, 2, 2))
        shapes = pieces.shapes()
        piece, segment = exits.tree.query(shapes, "intersects")
        stretches = shapely.intersection(shapes[piece], exits.tree.geometries[segment])
        real = shapely.length(stretches) > self.plan.hair
        ends = [shapely.get_coordinates(shapely.get_point(stretches[real], k)) for k in (0, -1)]
        return piece[real], np.stack(ends, axis=1)

    def _bisector(self, p: Ints, q: Ints) -> Ints:
        return len(self._lines) + np.minimum(p, q) * len(self._local) + np.maximum(p, q)

    def _directions(self, label: Ints) -> Floats:
        p, q = np.divmod(np.maximum(label - len(self._lines), 0), len(self._local))
        along = turn_left(rows(self._local, q) - rows(self._local, p))
        fixed = np.flatnonzero(label < len(self._lines))
        along[fixed] = rows(self._lines.along, label[fixed])
        return along / norm(along)[:, None]

    def _in_triangles(self, voronoi: PolygonDiagram) -> Pieces:
        plan, firsts = self.plan, run_starts(voronoi.owner)
        low, high = (f.reduceat(voronoi.start, firsts) for f in (np.minimum, np.maximum))
        boxes = shapely.STRtree(shapely.box(*low.T, *high.T))
        triangle, box = boxes.query(plan.triangle_shapes.geometries, "intersects")
        sizes = np.diff(firsts, append=len(voronoi.owner))[box]
        edge = ranges(firsts[box], sizes)
        # The box's own sides lie outside the room, so their labels never last.
        labels = self._bisector(voronoi.owner, voronoi.label)[edge]
        polygons = Polygons(
            np.repeat(np.arange(len(box)), sizes), labels, rows(voronoi.start, edge)
        )
        for k in range(3):
            corner, line = plan.triangles[triangle, k], plan.lines[1][triangle, k]
            side = plan.triangles[triangle, (k + 1) % 3] - corner
            owner = polygons.owner
            along = rows(side / norm(side)[:, None], owner)
            excess = cross(polygons.start - rows(corner, owner), along)
            # An edge that runs along a wall takes the wall's label; along another side, its own.
            slack = np.where(line[owner] < len(plan.walls), -self._rounding, self._rounding)
            polygons = cut(polygons, excess, line[owner], slack)
        return Pieces.of(polygons, voronoi.owner[firsts][box])

    def _solid(self, pieces: Pieces) -> Pieces:
        girths = sum_by(pieces.polygons.owner, norm(pieces.sides()), len(pieces.cell))
        return pieces.where(pieces.areas() > self._rounding * girths / 2)

    def _seams(self, polygons: Polygons, sides: Floats) -> Seams:
        """Edges touch where they run both ways along one stretch of a line."""
        lines, line = np.unique(polygons.label, return_inverse=True)
        along = rows(self._directions(lines), line)
        first, run = dot(polygons.start, along), dot(sides, along)
        low, high = first + np.minimum(run, 0), first + np.maximum(run, 0)
        forth, back = np.flatnonzero(run > self._rounding), np.flatnonzero(run < -self._rounding)
        shift = line * (4 * self.plan.radius)  # the lines, laid end to end
        back = back[np.argsort((shift + low)[back])]
        since = np.searchsorted(np.maximum.accumulate((shift + high)[back]), (shift + low)[forth])
        until = np.searchsorted((shift + low)[back], (shift + high)[forth], side="right")
        counts = np.maximum(until - since, 0)
        one, other = np.repeat(forth, counts), back[ranges(since, counts)]
        begin, end = np.maximum(low[one], low[other]), np.minimum(high[one], high[other])
        real = end - begin > 10 * self._rounding
        one, other, begin, end = one[real], other[real], begin[real], end[real]
        offsets = ((begin + end) / 2 - first[one])[:, None] * rows(along, one)
        middles = rows(polygons.start, one) + offsets
        return Seams(polygons.owner[one], polygons.owner[other], end - begin, middles)

    def _attached(self, pieces: Pieces, seams: Seams) -> Bools:
        """Which pieces are joined, within their cell, to the piece that holds its point."""
        (owner, _, start), sides = pieces.polygons, pieces.sides()
        offsets = rows(self._local, pieces.cell[owner]) - start
        lengths = norm(sides)
        depths = cross(sides, offsets) / np.maximum(lengths, 1e-300)
        depths[lengths < 100 * self._rounding] = np.inf
        depth = np.minimum.reduceat(depths, run_starts(owner))
        order = np.argsort(pieces.cell, kind="stable")
        homes = order[least_by(pieces.cell[order], -depth[order])]
        if len(homes) < len(self._local):
            lost = self._local[np.setdiff1d(np.arange(len(self._local)), pieces.cell)[0]]
            raise InputError(
                f"the points at {place(lost + self.plan.origin)} are too close for their cells "
                "to be told apart in double precision: merge them"
            )
        part = seams.groups(pieces.cell[seams.left] == pieces.cell[seams.right], len(depth))
        return part == part[homes][pieces.cell]

    def _shared(self, pieces: Pieces, seams: Seams, astray: Bools) -> Pieces:
        """Each patch of stray pieces, cut along the Voronoi diagram of the cells that touch it."""
        patch = seams.groups(astray[seams.left] & astray[seams.right], len(astray))
        stray, neighbour, _ = _borders(seams, astray)
        patches, candidates = np.unique(np.c_[patch[stray], pieces.cell[neighbour]], axis=0).T
        # A third coordinate keeps the patches apart.
        tree = KDTree(np.c_[self._local[candidates], 8 * self.plan.radius * patches])
        chosen = astray & np.isin(patch, patches)
        pending = Pieces(pieces.polygons, patch).where(chosen)
        done = pending.where(np.zeros(chosen.sum(), dtype=bool))
        while len(pending.cell):
            (owner, _, start), heights = pending.polygons, 8 * self.plan.radius * pending.cell
            own = candidates[tree.query(np.c_[pending.middles(), heights])[1]]
            nearest = candidates[tree.query(np.c_[start, heights[owner]])[1]]
            excess = self._beyond(start, own[owner], nearest)
            worst = least_by(owner, -excess)
            whole, other = excess[worst] <= 10 * self._rounding, nearest[worst]
            done = done.plus(Pieces(pending.polygons, own).where(whole))
            pending, own, other = pending.where(~whole), own[~whole], other[~whole]
            (owner, _, start), polygons = pending.polygons, pending.polygons
            excess, line = self._beyond(start, own[owner], other[owner]), self._bisector(own, other)
            near, far = (cut(polygons, way * excess, line[owner], 0) for way in (1, -1))
            pending = self._solid(Pieces.of(near, pending.cell).plus(Pieces.of(far, pending.cell)))
        return done

    def _beyond(self, places: Floats, p: Ints, q: Ints) -> Floats:
        """How far each place is past the bisector, from p's side."""
        here, there = rows(self._local, p), rows(self._local, q)
        return dot(places - (here + there) / 2, there - here) / (norm(there - here) + 1e-300)


def _borders(seams: Seams, astray: Bools) -> tuple[Ints, Ints, Floats]:
    """For each seam between a stray piece and an attached one: those two, and its length."""
    one, other = np.r_[seams.left, seams.right], np.r_[seams.right, seams.left]
    mixed = astray[one] & ~astray[other]
    return one[mixed], other[mixed], np.tile(seams.lengths, 2)[mixed]


def _handed_on(pieces: Pieces, seams: Seams, astray: Bools) -> Pieces:
    """Where sharing changes nothing, each stray piece joins its longest neighbour whole."""
    stray, neighbour, lengths = _borders(seams, astray)
    order, cell = np.argsort(stray, kind="stable"), pieces.cell.copy()
    longest = order[least_by(stray[order], -lengths[order])]
    cell[stray[longest]] = cell[neighbour[longest]]
    return Pieces(pieces.polygons, cell)
