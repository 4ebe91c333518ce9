"""Cells of given areas: semi-discrete optimal transport, by damped Newton."""

from __future__ import annotations

import numpy as np

from cvxjko._validate import Floats
from cvxjko.geometry.diagram import Diagram
from cvxjko.geometry.numerics.linear import Solver, factorize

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
