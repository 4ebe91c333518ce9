"""What the two programs share: the unknowns (φ, G), their links, and the cost of G."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse

from cvxjko._validate import Floats
from cvxjko.errors import InputError
from cvxjko.geometry.diagram import Diagram
from cvxjko.geometry.numerics.matrices import scale_rows
from cvxjko.model.objective import Candidate, Objective
from cvxjko.model.rules import Links
from cvxjko.programs.positions import Positions, quadratic
from cvxjko.programs.publishing import rescaled, scale_duals, sense
from cvxjko.programs.running import run
from cvxjko.programs.scaling import phi_scaling


class ScaledProgram:
    """A cvxpy `problem` in changes from a `base`, scaled by the cells' sizes.

    Its optimal value is in the step's own units. `phi` and `gradient` are the user's φ and G.
    """

    problem: cp.Problem
    generates_pairs = False  # whether an answer may call for more constraints

    def __init__(self, objective: Objective, base: Candidate, links: Links, scale: float) -> None:
        self.objective, self.base, self.links = objective, base, links
        diagram, sites = base.diagram, objective.sites
        self._unit = scale / sites.count  # of energy: dividing by it makes each point's terms O(1)
        frames = diagram.frames(least=1e-2)
        self._scaling = phi_scaling(diagram, frames)
        self._change = cp.Variable(self._scaling.shape[1], name="dphi")
        self._change.value = np.zeros(self._change.size)
        self.positions = Positions(base.positions, frames)
        self._position_cost = self.positions.cost(objective.position_cost) + self._stretch_cost()
        shown = objective.shown
        # The basis holds one point's φ still. This frees it for constraints that set the constant.
        self._constant = cp.Variable(name="constant", value=0.0)
        self.phi = sites.to_user(diagram.phi)[:shown] + self._linear(sites.basis[:shown])
        self.phi += sites.radius * sites.walls.radius * self._constant
        self.gradient = (self.positions.expression + np.tile(sites.walls.origin, (sites.count, 1)))[
            :shown
        ]

    def _linear(self, matrix: sparse.csr_array) -> Any:
        """matrix @ δφ, for a matrix along `Sites.basis`."""
        return (matrix @ self._scaling) @ self._change

    def _stretch_cost(self) -> Any:
        if not self.objective.is_stretched:
            return 0.0
        cost, phi, scaling = self.objective.stretch_cost, self.base.diagram.phi, self._scaling
        curvature = scaling.T @ cost.hessian.assembled @ scaling
        return cost.value(phi) + quadratic(self._change, cost.gradient(phi) @ scaling, curvature)

    def _link_constraint(self) -> cp.Constraint:
        """G_p lies in its cell, or equals the rule's formula: A δG − B δφ against the slack."""
        links, base = self.links, self.base
        moves = links.position_matrix @ self.positions.frames
        self._link_scales = 1 / np.sqrt((moves * moves).sum(axis=1))
        change = scale_rows(moves, self._link_scales) @ self.positions.variable
        change -= self._linear(scale_rows(links.phi_matrix, self._link_scales))
        slack = self._link_scales * links.slacks(base.diagram.phi, base.positions)
        self._linked = change == slack if links.are_equations else change <= slack
        return self._linked

    def run(
        self,
        solver: str,
        accuracy: float,
        options: Mapping[str, Any],
        gap: float = 0,
        worst: float | None = None,
        instead: cp.Problem | None = None,
    ) -> float:
        """Solve `problem`, or another in its variables `instead`. Returns the solver's seconds."""
        problem = self.problem if instead is None else instead
        self._constant.value = 0.0
        self._solved = cp.Problem(rescaled(problem.objective, self._unit), problem.constraints)
        self._signed_unit = sense(problem.objective) * self._unit
        gap *= self.objective.sites.count
        seconds = run(self._solved, solver, accuracy, options, gap, worst)
        scale_duals(problem.constraints, self._unit)
        return seconds

    @property
    def status(self) -> str | None:
        return self._solved.status

    @property
    def is_accurate(self) -> bool:
        """Whether the solver says that it met the accuracy that it was given."""
        return self.status == cp.OPTIMAL

    @property
    def value(self) -> float:
        return float(self._solved.solution.opt_val * self._signed_unit)

    @property
    def basis_change(self) -> Floats:
        return self._scaling @ self._change.value

    @property
    def local_phi(self) -> Floats:
        return self.base.diagram.phi + self.objective.sites.basis @ self.basis_change

    @property
    def multipliers(self) -> Floats:
        """The multipliers of the links after `run`, in the step's units."""
        return self._link_scales * self._linked.dual_value

    def add_missing_pairs(self) -> None:
        """Write `problem` again, with the pairs that an answer which is not exact has broken."""
        raise NotImplementedError

    def is_exact(self) -> bool:
        """Whether the variables' values hold for all pairs, where the program claims that."""
        return True

    def diagram(self) -> Diagram:
        if self._change.value is None:
            raise InputError("the program has no solution yet, or its constraints are infeasible")
        return self.base.diagram.at(self.local_phi)

    def __repr__(self) -> str:
        variables = sum(variable.size for variable in self.problem.variables())
        return f"{type(self).__name__}({self.objective.sites.count} points, {variables} variables)"
