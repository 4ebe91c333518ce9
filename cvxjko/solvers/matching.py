"""Cells of given areas: semi-discrete optimal transport, by damped Newton."""

from __future__ import annotations

import numpy as np

from cvxjko._validate import Floats
from cvxjko.geometry.diagram import Diagram
from cvxjko.model.objective import Objective
from cvxjko.solvers.linear import Solver, factorize

_MOST_GROWTH = 20


def laplace_solver(diagram: Diagram) -> Solver:
    """A function that takes r, along the basis, to the π with Jᵀπ = r."""
    basis = diagram.sites.basis
    solve = factorize(-(basis.T.tocsr() @ diagram.basis_jacobian))
    return lambda right: -(basis @ solve(right))


def match_areas(
    diagram: Diagram, targets: Floats, slack: Floats, iterations: int = 200
) -> Diagram | None:
    """Cells whose areas are within `slack` of `targets`, which sum to the domain's. Or None."""
    least = min(diagram.areas.min(), targets.min()) / 10
    for _ in range(iterations):
        shortfall = targets - diagram.areas
        if (np.abs(shortfall) <= slack).all():
            return diagram
        # A tiny cell's area is linear in φ only for a short way, so it grows in stages.
        staged = (shortfall > _MOST_GROWTH * diagram.areas).any()
        shortfall = np.minimum(shortfall, _MOST_GROWTH * diagram.areas)
        # The stages, and rounding, leave the sum off zero. Cells with room to spare absorb that.
        share = np.maximum(-shortfall, 0) if staged else slack
        shortfall -= shortfall.sum() * share / share.sum()
        stage = diagram.areas + shortfall
        change = laplace_solver(diagram)(shortfall @ diagram.sites.basis)
        error, noise = np.abs(shortfall).sum(), 2 * diagram.area_rounding.sum()
        for length in 0.5 ** np.arange(max(iterations // 8, 5)):
            trial = diagram.at(diagram.phi + length * change)
            kept = (trial.areas > np.maximum(least, 0.3 * np.minimum(diagram.areas, targets))).all()
            if kept and np.abs(stage - trial.areas).sum() <= (1 - length / 4) * error + noise:
                break
        else:
            return None
        diagram = trial
    return None


def raised_areas(areas: Floats, least: Floats, total: float) -> Floats:
    """The areas lifted to `least`; the others give way in proportion to what they can spare."""
    spare = np.maximum(areas - least, 0)
    spare = spare if spare.any() else least
    return least + spare * (total - least.sum()) / spare.sum()


def under_cap(objective: Objective, diagram: Diagram) -> Diagram | None:
    """Cells that break the cap by a little, moved about as little to keep it."""
    if (diagram.areas > objective.area_cost.floors).all():
        return diagram
    return with_areas(objective, diagram, diagram.areas) if diagram.areas.all() else None


def with_areas(objective: Objective, diagram: Diagram, areas: Floats) -> Diagram | None:
    """Cells with about the given areas, raised where they would break the cap."""
    floors, total = objective.area_cost.floors, objective.step.domain.area
    for caution in (2, 30) if objective.area_cost.capped else (2,):
        margins = 1e-11 * floors + caution * diagram.area_rounding
        margins *= min(1, (total - floors.sum()) / (2 * margins.sum()))
        targets = raised_areas(areas, floors + margins, total)
        slack = np.maximum(0.02 * (targets - floors), 0.9 * margins)
        if (found := match_areas(diagram, targets, slack, 10)) is not None:
            return found
    return None
