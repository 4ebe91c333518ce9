"""What the two programs share: the unknowns (φ, G), their links, and the cost of G."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse

from cvxjko import _validate as check
from cvxjko._validate import Floats
from cvxjko.errors import InputError
from cvxjko.geometry.cells import Cells
from cvxjko.geometry.diagram import Diagram
from cvxjko.geometry.numerics.matrices import scale_rows
from cvxjko.model.objective import Candidate, Objective
from cvxjko.model.rules import Links
from cvxjko.programs.positions import Positions, quadratic
from cvxjko.programs.running import run
from cvxjko.programs.scaling import phi_scaling


class Program:
    """A step as a cvxpy `problem`, whose optimal value is in the step's own units.

    `phi` (N,) and `gradient` (N, 2) are affine cvxpy expressions, for use in constraints of your
    own. The variables behind them are changes from a base point, scaled by the cells' sizes.
    """

    problem: cp.Problem

    def __init__(self, objective: Objective, base: Candidate, links: Links, scale: float) -> None:
        self._objective, self._base, self._links = objective, base, links
        diagram, sites = base.diagram, objective.sites
        self._unit = scale / sites.count  # of energy: dividing by it makes each point's terms O(1)
        frames = diagram.frames(least=1e-2)
        self._scaling = phi_scaling(diagram, frames)
        self._change = cp.Variable(self._scaling.shape[1], name="dphi")
        self._change.value = np.zeros(self._change.size)
        self._positions = Positions(base.positions, frames)
        self._position_cost = self._positions.cost(objective.position_cost) + self._stretch_cost()
        shown = len(objective.step.measure)
        self.phi = sites.to_user(diagram.phi)[:shown] + self._linear(sites.basis[:shown])
        self.gradient = (
            self._positions.expression + np.tile(sites.domain._origin, (sites.count, 1))
        )[:shown]

    def _linear(self, matrix: sparse.csr_array) -> Any:
        """matrix @ δφ, for a matrix along `Sites.basis`."""
        return (matrix @ self._scaling) @ self._change

    def _stretch_cost(self) -> Any:
        if not self._objective.step.pixels:
            return 0.0
        cost, phi, scaling = self._objective.stretch_cost, self._base.diagram.phi, self._scaling
        curvature = scaling.T @ cost.hessian.assemble() @ scaling
        return cost.value(phi) + quadratic(self._change, cost.gradient(phi) @ scaling, curvature)

    def _link_constraint(self) -> cp.Constraint:
        """G_p lies in its cell, or equals the rule's formula: A δG − B δφ against the slack."""
        links, base = self._links, self._base
        moves = links.position_matrix @ self._positions.frames
        self._link_scales = 1 / np.sqrt((moves * moves).sum(axis=1))
        change = scale_rows(moves, self._link_scales) @ self._positions.variable
        change -= self._linear(scale_rows(links.phi_matrix, self._link_scales))
        slack = self._link_scales * links.slacks(base.diagram.phi, base.positions)
        self._linked = change == slack if links.are_equations else change <= slack
        return self._linked

    def _run(
        self,
        solver: str,
        accuracy: float,
        options: Mapping[str, Any],
        extra: Iterable[Any] = (),
        gap: float = 0,
        worst: float | None = None,
    ) -> float:
        scaled = cp.Minimize(self.problem.objective.expr / self._unit)
        self._solved = cp.Problem(scaled, [*self.problem.constraints, *extra])
        seconds = run(
            self._solved, solver, accuracy, options, gap * self._objective.sites.count, worst
        )
        for constraint in self._solved.constraints:  # back to the step's units
            for dual in constraint.dual_variables:
                dual.value = None if dual.value is None else dual.value * self._unit
        return seconds

    @property
    def _value(self) -> float:
        return float(self._solved.solution.opt_val * self._unit)

    @property
    def _basis_change(self) -> Floats:
        return self._scaling @ self._change.value

    @property
    def _local_phi(self) -> Floats:
        return self._base.diagram.phi + self._objective.sites.basis @ self._basis_change

    @property
    def _multipliers(self) -> Floats:
        """The multipliers of the links after `_run`, in the step's units."""
        return self._link_scales * self._linked.dual_value

    def solve(
        self, constraints: Iterable[Any] = (), solver: str = "CLARABEL", **options: Any
    ) -> float:
        """Solve with any further constraints, and return the value. `options` go to the solver.

        No certificate covers your constraints, so a solver that falls short raises `SolveError`.
        """
        solver = check.choice(str(solver).upper(), "solver", cp.installed_solvers())
        self._run(solver, 1e-9, options, checked_constraints(constraints), gap=1e-9, worst=1e-6)
        return self._value

    def cells(self) -> Cells:
        """The exact cells of the current value of `phi`."""
        return Cells(self._diagram(), len(self._objective.step.measure))

    def _diagram(self) -> Diagram:
        if self._change.value is None:
            raise InputError("the program has no solution yet, or its constraints are infeasible")
        return self._base.diagram.at(self._local_phi)

    def __repr__(self) -> str:
        variables = sum(variable.size for variable in self.problem.variables())
        return f"{type(self).__name__}({self._objective.sites.count} points, {variables} variables)"


def checked_constraints(constraints: Iterable[Any]) -> list[cp.Constraint]:
    listed = list(constraints) if isinstance(constraints, Iterable) else [constraints]
    for index, constraint in enumerate(listed):
        if not (isinstance(constraint, cp.Constraint) and constraint.is_dcp()):
            raise InputError(f"constraints[{index}] is not a convex cvxpy constraint")
    return listed
