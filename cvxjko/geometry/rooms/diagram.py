"""A room's Voronoi cells, whose areas follow φ to first order: a = a₀ + J φ.

Here a local φ is the change from the Voronoi cells' own. Raising it at q moves the edge between p
and q toward q by that much over their distance, and no wall moves. Beyond each stretch of an exit
that a cell touches or holds there may be a *ghost*: a light point with ample area to give.
"""

from __future__ import annotations

import copy
from functools import cached_property
from typing import NamedTuple, NoReturn, Self

import numpy as np
import shapely
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

from cvxjko._validate import Bools, Floats, Ints
from cvxjko.errors import InputError
from cvxjko.geometry.cells import Cells
from cvxjko.geometry.diagram import to_positions
from cvxjko.geometry.numerics.arrays import cross, cyclic_next, dot, norm, rows, sum_by, turn_left
from cvxjko.geometry.numerics.matrices import Gram, graph, scale_rows
from cvxjko.geometry.polygons.clipping import Pieces
from cvxjko.geometry.polygons.edges import Moments, PlanarDiagram, steiner_matrix
from cvxjko.geometry.rooms.plan import Plan
from cvxjko.geometry.rooms.room import Room
from cvxjko.geometry.rooms.tiling import Tiling
from cvxjko.geometry.sites import HalfSpaces, Sites


class RoomSites(Sites):
    """A local φ is the change from the Voronoi cells' own."""

    def voronoi_phi(self) -> Floats:
        return np.zeros(self.count)

    def to_local(self, phi: Floats) -> Floats:
        return super().to_local(phi) - super().voronoi_phi()

    def to_user(self, phi: Floats) -> Floats:
        return super().to_user(phi + super().voronoi_phi())


class _Edges(NamedTuple):
    """Each is all that a cell shares with one `other` cell, or with one wall."""

    owner: Ints
    other: Ints
    normal: Floats
    rate: Floats
    lengths: Floats
    middles: Floats

    def mirrored(self) -> _Edges:
        return self._replace(owner=self.other, other=self.owner, normal=-self.normal)


class RoomDiagram(PlanarDiagram):
    """The cells of users' `points`, of which only those that are `present` have any area.

    A cell need not be convex, so its edges are ordered by their normals, and its shape is in
    `pieces`. Only `volumes` changes with φ. With `ghosts`, those follow the points in `sites`.
    """

    def __init__(
        self,
        plan: Plan,
        points: Floats,
        anchor: int = 0,
        ghosts: bool = False,
        present: Bools | None = None,
    ) -> None:
        index = np.arange(len(points)) if present is None else np.flatnonzero(present)
        tiling, local = Tiling(plan, points[index]), points - plan.origin
        self.plan, self.seams = plan, tiling.seams
        self._pieces = pieces = Pieces(tiling.pieces.polygons, index[tiling.pieces.cell])
        inner = _between_cells(tiling, pieces.cell, local)
        parts = [inner, inner.mirrored(), _along_walls(plan, pieces)]
        self.is_open_to_exit = np.zeros(len(points), dtype=bool)
        if ghosts:
            doors = _through_exits(tiling, local)
            parts += [doors, doors.mirrored()]
            places = doors.middles + doors.normal / (2 * doors.rate[:, None])
            points = np.r_[points, places + plan.origin]
            self.is_open_to_exit = np.isin(np.arange(len(points)), np.r_[doors.owner, doors.other])
        self.sites = RoomSites(points, plan.box, anchor)
        self._set_edges(_Edges(*map(np.concatenate, zip(*parts, strict=True))))
        owner = pieces.cell[pieces.polygons.owner]
        self.moments = Moments(owner, pieces.polygons.start, pieces.sides(), self.sites.local)
        self.volumes = self.rest_volumes = self.moments.volumes.copy()
        self.volumes[len(local) :] = plan.floor.area
        self.phi = self.sites.voronoi_phi()
        if ghosts:
            self.sites.basis_ranges = self._basis_ranges()

    def _set_edges(self, edges: _Edges) -> None:
        order = np.lexsort([np.arctan2(edges.normal[:, 1], edges.normal[:, 0]), edges.owner])
        self.owner, other, normal, rate, self.facet_measures, self.middles = (
            f[order] for f in edges
        )
        self.label = np.where(other == self.owner, self.sites.count, other)
        self.following = cyclic_next(self.owner)
        self.side = self.facet_measures[:, None] * turn_left(normal)
        self.start = self.middles - self.side / 2
        supports = dot(normal, self.middles)
        self.facets = HalfSpaces(self.sites, self.owner, self.label, other, normal, rate, supports)

    def _basis_ranges(self) -> Floats:
        """No more than all the area passes one edge, which bounds the rise of φ along any path."""
        edges, count = self.facets, self.sites.count
        inner = np.flatnonzero(edges.rate > 0)
        rises = self.rest_volumes.sum() / (self.facet_measures * edges.rate)[inner]
        links = graph(rises, edges.owner[inner], edges.other[inner], count)
        return abs(self.sites.coordinates) @ dijkstra(links, indices=self.sites.anchor)

    def at(self, phi: Floats) -> Self:
        self.basis_jacobian  # noqa: B018  (built once, and shared by the copies)
        moved, edges = copy.copy(self), self.facets
        gains = self.total(self.facet_measures * edges.rate * (phi[edges.other] - phi[edges.owner]))
        moved.phi, moved.volumes = phi, np.maximum(self.rest_volumes + gains, 0)
        vars(moved).pop("roots", None)
        return moved

    @property
    def pieces(self) -> Pieces:
        return self._pieces

    @property
    def volume_rounding(self) -> Floats:
        moves = self.total(self.facet_measures * self.facets.rate * np.abs(self.phi)[self.owner])
        return 4 * np.finfo(float).eps * (moves + self.rest_volumes)

    def frames(self, least: float = 0) -> Floats:
        """Round, and no larger than most: a light cell's shape says nothing of how it moves."""
        sizes = np.sqrt(np.minimum(self.rest_volumes, 4 * np.quantile(self.rest_volumes, 0.1)) / 12)
        return sizes[:, None, None] * np.eye(2)

    def volume_curvature(self, weights: Floats, squares: Floats) -> Gram:
        return Gram(self.basis_jacobian, squares)

    def locate(self, positions: Floats) -> Ints:
        return self._pieces.locate(positions)

    def stencil(self) -> tuple[HalfSpaces, sparse.csr_array]:
        """Steiner's formula in a convex cell, as in a domain."""
        kept = self.stencil_edges()
        return self._round_corners(kept, steiner_matrix(self.facets.take(kept)))

    def centroid_stencil(self) -> tuple[HalfSpaces, sparse.csr_array]:
        return self._round_corners(np.arange(len(self.owner)), super().centroid_stencil()[1])

    def _round_corners(
        self, kept: Ints, in_convex_cells: sparse.csr_array
    ) -> tuple[HalfSpaces, sparse.csr_array]:
        """A stencil on the `kept` edges, completed for the cells that are not convex.

        Round a corner, or at an exit, G leaves its point as the cell's centre of mass would: each
        edge that moves sweeps mass to where that edge is.
        """
        edges, convex = self.facets.take(kept), np.repeat(self.is_convex, 2)
        swept = self.facet_measures[kept] / self.volumes[edges.owner] * (edges.rate > 0)
        weights = swept[:, None] * rows(self._arms(), kept)
        sweeping = scale_rows(to_positions(edges, weights), 1.0 * ~convex)
        matrix = scale_rows(in_convex_cells, 1.0 * convex) + sweeping
        offsets = ~convex * self.sites.local.ravel() - sweeping @ edges.constant
        identity = sparse.eye_array(len(offsets))
        return _with_fixed(edges, offsets), sparse.hstack([matrix, identity], format="csr")

    def _arms(self) -> Floats:
        """From each cell's centroid to its edges. One that a wall hides from the cell's point is
        taken to lie straight on past the end of that wall, as the way to it starts.
        """
        plan, middles = self.plan, self.middles.copy()
        bent = np.flatnonzero(
            ~(self.is_convex | self.is_open_to_exit)[self.owner] & (self.facets.rate > 0)
        )
        points = plan.off_walls(rows(self.sites.local, self.owner[bent]))
        share, wall = plan.walls.first_met(points, rows(middles, bent) - points)
        hidden, points, wall = (each[np.isfinite(share)] for each in (bent, points, wall))
        to_ends = plan.walls.ends[wall] - points[:, None]
        ways = norm(to_ends) + norm(plan.walls.ends[wall] - middles[hidden, None])
        first = to_ends[np.arange(len(wall)), ways.argmin(axis=1)]
        middles[hidden] = points + first * (ways.min(axis=1) / norm(first))[:, None]
        return middles - rows(self.centroids, self.owner)

    @cached_property
    def is_convex(self) -> Bools:
        """A polygon is convex if putting its edges in the order of their normals gains no area."""
        chain = np.cumsum(self.side, axis=0) - self.side
        chain -= rows(chain, np.searchsorted(self.owner, self.owner))
        gained = self.total(cross(chain, self.side)) / 2 - self.rest_volumes
        closes = norm(self.total(self.side)) <= 1e-7 * self.total(self.facet_measures)
        return closes & (np.abs(gained) <= 1e-7 * self.rest_volumes) & ~self.is_open_to_exit


def _merged(keys: Ints, lengths: Floats, middles: Floats) -> tuple[Ints, Floats, Floats]:
    """For each key: one of its rows, its whole length, and the middle of that."""
    _, first, group = np.unique(keys, return_index=True, return_inverse=True)
    totals = np.bincount(group, lengths, len(first))
    return first, totals, sum_by(group, lengths[:, None] * middles, len(first)) / totals[:, None]


def _between_cells(tiling: Tiling, cell: Ints, local: Floats) -> _Edges:
    seams = tiling.seams
    p, q = np.sort([cell[seams.left], cell[seams.right]], axis=0)
    real = p != q
    first, lengths, middles = _merged(
        (p * len(local) + q)[real], seams.lengths[real], seams.middles[real]
    )
    p, q = p[real][first], q[real][first]
    offsets = rows(local, q) - rows(local, p)
    distances = norm(offsets)
    return _Edges(p, q, offsets / distances[:, None], 1 / distances, lengths, middles)


def _along_walls(plan: Plan, pieces: Pieces) -> _Edges:
    (piece, wall, start), sides = pieces.polygons, pieces.sides()
    edge = np.flatnonzero((wall < len(plan.walls)) & (norm(sides) > plan.hair / 10))
    cell, wall, sides = pieces.cell[piece[edge]], wall[edge], rows(sides, edge)
    keys = cell * len(plan.walls) + wall
    first, lengths, middles = _merged(keys, norm(sides), rows(start, edge) + sides / 2)
    normal = rows(plan.walls.right, wall[first])
    return _Edges(cell[first], cell[first], normal, 0 * lengths, lengths, middles)


def _through_exits(tiling: Tiling, local: Floats) -> _Edges:
    """An edge to a ghost for each open wall of a cell, or else for the nearest exit across it.

    So the pressure is zero at every exit, and nothing beyond one holds a particle back.
    """
    (seams, wall), walls, pieces = tiling.exit_seams(), tiling.plan.walls, tiling.pieces
    cell = pieces.cell[seams.left]
    first, lengths, middles = _merged(cell * len(walls) + wall, seams.lengths, seams.middles)
    at_walls = cell[first], rows(walls.right, wall[first]), lengths, middles

    piece, ends = tiling.exit_crossings()
    crossed, sides, centers = pieces.cell[piece], ends[:, 1] - ends[:, 0], ends.mean(axis=1)
    ways = centers - rows(local, crossed)
    order = np.lexsort([norm(ways), crossed])
    nearest = order[np.unique(crossed[order], return_index=True)[1]]
    nearest = nearest[~np.isin(crossed[nearest], cell)]
    away = turn_left(sides) * np.copysign(1 / norm(sides), cross(sides, ways))[:, None]
    on_floor = (each[nearest] for each in (crossed, away, norm(sides), centers))

    cell, normal, lengths, middles = map(np.concatenate, zip(at_walls, on_floor, strict=True))
    # A ghost's φ is free, so its distance only sets the unit of that.
    rate = np.full(len(cell), 1 / np.sqrt(np.median(np.bincount(pieces.cell, pieces.areas()))))
    return _Edges(cell, len(local) + np.arange(len(cell)), normal, rate, lengths, middles)


def _with_fixed(edges: HalfSpaces, values: Floats) -> HalfSpaces:
    """Two more half-planes for each cell, which never move: their supports are these values."""
    count = edges.sites.count
    owner, axes = np.repeat(np.arange(count), 2), np.tile(np.eye(2), (count, 1))
    return HalfSpaces(
        edges.sites,
        np.r_[edges.owner, owner],
        np.r_[edges.label, np.full(2 * count, count)],
        np.r_[edges.other, owner],
        np.r_[edges.normal, axes],
        np.r_[edges.rate, 0 * values],
        np.r_[edges.constant, values],
    )


class RoomCells(Cells):
    """The Voronoi cells of points in a room. None reaches through a wall, so not all are convex."""

    def __init__(self, room: Room, diagram: RoomDiagram, count: int | None = None) -> None:
        super().__init__(diagram, count)
        self.domain = room  # type: ignore[assignment]
        self._plan = diagram.plan

    def polygons(self) -> list[shapely.Polygon]:
        """One shapely polygon for each point, with a hole for any pillar that it surrounds."""
        pieces = self._planar("polygons()").pieces
        pieces = pieces.where(pieces.cell < len(self))
        hulls, shapes = pieces.shapes(), np.full(len(self), shapely.Polygon())
        shapes[pieces.cell] = hulls
        for cell in np.flatnonzero(np.bincount(pieces.cell) > 1):
            shapes[cell] = self._joined(hulls[pieces.cell == cell])
        moved = shapely.transform(shapes, lambda points: points + self._origin)
        return list(shapely.orient_polygons(moved))

    def _joined(self, hulls: np.ndarray) -> shapely.Polygon:
        # Swelling and then shrinking closes the cracks that rounding leaves between pieces.
        hair = self._plan.hair
        whole = shapely.union_all(shapely.buffer(hulls, hair, quad_segs=1, join_style="bevel"))
        whole = shapely.simplify(shapely.buffer(whole, -hair, join_style="mitre"), 2 * hair)
        return max(shapely.get_parts(whole), key=lambda part: part.area, default=hulls[0])

    def _refuse(self) -> NoReturn:
        raise InputError(
            "a Room's cells have no dual triangulation, Hessian, Steiner points or test of "
            "convexity: those are for the convex cells of a Domain"
        )

    hessian = dual_triangulation = is_interpolate = _refuse
    steiner_points = property(_refuse)  # type: ignore[assignment]
