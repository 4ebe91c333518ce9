"""A guess at the answer to a flow's next step. It is only there to save time."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from cvxjko.geometry.numerics.arrays import dot
from cvxjko.model.feasible import Guess
from cvxjko.model.objective import Objective
from cvxjko.solvers.solution import Solution, answer_of

_GUESSED_GAP = 1e-3  # of the last step's scale


def warm_start(past: Sequence[Solution], objective: Objective) -> Guess | None:
    """Repeat each particle's last displacement, and the last change of its volume."""
    if not past:
        return None
    last, new = past[-1], objective.sites
    if any(len(each.step.measure) != objective.shown for each in past):  # particles have met
        return None
    answer, count = answer_of(last), len(last.step.measure)
    old = answer.sites
    # The displacement is the gradient of φ − |p|²/2. A light point takes its nearest particle's.
    source = np.r_[
        np.arange(count), new.walls.tree(new.points[:count]).query(new.points[count:])[1]
    ]
    potential = (answer.phi - old.voronoi_phi())[source]
    moves = (answer.positions - old.local)[source]
    # A particle slows down as it goes, so its potential gains less than the full slope.
    offsets = new.walls.nearest_image(new.points - old.points[source]) - 0.25 * moves
    phi = new.voronoi_phi() + (potential + dot(moves, offsets)) * (objective.tau / last.step.tau)
    if len(past) < 2 or new.count > count or any(each.step.light_points for each in past):
        return Guess(
            phi, gap=_GUESSED_GAP * last.scale if objective.layout.follows_centroids else None
        )
    areas, before = last.cells.areas, past[-2].cells.areas
    growth = np.clip(areas / before, 0.5, 2)
    # What the last change was worth; the guess is usually off by a small part of that.
    change = float((objective.volume_cost.pressures(areas) * areas) @ np.log(growth) ** 2)
    return Guess(phi, areas * growth, change)
