"""A line search on the true objective, with exact cells."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from cvxjko._validate import Floats
from cvxjko.geometry.diagram import Diagram
from cvxjko.model.feasible import improved, with_volumes
from cvxjko.model.objective import Candidate, Objective


@dataclass(frozen=True, eq=False)
class Search:
    """Where a search ended, and after what share of the step.

    `blocker` holds the nearest cells that were refused, of those with none empty.
    """

    reached: Candidate
    length: float
    blocker: Diagram | None

    def probes(self, earlier: list[Diagram]) -> list[Diagram]:
        """The cells that have blocked the steps since the last good one."""
        return [] if self.length > 0.1 or self.blocker is None else [*earlier[-10:], self.blocker]


def line_search(
    objective: Objective, base: Candidate, change: Floats, positions: Floats, decrease: float
) -> Search:
    """Halve the step (`change` of φ along the basis) until it gains part of `decrease`."""
    rounding = 1e-14 * (abs(base.value) + objective.scale(base))
    blocker = None
    for length in 0.5 ** np.arange(14):
        diagram = base.diagram.trial_at(
            base.diagram.phi + objective.sites.basis @ (length * change)
        )
        if diagram is None:
            continue
        target = base.positions + length * (positions - base.positions)
        trial = _tried(objective, diagram, target)
        poor = not trial.value <= base.value - 0.5 * length * decrease + rounding
        if poor and (length > 0.4 or objective.volume_cost.capped) and length > 0.01:
            # Small or full cells feel the curvature of their volumes long before the model does.
            # A second-order correction, back to the predicted volumes, keeps it from crawling.
            predicted = base.diagram.volumes + base.diagram.basis_jacobian @ (length * change)
            corrected = with_volumes(
                objective, diagram if diagram.volumes.all() else base.diagram, predicted
            )
            if corrected is not None:
                trial = min(
                    trial, _tried(objective, corrected, target), key=lambda found: found.value
                )
        if (
            np.isfinite(trial.value)
            and not trial.value > base.value - 0.05 * length * decrease + rounding
        ):
            return Search(trial, length, blocker)
        blocker = diagram if diagram.has_no_empty_cell() else blocker
    return Search(base, 0.0, blocker)


def _tried(objective: Objective, diagram: Diagram, target: Floats) -> Candidate:
    if not diagram.has_no_empty_cell():
        return Candidate(diagram, target, np.inf)
    return improved(objective, objective.candidate(diagram, target), rounds=1)
