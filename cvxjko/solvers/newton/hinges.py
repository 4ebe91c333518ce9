"""Minimize ⟨g, x⟩ + ½ xᵀH x + Σ price · max(−margin − slopes x, 0), by an interior-point method."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from cvxjko._validate import Floats
from cvxjko.geometry.numerics.linear import boundary_step, factorize, less_low_rank
from cvxjko.geometry.numerics.matrices import Gram
from cvxjko.geometry.steiner import Hinges

_ENOUGH = 0.9  # of the most that could be gained


class _Model:
    """The function to minimize, with H = matrix − factor factorᵀ."""

    def __init__(
        self, matrix: sparse.csr_array, factor: Floats, gradient: Floats, hinges: Hinges
    ) -> None:
        self.matrix, self.factor, self.gradient = matrix, factor, gradient
        self.prices, self.margins, self.slopes = hinges
        self.solve = less_low_rank(factorize(matrix), factor)

    def curved(self, x: Floats) -> Floats:
        return self.matrix @ x - self.factor @ (self.factor.T @ x)

    def decrease(self, x: Floats) -> float:
        depths = np.maximum(-self.margins - self.slopes @ x, 0)
        return -float(x @ (self.gradient + self.curved(x) / 2) + self.prices @ depths)

    def most(self, multipliers: Floats) -> float:
        """A bound on the decrease, by duality."""
        residual = self.gradient - self.slopes.T @ multipliers
        return float(residual @ self.solve(residual) / 2 + multipliers @ self.margins)


def minimize_hinged(
    matrix: sparse.csr_array, factor: Floats, gradient: Floats, hinges: Hinges, negligible: float
) -> tuple[Floats, Floats, float, float]:
    """With H = matrix − factor factorᵀ: x, the multipliers, x's decrease, and the most there is."""
    model, (prices, margins, slopes) = _Model(matrix, factor, gradient, hinges), hinges
    x = -model.solve(gradient)
    count, bound = len(prices), model.most(np.zeros_like(prices))
    if bound <= negligible or model.decrease(x) >= _ENOUGH * bound:
        return x, np.zeros(count), max(model.decrease(x), 0), bound
    # Row 0 holds the room left before each kink, and its multiplier.
    # Row 1 holds the depth beyond it, and the price less that multiplier.
    x, barrier = np.zeros_like(x), bound / count
    reach = np.sqrt(barrier * ((slopes * slopes) @ (1 / matrix.diagonal())))
    first = np.minimum(barrier / (margins + reach), prices / 2)
    duals = np.stack([first, prices - first])
    slacks = np.stack([margins + reach, np.minimum(barrier / duals[1], reach)])
    for _ in range(40):
        x, slacks, duals = _predicted_and_corrected(model, x, slacks, duals)
        bound = min(bound, model.most(duals[0]))
        if bound <= negligible or model.decrease(x) >= _ENOUGH * bound:
            break
    return x, duals[0], max(model.decrease(x), 0), bound


def _predicted_and_corrected(
    model: _Model, x: Floats, slacks: Floats, duals: Floats
) -> tuple[Floats, Floats, Floats]:
    """One iteration of Mehrotra's method."""
    margins, slopes, weights = model.margins, model.slopes, 1 / (slacks / duals).sum(axis=0)
    matrix = model.matrix + Gram(slopes, weights).assembled
    newton = less_low_rank(factorize(matrix), model.factor)
    stationarity = model.gradient + model.curved(x) - slopes.T @ duals[0]
    products = np.zeros_like(slacks)
    for corrector in (False, True):
        wanted = weights * (products[0] / duals[0] - products[1] / duals[1] - margins - slopes @ x)
        move = newton(slopes.T @ wanted - stationarity)
        dual_change = (wanted - weights * (slopes @ move)) * np.array([[1], [-1]])
        slack_change = (products - slacks * dual_change) / duals - slacks
        reach = boundary_step(np.r_[slacks, duals], np.r_[slack_change, dual_change])
        length = min(1, 0.99 * reach)
        if not corrector:
            now = (slacks * duals).mean()
            then = ((slacks + length * slack_change) * (duals + length * dual_change)).mean()
            products = now * min(then / now, 1) ** 3 - length * slack_change * dual_change
    return x + length * move, slacks + length * slack_change, duals + length * dual_change
