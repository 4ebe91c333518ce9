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
from cvxjko.model.energies.base import Energy, internal_terms, least_cap
from cvxjko.model.measure import Measure

# Stored steps were drawn by earlier rules: 1 misses narrow gaps, and 2 takes any hole for a vacuum.
EDITION = 3
LIGHTNESS = 1e-6  # a light point's mass, as a share of its neighbour's
_ELBOW_ROOM = 1.5  # widths of a particle at the cap: those further apart do not feel each other
_FEWEST_ACROSS = 15  # cells, in a room whose particles are pushed: coarser ones could not follow
_HUGE = 6  # times the volume that its spacing gives it: such a cell is mostly empty space
_FEWEST = 8  # points: fewer are no cloud
_FINEST = 1e-2  # of a room's radius: a ring this wide keeps particles with no pressure distinct


def light_ring(
    space: Space,
    voronoi: Diagram,
    masses: Floats,
    energy: Energy,
    is_pushed: bool,
    edition: int = EDITION,
) -> Measure | None:
    """Light points about one spacing beyond each particle that borders a vacuum, if any does.

    `is_pushed` says that explicit forces act, beside the convex `energy`.
    """
    finest, coarsest = 0.0, np.full(len(masses), math.inf)
    if space.is_linearized:
        # A large cell would hardly follow its particle. So an isolated one gets a ring of its own.
        widest = math.sqrt(space.volume) / _FEWEST_ACROSS
        cap = least_cap(internal := internal_terms(energy))
        if math.isfinite(cap) and not any(term.pressure(np.array([cap / 2])) for term in internal):
            coarsest = _ELBOW_ROOM * np.sqrt(masses / cap)
            if edition > 2 and len(masses) > 1:  # but a thin crowd is a cloud like any other
                usual = np.median(voronoi.sites.tree.query(voronoi.sites.centered, k=[2])[0])
                coarsest = np.maximum(coarsest, min(usual, widest))
        elif is_pushed or len(internal) < len(energy.terms):
            coarsest[:] = widest
        finest = 0 if internal else _FINEST * space.walls.radius
    search = RingSearch(finest, coarsest, edition > 1, masses if edition > 2 else None)
    owner, points = space.vacuum_ring(voronoi, search)
    return Measure(points, LIGHTNESS * masses[owner]) if len(owner) else None


def cells_of_cloud(
    space: Space, measure: Measure, energy: Energy, is_pushed: bool = False
) -> Diagram:
    """The Voronoi cells of particles, followed by those of their light points."""
    voronoi = space.voronoi(measure.points)
    light = light_ring(space, voronoi, measure.masses, energy, is_pushed)
    return voronoi if light is None else space.voronoi(np.r_[measure.points, light.points])


def reaches_into_vacuum(space: Space, cells: Diagram) -> bool:
    """Whether a third of the space is empty, and lies in the cloud's outer cells."""
    sites = cells.sites
    if sites.count < _FEWEST or not space.region.contains(sites.points).all():
        return False
    spacings = sites.tree.query(sites.centered, k=[3])[0][:, 0]
    is_huge = cells.volumes > _HUGE * spacings**sites.dimension
    if cells.volumes[is_huge].sum() < space.volume / 3:
        return False
    return light_ring(space, cells, np.ones(sites.count), Energy(), is_pushed=False) is not None
