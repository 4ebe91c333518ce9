"""Small builders of sparse matrices, quicker than SciPy's general ones."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse

from cvxjko._validate import Floats, Ints


def by_cell(owner: Ints, weights: Floats, count: int) -> sparse.csr_array:
    """The matrix that sums weighted edges over each cell. `owner` is sorted."""
    starts = np.r_[0, np.cumsum(np.bincount(owner, minlength=count))].astype(np.int32)
    entries = weights, np.arange(len(owner), dtype=np.int32), starts
    return sparse.csr_array(entries, shape=(count, len(owner)))


def block_diagonal(blocks: Floats) -> sparse.csr_array:
    index = np.arange(len(blocks) + 1, dtype=np.int32)
    return sparse.bsr_array((blocks, index[:-1], index)).tocsr()


def scale_rows(matrix: sparse.csr_array, factors: Floats) -> sparse.csr_array:
    values = matrix.data * np.repeat(factors, np.diff(matrix.indptr))
    return sparse.csr_array((values, matrix.indices.copy(), matrix.indptr), shape=matrix.shape)


class Gram(NamedTuple):
    """factorᵀ diag(weights) factor. Applied in this form, it keeps digits that assembly loses."""

    factor: sparse.csr_array
    weights: Floats

    def plus(self, factor: sparse.csr_array, weights: Floats) -> Gram:
        return Gram(
            sparse.vstack([self.factor, factor], format="csr"), np.r_[self.weights, weights]
        )

    def assemble(self) -> sparse.csr_array:
        return self.factor.T.tocsr() @ scale_rows(self.factor, self.weights)

    def apply(self, vector: Floats) -> Floats:
        return (self.weights * (self.factor @ vector)) @ self.factor
