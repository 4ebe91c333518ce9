"""The certificate's one minimum that needs a conic solver: that of general nonsmooth terms."""

from __future__ import annotations

import cvxpy as cp
import numpy as np

from cvxjko._validate import Floats
from cvxjko.model.costs import PositionCost
from cvxjko.programs.driver import Solver
from cvxjko.programs.scaled import scaled_positions, taylor_model

_ACCURACY = 1e-11
# A light point's curvature is below Clarabel's usual regularization, which would then blur it.
_SETTINGS = {
    "static_regularization_constant": 1e-11,
    "max_step_fraction": 0.9,
    "min_terminate_step_length": 5e-3,
}


def least_nonsmooth_cost(
    cost: PositionCost, base: Floats, slopes: Floats, reach: float | None, scale: float
) -> float:
    """min over G of the nonsmooth terms + ⟨slopes, δG⟩ + ½ Σ moduli |δG|².

    This one minimum relies on Clarabel's tolerance. It is lowered by ten times the tolerance that
    was met, or else the residuals, and by ten times whatever it is seen to be off by.
    """
    unit = scale / len(base)
    lengths = np.sqrt(scale * cost.tau / cost.masses.sum())
    identity = np.eye(base.shape[1])
    positions = scaled_positions(base, np.tile(lengths * identity, (len(base), 1, 1)))
    total = taylor_model(positions, slopes, cost.moduli[:, None, None] * identity)
    for term in cost.nonsmooth_terms:
        total += term.weight * term.expression(positions.expression, cost.masses)
    limits = []
    if reach is not None and not cost.moduli.all():
        limits.append(cp.abs(positions.variable) <= reach / lengths)
    problem, solver, best = cp.Problem(cp.Minimize(total), limits), Solver(), -np.inf
    for settings in solver.attempts(_ACCURACY, **_SETTINGS):
        outcome = solver.solve(problem, unit, settings)
        if (least := outcome.value) is not None:
            start, seen = _probed_values(cost, base, slopes, positions.value)
            size = scale + abs(least - start) if np.isfinite(start) else scale + abs(least)
            doubt = _ACCURACY * size if outcome.status == cp.OPTIMAL else outcome.error
            best = max(best, least - 10 * doubt - 10 * abs(least - seen))
        if outcome.status == cp.OPTIMAL:
            break
    return best


def _probed_values(
    cost: PositionCost, base: Floats, slopes: Floats, found: Floats
) -> tuple[float, float]:
    """That objective, without the solver: at the base, and the least near the solver's answer."""

    def value(positions: Floats) -> float:
        moves = positions - base
        smooth = (moves * (slopes + cost.moduli[:, None] * moves / 2)).sum()
        return float(smooth) + cost.energy(positions, cost.nonsmooth_terms)

    nonsmooth = sum(
        term.weight * term.gradient(found, cost.masses) for term in cost.nonsmooth_terms
    )
    downhill = -(slopes + cost.moduli[:, None] * (found - base) + nonsmooth)
    moves = downhill * (cost.tau / cost.masses)[:, None]
    start = value(base)
    return start, min(start, *(value(found + length * moves) for length in (0, 1, 0.1, 1e-2, 1e-4)))
