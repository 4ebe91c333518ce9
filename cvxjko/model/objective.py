"""A step in the form that solvers and programs use."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cvxjko import _validate as check
from cvxjko._memory import require_memory
from cvxjko._validate import Floats
from cvxjko.errors import RowMessage
from cvxjko.geometry.diagram import Diagram
from cvxjko.geometry.numerics.arrays import norm
from cvxjko.geometry.sites import Sites
from cvxjko.geometry.spaces import Space
from cvxjko.geometry.transport import nonempty_cells
from cvxjko.model.costs import PositionCost, VolumeCost, require_capacity, require_convexity
from cvxjko.model.energies.base import (
    Energy,
    InternalEnergy,
    ParticleEnergy,
    cost_of,
    internal_terms,
)
from cvxjko.model.energies.internal import require_mccann
from cvxjko.model.measure import Measure
from cvxjko.model.rules import RULES, Coupling, Rule, StencilRule
from cvxjko.model.stretching import (
    NoStretchCost,
    StretchCost,
    of_facets,
    of_pixels,
    trace_of_entropy,
)
from cvxjko.model.vacuum import LIGHTNESS

_OF_CELLS = ("voronoi", "reference", "rule")


@dataclass(frozen=True, eq=False)
class Candidate:
    """Cells, local positions that the rule allows in them, and the objective's value there."""

    diagram: Diagram
    positions: Floats
    value: float


class Objective:
    """The costs and the rule of a step, in local coordinates. See `Step` for the arguments.

    The first `shown` sites are the measure's points, and the rest are light. Building one
    refuses a step that is too long or too full. Whatever needs cells waits until it is asked for.
    """

    def __init__(
        self,
        *,
        measure: Measure,
        energy: Energy,
        space: Space,
        tau: float,
        gradient: str,
        light_points: Measure | None,
        pixels: bool,
        smoothing: float,
        targets: Floats | None,
        follows_centroids: bool,
    ) -> None:
        self.space, self.tau, self.gradient, self.pixels = space, tau, gradient, pixels
        self.shown, self.smoothing, self._targets = len(measure), smoothing, targets
        self.follows_centroids = follows_centroids
        if (light := light_points) is not None:
            points, masses = (
                np.r_[measure.points, light.points],
                np.r_[measure.masses, light.masses],
            )
            measure = Measure(points, masses)
        self._measure, walls = measure, space.walls
        self._internal_terms = internal_terms(energy)
        for term in self._internal_terms:
            term._require_dimension(space.dimension)
        require_capacity(self._internal_terms, measure.total_mass, space)

        # With no pressure to spread it, a cloud's differences stay within its own size.
        spread = walls.radius
        if not self._internal_terms:
            spread = min(spread, float(norm(np.ptp(measure.points, axis=0))) / 2 or spread)
        moving = [term for term in energy.terms if isinstance(term, ParticleEnergy)]
        self._particle_costs = [cost_of(term, walls.origin, spread) for term in moving]
        require_convexity(self._particle_costs, tau)
        for cost in self._particle_costs:
            cost.check(walls.samples, len(measure))
            cost.require_periodic(walls)

    @cached_property
    def sites(self) -> Sites:
        return self.space.sites(self._measure.points, anchor=int(self._measure.masses.argmax()))

    @cached_property
    def masses(self) -> Floats:
        """Those of all the sites. Any that the space has added are light."""
        masses = self._measure.masses
        added = np.full(self.sites.count - len(masses), LIGHTNESS * masses[: self.shown].min())
        return np.r_[masses, added]

    @cached_property
    def volume(self) -> float:
        """What the cells share: the space's volume, and what lies beyond any exits."""
        return float(self.voronoi.volumes.sum()) if self.space.is_linearized else self.space.volume

    @cached_property
    def trace_terms(self) -> list[InternalEnergy]:
        """The trace of entropy that smoothing gives an energy with no internal term."""
        if self._internal_terms:
            return []
        return trace_of_entropy(self.sites, self.smoothing / self.tau)

    @cached_property
    def volume_cost(self) -> VolumeCost:
        terms = self._internal_terms + self.trace_terms
        return VolumeCost(terms, self.masses, self.volume, self.space.dimension)

    @cached_property
    def position_cost(self) -> PositionCost:
        targets = self.sites.local
        if self._targets is not None:
            targets = np.r_[self._targets - self.space.walls.origin, targets[self.shown :]]
        return PositionCost(self._particle_costs, targets, self.masses, self.tau)

    def require_mccann(self) -> None:
        """Refuse an internal energy that no certificate may rest on."""
        cost = self.volume_cost
        lowest = self.masses.min() / self.space.volume
        highest = min(1e8 * cost.mean_density, 0.999 * cost.max_density)
        for term in cost.terms:
            require_mccann(
                term, np.geomspace(min(lowest, highest / 2), highest, 300), cost.dimension
            )

    def require_memory(self, method: str) -> None:
        interactions = sum(term.pairwise and not term.smooth for term in self._particle_costs)
        require_memory(method, len(self._measure), interactions, self.space.dimension)

    def share_cells(self, other: Objective) -> None:
        """Take what an objective with the same points and rule has built of their cells."""
        built = vars(other)
        vars(self).update({name: built[name] for name in ("sites", *_OF_CELLS) if name in built})

    def forget_cells(self) -> None:
        """Free what only solving needs. A flow keeps all its steps, but solves each once."""
        for name in (*_OF_CELLS, "stretch_cost"):
            vars(self).pop(name, None)
        self.sites.forget_cells()

    @cached_property
    def voronoi(self) -> Diagram:
        return self.cells_at(self.sites.voronoi_phi())

    @cached_property
    def reference(self) -> Diagram:
        """Cells with none empty: the Voronoi cells, if they will do."""
        return self.voronoi if self.space.is_linearized else nonempty_cells(self.voronoi)

    @cached_property
    def rule(self) -> Rule:
        if self.follows_centroids:
            return StencilRule(self.reference, centroids=True)
        return RULES[self.gradient](self.reference)

    @property
    def stencil(self) -> Coupling:
        rule = self.rule if isinstance(self.rule, StencilRule) else StencilRule(self.reference)
        return rule.coupling(self.reference)

    @cached_property
    def stretch_cost(self) -> StretchCost:
        if not self.is_stretched:
            return NoStretchCost()
        stencil, rates = self.stencil, self.masses / self.tau
        if self.pixels:
            form = of_pixels(stencil, rates)
        else:
            form = of_facets(stencil, self.smoothing * rates)
        return StretchCost(stencil.half_spaces, self.reference.phi, form)

    @property
    def is_stretched(self) -> bool:
        return self.pixels or self.smoothing > 0

    def conic_obstacle(self) -> str | None:
        """What keeps the step from being one exact cone program, if anything does."""
        if self.space.is_linearized:
            return f"{self.space.name}, whose areas are linearized"
        if not self.space.has_exact_cones:
            return "cells in space, whose volumes have no exact cones"
        return self.expression_obstacle()

    def expression_obstacle(self) -> str | None:
        """What keeps the objective from being one convex expression in φ, G and t."""
        if not RULES[self.gradient].convex:
            return f'gradient="{self.gradient}", which is not convex'
        inexact: list[Any] = [cost for cost in self._particle_costs if not cost.has_conic_form]
        inexact += [t for t in self._internal_terms if not t._has_conic_form(self.space.dimension)]
        return f"{inexact[0]}, which has no conic form" if inexact else None

    def cells_at(self, phi: Floats) -> Diagram:
        return self.space.diagram(self.sites, phi)

    def local_phi(self, phi: ArrayLike) -> Floats:
        name = "phi" if self.shown == self.sites.count else "phi, followed by light_phi,"
        return self.sites.to_local(check.array(phi, name, (self.sites.count,)))

    def fault(self, diagram: Diagram) -> RowMessage | None:
        """Why the energy of these cells is infinite, if it is."""
        bad = np.flatnonzero(~np.isfinite(self.volume_cost.values(diagram.volumes)))
        if not len(bad):
            return None
        problem = "is over the density cap" if diagram.volumes[bad[0]] > 0 else "is empty"
        count = f" ({len(bad)} are at fault)" if len(bad) > 1 else ""
        return RowMessage("the cell of", int(bad[0]), f"{problem}{count}")

    def candidate(self, diagram: Diagram, target: Floats) -> Candidate:
        """These cells with the allowed positions nearest to `target`. Infinite if infeasible."""
        internal = float(self.volume_cost.values(diagram.volumes).sum())
        if not diagram.volumes.all():
            return Candidate(diagram, target, math.inf)
        positions = self.rule.place(diagram, target)
        moving = self.position_cost.value(positions) + self.stretch_cost.value(diagram.phi)
        return Candidate(diagram, positions, internal + moving)

    def parts(self, candidate: Candidate) -> tuple[float, float]:
        """The energy and the transport cost, without the light points or the smoothing."""
        diagram, positions, shown = candidate.diagram, candidate.positions, self.shown
        moving = float(self.position_cost.transport(positions)[:shown].sum())
        transport = moving + (self.stretch_cost.value(diagram.phi) if self.pixels else 0)
        if shown == self.sites.count and not self.smoothing:
            return candidate.value - transport, transport
        internal = 0 if self.trace_terms else self.volume_cost.values(diagram.volumes)[:shown].sum()
        return float(internal) + self.position_cost.energy(positions[:shown]), transport

    def scale(self, candidate: Candidate, pressures: Floats | None = None) -> float:
        """What tolerances are relative to: transport cost plus Σ pressure × volume.

        `pressures` are the cap's, if known. A small floor covers steps in which nothing happens.
        """
        volumes, cost = candidate.diagram.volumes, self.position_cost
        own = self.volume_cost.pressures(
            np.where(volumes > self.volume_cost.floors, volumes, 2 * self.volume_cost.floors)
        )
        work = volumes @ (own if pressures is None else np.maximum(own, pressures))
        d = self.space.dimension
        cell_size = min(self.space.volume, (2 * self.sites.radius) ** d) / len(volumes)
        idle = self.masses.sum() * cell_size ** (2 / d) / (2 * cost.tau)
        return float(
            max(cost.transport(candidate.positions).sum() + work, 1e-6 * idle, self._least_scale)
        )

    @cached_property
    def _least_scale(self) -> float:
        """A size for the steps in which forces cancel, so that nothing else has one."""
        cost, space = self.position_cost, self.space
        if space.is_linearized:
            # Forces are in the targets, and those who reach theirs cost nothing. So take 1 % of
            # the cost of those moves; or for particles at rest, that of a move by 1 % of a cell.
            moves = 1e-2 * float(cost.transport(self.sites.local).sum())
            resting = 1e-4 * float(self.masses[: self.shown].mean()) * space.volume / (2 * self.tau)
            return moves if self._internal_terms else max(moves, resting)
        if self._internal_terms:
            return 0.0
        # With no pressure, particles rest on a kink. Take its work over 1e-4 of the domain.
        forces = sum(
            term.weight * float(norm(term.gradient(cost.targets, self.masses)).sum())
            for term in cost.nonsmooth_terms
        )
        return 1e-4 * space.walls.radius * forces
