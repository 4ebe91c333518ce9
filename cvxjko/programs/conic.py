"""The whole step as one cone program, with the exact Monge-Ampère operator."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse

from cvxjko import _validate as check
from cvxjko._validate import Floats, Ints
from cvxjko.errors import InputError, SolveError
from cvxjko.geometry.cells import Cells
from cvxjko.geometry.diagram import Diagram
from cvxjko.geometry.locating import locate
from cvxjko.geometry.numerics.matrices import scale_rows
from cvxjko.geometry.numerics.plane import rows
from cvxjko.geometry.openings import fitted_phi, is_open
from cvxjko.model.objective import Candidate, Objective
from cvxjko.model.rules import distinct
from cvxjko.model.step import Step
from cvxjko.programs.cones import AreaCones
from cvxjko.programs.positions import quadratic
from cvxjko.programs.program import Program, checked_constraints

_ALL_PAIRS_ENTRIES = 80_000  # in the cones' dense blocks: 40 points in a box
_EXACT = 1e-6  # of a cell: an area or a position that is off by less shows no missing pair
_RIVAL_REACH = 0.3


def conic_program(step: Step) -> ConicProgram:
    """The step as one DCP problem: no linearization, and no need of a feasible start.

    Up to about 40 points it holds all pairs. Beyond, it holds the neighbours that the step's
    optimum needs, which are found here by solving it; `solve` finds those that constraints of
    your own need.
    """
    objective = Objective.for_solving(check.instance(step, "step", Step))
    if (obstacle := objective.conic_obstacle()) is not None:
        raise InputError(f'the conic program cannot take {obstacle}. Use method="scp"')
    options = [
        d
        for d in (objective.reference, objective.reference.at(fitted_phi(objective.sites)))
        if is_open(d)
    ]
    base = min(
        (objective.candidate(d, objective.sites.local) for d in options), key=lambda c: c.value
    )
    program = ConicProgram(objective, base, first_pairs(base.diagram), objective.scale(base))
    if not program._has_all_pairs:
        program.solve()
    return program


def first_pairs(diagram: Diagram) -> Ints:
    """All pairs if there are few, or else the neighbours and the likeliest next ones."""
    sites = diagram.sites
    if sites.count * sites.labels**2 > _ALL_PAIRS_ENTRIES:
        return diagram.rival_keys(_RIVAL_REACH)
    owner, label = np.indices((sites.count, sites.labels))
    return np.flatnonzero(owner != label)


class ConicProgram(Program):
    """A `Program` that is exact once it holds every pair that its optimum needs.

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
        objective, diagram = self._objective, self._base.diagram
        sites = objective.sites
        self._pairs = distinct(np.r_[diagram.edges.keys, pairs])
        self._has_all_pairs = len(self._pairs) == sites.count * (sites.labels - 1)
        self._links = objective.rule.links(diagram, self._pairs)
        planes = sites.from_keys(self._pairs)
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
        areas, cost = self._base.diagram.areas, self._objective.area_cost
        least = np.sqrt(np.maximum(cost.floors, np.minimum(self._least_area, areas)) / areas)
        if (around := self._taylor_areas) is None:
            return least
        # The Taylor model cannot see F blow up, so it is trusted only part of the way down.
        now = np.sqrt(around / areas)
        return np.where(cost.pressures(around) > 0, 0.9 * np.minimum(least, now) + 0.1 * now, least)

    def _internal_energy(self) -> Any:
        areas, cost = self._base.diagram.areas, self._objective.area_cost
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

    def _missing_pairs(self, diagram: Diagram) -> Ints:
        """The half-planes that cut the solution's cells and that the program lacks."""
        sites = diagram.sites
        keys = [diagram.edges.keys]
        if len(empty := np.flatnonzero(diagram.areas == 0)):
            # An empty cell has no edges to learn from. Ask who took its place.
            taker = locate(diagram, rows(self._positions.value, empty))
            keys += [(a * sites.labels + b)[a != b] for a, b in ((empty, taker), (taker, empty))]
            for share in (0.9, 0.6, 0.3):
                partway = self._base.diagram.at(
                    share * diagram.phi + (1 - share) * self._base.diagram.phi
                )
                keys.append(partway.edges.keys[np.isin(partway.owner, empty)])
        return np.setdiff1d(np.concatenate(keys), self._pairs)

    def _is_exact(self, diagram: Diagram) -> bool:
        missing = self._missing_pairs(diagram)
        if not len(missing):
            return True
        planes, areas = diagram.sites.from_keys(missing), self._base.diagram.areas
        shortfall = (self._stretch.value**2 - diagram.areas / areas)[planes.owner]
        outside = -planes.slacks(diagram.phi, self._positions.value) / np.sqrt(areas[planes.owner])
        return bool(
            shortfall.max() < _EXACT and (self._links.are_equations or outside.max() < _EXACT)
        )

    def solve(
        self, constraints: Iterable[Any] = (), solver: str = "CLARABEL", **options: Any
    ) -> float:
        """As `Program.solve`, adding neighbours to `problem` until its answer is exact."""
        extra = checked_constraints(constraints)
        for _ in range(30):
            value = super().solve(extra, solver, **options)
            if self._is_exact(diagram := self._diagram()):
                return value
            self._write(np.r_[self._pairs, self._missing_pairs(diagram), diagram.rival_keys(0.1)])
        raise SolveError("the conic program still lacked neighbours after 30 rounds")

    def cells(self) -> Cells:
        if self._stretch.value is None:
            raise InputError("the program has no solution yet, or its constraints are infeasible")
        if not self._is_exact(self._diagram()):
            raise SolveError(
                "this answer has neighbours that the program lacks, so it solves only a "
                "relaxation. Pass your constraints to the program's solve(), which adds them"
            )
        return super().cells()
