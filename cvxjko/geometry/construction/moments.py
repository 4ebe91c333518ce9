"""Areas, centroids and covariances of cells, from their edges."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from cvxjko._validate import Floats, Ints
from cvxjko.geometry.numerics.plane import cross, rows, run_starts, sum_by


class Moments:
    """Edges that run around the cells `owner`, in any order. An empty cell is at its `points`."""

    def __init__(self, owner: Ints, start: Floats, side: Floats, points: Floats) -> None:
        self._owner, self._side = owner, side
        # They are summed from a vertex of the cell itself, which keeps a small cell's digits.
        self.base, firsts = points.copy(), run_starts(owner)
        self.base[owner[firsts]] = rows(start, firsts)
        self.spoke: Floats = start - rows(self.base, owner)
        self._fan = cross(self.spoke, side) / 2
        self.areas: Floats = np.maximum(sum_by(owner, self._fan, len(points)), 0)

    def _mean(self, triangle_means: Floats) -> Floats:
        share = self._fan / np.where(self.areas > 0, self.areas, np.inf)[self._owner]
        return sum_by(self._owner, (triangle_means.T * share).T, len(self.areas))

    @cached_property
    def centroids(self) -> Floats:
        return self.base + self._mean((2 * self.spoke + self._side) / 3)

    @cached_property
    def covariances(self) -> Floats:
        a, b = self.spoke, self.spoke + self._side
        squares = sum(v[:, :, None] * v[:, None, :] for v in (a, b, a + b)) / 12
        mean = self.centroids - self.base
        return self._mean(np.asarray(squares)) - mean[:, :, None] * mean[:, None, :]
