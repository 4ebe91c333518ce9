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
from cvxjko.bounds.area_bound import ROUNDING, least_area_cost
from cvxjko.bounds.position_bound import least_position_cost, tangent_below
from cvxjko.geometry.transport import laplace_solver
from cvxjko.model.objective import Candidate, Objective
from cvxjko.model.rules import Links


@dataclass(frozen=True, eq=False)
class Bound:
    """A lower bound, and all that gave it: the `multipliers` λ of `links`, `pressures` π, their
    `level` κ, and for each radial term the `pulls` of its tangents at `base`.
    """

    value: float
    base: Candidate
    links: Links
    multipliers: Floats
    pulls: list[Floats]
    pressures: Floats
    level: float


def lower_bound(
    objective: Objective, base: Candidate, links: Links, multipliers: Floats, accuracy: float
) -> Bound:
    """The bound from tangents at `base`, tuned until it could gain less than about `accuracy`."""
    diagram, cost = base.diagram, objective.position_cost
    if not links.are_equations:
        multipliers = np.maximum(multipliers, 0)
    forces = (links.position_matrix.T @ multipliers).reshape(-1, 2)
    tangent = tangent_below(cost, base.positions, forces)
    # Where G is unconfined, the cost's own slopes are the best multipliers, if it has no kink.
    kinked = bool(cost.rough_terms or (cost.radial_terms and cost.moduli.all()))
    if links.are_equations and not kinked:
        forces, multipliers = -tangent.slopes, -tangent.slopes.ravel()
    push = links.phi_matrix.T @ multipliers - objective.stretch_cost.gradient(diagram.phi)
    solve, transposed = laplace_solver(diagram), diagram.basis_jacobian.T
    pressures = solve(-push)
    pressures -= pressures.min()
    pressures -= solve(transposed @ pressures + push)  # refined where it is small, after the shift
    pressures -= pressures.min()
    leftover = np.abs(transposed @ pressures + push) @ objective.sites.basis_ranges

    in_cells, level = least_area_cost(
        objective.area_cost, diagram.areas, pressures, objective.area, accuracy
    )
    parts = [
        least_position_cost(objective, base, tangent, forces, links.are_equations),
        -float(multipliers @ links.slacks(diagram.phi, base.positions)),
        in_cells,
        objective.stretch_cost.value(diagram.phi),
        -float(leftover),
    ]
    value = sum(parts) - ROUNDING * (sum(map(abs, parts)) + 100 * objective.scale(base))
    bound = value if math.isfinite(value) else -math.inf
    return Bound(bound, base, links, multipliers, tangent.pulls, pressures, level)
