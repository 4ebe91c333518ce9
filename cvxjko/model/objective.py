"""A step in the form that solvers and programs use."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from cvxjko._memory import require_memory
from cvxjko._validate import Floats
from cvxjko.errors import RowMessage, notify
from cvxjko.geometry.diagram import Diagram
from cvxjko.geometry.numerics.arrays import norm
from cvxjko.geometry.sites import Sites
from cvxjko.model.costs import PositionCost, VolumeCost, particle_costs, require_capacity
from cvxjko.model.energies.base import InternalEnergy, internal_terms
from cvxjko.model.energies.forces import ForceCost
from cvxjko.model.energies.internal import require_mccann
from cvxjko.model.layout import Layout, LinearizedLayout
from cvxjko.model.rules import RULES, Rule
from cvxjko.model.step import Step, layout_of
from cvxjko.model.stretching import (
    NoStretchCost,
    StretchCost,
    of_facets,
    of_pixels,
    trace_of_entropy,
)
from cvxjko.model.vacuum import reaches_into_vacuum


@dataclass(frozen=True, eq=False)
class Candidate:
    """Cells, local positions that the rule allows in them, and the objective's value there."""

    diagram: Diagram
    positions: Floats
    value: float


class Objective:
    """The costs of a `step` in local coordinates, as its terms are when this is built.

    No step keeps one: whoever solves or examines a step builds it, and passes it on. A flow also
    passes the `layout` from which it made the step, and any `forces` that act at its end. With
    those it need not be convex.
    """

    def __init__(
        self, step: Step, layout: Layout | None = None, forces: ForceCost | None = None
    ) -> None:
        self.forces = forces
        self.step, self.layout = step, layout or layout_of(step)
        self.space, self.shown, self.tau = self.layout.space, self.layout.shown, step.tau
        self._internal_terms, whole = internal_terms(step.energy), self.layout.with_ghosts
        require_capacity(self._internal_terms, whole.total_mass, self.space)
        self._particle_costs = particle_costs(step.energy, whole, self.space.walls, step.tau)

    @property
    def sites(self) -> Sites:
        return self.layout.sites

    @property
    def masses(self) -> Floats:
        return self.layout.masses

    @property
    def rule(self) -> Rule:
        return self.layout.rule

    @cached_property
    def trace_terms(self) -> list[InternalEnergy]:
        """The trace of entropy that smoothing gives an energy with no internal term."""
        if self._internal_terms:
            return []
        return trace_of_entropy(self.sites, self.step.smoothing / self.tau)

    @cached_property
    def volume_cost(self) -> VolumeCost:
        return VolumeCost(self._internal_terms + self.trace_terms, self.layout)

    @cached_property
    def position_cost(self) -> PositionCost:
        terms = [*self._particle_costs, *filter(None, [self.forces])]
        return PositionCost(terms, self.layout, self.step.targets, self.tau)

    def frozen_at(self, positions: Floats) -> Objective:
        """The convex step whose targets hold the forces as they are at these positions."""
        assert self.forces is not None
        step, moves = self.step, self.tau * self.forces.velocities(positions)
        targets = (step.measure.points if step.targets is None else step.targets) + moves
        frozen = Objective(replace(step, targets=targets), self.layout)
        frozen.volume_cost, frozen.stretch_cost = self.volume_cost, self.stretch_cost
        return frozen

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
        require_memory(method, len(self.layout.with_ghosts), interactions, self.space.dimension)

    def notice_empty_space(self) -> None:
        """Tell of a stencil step whose outer particles will be thrown into the space round them."""
        step = self.step
        is_plain = step.light_points is None and step.offsets is None and not step.pixels
        if step.gradient != "stencil" or not is_plain or not self.space.is_convex:
            return
        if reaches_into_vacuum(self.space, self.layout.reference):
            notify(
                'the outer cells reach far into empty space, and gradient="stencil" puts each G in '
                "the middle of its cell, so the answer depends on the domain's size. Take "
                'Problem(measure, energy, domain, tau, gradient="stencil").step(), '
                "which has light points"
            )

    @cached_property
    def stretch_cost(self) -> StretchCost:
        if not self.is_stretched:
            return NoStretchCost()
        stencil, rates = self.layout.stencil, self.masses / self.tau
        if self.step.pixels:
            form = of_pixels(stencil, rates)
        else:
            form = of_facets(stencil, self.step.smoothing * rates)
        return StretchCost(stencil.half_spaces, self.layout.reference.phi, form)

    @property
    def is_stretched(self) -> bool:
        return self.step.pixels or self.step.smoothing > 0

    def conic_obstacle(self) -> str | None:
        """What keeps the step from being one exact cone program, if anything does."""
        if isinstance(self.layout, LinearizedLayout):
            return f"{self.space.name}, whose areas are linearized"
        if not self.space.has_exact_cones:
            return "cells in space, whose volumes have no exact cones"
        return self.expression_obstacle()

    def expression_obstacle(self) -> str | None:
        """What keeps the objective from being one convex expression in φ, G and t."""
        if not RULES[self.step.gradient].convex:
            return f'gradient="{self.step.gradient}", which is not convex'
        inexact: list[Any] = [cost for cost in self._particle_costs if not cost.has_conic_form]
        inexact += [t for t in self._internal_terms if not t._has_conic_form(self.space.dimension)]
        return f"{inexact[0]}, which has no conic form" if inexact else None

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
        transport = moving + (self.stretch_cost.value(diagram.phi) if self.step.pixels else 0)
        if shown == self.sites.count and not self.step.smoothing:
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
        cost = self.position_cost
        kinks = sum(
            term.weight * float(norm(term.gradient(cost.targets, self.masses)).sum())
            for term in (() if self._internal_terms else cost.nonsmooth_terms)
        )
        staying = float(cost.transport(self.sites.local).sum())
        return self.layout.least_scale(self.tau, bool(self._internal_terms), staying, kinks)
