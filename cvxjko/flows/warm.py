"""A guess at the next step's φ, from the last step's."""

from __future__ import annotations

import numpy as np

from cvxjko._validate import Floats
from cvxjko.geometry.plane import dot
from cvxjko.model.step import Objective
from cvxjko.solvers.ledger import O
from cvxjko.solvers.solution import Solution


def carried_over(previous: Solution, objective: Objective, same_particles: bool) -> Floats:
    """A local φ that repeats the last displacement, which is the gradient of φ − |p|²/2."""
    old, new = Objective(previous.step).sites, objective.sites
    count = len(previous.step.measure)
    source = old.tree.query(new.points - old.middle)[1]
    if same_particles:
        shown = len(objective.step.measure)
        source[:shown] = np.arange(shown)
        if new.count > shown:
            from scipy.spatial import KDTree

            source[shown:] = KDTree(new.centered[:shown]).query(new.centered[shown:])[1]
    potential = (previous._local_phi - old.voronoi_phi())[source]
    moves = (previous._local_positions - old.local)[source] * (source < count)[:, None]
    offsets = new.points - old.points[source]
    if same_particles:
        offsets -= O.get("lag", 0.0) * moves
    return new.voronoi_phi() + O.get("warm", 1) * (potential + dot(moves, offsets))
