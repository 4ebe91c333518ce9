"""The cells' part of the certificate: Σ_p min_t [F_p(t²) + 2 t₀ π_p (t − t₀) + κ (t² − t₀²)]."""

from __future__ import annotations

import math

import numpy as np

from cvxjko._validate import Floats
from cvxjko.model.costs import AreaCost

ROUNDING = 4 * np.finfo(float).eps
_INNER_ITERATIONS = 60


def least_area_cost(
    cost: AreaCost, areas: Floats, pressures: Floats, total: float, accuracy: float
) -> tuple[float, float]:
    """The sum at the best κ that is found, and that κ, called `level` here. It is concave in κ."""
    roots = np.sqrt(areas)
    tilts = 2 * roots * pressures
    first = np.where(areas > cost.floors, roots, cost.root_floors * (1 + 1e-9))
    own, bends = cost.pressures(first**2), cost.root_derivatives(first)[1]
    # The softest cells move furthest for a wrong κ, so they have the most say in it.
    say = areas / (bends + 2 * own + 1e-9 * (own.max() + pressures.max()) + 1e-300)
    level = max(float((say / say.sum()) @ (own - pressures)), 0.1 * accuracy / total)
    low, high, best, trial_roots = 0.0, math.inf, (-math.inf, level), first
    for _ in range(40):
        value, trial_roots, stiffness = _cell_minima(
            cost, roots, tilts, level, trial_roots, total, accuracy
        )
        value += level * (areas.sum() - total)
        best = max(best, (value, level))
        slope = float(trial_roots @ trial_roots - total)
        low, high = (level, high) if slope > 0 else (low, level)
        newton = level + slope / max(float((4 * trial_roots**2 / stiffness).sum()), 1e-300)
        if abs(slope) * min(high - low, 4 * abs(newton - level) + 0.1 * level) <= 0.1 * accuracy:
            break
        fallback = 10 * level if high == math.inf else math.sqrt(max(low, 1e-2 * high) * high)
        moves = low < newton < min(high, 100 * level) and abs(newton - level) > 1e-15 * level
        level = newton if moves else fallback
    return best


def _cell_minima(
    cost: AreaCost,
    roots: Floats,
    tilts: Floats,
    level: float,
    t: Floats,
    total: float,
    accuracy: float,
) -> tuple[float, Floats, Floats]:
    """Bound Σ min_t q(t) from below, with q(t) = f(t) + tilt (t − t₀) + level (t² − t₀²).

    A bracketed Newton search finds t. The tangent at t, bent by `level`, then lies below q on
    the bracket, wherever the search stopped. Also returns t and q″.
    """
    low = floor = cost.root_floors  # the minimum may be there, though f is never evaluated there
    high = np.full_like(t, math.sqrt(total))
    lowest = floor * (1 + 1e-15) + 1e-18 * roots
    for iteration in range(_INNER_ITERATIONS + 1):
        slope, bend = cost.root_derivatives(t)
        slope, bend = slope + tilts + 2 * level * t, bend + 2 * level
        low, high = np.where(slope < 0, t, low), np.where(slope > 0, t, high)
        distance = np.minimum(np.abs(slope) / (2 * level), np.where(slope > 0, t - low, high - t))
        doubt = float(distance @ (np.abs(slope) - level * distance))
        if doubt <= 0.02 * accuracy or iteration == _INNER_ITERATIONS:
            break
        newton = t - slope / bend
        # Newton creeps up a steep power, so every fourth long step bisects the logarithm instead.
        trusted = (iteration % 4 != 3) | (np.abs(newton - t) < 1e-3 * (t - floor))
        trusted &= (low <= newton) & (newton <= high)
        halved = floor + np.sqrt(np.maximum(low - floor, 1e-6 * (high - floor)) * (high - floor))
        t = np.maximum(np.where(trusted, newton, halved), lowest)
    values = cost.values(t * t) + (t - roots) * (tilts + level * (t + roots))
    value = float(values.sum() - ROUNDING * np.abs(values).sum()) - doubt
    pinned = np.abs(slope) > 2 * bend * (t - floor)
    return value if math.isfinite(value) else -math.inf, t, np.where(pinned, np.inf, bend)
