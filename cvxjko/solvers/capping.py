"""Moving cells so that they keep a cap on the density."""

from __future__ import annotations

import numpy as np

from cvxjko._validate import Floats
from cvxjko.geometry.diagram import Diagram
from cvxjko.geometry.transport import match_areas
from cvxjko.model.crowding import raised_areas
from cvxjko.model.objective import Objective


def under_cap(objective: Objective, diagram: Diagram) -> Diagram | None:
    """Cells that break the cap by a little, moved about as little to keep it."""
    if (diagram.areas > objective.area_cost.floors).all():
        return diagram
    return with_areas(objective, diagram, diagram.areas) if diagram.areas.all() else None


def with_areas(objective: Objective, diagram: Diagram, areas: Floats) -> Diagram | None:
    """Cells with about the given areas, raised where they would break the cap."""
    floors, total = objective.area_cost.floors, objective.area
    for caution in (2, 30) if objective.area_cost.capped else (2,):
        margins = 1e-11 * floors + caution * diagram.area_rounding
        margins *= min(1, (total - floors.sum()) / (2 * margins.sum()))
        targets = raised_areas(areas, floors + margins, total)
        slack = np.maximum(0.02 * (targets - floors), 0.9 * margins)
        if (found := match_areas(diagram, targets, slack, 10)) is not None:
            return found
    return None
