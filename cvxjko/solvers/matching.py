"""Cells of given areas: semi-discrete optimal transport, by damped Newton."""

from __future__ import annotations

import numpy as np

from cvxjko._validate import Floats
from cvxjko.geometry.diagram import Diagram
from cvxjko.model.step import Objective
from cvxjko.solvers.linear import Solver, factorize


def laplace_solver(diagram: Diagram) -> Solver:
    """A function that takes r, along the basis, to the π with Jᵀπ = r."""
    basis = diagram.sites.basis
    solve = factorize(-(basis.T.tocsr() @ diagram.basis_jacobian))
    return lambda right: -(basis @ solve(right))


def match_areas(
    diagram: Diagram, targets: Floats, slack: Floats, iterations: int = 100
) -> Diagram | None:
    """Cells whose areas are within `slack` of `targets`, which sum to the domain's. Or None."""
    least = min(diagram.areas.min(), targets.min()) / 10
    for _ in range(iterations):
        shortfall = targets - diagram.areas
        if (np.abs(shortfall) <= slack).all():
            return diagram
        # Rounding leaves the sum a little off zero. The cells with slack to spare absorb that.
        shortfall -= shortfall.sum() * slack / slack.sum()
        change = laplace_solver(diagram)(diagram.sites.basis.T @ shortfall)
        error = np.abs(shortfall).sum()
        for length in 0.5 ** np.arange(25):
            trial = diagram.at(diagram.phi + length * change)
            kept = (trial.areas > np.maximum(least, 0.1 * np.minimum(diagram.areas, targets))).all()
            if kept and np.abs(targets - trial.areas).sum() <= (1 - length / 4) * error:
                break
            if error < 1e-9 * targets.sum() and length < 0.2:
                return None  # down to rounding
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
    floors, total = objective.area_cost.floors, objective.step.domain.area
    excess = (floors - diagram.areas) / floors
    if excess.max() < 0:
        return diagram
    room = total / floors.sum() - 1
    for margin in np.minimum([1e-10, 1e-8, 1e-6], room / 2):
        targets = raised_areas(diagram.areas, floors * (1 + margin), total)
        if (found := match_areas(diagram, targets, 0.9 * (targets - floors), 8)) is not None:
            return found
    return None
