"""Feasible points of a step: one to start from, and one near a point that breaks a cap."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from cvxjko._validate import Floats
from cvxjko.errors import RowMessage, SolveError, prefixed
from cvxjko.geometry.diagram import Diagram
from cvxjko.geometry.numerics.arrays import dot
from cvxjko.geometry.transport import fitted_phi, match_volumes, spread_out
from cvxjko.model.objective import Candidate, Objective


@dataclass(frozen=True, eq=False)
class Guess:
    """A local φ, and perhaps better knowledge: the volumes, and a rough size for the gap."""

    phi: Floats
    volumes: Floats | None = None
    gap: float | None = None


def starting_point(objective: Objective, guess: Guess | None = None) -> Candidate:
    """The cheap start, with its most crowded cells given more room."""
    best = cheap_start(objective, guess)
    diagram = uncrowded(objective, best.diagram)
    if (fault := objective.fault(diagram)) is not None:
        raise SolveError(prefixed("no feasible starting point was found", _cause(objective, fault)))
    if diagram is not best.diagram:
        best = objective.candidate(diagram, objective.sites.local)
    return improved(objective, best, rounds=1)


def _cause(objective: Objective, fault: RowMessage) -> RowMessage:
    """The fault, unless rounding alone changes some cell by more than a cap leaves it free."""
    floors = objective.volume_cost.floors
    if not objective.volume_cost.capped:
        return fault
    shares = objective.layout.reference.volume_rounding / floors
    if shares.max() < objective.layout.volume / floors.sum() - 1:
        return fault
    return RowMessage(
        "the point in",
        int(shares.argmax()),
        "is so close to another that its cell cannot be trusted to keep the cap in double "
        "precision. Merge points that nearly coincide, or move them apart",
    )


def cheap_start(objective: Objective, guess: Guess | None = None) -> Candidate:
    """The better of two candidates that have no empty cell. It may break a cap."""
    reference = objective.layout.reference
    if guess is not None:
        options = [_guessed(objective, guess), reference]
    else:
        fitted = reference.at(fitted_phi(objective.sites))
        options = [reference, fitted] if fitted.has_no_empty_cell() else [reference]
    candidates = (objective.candidate(diagram, objective.sites.local) for diagram in options)
    return min(candidates, key=lambda candidate: candidate.value)


def _guessed(objective: Objective, guess: Guess) -> Diagram:
    """As much of the guess as leaves no cell empty."""
    diagram = reference = objective.layout.reference
    for share in (1, 0.6, 0.25):
        trial = reference.at(reference.phi + share * (guess.phi - reference.phi))
        if (trial.volumes > 0.05 * reference.volumes).all():
            diagram = trial
            break
    if guess.volumes is None:
        return diagram
    return with_volumes(objective, diagram, guess.volumes) or diagram


def improved(objective: Objective, candidate: Candidate, rounds: int) -> Candidate:
    """Better positions in the same cells, by projected gradient steps.

    One step is exact for the transport cost with quadratic potentials.
    """
    cost, diagram = objective.position_cost, candidate.diagram
    if not objective.rule.leaves_choice or not np.isfinite(candidate.value):
        return candidate
    damping = 1.0
    for _ in range(rounds):
        stiffness = cost.stiffness(candidate.positions)
        descent = cost.gradient(candidate.positions) / (damping * stiffness[:, None])
        trial = objective.candidate(diagram, candidate.positions - descent)
        moves = trial.positions - candidate.positions
        if trial.value <= candidate.value:
            candidate, damping = trial, max(damping / 2, 1)
        else:
            damping *= 4
        if rounds > 1 and stiffness @ dot(moves, moves) <= 1e-16 * objective.scale(candidate):
            break
    return candidate


def under_cap(objective: Objective, diagram: Diagram) -> Diagram | None:
    """Cells that break the cap by a little, moved about as little to keep it."""
    if (diagram.volumes > objective.volume_cost.floors).all():
        return diagram
    return with_volumes(objective, diagram, diagram.volumes) if diagram.volumes.all() else None


def with_volumes(objective: Objective, diagram: Diagram, volumes: Floats) -> Diagram | None:
    """Cells with about the given volumes, raised where they would break the cap."""
    floors, total = objective.volume_cost.floors, objective.layout.volume
    for caution in (2, 30) if objective.volume_cost.capped else (2,):
        margins = 1e-11 * floors + caution * diagram.volume_rounding
        margins *= min(1, (total - floors.sum()) / (2 * margins.sum()))
        targets = _raised_volumes(volumes, floors + margins, total)
        slack = np.maximum(0.02 * (targets - floors), 0.9 * margins)
        if (found := match_volumes(diagram, targets, slack, 10)) is not None:
            return found
    return None


def _raised_volumes(volumes: Floats, least: Floats, total: float) -> Floats:
    """The volumes lifted to `least`; the others give way in proportion to what they can spare."""
    spare = np.maximum(volumes - least, 0)
    spare = spare if spare.any() else least
    return least + spare * (total - least.sum()) / spare.sum()


def uncrowded(objective: Objective, diagram: Diagram) -> Diagram:
    """Cells in which no density is near a cap, or higher than a step could leave it."""
    cost = objective.volume_cost
    least = objective.masses / _comfortable_density(objective)
    slack = 0.9 * (least - cost.floors) if cost.capped else 0.3 * least
    if (diagram.volumes >= least - slack).all():
        return diagram
    for option in filter(Diagram.has_no_empty_cell, spread_out(diagram, least)):
        targets = _raised_volumes(option.volumes, least, objective.layout.volume)
        if (matched := match_volumes(option, targets, slack + 0.5 * (targets - least))) is not None:
            return matched
    return diagram


def _comfortable_density(objective: Objective) -> float:
    """A density that is clear of the cap, and whose pressure a move across the domain outweighs."""
    cost = objective.volume_cost
    highest = min(
        cost.max_density / (1 + min(0.05, (cost.max_density / cost.mean_density - 1) / 2)),
        1e12 * cost.mean_density,
    )
    densities = np.geomspace(min(1.5 * cost.mean_density, highest), highest, 100)
    with np.errstate(over="ignore", invalid="ignore"):
        work = cost.pressure_at(densities) / densities
    bearable = work <= max(
        objective.space.volume ** (2 / cost.dimension) / objective.tau, 2 * work[0]
    )
    return float(densities[bearable][-1] if bearable.any() else densities[0])
