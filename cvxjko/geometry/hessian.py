"""The second derivative of the cells' volumes in φ, as a sparse tensor."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from cvxjko import _validate as check
from cvxjko._validate import Floats, Ints
from cvxjko.geometry.convex import ConvexDiagram


@dataclass(frozen=True, eq=False)
class AreaHessian:
    """The sparse tensor H[p, q, r] = ∂² a_p / ∂φ_q ∂φ_r, from `Cells.hessian`.

    The areas a_p are piecewise polynomials in φ, of degree d. Where more than d + 1 cells meet,
    this is the Hessian of one of the pieces.

    Attributes
    ----------
    indices : ndarray of int, shape (K, 3)
        The (p, q, r) of each stored entry.
    values : ndarray, shape (K,)
        Those entries.
    shape : tuple of int
        (N, N, N).

    Examples
    --------
    >>> import cvxjko as jko
    >>> points, square = [(0.2, 0.2), (0.8, 0.2), (0.2, 0.8)], jko.Domain.box(0, 0, 1, 1)
    >>> hessian = jko.laguerre_cells(points, None, square).hessian()
    >>> round(float(hessian.toarray()[0, 1, 2]) * 0.6**2, 9)  # the first cell is a rectangle
    1.0
    """

    indices: Ints
    values: Floats
    shape: tuple[int, int, int]

    @property
    def nnz(self) -> int:
        """The number of stored entries."""
        return len(self.values)

    def weighted_sum(self, weights: ArrayLike) -> sparse.csr_array:
        """The weighted sum of the cells' Hessians, which is the matrix that a Newton solver needs.

        Parameters
        ----------
        weights : array_like, shape (N,)
            One for each cell.

        Returns
        -------
        scipy.sparse.csr_array, shape (N, N)
        """
        p, q, r = self.indices.T
        factors = check.array(weights, "weights", self.shape[:1])
        return sparse.csr_array((factors[p] * self.values, (q, r)), self.shape[1:])

    def along(self, direction: ArrayLike) -> sparse.csr_array:
        """The derivative of the Jacobian along a change of φ.

        Parameters
        ----------
        direction : array_like, shape (N,)
            That change.

        Returns
        -------
        scipy.sparse.csr_array, shape (N, N)
        """
        p, q, r = self.indices.T
        change = check.array(direction, "direction", self.shape[:1])
        return sparse.csr_array((change[r] * self.values, (p, q)), self.shape[1:])

    def toarray(self) -> Floats:
        """The dense tensor, for small N."""
        check.require_at_most(self.shape[0], 500, "points in a dense Hessian")
        dense = np.zeros(self.shape)
        dense[tuple(self.indices.T)] = self.values
        return dense


def area_hessian(diagram: ConvexDiagram, count: int) -> AreaHessian:
    """The ridge of facets e and f adds ℓ (2 s_e s_f − (s_e² + s_f²) cos θ) / sin θ."""
    facets, (this, following, measures, sine, cosine) = diagram.facets, diagram.ridges
    e, f = np.r_[this, following, this, following], np.r_[following, this, this, following]
    in_supports = np.r_[1 / sine, 1 / sine, -cosine / sine, -cosine / sine] * np.tile(measures, 4)
    weight = in_supports * facets.rate[e] * facets.rate[f]
    p, q, r = facets.owner[e], facets.other[e], facets.other[f]
    # A support number is rate (φ_other − φ_owner), so each product has four terms.
    indices = np.c_[np.tile(p, 4), np.r_[q, q, p, p], np.r_[r, p, r, p]]
    values = np.r_[weight, -weight, -weight, weight]
    kept = (values != 0) & (indices < count).all(axis=1)
    shape = (count, count, count)
    flat, slot = np.unique(np.ravel_multi_index(tuple(indices[kept].T), shape), return_inverse=True)
    summed = np.bincount(slot, values[kept], len(flat)).astype(float)
    return AreaHessian(np.stack(np.unravel_index(flat, shape), axis=1), summed, shape)
