"""`CellVariables`: φ, G and t = √area, for any convex problem; and a step written in them."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import cached_property
from typing import Any
from weakref import WeakValueDictionary

import cvxpy as cp
import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from cvxjko import _validate as check
from cvxjko._limits import MAX_WRITTEN_PAIRS
from cvxjko._memory import require_memory
from cvxjko._validate import Floats
from cvxjko.errors import InputError, SolveError
from cvxjko.geometry.cells import diagram_of, laguerre_cells
from cvxjko.geometry.domain import Domain
from cvxjko.geometry.transport import nonempty_cells
from cvxjko.model.energies.particle_cost import named, scaled_by, second_moment
from cvxjko.model.rules import RULES, StencilRule
from cvxjko.model.step import Step, solvable_objective
from cvxjko.programs import diagnosis
from cvxjko.programs.constraints import Affine, CellConstraints, Unknowns
from cvxjko.programs.driver import checked_solver, each_once, uses
from cvxjko.programs.modelling import Answer, solve_model
from cvxjko.programs.pairs import all_pairs, first_pairs, has_few_pairs

_OWNERS: WeakValueDictionary[int, CellVariables] = WeakValueDictionary()  # by id(a variable)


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
        self.rule = check.choice(gradient, "gradient", ("free", "stencil"))
        voronoi = laguerre_cells(points, None, domain)
        self.points: Floats = voronoi.points
        self.domain: Domain = domain
        self.phi = cp.Variable(len(voronoi), name="phi")
        self.gradient = cp.Variable((len(voronoi), 2), name="G")
        self.root_areas = cp.Variable(len(voronoi), name="t")
        self._cells = nonempty_cells(diagram_of(voronoi))
        sites = self._cells.sites
        self._unknowns = Unknowns(
            rule=RULES[self.rule](self._cells),
            phi=Affine(self.phi, _identity(sites.count), -sites.centered @ sites.walls.origin),
            positions=Affine(
                cp.vec(self.gradient, order="C"),
                _identity(sites.points.size),
                np.tile(-sites.walls.origin, (sites.count, 1)),
            ),
            roots=self.root_areas,
            root_units=np.ones(sites.count),
        )
        self._can_write_out = sites.count * (sites.labels - 1) <= MAX_WRITTEN_PAIRS
        self._handed_out: list[cp.Constraint] = []
        _OWNERS.update({id(each): self for each in self._variables})

    @property
    def _variables(self) -> tuple[cp.Variable, ...]:
        return self.phi, self.gradient, self.root_areas

    @cached_property
    def _all_pairs(self) -> CellConstraints:
        pairs = all_pairs(self._cells.sites)
        return CellConstraints(self._unknowns, self._cells, pairs, cones=True, for_print=True)

    def _written_constraints(self) -> list[cp.Constraint]:
        """All pairs; or where those are too many, stand-ins that print but cannot be solved."""
        if not self._handed_out and self._can_write_out:
            self._handed_out = [*self._all_pairs.listed, self._unknowns.nonnegative]
        elif not self._handed_out:
            # Left out, they would let problem.solve() return the optimum of no cells at all.
            unwritten = cp.Parameter(name="what only cells.solve writes out")
            is_free = self._unknowns.rule.leaves_choice
            label = "G is in its cell" if is_free else "G is the stencil of phi"
            self._handed_out = [
                (self.gradient <= unwritten).set_label(label),
                (self.root_areas <= unwritten).set_label("t <= sqrt(area)"),
            ]
        return list(self._handed_out)

    @property
    def constraints(self) -> list[cp.Constraint]:
        """All pairs, labelled, for a problem that cvxpy is to solve alone. Refused if too many."""
        if not self._can_write_out:
            raise InputError(
                f"{len(self.points):,} points within {len(self.domain.vertices):,} walls make more "
                f"than the limit of {MAX_WRITTEN_PAIRS:,} pairs to write out. Leave these "
                "constraints out and call cells.solve(problem), which finds those that it needs"
            )
        return self._written_constraints()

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
        tol, chosen = check.positive(tol, "tol"), checked_solver(solver, options)
        diagnosis.require_dcp(problem, self.root_areas)
        self._require_tied(problem)
        require_memory("conic", len(self.points))
        ours = set(map(id, self._handed_out))
        others = [each for each in each_once(problem.constraints) if id(each) not in ours]
        own = cp.Problem(problem.objective, others)
        for parameter in own.parameters():
            if parameter.value is None:
                raise InputError(f"the Parameter {parameter.name()} has no value: set its .value")

        # A G in each cell keeps it from being empty. Under the stencil rule only its cone does.
        cones = uses(own, self.root_areas) or not self._unknowns.rule.leaves_choice
        if cones and has_few_pairs(self._cells.sites):
            first = self._all_pairs
        else:
            first = CellConstraints(
                self._unknowns, self._cells, first_pairs(self._cells), cones=cones
            )
        try:
            answer, held = solve_model(problem, own, first, chosen, tol)
        except SolveError:
            for variable in self._variables:
                variable.value = None
            raise
        if self._handed_out and self._can_write_out and held is not self._all_pairs:
            self._all_pairs.take_duals(held)
        return answer

    def _require_tied(self, problem: cp.Problem) -> None:
        """Variables of other cells would be free of their geometry, without all their pairs."""
        owners = {_OWNERS[id(each)] for each in problem.variables() if id(each) in _OWNERS}
        if self not in owners:
            raise InputError(
                "the problem has none of these cells' phi, gradient and root_areas: call solve on "
                "the CellVariables that it is written in"
            )
        held = set(map(id, problem.constraints))
        for other in owners - {self}:
            is_written = other._can_write_out and other._handed_out
            if not (is_written and held >= set(map(id, other._handed_out))):
                raise InputError(
                    "the problem has variables of other cells too: add their `constraints` to it"
                )

    def __repr__(self) -> str:
        return f"CellVariables({len(self.points)} points in {self.domain})"


def _identity(size: int) -> sparse.csr_array:
    return sparse.eye_array(size, format="csr")


def formulate(step: Step) -> tuple[CellVariables, cp.Problem]:
    """The step's variables, and its problem in them: to print, to change, and for `cells.solve`.

    The variables hold the measure's points, and then any light points.

    >>> import cvxjko as jko
    >>> measure = jko.Measure([(0.2, 0.5), (0.8, 0.5)])
    >>> cells, problem = formulate(Step(measure, jko.Entropy(), jko.Domain.box(0, 0, 1, 1), 0.1))
    >>> round(cells.solve(problem).value, 6) == 0
    True
    """
    objective = solvable_objective(step)
    if (space := objective.space).is_linearized:
        raise InputError(
            f"a step in {space.name} is linearized: see linearized_program(step, None)"
        )
    if (obstacle := objective.conic_obstacle()) is not None:
        raise InputError(f"a cvxpy problem cannot hold {obstacle}. solve(step) takes it")
    sites, masses = objective.sites, objective.masses
    cells = CellVariables(sites.points, sites.domain, step.gradient)
    if objective.follows_centroids:
        cells._unknowns = replace(cells._unknowns, rule=StencilRule(cells._cells, centroids=True))

    targets = named(objective.position_cost.targets + sites.walls.origin, "p")
    cost = second_moment(cells.gradient - targets, masses) / (2 * named(step.tau, "tau"))
    if objective.is_stretched:
        matrix, offset = objective.stretch_cost.as_squares()
        offset = offset - matrix @ sites.to_user(np.zeros(sites.count))
        cost += cp.sum_squares(cp.Constant(matrix, "K") @ cells.phi + named(offset, "k"))
    logarithms = np.log(masses / objective.reference.volumes)
    typical_density = math.exp(np.average(logarithms, weights=masses))
    for term in (*step.energy.terms, *objective.trace_terms):
        form = term._expression(masses, cells.gradient, cells.root_areas, typical_density)
        if form is not None:
            cost += scaled_by(term.weight, form)

    constraints = cells._written_constraints()
    if objective.volume_cost.capped:
        least = cp.sqrt(named(masses, "mu") / named(objective.volume_cost.max_density, "cap"))
        constraints.insert(
            0, (cells.root_areas >= least).set_label("the density is at most the cap")
        )
    return cells, cp.Problem(cp.Minimize(cost), constraints)
