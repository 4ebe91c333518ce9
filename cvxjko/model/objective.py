"""A step in the form that solvers and programs use."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from cvxjko import _validate as check
from cvxjko._validate import Floats
from cvxjko.geometry.diagram import Diagram
from cvxjko.geometry.openings import open_cells
from cvxjko.geometry.sites import Sites
from cvxjko.model.costs import AreaCost, PositionCost
from cvxjko.model.energies.base import InternalEnergy, ParticleEnergy, Term
from cvxjko.model.energies.mccann import require_mccann
from cvxjko.model.measure import Measure
from cvxjko.model.rules import RULES, Rule
from cvxjko.model.stretching import NoStretchCost, StretchCost

if TYPE_CHECKING:
    from cvxjko.model.step import Step


@dataclass(frozen=True, eq=False)
class Candidate:
    """Cells, local positions that the rule allows in them, and the objective's value there."""

    diagram: Diagram
    positions: Floats
    value: float


class Objective:
    """The costs and the rule of a step, in local coordinates and with its light points."""

    def __init__(self, step: Step) -> None:
        self.step = step
        measure, domain, terms = step.measure, step.domain, step.energy.terms
        if (light := step.light_points) is not None:
            measure = Measure(
                np.r_[measure.points, light.points], np.r_[measure.masses, light.masses]
            )
        self.masses = measure.masses
        self.sites = Sites(measure.points, domain, anchor=int(self.masses.argmax()))
        internal = [term for term in terms if isinstance(term, InternalEnergy)]
        moving = [term._within(domain) for term in terms if isinstance(term, ParticleEnergy)]
        self.area_cost = AreaCost(internal, self.masses, domain.area)
        self.position_cost = PositionCost(moving, self.sites.local, self.masses, step.tau)
        for term in moving:
            term._check(domain._samples, len(measure))

    @classmethod
    def for_solving(cls, step: Step) -> Objective:
        """The objective of a step whose internal energies pass McCann's condition."""
        objective = cls(step)
        cost = objective.area_cost
        lowest = objective.masses.min() / step.domain.area
        highest = min(1e8 * cost.mean_density, 0.999 * cost.max_density)
        for term in cost.terms:
            require_mccann(term, np.geomspace(min(lowest, highest / 2), highest, 300))
        return objective

    @cached_property
    def reference(self) -> Diagram:
        """Cells with none empty: the Voronoi cells, if they will do."""
        return open_cells(self.sites)

    @cached_property
    def rule(self) -> Rule:
        return RULES[self.step.gradient](self.reference)

    @cached_property
    def stretch_cost(self) -> StretchCost:
        if not self.step.pixels:
            return NoStretchCost()
        return StretchCost(self.reference, self.masses, self.step.tau)

    def conic_obstacle(self) -> str | None:
        """What keeps the step from being one exact cone program, if anything does."""
        if not RULES[self.step.gradient].convex:
            return f'gradient="{self.step.gradient}", which is not convex'
        inexact: list[Term] = [term for term in self.position_cost.terms if not term._conic]
        inexact += [term for term in self.area_cost.terms if not term.has_conic_form]
        return f"{inexact[0]}, which has no conic form" if inexact else None

    def local_phi(self, phi: ArrayLike) -> Floats:
        name = "phi" if self.step.light_points is None else "phi, followed by light_phi,"
        return self.sites.to_local(check.array(phi, name, (self.sites.count,)))

    def fault(self, diagram: Diagram) -> str | None:
        """Why the energy of these cells is infinite, if it is."""
        bad = np.flatnonzero(~np.isfinite(self.area_cost.values(diagram.areas)))
        if not len(bad):
            return None
        problem = "is over the density cap" if diagram.areas[bad[0]] > 0 else "is empty"
        count = f" ({len(bad)} are at fault)" if len(bad) > 1 else ""
        return f"the cell of row {bad[0]} {problem}{count}"

    def candidate(self, diagram: Diagram, wish: Floats) -> Candidate:
        """These cells with the allowed positions nearest to `wish`. Infinite if infeasible."""
        internal = float(self.area_cost.values(diagram.areas).sum())
        if not diagram.areas.all():
            return Candidate(diagram, wish, math.inf)
        positions = self.rule.place(diagram, wish)
        moving = self.position_cost.value(positions) + self.stretch_cost.value(diagram.phi)
        return Candidate(diagram, positions, internal + moving)

    def scale(self, candidate: Candidate, pressures: Floats | None = None) -> float:
        """What tolerances are relative to: transport cost plus Σ pressure × area.

        `pressures` are the cap's, if known. A small floor covers steps in which nothing happens.
        """
        areas, cost = candidate.diagram.areas, self.position_cost
        own = self.area_cost.pressures(
            np.where(areas > self.area_cost.floors, areas, 2 * self.area_cost.floors)
        )
        work = areas @ (own if pressures is None else np.maximum(own, pressures))
        cell_size = min(self.step.domain.area, 4 * self.sites.radius**2) / len(areas)
        idle = self.masses.sum() * cell_size / (2 * cost.tau)
        return float(max(cost.transport(candidate.positions).sum() + work, 1e-6 * idle))
