"""Light points: ghost particles that hold empty space, so that no true particle's cell has to.

Cells cover the domain, and a Steiner point lies in the middle of its cell, so a particle next to
a vacuum would be thrown into it. One ring of nearly massless points takes that space. They cost
next to nothing to move or to squeeze, so the front meets zero pressure, as it should. The ring
is drawn anew for each step, and never becomes part of the flow's measure.
"""

from __future__ import annotations

import math

import numpy as np

from cvxjko._validate import Floats
from cvxjko.geometry.diagram import Diagram
from cvxjko.geometry.ring import RingSearch
from cvxjko.geometry.spaces import Space
from cvxjko.model.measure import Measure

LIGHTNESS = 1e-6  # a light point's mass, as a share of its neighbour's
_HUGE = 6  # times the volume that its spacing gives it: such a cell is mostly empty space
_FEWEST = 8  # points: fewer are no cloud


def light_ring(
    space: Space, voronoi: Diagram, masses: Floats, search: RingSearch | None = None
) -> Measure | None:
    """Light points about one spacing beyond each particle that borders a vacuum, if any does."""
    search = search or RingSearch(0.0, np.full(len(masses), math.inf), masses=masses)
    owner, points = space.vacuum_ring(voronoi, search)
    return Measure(points, LIGHTNESS * masses[owner]) if len(owner) else None


def reaches_into_vacuum(space: Space, cells: Diagram) -> bool:
    """Whether a third of the space is empty, and lies in the cloud's outer cells."""
    sites = cells.sites
    if sites.count < _FEWEST or not space.region.contains(sites.points).all():
        return False
    spacings = sites.tree.query(sites.centered, k=[3])[0][:, 0]
    is_huge = cells.volumes > _HUGE * spacings**sites.dimension
    if cells.volumes[is_huge].sum() < space.volume / 3:
        return False
    return light_ring(space, cells, np.ones(sites.count)) is not None
