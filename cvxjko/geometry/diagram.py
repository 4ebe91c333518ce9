"""The cells of one φ, as programs, bounds, solvers and flows see them in any space.

A cell is bounded by *facets*, which are its ends on a line and its edges in the plane. Its
*volume* is then its length or its area.
A facet has a measure A, a unit normal n, and a support number c that is affine in φ. In every
dimension the volume changes by Σ A δc, so a `Diagram` only has to supply its facets, and the second
derivative of its volumes. All positions are local, as `sites.py` explains.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from scipy import sparse

from cvxjko._validate import Bools, Floats, Ints
from cvxjko.errors import SolveError
from cvxjko.geometry.numerics.arrays import dot, root, rows, sum_by
from cvxjko.geometry.numerics.matrices import Gram, by_cell, stack_rows
from cvxjko.geometry.sites import ROUNDING, HalfSpaces, Sites


class SparseRows(NamedTuple):
    """The affine function `offset` + `matrix` @ x, and the cell that each of its rows is for."""

    owner: Ints
    offset: Floats
    matrix: sparse.csr_array


class VolumeCones(NamedTuple):
    """t ≤ the root of each cell's volume, as second-order cones in the cells' support numbers s.

    Each cell is measured in a frame where it is round and of volume 1 at the diagram's own φ. The
    cone is ‖(t, `body`(σ))‖ ≤ `top`(σ), for some σ with σ[`side`] ≤ `slack` + `scales` × δs.
    Parallel half-spaces of a cell share one entry of σ, and `side` says which.
    """

    side: Ints
    slack: Floats
    scales: Floats
    top: SparseRows
    body: SparseRows


class Hinges(NamedTuple):
    """The convex function Σ weights · max(−margins − slopes @ change, 0) of a change of φ."""

    weights: Floats
    margins: Floats
    slopes: sparse.csr_array

    def plus(self, other: Hinges) -> Hinges:
        return Hinges(
            weights=np.r_[self.weights, other.weights],
            margins=np.r_[self.margins, other.margins],
            slopes=sparse.vstack([self.slopes, other.slopes], format="csr"),
        )


class Diagram(ABC):
    """The cells of `sites` at `phi`. `facets` are grouped by their cell; an empty cell has none."""

    sites: Sites
    phi: Floats
    volumes: Floats
    facets: HalfSpaces
    facet_measures: Floats

    @abstractmethod
    def at(self, phi: Floats) -> Self:
        """The cells of another φ. It is quicker than building them afresh."""

    @property
    @abstractmethod
    def volume_rounding(self) -> Floats:
        """How finely each volume can be set, given the last bits of φ and of the vertices."""

    def trial_at(self, phi: Floats) -> Self | None:
        """`at`, or None if those cells cannot be trusted. A line search then steps back."""
        try:
            return self.at(phi) if np.isfinite(phi).all() else None
        except SolveError:
            return None

    @property
    def volume_errors(self) -> Floats:
        """How far each volume may be from that of this very φ, beyond errors that cancel."""
        return np.zeros(len(self.volumes))

    @abstractmethod
    def volume_curvature(self, weights: Floats, squares: Floats) -> Gram:
        """Σ_p weights_p ∇²V_p + squares_p ∇V_p ∇V_pᵀ for the volumes V, along `Sites.basis`."""

    @property
    @abstractmethod
    def centroids(self) -> Floats:
        """Shape (N, d). An empty cell's is its own point."""

    @property
    @abstractmethod
    def covariances(self) -> Floats:
        """The (N, d, d) covariance of the uniform law on each cell."""

    def frames(self, least: float = 0) -> Floats:
        """(N, d, d) maps from a round cell onto each, none under `least` of an average cell's.

        They are the square roots of the covariances.
        """
        covariances = self.covariances + least**2 * self.covariances.mean(axis=0)
        variances, axes = np.linalg.eigh(covariances)
        # Rounding takes a sliver's small variance, but its volume still tells it.
        long = np.maximum(variances[:, -1], self.roots**2 / 13)
        variances[:, 1:] = np.maximum(variances[:, 1:], 1e-15 * long[:, None])
        variances[:, -1] = long
        thin = self.volumes**2 / 13**self.sites.dimension / variances[:, 1:].prod(axis=1)
        variances[:, 0] = np.maximum(variances[:, 0], np.maximum(thin, 1e-24 * long))
        return (axes * np.sqrt(variances)[:, None]) @ axes.transpose(0, 2, 1)

    def spreads(self, half_spaces: HalfSpaces) -> Floats:
        """The standard deviation of each half-space's cell along its normal."""
        owner, normal = half_spaces.owner, half_spaces.normal
        along = dot(normal, dot(rows(self.covariances, owner), normal[:, None]))
        whole = np.trace(self.covariances, axis1=1, axis2=2)
        return np.sqrt(np.maximum(along, 1e-15 * whole[owner]))

    @property
    @abstractmethod
    def facet_centroids(self) -> Floats:
        """Shape (F, d)."""

    def centroid_stencil(self) -> tuple[HalfSpaces, sparse.csr_array]:
        """Half-spaces, and the matrix that makes flattened positions of their support numbers.

        The positions are the centroids, linearized at this φ: a facet that moves out by δc adds
        A δc / V of the way to its own centroid. The divergence theorem leaves no constant term.
        """
        facets = self.facets
        arms = self.facet_centroids - rows(self.centroids, facets.owner)
        shares = self.facet_measures / self.volumes[facets.owner]
        return facets, to_positions(facets, shares[:, None] * arms)

    def stencil(self) -> tuple[HalfSpaces, sparse.csr_array]:
        """The same for a plain step. In the plane it linearizes the Steiner points instead."""
        return self.centroid_stencil()

    @abstractmethod
    def locate(self, positions: Floats) -> Ints:
        """The cell that holds each position."""

    @abstractmethod
    def vertices(self) -> tuple[Ints, Floats]:
        """The cell of each vertex, and its position."""

    def outline(self) -> tuple[Ints, Floats]:
        """Points that show how far each cell reaches: its vertices, and its facets' centroids."""
        owner, corners = self.vertices()
        return np.r_[owner, self.facets.owner], np.r_[corners, self.facet_centroids]

    @property
    def is_convex(self) -> Bools:
        """Which cells are convex."""
        return np.ones(len(self.volumes), dtype=bool)

    @abstractmethod
    def simplices(self) -> tuple[Ints, Floats]:
        """Simplices that fill the cells: the cell of each, and their (K, d + 1, d) corners."""

    def total(self, facet_values: Floats) -> Floats:
        """The sum over each cell's facets."""
        return sum_by(self.facets.owner, facet_values, self.sites.count)

    def volume_derivative(self, supports: sparse.csr_array) -> sparse.csr_array:
        """The derivative of the volumes, from that of the facets' support numbers."""
        return by_cell(self.facets.owner, self.facet_measures, self.sites.count) @ supports

    @cached_property
    def basis_jacobian(self) -> sparse.csr_array:
        """The derivative of the volumes along `Sites.basis`."""
        return self.volume_derivative(self.facets.basis_matrix)

    @cached_property
    def roots(self) -> Floats:
        """t, the d-th root of each volume. Brunn and Minkowski's theorem makes it concave in φ."""
        return root(self.volumes, self.sites.dimension)

    @property
    def root_rates(self) -> Floats:
        """The derivative of each volume in its root."""
        return self.sites.dimension * self.roots ** (self.sites.dimension - 1)

    def root_curvature(self, pressures: Floats, second_derivatives: Floats) -> Gram:
        """The Hessian of Σ f_p(t_p), given −f′ / `root_rates` and f″. It is PSD."""
        bends = (1 - 1 / self.sites.dimension) * pressures / self.volumes
        return self.volume_curvature(-pressures, bends + second_derivatives / self.root_rates**2)

    def has_no_empty_cell(self) -> bool:
        """Whether every cell has a volume that rounding leaves some digits of."""
        blur = 10 * ROUNDING * self.sites.walls.radius * self.total(self.facet_measures)
        return bool((self.volumes > blur).all())


def to_positions(facets: HalfSpaces, weights: Floats) -> sparse.csr_array:
    """The map that sums each cell's supports, times their (F, d) weights, to (x₀, y₀, x₁, …)."""
    count, dimension = facets.sites.count, weights.shape[1]
    stacked = stack_rows([by_cell(facets.owner, column, count) for column in weights.T])
    return stacked[np.arange(dimension * count).reshape(dimension, count).T.ravel()]
