"""Cells of given areas: semi-discrete optimal transport, by damped Newton."""

from __future__ import annotations

import itertools
from collections.abc import Iterator

import numpy as np

from cvxjko._validate import Floats
from cvxjko.geometry.diagram import Diagram
from cvxjko.geometry.numerics.linear import Solver, factorize
from cvxjko.geometry.openings import cone_phi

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
    iterates = _newton_iterates(diagram, targets, slack, halvings=max(iterations // 8, 5))
    for found in itertools.islice(iterates, iterations):
        if (np.abs(targets - found.areas) <= slack).all():
            return found
    return None


def transported(start: Diagram, targets: Floats, tol: float) -> Diagram:
    """Cells within `tol` of each target, or else the nearest that rounding allows."""
    start = spread_out(start, targets)[0]
    best, least, stalls = start, np.inf, 0
    for found in itertools.islice(_newton_iterates(start, targets, tol * targets, 40), 2000):
        misses = np.abs(targets - found.areas)
        if (error := (misses / targets).max()) < least:
            best, least = found, error
        stalls += bool((misses <= np.maximum(tol * targets, 100 * found.area_rounding)).all())
        if least <= tol or stalls == 5:
            break
    return best


def spread_out(diagram: Diagram, targets: Floats) -> list[Diagram]:
    """Starts for reaching the targets, the less crowded first.

    Cones at points from the most crowded on open tight clusters all at once.
    """
    if (diagram.areas >= 1e-2 * targets).all():
        return [diagram]
    apexes = np.argsort(diagram.areas / targets)[:: 1 + diagram.sites.count // 500]
    spread = diagram.at(0.1 * diagram.phi + 0.9 * cone_phi(diagram.sites, apexes))
    return sorted([diagram, spread], key=lambda option: -(option.areas / targets).min())


def _newton_iterates(
    diagram: Diagram, targets: Floats, slack: Floats, halvings: int
) -> Iterator[Diagram]:
    """The start, and then each damped step, until one makes no progress."""
    least = min(diagram.areas.min(), targets.min()) / 10
    while True:
        yield diagram
        shortfall = targets - diagram.areas
        # A tiny cell's area is linear in φ only for a short way, so it grows in stages.
        staged = (shortfall > _MOST_GROWTH * diagram.areas).any()
        shortfall = np.minimum(shortfall, _MOST_GROWTH * diagram.areas)
        # The stages, and rounding, leave the sum off zero. Cells with room to spare absorb that.
        share = np.maximum(-shortfall, 0) if staged else slack
        shortfall -= shortfall.sum() * share / share.sum()
        stage = diagram.areas + shortfall
        change = laplace_solver(diagram)(shortfall @ diagram.sites.basis)
        error, noise = np.abs(shortfall).sum(), 2 * diagram.area_rounding.sum()
        for length in 0.5 ** np.arange(halvings):
            trial = diagram.at(diagram.phi + length * change)
            kept = (trial.areas > np.maximum(least, 0.3 * np.minimum(diagram.areas, targets))).all()
            if kept and np.abs(stage - trial.areas).sum() <= (1 - length / 4) * error + noise:
                break
        else:
            return
        diagram = trial
