"""Cells in which no density is near a cap, or higher than a step could leave it."""

from __future__ import annotations

import numpy as np

from cvxjko._validate import Floats
from cvxjko.geometry.diagram import Diagram
from cvxjko.geometry.openings import is_open
from cvxjko.geometry.transport import match_areas, spread_out
from cvxjko.model.objective import Objective


def raised_areas(areas: Floats, least: Floats, total: float) -> Floats:
    """The areas lifted to `least`; the others give way in proportion to what they can spare."""
    spare = np.maximum(areas - least, 0)
    spare = spare if spare.any() else least
    return least + spare * (total - least.sum()) / spare.sum()


def uncrowded(objective: Objective, diagram: Diagram) -> Diagram:
    cost = objective.area_cost
    least = objective.masses / _comfortable_density(objective)
    slack = 0.9 * (least - cost.floors) if cost.capped else 0.3 * least
    if (diagram.areas >= least - slack).all():
        return diagram
    for option in filter(is_open, spread_out(diagram, least)):
        targets = raised_areas(option.areas, least, objective.area)
        if (matched := match_areas(option, targets, slack + 0.5 * (targets - least))) is not None:
            return matched
    return diagram


def _comfortable_density(objective: Objective) -> float:
    """A density that is clear of the cap, and whose pressure a move across the domain outweighs."""
    cost = objective.area_cost
    highest = min(
        cost.max_density / (1 + min(0.05, (cost.max_density / cost.mean_density - 1) / 2)),
        1e12 * cost.mean_density,
    )
    densities = np.geomspace(min(1.5 * cost.mean_density, highest), highest, 100)
    with np.errstate(over="ignore", invalid="ignore"):
        work = cost.pressure_at(densities) / densities
    bearable = work <= max(objective.domain.area / objective.tau, 2 * work[0])
    return float(densities[bearable][-1] if bearable.any() else densities[0])
