"""Light points, which hold empty space so that no particle's cell has to.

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
from cvxjko.geometry.ring import ring_around, thinned
from cvxjko.geometry.rooms.linear_cells import LinearCells
from cvxjko.geometry.rooms.ring import ring_in_room
from cvxjko.geometry.rooms.room import Room, plan_of
from cvxjko.model.energies.base import Energy, InternalEnergy
from cvxjko.model.measure import Measure

LIGHTNESS = 1e-6  # a light point's mass, as a share of its neighbour's
_ELBOW_ROOM = 1.5  # widths of a particle at the cap: those further apart do not feel each other
_FEWEST_ACROSS = 15  # cells, in a room whose particles are pushed: coarser ones could not follow
_FINEST = 1e-2  # of a room's radius: a ring this wide keeps particles with no pressure distinct


def light_ring(voronoi: Diagram, masses: Floats, finds_gaps: bool = True) -> Measure | None:
    """Light points about one spacing beyond each particle that borders a vacuum, if any does."""
    ring, sites = ring_around(voronoi, finds_gaps), voronoi.sites
    if not len(ring.owner):
        return None
    points = sites.centered[ring.owner] + ring.offsets
    kept = thinned(points, ring.spacing)
    return Measure(points[kept] + sites.middle, LIGHTNESS * masses[ring.owner[kept]])


def light_ring_in(room: Room, measure: Measure, energy: Energy, pushed: bool) -> Measure | None:
    """The same in a room. A straggler gets a ring of its own, so that it goes where it wishes."""
    internal = [term for term in energy.terms if isinstance(term, InternalEnergy)]
    cap = min((term.max_density for term in internal), default=math.inf)
    plan, coarsest = plan_of(room), np.full(len(measure), math.inf)
    if math.isfinite(cap) and not any(term.pressure(np.array([cap / 2])) for term in internal):
        coarsest = _ELBOW_ROOM * np.sqrt(measure.masses / cap)
    elif pushed or len(internal) < len(energy.terms):
        coarsest[:] = math.sqrt(room.area) / _FEWEST_ACROSS
    finest = 0 if internal else _FINEST * plan.radius
    ring = ring_in_room(LinearCells(plan, measure.points), finest, coarsest)
    if not len(ring.owner):
        return None
    return Measure(
        measure.points[ring.owner] + ring.offsets, LIGHTNESS * measure.masses[ring.owner]
    )
