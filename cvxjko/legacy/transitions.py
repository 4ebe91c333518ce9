"""Up to release 0.3 a step did not record what became of its particles, so that is inferred."""

from __future__ import annotations

from typing import Any

import numpy as np

from cvxjko._validate import Ints


def inferred_parents(solution: Any, particles: Any, walls: Any) -> tuple[Ints, bool]:
    """The row in the step of each particle that arrived, and whether all were then drawn anew."""
    stayed, masses = np.flatnonzero(~solution.leaving), solution.step.measure.masses
    if len(stayed) == len(particles):
        return stayed, not np.array_equal(masses[stayed], particles.masses)
    return walls.tree(solution.pushforward().points).query(particles.points)[1], False
