"""The whole step as one cone program, with the exact Monge-Ampère operator."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse

from cvxjko._validate import Floats, Ints
from cvxjko.errors import InputError, SolveError
from cvxjko.geometry.diagram import Diagram
from cvxjko.geometry.numerics.matrices import scale_rows
from cvxjko.model.objective import Candidate, Objective
from cvxjko.model.rules import distinct
from cvxjko.programs.cones import AreaCones
from cvxjko.programs.pairs import missing_pairs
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
        self._taylor_areas, self._least_area = taylor_areas, least_area
        super().__init__(objective, base, objective.rule.links(base.diagram, pairs), scale)
        self._stretch = cp.Variable(objective.sites.count, name="stretch")  # √(area / base area)
        self._write(pairs)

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
                cones.supports[cones.side] <= supports,
                *cones.constraints(self._stretch),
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

    def is_exact(self, diagram: Diagram) -> bool:
        missing = self.missing_pairs(diagram)
        if not len(missing):
            return True
        planes, areas = diagram.sites.from_keys(missing), self.base.diagram.areas
        shortfall = (self._stretch.value**2 - diagram.areas / areas)[planes.owner]
        outside = -planes.slacks(diagram.phi, self.positions.value) / np.sqrt(areas[planes.owner])
        return bool(
            shortfall.max() < _EXACT and (self.links.are_equations or outside.max() < _EXACT)
        )

    def solve(self, extra: list[cp.Constraint], solver: str, options: Mapping[str, Any]) -> float:
        """Adds neighbours to `problem` until its answer is exact."""
        for _ in range(30):
            value = super().solve(extra, solver, options)
            if self.is_exact(diagram := self.diagram()):
                return value
            self._write(np.r_[self.pairs, self.missing_pairs(diagram), diagram.rival_keys(0.1)])
        raise SolveError("the conic program still lacked neighbours after 30 rounds")

    def checked_diagram(self) -> Diagram:
        if self._stretch.value is None:
            raise InputError("the program has no solution yet, or its constraints are infeasible")
        if not self.is_exact(diagram := self.diagram()):
            raise SolveError(
                "this answer has neighbours that the program lacks, so it solves only a "
                "relaxation. Pass your constraints to the program's solve(), which adds them"
            )
        return diagram
