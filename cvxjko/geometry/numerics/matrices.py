"""Small builders of sparse matrices, quicker than SciPy's general ones."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from cvxjko._validate import Floats, Ints


def by_cell(owner: Ints, weights: Floats, count: int) -> sparse.csr_array:
    """The matrix that sums weighted edges over each cell. `owner` is sorted."""
    starts = np.r_[0, np.cumsum(np.bincount(owner, minlength=count))].astype(np.int32)
    entries = weights, np.arange(len(owner), dtype=np.int32), starts
    return sparse.csr_array(entries, shape=(count, len(owner)))


def graph(lengths: Floats, tails: Ints, heads: Ints, count: int) -> sparse.csr_array:
    """Links between `count` nodes, with the 32-bit indices that older SciPy's `dijkstra` needs."""
    ends = tails.astype(np.int32), heads.astype(np.int32)
    return sparse.csr_array((lengths, ends), shape=(count, count))


def components(tails: Ints, heads: Ints, count: int) -> Ints:
    """For each of `count` nodes, which group the links join it to."""
    links = graph(np.ones(len(tails)), tails, heads, count)
    return connected_components(links, directed=False)[1].astype(np.intp)


def by_rows(values: Floats, columns: Ints, width: int) -> sparse.csr_array:
    """The matrix with equally many `values` in each row, at those `columns`."""
    starts = np.arange(0, values.size + 1, values.shape[1], dtype=np.int32)
    entries = values.flatten(), columns.astype(np.int32).ravel(), starts
    return sparse.csr_array(entries, shape=(len(values), width))


def diagonal_matrix(size: int, factors: Floats | float = 1.0) -> sparse.csr_array:
    """The `factors` are repeated to fill the diagonal."""
    return sparse.diags_array(np.resize(np.asarray(factors, dtype=float), size)).tocsr()


def block_diagonal(blocks: Floats) -> sparse.csr_array:
    index = np.arange(len(blocks) + 1, dtype=np.int32)
    return sparse.bsr_array((blocks, index[:-1], index)).tocsr()


def stack_rows(parts: list[sparse.csr_array]) -> sparse.csr_array:
    ends = np.cumsum([0, *(len(part.data) for part in parts)])
    starts = [part.indptr[:-1] + end for part, end in zip(parts, ends, strict=False)]
    pointers = np.concatenate([*starts, ends[-1:]]).astype(parts[0].indptr.dtype)
    entries = (
        np.concatenate(each) for each in zip(*((p.data, p.indices) for p in parts), strict=True)
    )
    return sparse.csr_array((*entries, pointers), shape=(len(pointers) - 1, parts[0].shape[1]))


def scale_rows(matrix: sparse.csr_array, factors: Floats) -> sparse.csr_array:
    values = matrix.data * np.repeat(factors, np.diff(matrix.indptr))
    return sparse.csr_array((values, matrix.indices.copy(), matrix.indptr), shape=matrix.shape)


@dataclass(frozen=True, eq=False)
class Gram:
    """factorᵀ diag(weights) factor. Applied in this form, it keeps digits that assembly loses.

    `fixed` is a further such term that many sums share, so that it is assembled only once.
    """

    factor: sparse.csr_array
    weights: Floats
    fixed: Gram | None = None

    def plus(self, factor: sparse.csr_array, weights: Floats) -> Gram:
        stacked = stack_rows([self.factor, factor])
        return Gram(stacked, np.concatenate([self.weights, weights]), self.fixed)

    @cached_property
    def assembled(self) -> sparse.csr_array:
        own = self.factor.T.tocsr() @ scale_rows(self.factor, self.weights)
        return own if self.fixed is None else own + self.fixed.assembled

    def apply(self, vector: Floats) -> Floats:
        own = self._transposed @ (self.weights * (self.factor @ vector))
        return own if self.fixed is None else own + self.fixed.apply(vector)

    @cached_property
    def _transposed(self) -> sparse.csc_array:
        return self.factor.T


def hat_basis(places: Floats) -> sparse.csr_array:
    """N − 1 columns of values at distinct places on a line, which span all but the constants.

    The first has the slope 1. The others are hats on ever finer halves of the places, each with a
    kink of 1 at its top, so their slopes are Haar's wavelets.
    """
    order, count = np.argsort(places), len(places)
    x, index = places[order], np.arange(count)
    columns, ends = [sparse.csr_array((x - x[0])[:, None])], np.array([0, count - 1])
    while len(wide := np.flatnonzero(np.diff(ends) > 1)):
        first, last = ends[wide], ends[wide + 1]
        top, hat = (first + last) // 2, np.maximum(np.searchsorted(first, index, "right") - 1, 0)
        left, middle, right = x[first][hat], x[top][hat], x[last][hat]
        heights = np.minimum((x - left) * (right - middle), (right - x) * (middle - left))
        columns.append(sparse.csr_array((np.maximum(heights, 0) / (right - left), (index, hat))))
        ends = np.union1d(ends, top)
    return sparse.hstack(columns, format="csr")[np.argsort(order)][:, : count - 1]
