"""Minimize ⟨g, x⟩ + ½ xᵀH x + Σ price · max(−margin − slopes x, 0), by an interior-point method."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from cvxjko._validate import Floats
from cvxjko.geometry.numerics.linear import boundary_step, factorize, less_low_rank
from cvxjko.geometry.numerics.matrices import Gram
from cvxjko.geometry.steiner import Hinges


def minimize_hinged(
    matrix: sparse.csr_array, factor: Floats, gradient: Floats, hinges: Hinges, negligible: float
) -> tuple[Floats, Floats, float, float]:
    """With H = matrix − factor factorᵀ: x, the multipliers, x's decrease, and the most there is."""
    prices, margins, slopes = hinges
    solve = less_low_rank(factorize(matrix), factor)

    def curved(x: Floats) -> Floats:
        return matrix @ x - factor @ (factor.T @ x)

    def decrease(x: Floats) -> float:
        return -float(
            x @ (gradient + curved(x) / 2) + prices @ np.maximum(-margins - slopes @ x, 0)
        )

    def most(multipliers: Floats) -> float:
        residual = gradient - slopes.T @ multipliers
        return float(residual @ solve(residual) / 2 + multipliers @ margins)

    x = -solve(gradient)
    count, bound = len(prices), most(np.zeros_like(prices))
    if bound <= negligible or decrease(x) >= 0.9 * bound:
        return x, np.zeros(count), max(decrease(x), 0), bound
    # Row 0 holds the room left before each kink, and its multiplier.
    # Row 1 holds the depth beyond it, and the price less that multiplier.
    x, barrier = np.zeros_like(x), bound / count
    reach = np.sqrt(barrier * ((slopes * slopes) @ (1 / matrix.diagonal())))
    first = np.minimum(barrier / (margins + reach), prices / 2)
    duals = np.stack([first, prices - first])
    slacks = np.stack([margins + reach, np.minimum(barrier / duals[1], reach)])
    for _ in range(40):
        weights = 1 / (slacks / duals).sum(axis=0)
        newton = less_low_rank(factorize(matrix + Gram(slopes, weights).assemble()), factor)
        stationarity = gradient + curved(x) - slopes.T @ duals[0]
        products = np.zeros_like(slacks)
        for corrector in (False, True):
            wanted = weights * (
                products[0] / duals[0] - products[1] / duals[1] - margins - slopes @ x
            )
            move = newton(slopes.T @ wanted - stationarity)
            dual_change = (wanted - weights * (slopes @ move)) * np.array([[1], [-1]])
            slack_change = (products - slacks * dual_change) / duals - slacks
            length = min(
                1, 0.99 * boundary_step(np.r_[slacks, duals], np.r_[slack_change, dual_change])
            )
            if not corrector:
                now = (slacks * duals).mean()
                then = ((slacks + length * slack_change) * (duals + length * dual_change)).mean()
                products = now * min(then / now, 1) ** 3 - length * slack_change * dual_change
        x = x + length * move
        slacks = slacks + length * slack_change
        duals = duals + length * dual_change
        bound = min(bound, most(duals[0]))
        if bound <= negligible or decrease(x) >= 0.9 * bound:
            break
    return x, duals[0], max(decrease(x), 0), bound
