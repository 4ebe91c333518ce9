"""A lower bound on a step's optimum that holds for any multipliers, however they were found.

With t = √area, Brunn-Minkowski gives 2 t₀ (t − t₀) ≤ J δφ for every φ, and Σ t² is the
domain's area. So for any multipliers λ on the links A G ≤ B φ + b, any π ≥ 0 and any κ ≥ 0,

    min_G [cost(G) + λᵀ(A G − B φ₀ − b)]
      + Σ_p min_t [F_p(t²) + 2 t₀ π_p (t − t₀) + κ (t² − t₀²)]
      − max_δφ (Jᵀπ + Bᵀλ)ᵀ δφ

is below the optimum. One Laplace solve makes the last term vanish up to rounding, and what is
left of it is charged in full. Each minimum is bounded from below, never estimated. The cost of
stretching pixels, which is convex in φ, enters through its tangent.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from cvxjko._validate import Floats
from cvxjko.geometry.plane import norm
from cvxjko.model.costs import AreaCost
from cvxjko.model.rules import Links
from cvxjko.model.step import Candidate, Objective
from cvxjko.solvers.matching import laplace_solver

_ROUNDING = 4 * np.finfo(float).eps
_INNER_ITERATIONS = 60


@dataclass(frozen=True, eq=False)
class Bound:
    """A lower bound, and the pressures π + κ that gave it, less their least."""

    value: float
    pressures: Floats


def lower_bound(
    objective: Objective, base: Candidate, links: Links, multipliers: Floats, accuracy: float
) -> Bound:
    """The bound from tangents at `base`, tuned until it could gain less than about `accuracy`."""
    diagram, cost = base.diagram, objective.position_cost
    if not links.are_equations:
        multipliers = np.maximum(multipliers, 0)
    elif not cost.rough_terms:
        multipliers = -cost.gradient(base.positions).ravel()
    push = links.phi_matrix.T @ multipliers - objective.stretch_cost.gradient(diagram.phi)
    solve, transposed = laplace_solver(diagram), diagram.basis_jacobian.T
    pressures = solve(-push)
    pressures -= pressures.min()
    pressures -= solve(transposed @ pressures + push)  # refined where it is small, after the shift
    pressures -= pressures.min()
    leftover = np.abs(transposed @ pressures + push) @ objective.sites.basis_ranges

    forces = (links.position_matrix.T @ multipliers).reshape(-1, 2)
    parts = [
        _least_position_cost(objective, base, forces, links.are_equations),
        -float(multipliers @ links.slacks(diagram.phi, base.positions)),
        _least_area_cost(
            objective.area_cost, diagram.areas, pressures, objective.step.domain.area, accuracy
        ),
        objective.stretch_cost.value(diagram.phi),
        -float(leftover),
    ]
    value = sum(parts) - _ROUNDING * (sum(map(abs, parts)) + 100 * objective.scale(base))
    return Bound(value if math.isfinite(value) else -math.inf, pressures)


def _least_position_cost(
    objective: Objective, base: Candidate, forces: Floats, unconfined: bool
) -> float:
    """A lower bound on cost(G) + ⟨forces, G − positions⟩, from the cost's strong convexity."""
    cost, positions = objective.position_cost, base.positions
    slopes = cost.gradient(positions) + forces
    smooth_value = cost.value(positions, cost.smooth_terms)
    reach = None if unconfined else 2 * objective.step.domain._radius
    if cost.rough_terms:
        from cvxjko.programs.positions import least_rough_cost

        return smooth_value + least_rough_cost(
            cost, positions, slopes, reach, objective.scale(base)
        )
    if reach is None:
        return smooth_value  # the multipliers of equations were chosen to cancel the slopes
    steepness = norm(slopes)
    distance = np.minimum(steepness / np.maximum(cost.moduli, 1e-300), reach)
    return smooth_value - float(distance @ (steepness - cost.moduli * distance / 2))


def _least_area_cost(
    cost: AreaCost, areas: Floats, pressures: Floats, total: float, accuracy: float
) -> float:
    """The second line of the bound, which is concave in κ, at the best κ that is found."""
    roots = np.sqrt(areas)
    tilts = 2 * roots * pressures
    first = np.where(areas > cost.floors, roots, cost.root_floors * (1 + 1e-9))
    own, bends = cost.pressures(first**2), cost.root_derivatives(first)[1]
    # The softest cells move furthest for a wrong κ, so they have the most say in it.
    say = areas / (bends + 2 * own + 1e-9 * (own.max() + pressures.max()) + 1e-300)
    level = max(float((say / say.sum()) @ (own - pressures)), 0.1 * accuracy / total)
    low, high, best, trial_roots = 0.0, math.inf, -math.inf, first
    for _ in range(40):
        value, trial_roots, stiffness = _cell_minima(
            cost, roots, tilts, level, trial_roots, total, accuracy
        )
        value += level * (areas.sum() - total)
        best = max(best, value)
        slope = float(trial_roots @ trial_roots - total)
        low, high = (level, high) if slope > 0 else (low, level)
        newton = level + slope / max(float((4 * trial_roots**2 / stiffness).sum()), 1e-300)
        if abs(slope) * min(high - low, 4 * abs(newton - level) + 0.1 * level) <= 0.1 * accuracy:
            break
        fallback = 10 * level if high == math.inf else math.sqrt(max(low, 1e-2 * high) * high)
        level = (
            newton
            if low < newton < min(high, 100 * level) and abs(newton - level) > 1e-15 * level
            else fallback
        )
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
    floor = cost.root_floors
    # The minimum may be at the floor itself, where f is never evaluated.
    low, high, lowest = (
        floor,
        np.full_like(t, math.sqrt(total)),
        floor * (1 + 1e-15) + 1e-18 * roots,
    )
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
    value = float(values.sum() - _ROUNDING * np.abs(values).sum()) - doubt
    pinned = np.abs(slope) > 2 * bend * (t - floor)
    return value if math.isfinite(value) else -math.inf, t, np.where(pinned, np.inf, bend)
