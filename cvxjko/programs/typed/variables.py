"""`CellVariables`: φ, G and t = √area, to write any convex problem in."""

from __future__ import annotations

from typing import Any
from weakref import WeakValueDictionary

import cvxpy as cp
from numpy.typing import ArrayLike

from cvxjko import _validate as check
from cvxjko._limits import MAX_WRITTEN_PAIRS
from cvxjko._memory import require_memory
from cvxjko._validate import Floats
from cvxjko.errors import InputError
from cvxjko.geometry.cells import diagram_of, laguerre_cells
from cvxjko.geometry.domain import Domain
from cvxjko.geometry.openings import open_cells
from cvxjko.model.rules import RULES
from cvxjko.programs.typed import refusals
from cvxjko.programs.typed.answer import Answer
from cvxjko.programs.typed.constraints import Unknowns
from cvxjko.programs.typed.solving import solve_typed
from cvxjko.programs.typed.written import WrittenConstraints

_OWNERS: WeakValueDictionary[int, CellVariables] = WeakValueDictionary()  # by a variable's id


class CellVariables:
    """The Laguerre cells of N distinct `points` in a `domain`, as plain cvxpy variables.

    `phi` (N,) is the convex potential, and `gradient` (N, 2) its gradient G: any point of each
    cell by the "free" rule, or a linear formula in φ by the "stencil" rule. `root_areas` (N,) is
    t, with 0 ≤ t ≤ √area. They are tied together by `solve`, or by `constraints`.

    >>> import numpy as np
    >>> cells = CellVariables([(0, 0), (1, 0)], Domain.box(0, 0, 1, 1))
    >>> cost = -np.array([1, 3]) @ cp.log(cells.root_areas)
    >>> cells.solve(cp.Problem(cp.Minimize(cost))).cells.areas.round(3)
    array([0.25, 0.75])
    """

    def __init__(self, points: ArrayLike, domain: Domain, gradient: str = "free") -> None:
        if isinstance(gradient, str) and gradient in RULES and not RULES[gradient].convex:
            raise InputError(f'gradient="{gradient}" is not convex: use "free" or "stencil"')
        rule = RULES[check.choice(gradient, "gradient", ("free", "stencil"))]
        voronoi = laguerre_cells(points, None, domain)
        self.points: Floats = voronoi.points
        self.domain: Domain = domain
        self.phi = cp.Variable(len(voronoi), name="phi")
        self.gradient = cp.Variable((len(voronoi), 2), name="G")
        self.root_areas = cp.Variable(len(voronoi), name="t")
        cells = open_cells(diagram_of(voronoi))
        self._unknowns = Unknowns(cells, rule(cells), self.phi, self.gradient, self.root_areas)
        self._written = WrittenConstraints(self._unknowns)
        _OWNERS.update({each.id: self for each in (self.phi, self.gradient, self.root_areas)})

    @property
    def constraints(self) -> list[cp.Constraint]:
        """All pairs, labelled, for a problem that cvxpy is to solve alone. Refused if too many."""
        if not self._written.is_possible:
            raise InputError(
                f"{len(self.points):,} points within {len(self.domain.vertices):,} walls make more "
                f"than the limit of {MAX_WRITTEN_PAIRS:,} pairs to write out. Leave these "
                "constraints out and call cells.solve(problem), which finds those that it needs"
            )
        return self._written.listed()

    def linearized_areas(self, phi0: ArrayLike | None = None) -> cp.Expression:
        """The areas' tangent at `phi0`, a₀ + J (φ − φ₀). By default, at the Voronoi cells."""
        if phi0 is not None:
            phi0 = check.array(phi0, "phi0", (len(self.points),))
        cells = laguerre_cells(self.points, phi0, self.domain)
        if not cells.areas.all():
            raise InputError(
                f"phi0 is not a point to linearize at: the cell of row {cells.areas.argmin()} is "
                "empty. Blend it with a phi0 whose cells are not, such as that of "
                "cells_with_areas"
            )
        change = self.phi - cp.Constant(cells.phi, "phi0")
        return cp.Constant(cells.areas, "a0") + cp.Constant(cells.jacobian(), "J") @ change

    def solve(
        self, problem: cp.Problem, tol: float = 1e-6, *, solver: str = "CLARABEL", **options: Any
    ) -> Answer:
        """Solve a DCP problem in these variables and any others, for all N² pairs.

        Values, duals, `problem.status` and `problem.value` are left as by cvxpy's own `solve`.
        The answer holds on the exact cells to `tol` of a cell, and its value to about `tol` of
        its terms' size; or else `SolveError` says why not. `options` go to the cvxpy `solver`.
        """
        tol = check.positive(tol, "tol")
        solver = check.choice(str(solver).upper(), "solver", cp.installed_solvers())
        refusals.require_dcp(problem, self.root_areas)
        _require_tied(self, problem)
        require_memory("conic", len(self.points))
        return solve_typed(self._unknowns, self._written, problem, solver, tol, options)

    def __repr__(self) -> str:
        return f"CellVariables({len(self.points)} points in {self.domain})"


def written_constraints(cells: CellVariables) -> WrittenConstraints:
    return cells._written


def _require_tied(cells: CellVariables, problem: cp.Problem) -> None:
    """Variables of other cells would be free of their geometry, unless all its pairs are there."""
    owners = {_OWNERS[each.id] for each in problem.variables() if each.id in _OWNERS}
    if cells not in owners:
        raise InputError(
            "the problem has none of these cells' phi, gradient and root_areas: call solve on "
            "the CellVariables that it is written in"
        )
    if any(not written_constraints(other).are_in(problem) for other in owners - {cells}):
        raise InputError(
            "the problem has variables of other cells too: add their `constraints` to it"
        )
