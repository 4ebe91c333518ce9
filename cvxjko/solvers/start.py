"""A feasible starting point."""

from __future__ import annotations

import math

import numpy as np

from cvxjko._validate import Floats
from cvxjko.errors import SolveError
from cvxjko.geometry.diagram import Diagram
from cvxjko.geometry.openings import fitted_cells, is_open
from cvxjko.geometry.plane import dot
from cvxjko.model.step import Candidate, Objective
from cvxjko.solvers.matching import match_areas, raised_areas


def starting_point(objective: Objective, guess: Floats | None = None) -> Candidate:
    """The best of a few cheap candidates, with its most crowded cells given more room."""
    reference, points = objective.reference, objective.sites.local
    options = [reference]
    if guess is not None:
        options += _towards(reference, guess)
    else:
        fitted = fitted_cells(objective.sites)
        options += [d for d in (fitted,) if is_open(d)]
    candidates = [objective.candidate(diagram, points) for diagram in options]
    best = min(candidates, key=lambda candidate: candidate.value)
    diagram = best.diagram
    if not math.isfinite(best.value) and guess is not None:
        diagram = options[-1]
    floors = objective.area_cost.floors
    least = objective.masses / _comfortable_density(objective)
    slack = 0.9 * (least - floors) if objective.area_cost.capped else 0.3 * least
    if (diagram.areas < least - slack).any():
        targets = raised_areas(diagram.areas, least, objective.step.domain.area)
        diagram = match_areas(diagram, targets, slack + 0.5 * (targets - least)) or diagram
    if (fault := objective.fault(diagram)) is not None:
        raise SolveError(f"no feasible starting point was found: {fault}")
    return improved(objective, objective.candidate(diagram, points), rounds=1)


def _towards(reference: Diagram, guess: Floats) -> list[Diagram]:
    for share in (1, 0.7, 0.4, 0.1):
        diagram = reference.at(reference.phi + share * (guess - reference.phi))
        if (diagram.areas > 0.05 * reference.areas).all():
            return [diagram]
    return []


def _comfortable_density(objective: Objective) -> float:
    """A density that is clear of the cap, and whose pressure a move across the domain outweighs."""
    cost, step = objective.area_cost, objective.step
    highest = min(
        cost.max_density / (1 + min(0.05, (cost.max_density / cost.mean_density - 1) / 2)),
        1e12 * cost.mean_density,
    )
    densities = np.geomspace(min(1.5 * cost.mean_density, highest), highest, 100)
    with np.errstate(over="ignore", invalid="ignore"):
        work = cost.pressure_at(densities) / densities
    bearable = work <= max(step.domain.area / step.tau, 2 * work[0])
    return float(densities[bearable][-1] if bearable.any() else densities[0])


def improved(objective: Objective, candidate: Candidate, rounds: int) -> Candidate:
    """Better positions in the same cells, by projected gradient steps.

    One step is exact for the transport cost with quadratic potentials.
    """
    cost, diagram = objective.position_cost, candidate.diagram
    if not cost.terms or not math.isfinite(candidate.value):
        return candidate
    damping = 1.0
    for _ in range(rounds):
        blocks, _ = cost.hessian(candidate.positions)
        spread = np.hypot((blocks[:, 0, 0] - blocks[:, 1, 1]) / 2, blocks[:, 0, 1])
        stiffness = np.maximum(
            (blocks[:, 0, 0] + blocks[:, 1, 1]) / 2 + spread, 1e-3 * cost.masses / cost.tau
        )
        wish = candidate.positions - cost.gradient(candidate.positions) / (
            damping * stiffness[:, None]
        )
        trial = objective.candidate(diagram, wish)
        moves = trial.positions - candidate.positions
        if trial.value <= candidate.value:
            candidate, damping = trial, max(damping / 2, 1)
        else:
            damping *= 4
        if stiffness @ dot(moves, moves) <= 1e-16 * objective.scale(candidate):
            break
    return candidate
