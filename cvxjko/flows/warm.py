"""A guess at the next step's answer, from the steps before."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy.spatial import KDTree

from cvxjko.geometry.numerics.plane import dot
from cvxjko.model.objective import Objective
from cvxjko.solvers.solution import Solution, answer_of
from cvxjko.solvers.start import Guess


def carried_over(past: Sequence[Solution], objective: Objective) -> Guess | None:
    """Repeat each particle's last displacement, and the last change of its area.

    Pixels get no guess: they do not follow the mass, and one saves them nothing. Nor does
    it in a room, whose areas are linear.
    """
    if not past or objective.pixels or objective.is_linearized:
        return None
    last, new = past[-1], objective.sites
    if any(len(each.step.measure) != objective.shown for each in past):  # particles have met
        return None
    answer, count = answer_of(last), len(last.step.measure)
    old = answer.sites
    # The displacement is the gradient of φ − |p|²/2. A light point takes its nearest particle's.
    source = np.r_[np.arange(count), KDTree(new.points[:count]).query(new.points[count:])[1]]
    potential = (answer.phi - old.voronoi_phi())[source]
    moves = (answer.positions - old.local)[source]
    # A particle slows down as it goes, so its potential gains less than the full slope.
    offsets = new.points - old.points[source] - 0.25 * moves
    phi = new.voronoi_phi() + (potential + dot(moves, offsets)) * (objective.tau / last.step.tau)
    if len(past) < 2 or new.count > count or any(each.step.light_points for each in past):
        return Guess(phi)
    areas, before = last.cells.areas, past[-2].cells.areas
    growth = np.clip(areas / before, 0.5, 2)
    # What the last change was worth; the guess is usually off by a small part of that.
    change = float((objective.area_cost.pressures(areas) * areas) @ np.log(growth) ** 2)
    return Guess(phi, areas * growth, change)
