"""The whole step as one cone program, with the exact Monge-Ampère operator."""

from __future__ import annotations

from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse

from cvxjko._validate import Floats, Ints
from cvxjko.errors import InputError
from cvxjko.geometry.diagram import Diagram
from cvxjko.geometry.numerics.matrices import scale_rows
from cvxjko.model.objective import Candidate, Objective
from cvxjko.model.rules import distinct
from cvxjko.programs.cones import AreaCones
from cvxjko.programs.pairs import judged_pairs, missing_pairs, next_pairs
from cvxjko.programs.positions import quadratic
from cvxjko.programs.scaled import ScaledProgram

_EXACT = 1e-6  # of a cell: an area or a position that is off by less shows no missing pair


class ConicProgram(ScaledProgram):
    """A program that is exact once it holds every pair that its optimum needs.

    Any `base` with open cells gives the same program, differently scaled. With `taylor_areas`, F
    is replaced by its Taylor model there. No area may fall below `least_area`.
    """

    def __init__(
        self,
        objective: Objective,
        base: Candidate,
        pairs: Ints,
        scale: float,
        taylor_areas: Floats | None = None,
        least_area: float = 0,
    ) -> None:
        objective.require_memory("conic")
        self._taylor_areas, self._least_area = taylor_areas, least_area
        super().__init__(objective, base, objective.rule.links(base.diagram, pairs), scale)
        self._stretch = cp.Variable(objective.sites.count, name="stretch")  # √(area / base area)
        self._write(pairs)
        self.generates_pairs = not self.has_all_pairs

    def _write(self, pairs: Ints) -> None:
        objective, diagram = self.objective, self.base.diagram
        sites = objective.sites
        self.pairs = distinct(np.r_[diagram.edges.keys, pairs])
        self.has_all_pairs = len(self.pairs) == sites.count * (sites.labels - 1)
        self.links = objective.rule.links(diagram, self.pairs)
        planes = sites.from_keys(self.pairs)
        cones = AreaCones(diagram, planes)
        supports = cones.slack + self._linear(scale_rows(planes.basis_matrix, cones.scales))
        self.problem = cp.Problem(
            cp.Minimize(self._position_cost + self._internal_energy()),
            [
                self._link_constraint(),
                self._stretch >= self._least_stretch(),
                *cones.constraints(supports, self._stretch, np.ones(sites.count)),
            ],
        )

    def _least_stretch(self) -> Floats:
        areas, cost = self.base.diagram.areas, self.objective.area_cost
        least = np.sqrt(np.maximum(cost.floors, np.minimum(self._least_area, areas)) / areas)
        if (around := self._taylor_areas) is None:
            return least
        # The Taylor model cannot see F blow up, so it is trusted only part of the way down.
        now = np.sqrt(around / areas)
        return np.where(cost.pressures(around) > 0, 0.9 * np.minimum(least, now) + 0.1 * now, least)

    def _internal_energy(self) -> Any:
        areas, cost = self.base.diagram.areas, self.objective.area_cost
        if (around := self._taylor_areas) is not None:
            slope, bend = cost.root_derivatives(t := np.sqrt(around))
            constant = (cost.values(around) - t * (slope - bend * t / 2)).sum()
            curvature = sparse.diags_array(bend * areas)
            return constant + quadratic(
                self._stretch, (slope - bend * t) * np.sqrt(areas), curvature
            )
        # A base cell may be over the cap, where F is infinite. F is then scaled at a larger area.
        roomy = np.where(areas > cost.floors, areas, 2 * cost.floors)
        return cost.expression(roomy, cp.multiply(np.sqrt(areas / roomy), self._stretch))

    def missing_pairs(self, diagram: Diagram) -> Ints:
        return missing_pairs(self.pairs, diagram, self.positions.value, self.base.diagram)

    def _judged(self) -> tuple[Diagram, Ints, bool]:
        found, reference = self.diagram(), self.base.diagram
        positions = None if self.links.are_equations else self.positions.value
        areas = self._stretch.value**2 * reference.areas
        missing, violation = judged_pairs(self.pairs, reference, found, positions, areas)
        return found, missing, violation < _EXACT or not len(missing)

    def is_exact(self) -> bool:
        if self._stretch.value is None:
            raise InputError("the program has no solution yet, or its constraints are infeasible")
        return self._judged()[2]

    def add_missing_pairs(self) -> None:
        found, missing, _ = self._judged()
        self._write(next_pairs(found, np.r_[self.pairs, missing], prune=False))
