"""The one backtracking search, and its use on a step's true objective, with exact cells."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from cvxjko._validate import Floats
from cvxjko.geometry.diagram import Diagram
from cvxjko.model.feasible import improved, with_volumes
from cvxjko.model.objective import Candidate, Objective

Point = TypeVar("Point")
_LENGTHS = 0.6 ** np.arange(20)
_KEPT = 0.1  # of its root: what a linearized step must leave to each cell


def backtrack(trial: Callable[[float], Point | None], start: Point) -> tuple[Point, float]:
    """The first point that `trial` gives for ever smaller shares of a step, and that share."""
    for length in _LENGTHS:
        if (point := trial(length)) is not None:
            return point, length
    return start, 0.0


def is_trusted(cells: Diagram, base: Diagram) -> bool:
    """The trust region. A cell that shrinks faster loses its shape, and its tangent with it."""
    return bool((cells.roots > _KEPT * base.roots).all())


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
    objective: Objective,
    base: Candidate,
    change: Floats,
    positions: Floats,
    decrease: float,
    is_exact: bool = False,
) -> Search:
    """Shorten the step (`change` of φ along the basis) until it gains part of `decrease`.

    That was predicted with linearized volumes, unless it `is_exact`.
    """
    rounding = 1e-14 * (abs(base.value) + objective.scale(base))
    refused: list[Diagram | None] = [None]

    def trial(length: float) -> Candidate | None:
        cells = base.diagram.trial_at(base.diagram.phi + objective.sites.basis @ (length * change))
        if cells is None:
            return None
        target = base.positions + length * (positions - base.positions)
        found = _tried(objective, cells, target)
        poor = not found.value <= base.value - 0.5 * length * decrease + rounding
        if poor and length > (0.01 if objective.volume_cost.capped else 0.4):
            # Small or full cells feel the curvature of their volumes long before the model does.
            # A second-order correction, back to the predicted volumes, keeps it from crawling.
            predicted = base.diagram.volumes + base.diagram.basis_jacobian @ (length * change)
            near = cells if cells.volumes.all() else base.diagram
            corrected = with_volumes(objective, near, near.volumes if is_exact else predicted)
            if corrected is not None:
                found = min(found, _tried(objective, corrected, target), key=lambda at: at.value)
        gains = found.value <= base.value - 0.05 * length * decrease + rounding
        if gains and found.value < np.inf and (is_exact or is_trusted(found.diagram, base.diagram)):
            return found
        refused[0] = cells if cells.has_no_empty_cell() else refused[0]
        return None

    return Search(*backtrack(trial, base), refused[0])


def _tried(objective: Objective, diagram: Diagram, target: Floats) -> Candidate:
    if not diagram.has_no_empty_cell():
        return Candidate(diagram, target, np.inf)
    return improved(objective, objective.candidate(diagram, target), rounds=1)
