"""G is a subgradient of a convex φ: the cells' constraints, for a model that asks for no areas.

Such a model needs no cells. So its pairs are written and tested in the user's own coordinates,
which keeps their digits however large the domain is, and with no domain at all.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import cvxpy as cp
import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from cvxjko._validate import Bools, Floats, Ints, first_occurrences
from cvxjko.geometry.domain import Domain, walls_of
from cvxjko.geometry.exact_cells import exact_diagram
from cvxjko.geometry.numerics.arrays import distinct, dot, norm, rows
from cvxjko.geometry.numerics.matrices import by_rows, scale_rows
from cvxjko.geometry.periodic import PeriodicSites
from cvxjko.programs.constraints import Affine, pair_matrix
from cvxjko.programs.driver import set_dual

_FEW_POINTS, _FEW_WALLS = 40, 8  # are all held from the start
_NEIGHBOURS = 4  # for each dimension: what a point starts with
_WORST = 4  # of the pairs that a point breaks, so many are added in a round
_BATCH = 2**21


@dataclass(frozen=True, eq=False)
class Pairs:
    """The half-spaces of some `points`: towards each other point, and then the walls of a `domain`.

    They are numbered as in `Sites`. With no domain points may repeat, and then have the same φ.
    """

    points: Floats
    domain: Domain | None

    @cached_property
    def walls(self) -> tuple[Floats, Floats]:
        """Their normals, and their support numbers in the user's coordinates."""
        if self.domain is None:
            return np.empty((0, self.points.shape[1])), np.empty(0)
        walls = walls_of(self.domain)
        return walls.normals, walls.supports + walls.normals @ walls.origin

    @cached_property
    def _periodic(self) -> PeriodicSites | None:
        if self.domain is None or not any(self.domain.periodic):
            return None
        return PeriodicSites(self.points, self.domain)

    @property
    def labels(self) -> int:
        return (
            len(self.points) + len(self.walls[1])
            if self._periodic is None
            else self._periodic.labels
        )

    def half_spaces(self, owner: Ints, label: Ints) -> tuple[Ints, Floats, Floats, Bools]:
        """⟨normal, G⟩ ≤ φ_other − φ_owner + constant: the others, normals and constants, and which
        are walls.
        """
        count, (wall_normals, wall_supports) = len(self.points), self.walls
        is_wall = (label >= count) & (label < count + len(wall_supports))
        if (sites := self._periodic) is None:
            other = np.where(is_wall, owner, label)
            normals, constants = (
                rows(self.points, other) - rows(self.points, owner),
                np.zeros(len(owner)),
            )
        else:
            planes = sites.half_spaces(owner, label)
            other, distances = planes.other, 1 / np.where(is_wall, 1, planes.rate)
            normals = planes.normal * distances[:, None]
            turns = normals - (rows(self.points, other) - rows(self.points, owner))
            constants = planes.constant * distances + sites.walls.turns(turns) @ sites.walls.origin
        normals[is_wall] = wall_normals[label[is_wall] - count]
        constants[is_wall] = wall_supports[label[is_wall] - count]
        return other, normals, constants, is_wall

    def towards_points(self, owners: Ints, slopes: Floats) -> tuple[Floats, Floats | float, Ints]:
        """The normals and constants from each owner towards every point, or towards its image that
        is nearest to the owner's G; and the labels of those, followed by the walls'.
        """
        count = len(self.points)
        labels = np.broadcast_to(
            np.arange(count + len(self.walls[1])), (len(owners), count + len(self.walls[1]))
        )
        offsets = self.points - self.points[owners, None]
        if (sites := self._periodic) is None:
            return offsets, 0.0, labels
        places = slopes - sites.walls.origin - sites.wraps[owners]
        moves = np.clip(
            sites.walls.turns(places[:, None] - sites.homes),
            -sites.walls.periods,
            sites.walls.periods,
        )
        images = sites.labels_of(
            np.tile(np.arange(count), len(owners)), np.sign(moves).reshape(-1, sites.dimension)
        )
        turns = moves - sites.wraps + sites.wraps[owners, None]
        return (
            offsets + turns,
            dot(turns, self.points + turns / 2),
            np.c_[images.reshape(-1, count), labels[:, count:]],
        )

    @property
    def extents(self) -> Floats:
        """The spread of the points along each axis."""
        extents = self.points.std(axis=0)
        return np.where(extents > 1e-12 * extents.max(), extents, extents.max() or 1)

    @cached_property
    def originals(self) -> Ints:
        """The first row that has each point. A repeat needs pairs only towards those."""
        return first_occurrences(self.points)

    def first(self, most: int | None = None) -> Ints:
        """The keys of each point's `most` nearest, of a chain through all, and of a few walls.

        In a periodic box they are those of the Voronoi cells, and of the points' own images.
        """
        (count, d), own = self.points.shape, np.arange(len(self.points))
        if (sites := self._periodic) is not None:
            return np.r_[exact_diagram(sites).facets.keys, sites.enclosing_keys()]
        most = most or (count if count <= _FEW_POINTS else _NEIGHBOURS * d)
        places = np.unique(self.originals)
        tree = KDTree(self.points[places] / self.extents)
        ranks = range(1, min(most + 1, len(places)) + 1)
        near, chain = (
            places[tree.query(self.points / self.extents, k=ranks)[1]],
            places[tree.indices],
        )
        p, q = np.r_[own.repeat(len(ranks)), chain[1:]], np.r_[near.ravel(), chain[:-1]]
        walls = np.arange(count, self.labels if self.labels - count <= _FEW_WALLS else count + 1)
        between = np.r_[p * self.labels + q, q * self.labels + p][np.tile(p != q, 2)]
        return np.r_[between, (own[:, None] * self.labels + walls).ravel()]


class SlopeConstraints:
    """φ_q ≥ φ_p + ⟨q − p, G_p⟩ for some `pairs`, and G_p within some walls.

    `phi` and `positions` are in the user's coordinates. A row is scaled by what a change of G by
    `slope_sizes`, one for each axis, does to it; `phi_size` is that of the changes of φ.
    """

    def __init__(
        self,
        geometry: Pairs,
        phi: Affine,
        positions: Affine,
        pairs: Ints,
        *,
        slope_sizes: Floats,
        phi_size: float,
    ) -> None:
        self._geometry, self.phi, self.positions = geometry, phi, positions
        self.slope_sizes, self.phi_size, self.pairs = slope_sizes, phi_size, distinct(pairs)
        points, (owner, label) = geometry.points, np.divmod(self.pairs, geometry.labels)
        count, dimension = points.shape
        other, normals, supports, is_wall = geometry.half_spaces(owner, label)
        slacks = supports + phi.offset[other] - phi.offset[owner]
        slacks -= dot(normals, positions.offset[owner])
        scales = 1 / np.maximum(self._sizes(normals, is_wall), np.abs(slacks) * is_wall)
        self._ends, self._scales = (owner, other), scales
        lengths = norm(normals)
        self.row_scales = scales * np.where(lengths > 0, lengths, 1)  # of rows with unit normals

        slopes = by_rows(normals, dimension * owner[:, None] + np.arange(dimension), points.size)
        rises = by_rows(np.tile([1.0, -1.0], (len(owner), 1)), np.c_[other, owner], count)
        left = cp.Constant(scale_rows(slopes @ positions.matrix, scales), "A") @ positions.variable
        right = cp.Constant(scale_rows(rises @ phi.matrix, scales), "B") @ phi.variable
        self.coupled = left <= right + cp.Constant(scales * slacks, "b")
        self.listed = [self.coupled.set_label("G is in its cell")]

    def _sizes(self, normals: Floats, is_wall: Floats | bool) -> Floats:
        """What a violation of a half-space is measured against: the sizes of both G and φ."""
        by_slope = np.sqrt((normals**2) @ self.slope_sizes**2)
        by_both = np.clip(by_slope, 1e-6 * self.phi_size, self.phi_size)
        return np.where(is_wall, by_slope, np.where(by_slope > 0, by_both, self.phi_size))

    @property
    def has_all_pairs(self) -> bool:
        return len(self.pairs) == len(self._geometry.points) * (self._geometry.labels - 1)

    def broken_pairs(self, phi: Floats, slopes: Floats) -> tuple[Ints, float]:
        """Of all the pairs, the missing ones that each G breaks most; and the worst violation."""
        geometry = self._geometry
        points, (normals, supports) = geometry.points, geometry.walls
        columns = len(points) + len(supports)
        repeats = np.flatnonzero(geometry.originals != np.arange(len(points)))
        keys, worst, most = [], 0.0, min(_WORST, columns - 1)
        for batch in np.array_split(np.arange(len(points)), 1 + len(points) * columns // _BATCH):
            offsets, constants, images = geometry.towards_points(batch, slopes[batch])
            between = dot(offsets, slopes[batch, None]) - (phi - phi[batch, None] + constants)
            beyond = slopes[batch] @ normals.T - supports
            excess = np.c_[
                between / self._sizes(offsets, False), beyond / self._sizes(normals, True)
            ]
            worst = max(worst, excess.max(initial=0))
            excess[:, repeats] = 0
            labels = np.argpartition(-excess, most, axis=1)[:, :most]
            is_broken = np.take_along_axis(excess, labels, axis=1) > 0
            labels = np.take_along_axis(images, labels, axis=1)
            keys.append((batch[:, None] * geometry.labels + labels)[is_broken])
        return np.setdiff1d(np.concatenate(keys), self.pairs), float(worst)

    @property
    def has_multipliers(self) -> bool:
        return self.coupled.dual_value is not None

    def multipliers(self) -> Floats:
        """Those of the pairs, on unit normals."""
        return self.row_scales * self.coupled.dual_value

    def pair_multipliers(self, count: int) -> sparse.csr_array:
        """Those of φ_q ≥ φ_p + ⟨q − p, G_p⟩."""
        return pair_matrix(self._scales * self.coupled.dual_value, *self._ends, count)

    def take_duals(self, solved: SlopeConstraints) -> None:
        """After fewer pairs were solved in place of these."""
        duals = None
        if solved.has_multipliers:
            rows = np.searchsorted(self.pairs, solved.pairs)
            duals = np.bincount(rows, solved.multipliers(), len(self.pairs)) / self.row_scales
        set_dual(self.coupled, duals)
