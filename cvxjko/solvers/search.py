"""A line search on the true objective, with exact cells."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from cvxjko._validate import Floats, Ints
from cvxjko.geometry.diagram import Diagram
from cvxjko.geometry.openings import is_open
from cvxjko.model.step import Candidate, Objective
from cvxjko.solvers.matching import match_areas, raised_areas
from cvxjko.solvers.start import improved


@dataclass(frozen=True, eq=False)
class Search:
    """Where a search ended, after what share of the step, and the neighbours met on the way."""

    reached: Candidate
    length: float
    met: Ints


def line_search(
    objective: Objective, base: Candidate, change: Floats, positions: Floats, decrease: float
) -> Search:
    """Halve the step (`change` of φ along the basis) until it gains some of the model's `decrease`."""
    rounding = 1e-14 * (abs(base.value) + objective.scale(base))
    met = [base.diagram.edges.keys]
    for length in 0.5 ** np.arange(20):
        diagram = base.diagram.at(base.diagram.phi + objective.sites.basis @ (length * change))
        if length > 0.2:
            met.append(diagram.edges.keys)
        if not is_open(diagram):
            continue
        if objective.area_cost.capped:
            diagram = _straightened(
                objective,
                diagram,
                base.diagram.areas + base.diagram.basis_jacobian @ (length * change),
            )
        trial = objective.candidate(diagram, base.positions + length * (positions - base.positions))
        trial = improved(objective, trial, rounds=1)
        if (
            np.isfinite(trial.value)
            and not trial.value > base.value - 0.05 * length * decrease + rounding
        ):
            return Search(trial, length, np.concatenate(met))
    return Search(base, 0.0, np.concatenate(met))


def _straightened(objective: Objective, diagram: Diagram, predicted: Floats) -> Diagram:
    """Cells with the areas that the model predicted. Under a cap, a straight step would crawl."""
    floors = objective.area_cost.floors
    total = objective.step.domain.area
    margin = min(1e-10, (total / floors.sum() - 1) / 2)
    for least in (
        floors * (1 + margin),
        floors * (1 + min(1e4 * margin, (total / floors.sum() - 1) / 2)),
    ):
        targets = raised_areas(predicted, least, total)
        room = targets - floors
        if (
            matched := match_areas(
                diagram, targets, room * np.where(room > 1e-8 * floors, 0.3, 0.9), 8
            )
        ) is not None:
            return matched
    return diagram
