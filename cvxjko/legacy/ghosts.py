"""Release 0.2 had no ghost points at exits that cross a room's floor, or lie askew in its wall."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.spatial import KDTree

from cvxjko._validate import Floats


def with_all_ghosts(layout: Any, arrays: dict[str, Any]) -> tuple[Floats, Floats]:
    """A stored step's local φ and G, with the ghosts that they lack. No area passes to those."""
    old_phi, old_positions = arrays["local_phi"], arrays["local_positions"]
    edges, sites = layout.voronoi.facets, layout.sites
    if sites.count == len(old_phi):
        return old_phi, old_positions
    count = len(arrays["points"]) + len(arrays.get("light_points", ()))
    phi = old_phi[np.r_[np.arange(count), edges.other[edges.owner >= count]]]  # each has one edge
    positions = np.r_[old_positions[:count], sites.local[count:]]
    kept = count + KDTree(sites.local[count:]).query(old_positions[count:])[1]  # they hardly move
    phi[kept], positions[kept] = old_phi[count:], old_positions[count:]
    return phi + arrays["phi"][0] - sites.to_user(phi)[0], positions  # with the user's constant
