"""A step in a room: the same costs, on areas that are linearized about the room's Voronoi cells."""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy import sparse

from cvxjko._validate import Floats
from cvxjko.geometry.diagram import Diagram
from cvxjko.geometry.numerics.matrices import scale_rows
from cvxjko.geometry.numerics.plane import rows
from cvxjko.geometry.rooms.linear_cells import LinearCells
from cvxjko.geometry.rooms.room import Room, plan_of
from cvxjko.geometry.sites import HalfPlanes, Sites
from cvxjko.geometry.steiner import steiner_matrix, to_positions
from cvxjko.model.measure import Measure
from cvxjko.model.objective import Objective
from cvxjko.model.rules import Links, Rule, StencilRule, stencil_edges
from cvxjko.model.vacuum import LIGHTNESS

LINEARIZED = (
    "in a room the areas are linearized: the certificate is for that convex program, which is "
    "outside the paper's theorem"
)


class RoomObjective(Objective):
    """Its last light points are the ghosts beyond the exits."""

    domain: Room
    is_linearized = True
    caveat = LINEARIZED

    def _sources(self, measure: Measure) -> tuple[Sites, Floats, float]:
        self._measure = measure
        sites, masses = self.voronoi.sites, measure.masses
        ghosts = np.full(sites.count - len(masses), LIGHTNESS * masses[: self.shown].min())
        return sites, np.r_[masses, ghosts], float(self.voronoi.areas.sum())

    @cached_property
    def voronoi(self) -> LinearCells:
        anchor = int(self._measure.masses.argmax())
        return LinearCells(plan_of(self.domain), self._measure.points, anchor, ghosts=True)

    @cached_property
    def reference(self) -> Diagram:
        return self.voronoi

    @cached_property
    def rule(self) -> Rule:
        return RoomStencil(self.voronoi)

    @cached_property
    def _held(self) -> float:
        """Those who go as they wish cost nothing, so 1 % of the wish's own cost gives the size.

        With no pressure they may also rest at a target. Then it is the cost of a move by 1 % of a
        cell, were the cells to share the room.
        """
        wished = 1e-2 * float(self.position_cost.transport(self.sites.local).sum())
        if len(self.area_cost.terms) > len(self.trace_terms):
            return wished
        mean = float(self.masses[: self.shown].mean())
        return max(wished, 1e-4 * mean * self.domain.area / (2 * self.tau))

    def cells_at(self, phi: Floats) -> Diagram:
        return self.voronoi.at(phi)

    def conic_obstacle(self) -> str:
        return "a room, whose areas are linearized"


class RoomStencil(StencilRule):
    """G is Steiner's formula in a convex cell, as in a domain.

    Round a corner, or at an exit, G leaves its point as the cell's centre of mass would: each edge
    that moves sweeps mass to where that edge is.
    """

    def __init__(self, cells: LinearCells) -> None:
        kept, sites = stencil_edges(cells), cells.sites
        edges, convex = cells.edges.take(kept), np.repeat(cells.is_convex, 2)
        arms = rows(cells.arms(), kept)
        swept = cells.lengths[kept] / cells.areas[edges.owner] * (edges.rate > 0)
        sweeping = scale_rows(to_positions(edges, swept[:, None] * arms), 1.0 * ~convex)
        mixing = scale_rows(steiner_matrix(edges), 1.0 * convex) + sweeping
        bases = ~convex * sites.local.ravel() - sweeping @ edges.constant
        self._links = Links(
            _with_fixed(edges, bases),
            sparse.hstack([mixing, sparse.eye_array(len(bases))], format="csr"),
        )


def _with_fixed(edges: HalfPlanes, values: Floats) -> HalfPlanes:
    """Two more half-planes for each cell, which never move: their supports are these values."""
    count = edges.sites.count
    owner, axes = np.repeat(np.arange(count), 2), np.tile(np.eye(2), (count, 1))
    return HalfPlanes(
        edges.sites,
        np.r_[edges.owner, owner],
        np.r_[edges.label, np.full(2 * count, count)],
        np.r_[edges.other, owner],
        np.r_[edges.normal, axes],
        np.r_[edges.rate, 0 * values],
        np.r_[edges.constant, values],
    )
