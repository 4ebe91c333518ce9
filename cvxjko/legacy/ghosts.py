"""Release 0.2 had no ghost points at exits that cross a room's floor."""

from __future__ import annotations

from typing import Any

import numpy as np

from cvxjko._validate import Floats


def with_all_ghosts(
    objective: Any, phi: Floats, positions: Floats, shown_phi: Floats
) -> tuple[Floats, Floats]:
    """A stored local answer, followed by the ghosts that it lacks. No area passes to any of those.

    `shown_phi` is the user's φ as it was stored, whose constant is kept.
    """
    edges, sites = objective.voronoi.facets, objective.sites
    if sites.count > len(phi):
        positions = np.r_[positions, sites.local[len(phi) :]]
        phi = np.r_[phi, phi[edges.other[edges.owner >= len(phi)]]]  # a ghost has one edge
        phi += shown_phi[0] - sites.to_user(phi)[0]
    objective.forget_cells()
    return phi, positions
