"""A feasible starting point."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from cvxjko._validate import Floats
from cvxjko.errors import SolveError, prefixed
from cvxjko.geometry.diagram import Diagram
from cvxjko.geometry.numerics.plane import dot
from cvxjko.geometry.openings import fitted_phi, is_open
from cvxjko.model.crowding import uncrowded
from cvxjko.model.objective import Candidate, Objective
from cvxjko.solvers.capping import with_areas


@dataclass(frozen=True, eq=False)
class Guess:
    """A local φ, and perhaps better knowledge: the areas, and a rough size for the gap."""

    phi: Floats
    areas: Floats | None = None
    gap: float | None = None


def starting_point(objective: Objective, guess: Guess | None = None) -> Candidate:
    """The best of a few cheap candidates, with its most crowded cells given more room."""
    reference, points = objective.reference, objective.sites.local
    if guess is not None:
        options = [_guessed(objective, guess), reference]
    else:
        fitted = reference.at(fitted_phi(objective.sites))
        options = [reference, fitted] if is_open(fitted) else [reference]
    best = min((objective.candidate(diagram, points) for diagram in options), key=lambda c: c.value)
    diagram = uncrowded(objective, best.diagram)
    if (fault := objective.fault(diagram)) is not None:
        raise SolveError(prefixed("no feasible starting point was found", fault))
    return improved(
        objective,
        best if diagram is best.diagram else objective.candidate(diagram, points),
        rounds=1,
    )


def _guessed(objective: Objective, guess: Guess) -> Diagram:
    """As much of the guess as leaves the cells open."""
    diagram = reference = objective.reference
    for share in (1, 0.6, 0.25):
        trial = reference.at(reference.phi + share * (guess.phi - reference.phi))
        if (trial.areas > 0.05 * reference.areas).all():
            diagram = trial
            break
    if guess.areas is None:
        return diagram
    return with_areas(objective, diagram, guess.areas) or diagram


def improved(objective: Objective, candidate: Candidate, rounds: int) -> Candidate:
    """Better positions in the same cells, by projected gradient steps.

    One step is exact for the transport cost with quadratic potentials.
    """
    cost, diagram = objective.position_cost, candidate.diagram
    if not objective.rule.leaves_choice or not np.isfinite(candidate.value):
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
        if rounds > 1 and stiffness @ dot(moves, moves) <= 1e-16 * objective.scale(candidate):
            break
    return candidate
