"""A problem as the solver saw it: a cone program, with the solver's answer and its multipliers."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from cvxjko._validate import Floats, Ints

_IDLE = 1e-8  # of the greatest multiplier
Range = tuple[Any, Floats | float, Floats | float]  # a variable, its least values and its greatest


@dataclass(frozen=True, eq=False)
class Cones:
    """A product of cones, in cvxpy's order. The fields count the first two, and list the others.

    A power cone is given by its exponents. A semidefinite one is given by its order, and holds the
    lower triangle row by row if `by_rows`, or else column by column; √2 weighs what is off its
    diagonal.
    """

    zero: int
    nonnegative: int
    second_order: list[int]
    semidefinite: list[int]
    exponential: int
    power: list[list[float]]
    by_rows: bool

    @cached_property
    def _lengths(self) -> list[Ints]:
        """Those of the cones of each kind."""
        triangles = [order * (order + 1) // 2 for order in self.semidefinite]
        singles, powers = [1] * (self.zero + self.nonnegative), [len(a) + 1 for a in self.power]
        kinds = singles, self.second_order, triangles, [3] * self.exponential, powers
        return [np.array(lengths, dtype=np.intp) for lengths in kinds]

    def _triangles(self, z: Floats) -> Iterator[tuple[Floats, Floats, Ints, Ints, Floats]]:
        """Each semidefinite part of z, as a view and as a matrix; its rows, columns and weights."""
        ends = sum(each.sum() for each in self._lengths[:2]) + np.cumsum(self._lengths[2])
        for order, end in zip(self.semidefinite, ends, strict=True):
            row, column = np.tril_indices(order) if self.by_rows else np.triu_indices(order)[::-1]
            matrix, weights = np.zeros((order, order)), np.where(row == column, 1, np.sqrt(2))
            triangle = z[end - len(row) : end]
            matrix[row, column] = triangle / weights
            yield triangle, matrix, row, column, weights

    def _sizes(self, z: Floats) -> Floats:
        """For each entry, the norm of its cone's part of z."""
        lengths = np.concatenate(self._lengths)
        return np.sqrt(_sums(z**2, lengths)).repeat(lengths)

    def without_idle(self, z: Floats) -> Floats:
        """With zero for the cones whose multipliers are nearly zero."""
        return np.where(self._sizes(z) > _IDLE * np.abs(z).max(initial=0), z, 0)

    def leeway(self, z: Floats) -> sparse.csr_array:
        """A symmetric matrix that turns small numbers into changes which z has room for.

        Each multiplier changes in proportion to its cone's, and a matrix Z as its root does. An
        equation's may be of any size.
        """
        sizes = self._sizes(z)
        sizes[: self.zero] += sizes.mean() if self.zero else 0
        first, blocks = sum(each.sum() for each in self._lengths[:2]), []
        for _, matrix, i, j, weights in self._triangles(z):
            values, vectors = np.linalg.eigh(matrix)
            roots, one = np.sqrt(np.abs(values)), np.eye(len(values))
            half = vectors * (roots * roots.max()) @ vectors.T
            product = sum(
                a[i][:, i] * b[j][:, j] + a[i][:, j] * b[j][:, i]
                for a, b in ((half, one), (one, half))
            )
            blocks.append(np.outer(weights, weights) * product / 4)
        ends = map(sparse.diags_array, (sizes[:first], sizes[first + self._lengths[2].sum() :]))
        return sparse.csr_array(sparse.block_diag([next(ends), *blocks, next(ends)]))

    def normals(self, slacks: Floats, z: Floats) -> tuple[sparse.csr_array, Floats]:
        """A column for each curved cone, with its unit slack; and the cosines between those and z.

        Near an optimum, a slack is the normal of the dual cone at z, and the cosine is z's depth.
        """
        lengths, first = np.concatenate(self._lengths[1:]), self.zero + self.nonnegative
        slacks, z, cone = slacks[first:], z[first:], np.arange(len(lengths)).repeat(lengths)
        units = slacks / np.sqrt(_sums(slacks**2, lengths) + 1e-300)[cone]
        cosines = _sums(units * z, lengths) / np.sqrt(_sums(z**2, lengths) + 1e-300)
        places, shape = (first + np.arange(len(z)), cone), (first + len(z), len(lengths))
        return sparse.csr_array((units, places), shape), cosines

    def into_dual(self, z: Floats) -> Floats:
        """A point of the dual cone, which is z itself if that is in it, and else near."""
        z = np.nan_to_num(z, posinf=0, neginf=0)
        ends = np.cumsum([lengths.sum() for lengths in self._lengths])
        single, second_order, _, exponential, power, _ = np.split(z, ends)  # views
        single[self.zero :] = np.maximum(single[self.zero :], 0)

        lengths = self._lengths[1]
        tops, squares = np.cumsum(lengths) - lengths, second_order**2
        squares[tops] = 0
        norms = np.sqrt(_sums(squares, lengths))
        heights = np.maximum(second_order[tops], np.maximum(second_order[tops] + norms, 0) / 2)
        second_order *= np.divide(
            heights, norms, np.ones_like(norms), where=norms > heights
        ).repeat(lengths)
        second_order[tops] = heights

        for triangle, matrix, row, column, weights in self._triangles(z):
            values, vectors = np.linalg.eigh(matrix)
            triangle -= weights * (vectors * np.minimum(values, 0) @ vectors.T)[row, column]

        # The dual of y exp(x / y) ≤ z is u ≤ 0 ≤ w, with v ≥ u + u log(−w / u).
        u, v, w = exponential.reshape(-1, 3).T
        w[:] = np.maximum(w, 0)
        u[:] = np.minimum(u, 0) * (w > 0)
        inside = u < 0
        v[~inside] = np.maximum(v[~inside], 0)
        v[inside] = np.maximum(v[inside], u[inside] * (1 + np.log(w[inside] / -u[inside])))

        # The dual of Π x^α ≥ |z| is Π (u / α)^α ≥ |w|.
        lengths = self._lengths[4]
        last, exponents = np.cumsum(lengths) - 1, np.array([x for a in self.power for x in (*a, 0)])
        power[exponents > 0] = np.maximum(power[exponents > 0], 0)
        factors = np.divide(power, exponents, out=np.ones_like(power), where=exponents > 0)
        means = np.multiply.reduceat(factors**exponents, last + 1 - lengths)
        power[last] = np.clip(power[last], -means, means)
        return z


def _sums(values: Floats, lengths: Ints) -> Floats:
    return np.add.reduceat(values, np.cumsum(lengths) - lengths)


class ConeProgram(NamedTuple):
    """Minimize `unit` × (offset + costs·x + ½ xᵀ form x), where matrix x + constants is in `cones`.

    `low` and `high` are limits that the solver took apart from the cones. `x` is its answer and `z`
    its multipliers, and `columns` gives the place of a cvxpy variable in x.
    """

    unit: float
    offset: float
    costs: Floats
    form: sparse.csr_array
    matrix: sparse.csr_array
    constants: Floats
    cones: Cones
    low: Floats
    high: Floats
    x: Floats
    z: Floats
    columns: Callable[[Any], slice]

    def residual(self, x: Floats, z: Floats) -> Floats:
        """The gradient of the Lagrangian."""
        return self.costs + self.form @ x - z @ self.matrix
