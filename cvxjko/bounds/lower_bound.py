"""A lower bound on a step's optimum that holds for any multipliers, however they were found.

With t = volume^(1/d) and r = d t₀^(d−1), Brunn-Minkowski gives r (t − t₀) ≤ J δφ for every φ, and
Σ t^d is the domain's volume.
So for any multipliers λ on the coupling A G ≤ B φ + b, any π ≥ 0 and any κ ≥ 0,

    min_G [cost(G) + λᵀ(A G − B φ₀ − b)]
      + Σ_p min_t [F_p(t^d) + r π_p (t − t₀) + κ (t^d − t₀^d)]
      − max_δφ (Jᵀπ + Bᵀλ)ᵀ δφ

is below the optimum. One Laplace solve makes the last term vanish up to rounding, and what is
left of it is charged in full. Each minimum is bounded from below, never estimated. The cost of
stretching pixels, which is convex in φ, enters through its tangent.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cvxjko._validate import Floats
from cvxjko.geometry.diagram import Diagram
from cvxjko.geometry.numerics.arrays import norm, root
from cvxjko.geometry.sites import Sites
from cvxjko.geometry.transport import laplace_solver
from cvxjko.model.costs import PositionCost, VolumeCost
from cvxjko.model.objective import Candidate, Objective
from cvxjko.model.rules import Coupling

_SWEEPS = 300  # over several proximal terms, each finding its best tangent given the others'
_ROUNDING = 4 * np.finfo(float).eps
_INNER_ITERATIONS = 60


@dataclass(frozen=True, eq=False)
class Bound:
    """A lower bound, and all that gave it: the `multipliers` λ of the `coupling`, `pressures` π,
    their `level` κ, and for each proximal term the `subgradients` of its tangents at `base`.
    """

    value: float
    base: Candidate
    coupling: Coupling
    multipliers: Floats
    subgradients: list[Floats]
    pressures: Floats
    level: float


def lower_bound(
    objective: Objective,
    base: Candidate,
    coupling: Coupling,
    multipliers: Floats,
    accuracy: float,
    is_balanced: bool = False,
) -> Bound:
    """The bound from tangents at `base`, tuned until it could gain less than about `accuracy`.

    With `is_balanced`, the multipliers are known to be better than the cost's own slopes.
    """
    diagram, cost = base.diagram, objective.position_cost
    if not coupling.is_equality:
        multipliers = np.maximum(multipliers, 0)
    forces = (coupling.position_matrix.T @ multipliers).reshape(base.positions.shape)
    tangent = _tangent_below(cost, base.positions, forces)
    # Where G is unconfined, the cost's own slopes are the best multipliers, if it has no kink.
    kinked = cost.needs_solver or bool(cost.proximal_terms and cost.moduli.all())
    if coupling.is_equality and not (kinked or is_balanced):
        forces, multipliers = -tangent.slopes, -tangent.slopes.ravel()
    push = coupling.phi_matrix.T @ multipliers - objective.stretch_cost.gradient(diagram.phi)
    solve, transposed = laplace_solver(diagram), diagram.basis_jacobian.T
    pressures = solve(-push)
    pressures -= pressures.min()
    pressures -= solve(transposed @ pressures + push)  # refined where it is small, after the shift
    pressures -= pressures.min()
    leftover = np.abs(transposed @ pressures + push) @ objective.sites.basis_ranges

    in_cells, level = _least_volume_cost(
        objective.volume_cost, diagram, pressures, objective.layout.volume, accuracy
    )
    parts = [
        _least_position_cost(objective, base, tangent, forces, coupling.is_equality),
        -float(multipliers @ coupling.slacks(diagram.phi, base.positions)),
        in_cells,
        objective.stretch_cost.value(diagram.phi),
        -float(leftover),
        -2 * float((pressures + level) @ diagram.volume_errors),
    ]
    value = sum(parts) - _ROUNDING * (sum(map(abs, parts)) + 100 * objective.scale(base))
    bound = value if math.isfinite(value) else -math.inf
    return Bound(bound, base, coupling, multipliers, tangent.subgradients, pressures, level)


class _Tangent(NamedTuple):
    """value + ⟨slopes, δG⟩ + ½ Σ moduli |δG|² is below the terms that need no solver."""

    value: float
    slopes: Floats
    subgradients: list[Floats]  # each proximal term's part in the slopes


def _tangent_below(cost: PositionCost, positions: Floats, forces: Floats) -> _Tangent:
    """At a kink there are many tangents. This is the one that best balances `forces`."""
    value, slopes = cost.value(positions, cost.smooth_terms), cost.gradient(positions)
    terms, masses = cost.proximal_terms, cost.masses[:, None]
    # With no strong convexity left, any modulus serves to choose the tangent by.
    moduli = cost.moduli[:, None] if cost.moduli.all() else masses / cost.tau
    subgradients = [term.gradient(positions, np.ones(len(masses))) for term in terms]
    for _ in range(_SWEEPS if len(terms) > 1 else 1):
        before = np.array(subgradients)
        for index, term in enumerate(terms):
            others = sum(
                t.weight * subgradient
                for t, subgradient in zip(terms, subgradients, strict=True)
                if t is not term
            )
            targets = positions - (slopes + forces + masses * others) / moduli
            subgradients[index] = term.proximal_subgradient(
                targets, (term.weight * masses / moduli)[:, 0]
            )
        if np.allclose(subgradients, before, rtol=1e-10, atol=0):
            break
    for term, subgradient in zip(terms, subgradients, strict=True):
        subgradient, heights = term.tangent(positions, subgradient)
        value += term.weight * float(cost.masses @ heights)
        slopes = slopes + term.weight * masses * subgradient
    return _Tangent(value, slopes, subgradients)


def _least_position_cost(
    objective: Objective, base: Candidate, tangent: _Tangent, forces: Floats, unconfined: bool
) -> float:
    """The particles' part: min over G of cost(G) + ⟨forces, G − the base's G⟩.

    `unconfined` says that G may leave the domain, as under a rule of equations.
    """
    cost, slopes = objective.position_cost, tangent.slopes + forces
    reach = None if unconfined else _reach(objective.sites, base.positions)
    if cost.needs_solver:
        from cvxjko.bounds.conic_bound import least_nonsmooth_cost

        scale = objective.scale(base)
        return tangent.value + least_nonsmooth_cost(cost, base.positions, slopes, reach, scale)
    steepness = norm(slopes)
    distance = np.minimum(steepness / np.maximum(cost.moduli, 1e-300), reach or np.inf)
    return tangent.value - float(distance @ (steepness - cost.moduli * distance / 2))


def _reach(sites: Sites, positions: Floats) -> float:
    """How far a feasible G can be from these, which need not be in the domain."""
    offsets = positions - sites.walls.periodic * sites.local  # G is within half a period of p
    return sites.walls.radius + max(sites.walls.radius, float(norm(offsets).max()))


def _least_volume_cost(
    cost: VolumeCost, diagram: Diagram, pressures: Floats, total: float, accuracy: float
) -> tuple[float, float]:
    """The cells' part, Σ_p min_t [F_p(t^d) + r π_p (t − t₀) + κ (t^d − t₀^d)], at the best κ that
    is found; and that κ, called `level` here. The sum is concave in κ.
    """
    d, volumes, roots, rates = cost.dimension, diagram.volumes, diagram.roots, diagram.root_rates
    tilts = rates * pressures
    first = np.where(volumes > cost.floors, roots, cost.root_floors * (1 + 1e-9))
    own, curvatures = cost.pressures(first**d), cost.root_derivatives(first)[1]
    # The softest cells move furthest for a wrong κ, so they have the most influence on it.
    bends = d * (d - 1) * own + 1e-9 * (own.max() + pressures.max())
    influence = volumes / (curvatures * roots ** (2 - d) + bends + 1e-300)
    level = max(float((influence / influence.sum()) @ (own - pressures)), 0.1 * accuracy / total)
    low, high, best, trial_roots = 0.0, math.inf, (-math.inf, level), first
    for _ in range(40):
        value, trial_roots, stiffness = _cell_minima(
            cost, roots, tilts, level, trial_roots, total, accuracy
        )
        value += level * (volumes.sum() - total)
        best = max(best, (value, level))
        slope = float((trial_roots**d).sum() - total)
        low, high = (level, high) if slope > 0 else (low, level)
        softness = float(((d * trial_roots ** (d - 1)) ** 2 / stiffness).sum())
        newton = level + slope / max(softness, 1e-300)
        if abs(slope) * min(high - low, 4 * abs(newton - level) + 0.1 * level) <= 0.1 * accuracy:
            break
        fallback = 10 * level if high == math.inf else math.sqrt(max(low, 1e-2 * high) * high)
        moves = low < newton < min(high, 100 * level) and abs(newton - level) > 1e-15 * level
        level = newton if moves else fallback
    return best


def _cell_minima(
    cost: VolumeCost,
    roots: Floats,
    tilts: Floats,
    level: float,
    t: Floats,
    total: float,
    accuracy: float,
) -> tuple[float, Floats, Floats]:
    """Bound Σ min_t q(t) from below, with q(t) = f(t) + tilt (t − t₀) + level (t^d − t₀^d).

    A bracketed Newton search finds t. The tangent at t, curved by as much as the last term
    always is, then lies below q on the bracket, wherever the search stopped. Also returns t and q″.
    """
    low = floor = cost.root_floors  # the minimum may be there, though f is never evaluated there
    d = cost.dimension
    high = root(np.full_like(t, total), d)
    lowest = floor * (1 + 1e-15) + 1e-18 * roots
    for iteration in range(_INNER_ITERATIONS + 1):
        slope, curvature = cost.root_derivatives(t)
        bend = level * (d - 1) * t ** (d - 2)  # s^d is above its tangent by bend (s − t)² / level
        slope, curvature = slope + tilts + d * level * t ** (d - 1), curvature + d * bend
        low, high = np.where(slope < 0, t, low), np.where(slope > 0, t, high)
        room = np.where(slope > 0, t - low, high - t)
        distance = np.fmin(np.abs(slope) / (2 * bend), room)
        doubt = float(distance @ (np.abs(slope) - bend * distance))
        if doubt <= 0.02 * accuracy or iteration == _INNER_ITERATIONS:
            break
        newton = t - slope / curvature
        # Newton creeps up a steep power, so every fourth long step bisects the logarithm instead.
        trusted = (iteration % 4 != 3) | (np.abs(newton - t) < 1e-3 * (t - floor))
        trusted &= (low <= newton) & (newton <= high)
        halved = floor + np.sqrt(np.maximum(low - floor, 1e-6 * (high - floor)) * (high - floor))
        t = np.maximum(np.where(trusted, newton, halved), lowest)
    chords = sum(t**power * roots ** (d - 1 - power) for power in range(d))
    values = cost.values(t**d) + (t - roots) * (tilts + level * chords)
    value = float(values.sum() - _ROUNDING * np.abs(values).sum()) - doubt
    pinned = np.abs(slope) > 2 * curvature * (t - floor)
    return value if math.isfinite(value) else -math.inf, t, np.where(pinned, np.inf, curvature)
