"""The certificate's one minimum that needs a conic solver: that of terms without derivatives."""

from __future__ import annotations

import cvxpy as cp
import numpy as np

from cvxjko._validate import Floats
from cvxjko.model.costs import PositionCost
from cvxjko.programs.measuring import measured_solve
from cvxjko.programs.positions import Positions
from cvxjko.programs.running import attempts

_ACCURACY = 1e-11
# A light point's curvature is below Clarabel's usual regularization, which would then blur it.
_SETTINGS = {"static_regularization_constant": 1e-11, "max_step_fraction": 0.9}


def least_rough_cost(
    cost: PositionCost, base: Floats, slopes: Floats, reach: float | None, scale: float
) -> float:
    """min over G of the terms without derivatives + ⟨slopes, δG⟩ + ½ Σ moduli |δG|².

    This one minimum is the solver's word, lowered by ten times the tolerance that it met, or else
    its residuals, and by ten times whatever it is seen to be off by.
    """
    unit = scale / len(base)
    lengths = np.sqrt(scale * cost.tau / cost.masses.sum())
    positions = Positions(base, np.tile(lengths * np.eye(2), (len(base), 1, 1)))
    total = positions.taylor(slopes, cost.moduli[:, None, None] * np.eye(2))
    total += sum(
        term.weight * term.expression(positions.expression, cost.masses)
        for term in cost.rough_terms
    )
    limits = (
        []
        if reach is None or cost.moduli.all()
        else [cp.abs(positions.variable) <= reach / lengths]
    )
    problem = cp.Problem(cp.Minimize(total / unit), limits)
    best = -np.inf
    for options in attempts("CLARABEL", _ACCURACY, _ACCURACY, None):
        outcome = measured_solve(problem, "CLARABEL", _SETTINGS | options, small=0)
        if outcome.has_values:
            least = float(problem.solution.opt_val) * unit
            start, seen = _probed_values(cost, base, slopes, positions.value)
            size = scale + abs(least - start) if np.isfinite(start) else scale + abs(least)
            doubt = _ACCURACY * size if outcome.status == cp.OPTIMAL else outcome.error * unit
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
        return float(smooth) + cost.energy(positions, cost.rough_terms)

    rough = sum(term.weight * term.gradient(found, cost.masses) for term in cost.rough_terms)
    downhill = -(slopes + cost.moduli[:, None] * (found - base) + rough)
    moves = downhill * (cost.tau / cost.masses)[:, None]
    start = value(base)
    return start, min(start, *(value(found + length * moves) for length in (0, 1, 0.1, 1e-2, 1e-4)))
