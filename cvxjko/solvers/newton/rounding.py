"""The kink of a distance term, rounded off by as much as the barrier is worth.

|z| becomes n = √(|z|² + ε²). Newton's method on that crawls once ε is small, unless the direction
z/n is an unknown of its own, as in Chan, Golub and Mulet's method for total variation.
"""

from __future__ import annotations

import numpy as np

from cvxjko._validate import Floats
from cvxjko.geometry.numerics.plane import dot, norm
from cvxjko.model.costs import PositionCost


def first_aims(cost: PositionCost, positions: Floats) -> Floats:
    """Those unknown directions, (terms, N, 2). Zero makes the first step a cautious one."""
    return np.zeros((len(cost.radial_terms), *positions.shape))


class RoundedCost:
    """The position cost near `positions`. Rounding adds at most `barrier` for each particle."""

    def __init__(self, cost: PositionCost, positions: Floats, aims: Floats, barrier: float) -> None:
        self._cost, self._aims = cost, aims
        self._centers = np.reshape([term.center for term in cost.radial_terms], (-1, 1, 2))
        self._powers = np.reshape([term.power for term in cost.radial_terms], (-1, 1))
        self._weights = np.outer([term.weight for term in cost.radial_terms], cost.masses)
        # Far from the kink a power above 1 gains ε² n^(power − 2), so there ε must be no larger.
        spans = np.maximum(norm(positions - self._centers), 1e-150) ** (self._powers - 1)
        shares = barrier / self._weights
        self._widths = np.minimum(shares ** (1 / self._powers), shares / spans)
        offsets, self._lengths = self._rounded(positions)
        self._units = offsets / self._lengths[..., None]
        self._slopes = self._weights * self._powers * self._lengths ** (self._powers - 1)
        self.gradient = cost.gradient(positions) + (self._slopes[..., None] * self._units).sum(0)
        blocks, factor = cost.hessian(positions)
        self._blocks = self._radial_blocks()
        self.hessian = blocks + self._blocks, factor

    def _rounded(self, positions: Floats) -> tuple[Floats, Floats]:
        offsets = positions - self._centers
        return offsets, np.sqrt(dot(offsets, offsets) + self._widths**2)

    def _radial_blocks(self) -> Floats:
        units, powers = self._units[..., None, :], self._powers[..., None, None]
        mixed = self._aims[..., :, None] * units
        shape = np.eye(2) - (mixed + mixed.swapaxes(-1, -2)) / 2
        shape += (powers - 1) * self._units[..., :, None] * units
        return ((self._slopes / self._lengths)[..., None, None] * shape).sum(axis=0)

    def value(self, positions: Floats) -> float:
        radial = (self._weights * self._rounded(positions)[1] ** self._powers).sum()
        return self._cost.value(positions, self._cost.smooth_terms) + float(radial)

    def aims_after(self, moves: Floats) -> Floats:
        """Newton's step for n · aim = z, held inside the unit disk."""
        along = dot(self._units, moves)[..., None]
        aims = self._units + (moves - self._aims * along) / self._lengths[..., None]
        return aims / np.maximum(norm(aims), 1)[..., None]

    def forces_after(self, moves: Floats, positions: Floats) -> Floats:
        """What holds the particles at `positions`, which they reached by `moves`."""
        radial = (self._slopes[..., None] * self._units).sum(0) + dot(self._blocks, moves[:, None])
        return -(self._cost.gradient(positions) + radial)
