"""A guess at the next step's answer, from the steps before."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy.spatial import KDTree

from cvxjko.geometry.plane import dot
from cvxjko.model.objective import Objective
from cvxjko.solvers.solution import Solution
from cvxjko.solvers.start import Guess


def carried_over(
    past: Sequence[Solution], objective: Objective, same_particles: bool
) -> Guess | None:
    """Repeat the last displacement and, for the same particles, the last change of each area."""
    if not past:
        return None
    last, new = past[-1], objective.sites
    old, count = last.cells._diagram.sites, len(last.step.measure)
    # The displacement is the gradient of φ − |p|²/2. Each point takes it from a former one.
    now = new.points[:count] if same_particles else old.points[:count]
    source = KDTree(now).query(new.points)[1]
    potential = (last._local_phi - old.voronoi_phi())[source]
    moves = (last._local_positions - old.local)[source]
    # A particle slows down as it goes, so its potential gains less than the full slope.
    offsets = new.points - old.points[source] - (0.25 if same_particles else 0) * moves
    phi = new.voronoi_phi() + potential + dot(moves, offsets)
    steps = [objective.step, *(solution.step for solution in past)]
    if len(past) < 2 or not same_particles or any(step.light_points for step in steps):
        return Guess(phi)
    areas, before = last.cells.areas, past[-2].cells.areas
    growth = np.clip(areas / before, 0.5, 2)
    # What the last change was worth; the guess is usually off by a small part of that.
    change = float((objective.area_cost.pressures(areas) * areas) @ np.log(growth) ** 2)
    return Guess(phi, areas * growth, change)
