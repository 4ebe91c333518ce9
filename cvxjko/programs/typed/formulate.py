"""`formulate`: a step in cell variables, written so that it prints like its formula."""

from __future__ import annotations

import functools
import math
import operator
from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse

from cvxjko.errors import InputError
from cvxjko.model.energies.base import InternalEnergy, Term
from cvxjko.model.energies.expressions import DistancePotential, Interaction, Potential, pair_sum
from cvxjko.model.energies.interactions import QuadraticInteraction
from cvxjko.model.energies.internal import Congestion, Entropy, MaxDensity, Power, root_power
from cvxjko.model.energies.potentials import QuadraticPotential
from cvxjko.model.objective import Objective
from cvxjko.model.step import Step, solvable_objective
from cvxjko.programs.typed.variables import CellVariables, written_constraints


def formulate(step: Step) -> tuple[CellVariables, cp.Problem]:
    """The step's variables, and its problem in them: to print, to change, and for `cells.solve`.

    The variables hold the measure's points, and then any light points.

    >>> import cvxjko as jko
    >>> measure = jko.Measure([(0.2, 0.5), (0.8, 0.5)])
    >>> cells, problem = formulate(Step(measure, Entropy(), jko.Domain.box(0, 0, 1, 1), 0.1))
    >>> round(cells.solve(problem).value, 6) == 0
    True
    """
    objective = solvable_objective(step)
    if objective.is_linearized:
        raise InputError("a step in a room is linearized: see linearized_program(step, None)")
    if (obstacle := objective.conic_obstacle()) is not None:
        raise InputError(f"a cvxpy problem cannot hold {obstacle}. solve(step) takes it")
    cells = CellVariables(objective.sites.points, objective.sites.domain, step.gradient)
    formulas = _Formulas(cells, objective)
    parts = [formulas.transport(), formulas.stretching()]
    parts += [formulas.of(term) for term in (*step.energy.terms, *objective.trace_terms)]
    cost = functools.reduce(operator.add, (part for part in parts if part is not None))
    constraints = [*formulas.cap(), *written_constraints(cells).listed()]
    return cells, cp.Problem(cp.Minimize(cost), constraints)


def _times(factor: float, expression: Any) -> Any:
    return expression if factor == 1 else factor * expression


class _Formulas:
    def __init__(self, cells: CellVariables, objective: Objective) -> None:
        self.objective, self.masses = objective, objective.masses
        self.phi, self.G, self.t = cells.phi, cells.gradient, cells.root_areas
        self.mu = cp.Constant(objective.masses, "mu")

    def transport(self) -> Any:
        cost = self.objective.position_cost
        p = cp.Constant(cost.points + self.objective.sites.walls.origin, "p")
        return self._moment(self.G - p) / (2 * cp.Constant(cost.tau, "tau"))

    def stretching(self) -> Any:
        if not self.objective.is_stretched:
            return None
        matrix, offset = self.objective.stretch_cost.as_squares()
        offset = offset - matrix @ self.objective.sites.to_user(np.zeros(len(self.masses)))
        return cp.sum_squares(cp.Constant(matrix, "K") @ self.phi + cp.Constant(offset, "k"))

    def cap(self) -> list[cp.Constraint]:
        cost = self.objective.area_cost
        if not cost.capped:
            return []
        least = cp.sqrt(self.mu / cp.Constant(cost.max_density, "cap"))
        return [(self.t >= least).set_label("the density is at most the cap")]

    def of(self, term: Term) -> Any:
        if isinstance(term, InternalEnergy):
            return None if type(term) is MaxDensity else self._internal(term)
        return _times(term.weight, self._moving(term))

    def _moment(self, offsets: Any) -> Any:
        return self.mu @ cp.sum(cp.square(offsets), axis=1)

    def _center(self, term: QuadraticPotential | DistancePotential) -> cp.Constant:
        return cp.Constant(np.tile(term.center, (len(self.masses), 1)), "center")

    def _moving(self, term: Term) -> Any:
        if isinstance(term, QuadraticPotential):
            return self._moment(self.G - self._center(term))
        if isinstance(term, DistancePotential):
            return self.mu @ term.f(self.G - self._center(term))
        if isinstance(term, Potential):
            return self.mu @ term.f(self.G)
        if isinstance(term, Interaction):
            return pair_sum(term, term.f, self.G, self.masses)
        assert isinstance(term, QuadraticInteraction)
        # The mean is the best centre, so a free centre keeps the program sparse.
        ones = cp.Constant(sparse.csr_array(np.ones((len(self.masses), 1))), "ones")
        mean = ones @ cp.Variable((1, 2), name="mean")
        return 2 * cp.sum(self.mu) * self._moment(self.G - mean)

    def _internal(self, term: InternalEnergy) -> Any:
        """In u = t / √(μ/ρ), for a typical density ρ: solvers need each atom's argument near 1."""
        mu, t, weight = self.mu, self.t, term.weight
        if type(term) is Congestion:
            return _times(weight, -(mu @ cp.log(1 - cp.inv_pos(t / cp.sqrt(mu)))))
        power = term.m if type(term) in (Power, Entropy) and isinstance(term, Power) else None
        if power == 1:
            return _times(weight, -2 * (mu @ cp.log(t / cp.sqrt(mu))))
        logarithms = np.log10(self.masses / self.objective.reference.areas)
        rho = min(10.0 ** round(np.average(logarithms, weights=self.masses)), term.max_density / 2)
        areas = mu if rho == 1 else mu / cp.Constant(rho, "rho")
        stretch = t / cp.sqrt(areas)
        if power is None:
            return _times(weight, areas @ term.conic(np.full(t.size, rho), stretch))
        factor = weight * math.pow(rho, power - 1) / (power - 1)
        return _times(factor, mu @ root_power(stretch, power))
