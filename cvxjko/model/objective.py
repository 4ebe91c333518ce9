"""A step in the form that solvers and programs use."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from cvxjko import _validate as check
from cvxjko._memory import require_memory
from cvxjko._validate import Floats
from cvxjko.errors import RowMessage
from cvxjko.geometry.diagram import Diagram
from cvxjko.geometry.numerics.plane import norm
from cvxjko.geometry.openings import open_cells
from cvxjko.geometry.rooms.room import Region, convex_around
from cvxjko.geometry.sites import Sites
from cvxjko.model.costs import AreaCost, PositionCost
from cvxjko.model.energies.base import Energy, InternalEnergy, ParticleEnergy, cost_of
from cvxjko.model.energies.mccann import require_mccann
from cvxjko.model.measure import Measure
from cvxjko.model.rules import RULES, Links, Rule, StencilRule
from cvxjko.model.stretching import (
    NoStretchCost,
    StretchCost,
    of_edges,
    of_pixels,
    trace_of_entropy,
)


@dataclass(frozen=True, eq=False)
class Candidate:
    """Cells, local positions that the rule allows in them, and the objective's value there."""

    diagram: Diagram
    positions: Floats
    value: float


class Objective:
    """The costs and the rule of a step, in local coordinates. See `Step` for the arguments.

    The first `shown` sites are the measure's points, and the rest are light. Their cells share
    the `area`. `is_linearized` says that those areas are linear in φ.
    """

    is_linearized = False
    caveat: str | None = None

    def __init__(
        self,
        measure: Measure,
        energy: Energy,
        domain: Region,
        tau: float,
        gradient: str,
        light_points: Measure | None,
        pixels: bool,
        smoothing: float,
        targets: Floats | None,
    ) -> None:
        self.domain, self.tau, self.gradient, self.pixels = domain, tau, gradient, pixels
        self.shown, self.smoothing = len(measure), smoothing
        if (light := light_points) is not None:
            measure = Measure(
                np.r_[measure.points, light.points], np.r_[measure.masses, light.masses]
            )
        self.sites, self.masses, self.area = self._sources(measure)
        terms, walls = energy.terms, self.sites.walls
        internal = [term for term in terms if isinstance(term, InternalEnergy)]
        # With no pressure to spread it, a cloud's differences stay within its own size.
        spread = walls.radius if internal else min(walls.radius, self.sites.radius)
        moving = [
            cost_of(term, walls, spread) for term in terms if isinstance(term, ParticleEnergy)
        ]
        self.trace_terms = [] if internal else trace_of_entropy(self.sites, smoothing / tau)
        internal += self.trace_terms
        self.area_cost = AreaCost(internal, self.masses, self.area)
        wishes = self.sites.local
        if targets is not None:
            wishes = np.r_[targets - walls.origin, wishes[self.shown :]]
        self.position_cost = PositionCost(moving, wishes, self.masses, tau)
        for cost in moving:
            cost.check(walls.samples, len(measure))

    def _sources(self, measure: Measure) -> tuple[Sites, Floats, float]:
        anchor = int(measure.masses.argmax())
        sites = Sites(measure.points, convex_around(self.domain), anchor)
        return sites, measure.masses, self.domain.area

    def require_mccann(self) -> None:
        """Refuse an internal energy that no certificate may rest on."""
        cost = self.area_cost
        lowest = self.masses.min() / self.domain.area
        highest = min(1e8 * cost.mean_density, 0.999 * cost.max_density)
        for term in cost.terms:
            require_mccann(term, np.geomspace(min(lowest, highest / 2), highest, 300))

    def require_memory(self, method: str) -> None:
        rough = self.position_cost.rough_terms
        require_memory(method, self.sites.count, sum(term.pairwise for term in rough))

    def forget_cells(self) -> None:
        """Free what only solving needs. A flow keeps all its steps, but solves each once."""
        for name in ("voronoi", "reference", "rule", "stretch_cost"):
            vars(self).pop(name, None)

    @cached_property
    def voronoi(self) -> Diagram:
        return Diagram(self.sites, self.sites.voronoi_phi())

    @cached_property
    def reference(self) -> Diagram:
        """Cells with none empty: the Voronoi cells, if they will do."""
        return open_cells(self.voronoi)

    @cached_property
    def rule(self) -> Rule:
        return RULES[self.gradient](self.reference)

    @property
    def stencil(self) -> Links:
        rule = self.rule if isinstance(self.rule, StencilRule) else StencilRule(self.reference)
        return rule.links(self.reference)

    @cached_property
    def stretch_cost(self) -> StretchCost:
        if not self.is_stretched:
            return NoStretchCost()
        links, rates = self.stencil, self.masses / self.tau
        rows = of_pixels(links, rates) if self.pixels else of_edges(links, self.smoothing * rates)
        return StretchCost(links.planes, self.reference.phi, rows)

    @property
    def is_stretched(self) -> bool:
        return self.pixels or self.smoothing > 0

    def conic_obstacle(self) -> str | None:
        """What keeps the step from being one exact cone program, if anything does."""
        if not RULES[self.gradient].convex:
            return f'gradient="{self.gradient}", which is not convex'
        inexact: list[object] = [term for term in self.position_cost.terms if not term.conic]
        inexact += [term for term in self.area_cost.terms if not term.has_conic_form]
        return f"{inexact[0]}, which has no conic form" if inexact else None

    def cells_at(self, phi: Floats) -> Diagram:
        return Diagram(self.sites, phi)

    def local_phi(self, phi: ArrayLike) -> Floats:
        name = "phi" if self.shown == self.sites.count else "phi, followed by light_phi,"
        return self.sites.to_local(check.array(phi, name, (self.sites.count,)))

    def fault(self, diagram: Diagram) -> RowMessage | None:
        """Why the energy of these cells is infinite, if it is."""
        bad = np.flatnonzero(~np.isfinite(self.area_cost.values(diagram.areas)))
        if not len(bad):
            return None
        problem = "is over the density cap" if diagram.areas[bad[0]] > 0 else "is empty"
        count = f" ({len(bad)} are at fault)" if len(bad) > 1 else ""
        return RowMessage("the cell of", int(bad[0]), f"{problem}{count}")

    def candidate(self, diagram: Diagram, wish: Floats) -> Candidate:
        """These cells with the allowed positions nearest to `wish`. Infinite if infeasible."""
        internal = float(self.area_cost.values(diagram.areas).sum())
        if not diagram.areas.all():
            return Candidate(diagram, wish, math.inf)
        positions = self.rule.place(diagram, wish)
        moving = self.position_cost.value(positions) + self.stretch_cost.value(diagram.phi)
        return Candidate(diagram, positions, internal + moving)

    def parts(self, candidate: Candidate) -> tuple[float, float]:
        """The energy and the transport cost, without the light points or the smoothing."""
        diagram, positions, shown = candidate.diagram, candidate.positions, self.shown
        moving = float(self.position_cost.transport(positions)[:shown].sum())
        transport = moving + (self.stretch_cost.value(diagram.phi) if self.pixels else 0)
        if shown == self.sites.count and not self.smoothing:
            return candidate.value - transport, transport
        internal = 0 if self.trace_terms else self.area_cost.values(diagram.areas)[:shown].sum()
        return float(internal) + self.position_cost.energy(positions[:shown]), transport

    def scale(self, candidate: Candidate, pressures: Floats | None = None) -> float:
        """What tolerances are relative to: transport cost plus Σ pressure × area.

        `pressures` are the cap's, if known. A small floor covers steps in which nothing happens.
        """
        areas, cost = candidate.diagram.areas, self.position_cost
        own = self.area_cost.pressures(
            np.where(areas > self.area_cost.floors, areas, 2 * self.area_cost.floors)
        )
        work = areas @ (own if pressures is None else np.maximum(own, pressures))
        cell_size = min(self.domain.area, 4 * self.sites.radius**2) / len(areas)
        idle = self.masses.sum() * cell_size / (2 * cost.tau)
        return float(max(cost.transport(candidate.positions).sum() + work, 1e-6 * idle, self._held))

    @cached_property
    def _held(self) -> float:
        """With no pressure, particles rest on a kink, where forces cancel and nothing else has a
        size. This is the work of those forces over 1e-4 of the domain.
        """
        cost = self.position_cost
        kinked = [*cost.radial_terms, *cost.rough_terms]
        if len(self.area_cost.terms) > len(self.trace_terms):
            return 0.0
        forces = (term.weight * norm(term.gradient(cost.points, self.masses)) for term in kinked)
        return 1e-4 * self.sites.walls.radius * sum(float(each.sum()) for each in forces)
