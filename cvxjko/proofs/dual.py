"""The half of a witness that gives the lower bound: a floating-point bound's multipliers."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from cvxjko._validate import Floats
from cvxjko.bounds.lower_bound import Bound
from cvxjko.geometry.numerics.plane import norm
from cvxjko.model.objective import Objective
from cvxjko.model.rules import distinct
from cvxjko.proofs.statement import by_point, potential


def dual_witness(objective: Objective, bound: Bound) -> dict[str, Any]:
    sites, diagram, links = objective.sites, bound.base.diagram, bound.links
    keys = diagram.edges.keys
    keys = distinct(keys if links.are_equations else np.r_[keys, links.planes.keys])
    planes = sites.from_keys(keys)
    if links.are_equations:
        multipliers = bound.multipliers.reshape(-1, 2).tolist()
    else:
        # Ours are on unit normals. The checker's normals are q − p, or as long as their wall.
        corners = sites.walls.corners
        per_unit = np.r_[np.zeros(sites.count), 1 / norm(np.roll(corners, -1, axis=0) - corners)]
        values = np.bincount(np.searchsorted(keys, links.planes.keys), bound.multipliers, len(keys))
        values *= planes.rate + per_unit[planes.label]
        multipliers = by_point(planes.owner, values, sites.count)
    return {
        "phi": potential(sites.walls.origin, diagram.phi),
        "gradient": bound.base.positions.tolist(),
        "neighbours": by_point(planes.owner, planes.label, sites.count),
        "multipliers": multipliers,
        "pulls": [pull.tolist() for pull in bound.pulls],
        "pressures": bound.pressures.tolist(),
        "level": float(bound.level),
        "roots": _best_roots(objective, bound).tolist(),
        # Near points follow each other, so that their leftovers cancel before they are carried far.
        "order": KDTree(sites.centered, leafsize=1, balanced_tree=False).indices.tolist(),
    }


def _best_roots(objective: Objective, bound: Bound) -> Floats:
    """Each t that minimizes F(t²) + 2 t₀ π t + κ t², to the last bit: bisection on the bits."""
    cost, roots = objective.area_cost, np.sqrt(bound.base.diagram.areas)
    low = (cost.root_floors * (1 + 1e-15) + 1e-18 * roots).view(np.int64)
    high = np.full_like(roots, math.sqrt(objective.domain.area)).view(np.int64)
    with np.errstate(all="ignore"):
        while (high - low > 1).any():
            middle = low + (high - low) // 2
            t = middle.view(float)
            rising = roots * bound.pressures + t * (bound.level - cost.pressures(t * t)) >= 0
            low, high = np.where(rising, low, middle), np.where(rising, middle, high)
    return high.view(float)
