"""Points in a domain, and the half-spaces that bound their cells.

Inside the package, positions are *local*: measured from the middle of the domain. A local φ is
the user's φ less the linear function that this shift adds to it. A half-space of the cell of p
has a *label*: q < N for another point, N + k for wall k. `periodic.py` adds labels for images.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from cvxjko._validate import Floats, Ints
from cvxjko.geometry.domain import Domain, walls_of
from cvxjko.geometry.numerics.arrays import dot, norm, rows
from cvxjko.geometry.numerics.matrices import by_rows, components

ROUNDING = 2e-14  # of the domain's radius: a vertex this near a facet is on it
_TIGHT = 1e-4  # of the cloud's radius: closer points get their φ as a difference


class Sites:
    """Distinct points and their domain. `anchor` is the point whose φ a solver holds still."""

    def __init__(self, points: Floats, domain: Domain, anchor: int = 0) -> None:
        self.points, self.domain, self.anchor = points, domain, anchor
        self.walls, (self.count, self.dimension) = walls_of(domain), points.shape
        self.labels = self.count + len(self.walls.normals)
        self.middle: Floats = (points.min(axis=0) + points.max(axis=0)) / 2
        self.centered: Floats = points - self.middle
        self.local: Floats = points - self.walls.origin
        self.radius = float(norm(self.centered).max()) or self.walls.radius
        self.largest_support = self.walls.radius  # of any facet, while no cell is empty

    def voronoi_phi(self) -> Floats:
        """The local φ whose cells are the Voronoi cells."""
        return dot(self.centered, self.centered / 2 + (self.middle - self.walls.origin))

    def to_local(self, phi: Floats) -> Floats:
        local = phi - self.centered.astype(np.longdouble) @ self.walls.origin
        # A constant is removed only if it is large: the subtraction would round a twin's φ.
        return (local - local.min() if abs(local.min()) > np.ptp(local) else local).astype(float)

    def to_user(self, phi: Floats) -> Floats:
        return (phi + self.centered.astype(np.longdouble) @ self.walls.origin).astype(float)

    @cached_property
    def tree(self) -> KDTree:
        return self.walls.tree(self.centered)

    @cached_property
    def _roots(self) -> Ints:
        """For each point, the first point of its tight cluster."""
        _, near = self.tree.query(self.centered, k=4, distance_upper_bound=_TIGHT * self.radius)
        point, rank = np.nonzero(near < self.count)
        if len(point) == self.count:  # each found only itself
            return point
        cluster = components(point, near[point, rank], self.count)
        return np.unique(cluster, return_index=True)[1][cluster]

    @cached_property
    def _movers(self) -> Ints:
        """The point of each coordinate. Near points come together, to keep products in cache."""
        order = np.asarray(self.tree.indices)
        return order[order != self._roots[self.anchor]]

    @cached_property
    def coordinates(self) -> sparse.csr_array:
        """The inverse of `basis`: each coordinate is the difference of φ between two points."""
        index, held = np.arange(self.count), self._roots[self.anchor]
        ends = np.c_[index, np.where(self._roots == index, held, self._roots)][self._movers]
        return by_rows(np.tile([1.0, -1.0], (len(ends), 1)), ends, self.count)

    @cached_property
    def basis_ranges(self) -> Floats:
        """How far apart two φ with no empty cell can be, in each coordinate."""
        return 2 * self.walls.radius * norm(self.coordinates @ self.points)

    @cached_property
    def basis(self) -> sparse.csr_array:
        """An N × (N − 1) basis for changes of φ, which matter only up to a constant.

        A column moves one point, or else a whole tight cluster at once. Without the latter, the
        huge stiffness inside a cluster would round away the stiffness of moving it as one.
        """
        index, root = np.arange(self.count), self._roots
        members = np.flatnonzero(root != index)
        entries = np.r_[index, members], np.r_[index, root[members]]
        full = sparse.csr_array((np.ones(len(entries[0])), entries), (self.count, self.count))
        return full[:, self._movers]

    def half_spaces(self, owner: Ints, label: Ints) -> HalfSpaces:
        """The half-spaces of the cells `owner` that face the points or walls `label`."""
        walls = np.flatnonzero(label >= self.count)
        other = label.copy()
        other[walls] = owner[walls]
        normal = rows(self.points, other) - rows(self.points, owner)
        normal[walls] = rows(self.walls.normals, label[walls] - self.count)
        rate = 1 / norm(normal)
        normal *= rate[:, None]
        rate[walls] = 0
        constant = np.zeros(len(owner))
        constant[walls] = self.walls.supports[label[walls] - self.count]
        return HalfSpaces(self, owner, label, other, normal, rate, constant)

    def excesses(self, phi: Floats, owners: Ints, positions: Floats) -> Floats:
        """How far each owner's position is beyond its half-space of every label: (K, labels)."""
        rises, squares = phi[owners, None] - phi, 1e-300
        for axis in range(self.dimension):
            offsets = self.points[:, axis] - self.points[owners, axis, None]
            rises += offsets * positions[:, axis, None]
            squares += offsets**2
        walls = positions @ self.walls.normals.T - self.walls.supports
        return np.c_[rises / np.sqrt(squares), walls]

    def rises(self, phi: Floats, points: Ints, owners: Ints, positions: Floats) -> Floats:
        """⟨q − p, y⟩ + φ_p − φ_q, for each of the `points` q, and each position y and its owner p.

        It is positive where q would take y from p.
        """
        conjugate = dot(rows(self.centered, owners), positions) - phi[owners]
        return self.centered[points] @ positions.T - conjugate - phi[points, None]

    def beside(self, owners: Ints, positions: Floats) -> Floats:
        """The image of each position that lies nearest to its owner, where that one's cell is."""
        return positions

    def labels_beside(self, points: Ints, positions: Floats) -> Ints:
        """The label of each point's image that lies nearest to its position."""
        return points

    def keys_between(self, first: Ints, second: Ints) -> Ints:
        """The half-spaces from `first` towards `second`, which are labels of one cell's facets."""
        return (first * self.labels + second)[(first < self.count) & (first != second)]

    def from_keys(self, keys: Ints) -> HalfSpaces:
        """The inverse of `HalfSpaces.keys`."""
        return self.half_spaces(*np.divmod(keys, self.labels))


@dataclass(frozen=True, eq=False)
class HalfSpaces:
    """Half-spaces ⟨normal, y⟩ ≤ s, with the support number s = rate (φ_other − φ_owner) + constant.

    `rate` is 1/|q − p| between two points, and 0 at a wall.
    """

    sites: Sites
    owner: Ints
    label: Ints
    other: Ints
    normal: Floats
    rate: Floats
    constant: Floats

    def __len__(self) -> int:
        return len(self.owner)

    @cached_property
    def keys(self) -> Ints:
        """One integer for each half-space, for use in sets."""
        return self.owner * self.sites.labels + self.label

    def take(self, index: Ints) -> HalfSpaces:
        fields = self.owner, self.label, self.other, self.normal, self.rate, self.constant
        return HalfSpaces(self.sites, *(field.take(index, axis=0) for field in fields))

    def supports(self, phi: Floats) -> Floats:
        return self.rate * (phi[self.other] - phi[self.owner]) + self.constant

    def slacks(self, phi: Floats, positions: Floats) -> Floats:
        """How far inside each half-space its owner's position lies."""
        return self.supports(phi) - dot(self.normal, rows(positions, self.owner))

    @cached_property
    def phi_matrix(self) -> sparse.csr_array:
        """The derivative of the support numbers in φ."""
        values = np.stack([-self.rate, self.rate], axis=1)
        return by_rows(values, np.stack([self.owner, self.other], axis=1), self.sites.count)

    @cached_property
    def basis_matrix(self) -> sparse.csr_array:
        """The derivative of the support numbers along `Sites.basis`."""
        return self.phi_matrix @ self.sites.basis

    @cached_property
    def normal_matrix(self) -> sparse.csr_array:
        """The map from positions, flattened to (x₀, y₀, x₁, …), to ⟨normal, owner's position⟩."""
        d = self.sites.dimension
        return by_rows(self.normal, d * self.owner[:, None] + np.arange(d), d * self.sites.count)
