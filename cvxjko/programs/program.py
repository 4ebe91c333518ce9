"""`Program`: the problems that `scp` and `conic` solve, as users see them."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import cvxpy as cp
import numpy as np
from numpy.typing import ArrayLike

from cvxjko import _validate as check
from cvxjko.errors import InputError, SolveError
from cvxjko.geometry.cells import Cells
from cvxjko.geometry.convex import as_convex
from cvxjko.geometry.diagram import Diagram
from cvxjko.model.feasible import cheap_start, uncrowded
from cvxjko.model.layout import LinearizedLayout
from cvxjko.model.objective import Objective
from cvxjko.model.step import Step
from cvxjko.programs.constraints import CellConstraints
from cvxjko.programs.driver import (
    Outcome,
    Solver,
    checked_solver,
    unpack_failure,
    unpack_solution,
)
from cvxjko.programs.linearized import (
    MODELS,
    LinearizedProgram,
    default_model,
)
from cvxjko.programs.scaled import conic_problem, scaled_unknowns
from cvxjko.programs.separation import separate
from cvxjko.programs.working_set import WorkingSet, first_pairs, near_pairs

_MOST_ROUNDS = 30
_TOL = 1e-6  # of a cell, and of the objective's terms


class Program:
    """A step as a cvxpy problem, from `linearized_program` or `conic_program`.

    The variables behind it are changes from a base point, scaled by the cells' sizes. Its optimal
    value is in the step's own units.

    Attributes
    ----------
    problem : cvxpy.Problem
        You may set it to one with another objective, or with more constraints.
    phi : cvxpy.Expression, shape (N,)
        φ, for use in constraints of your own.
    gradient : cvxpy.Expression, shape (N, d)
        G, likewise.

    Examples
    --------
    >>> import cvxjko as jko
    >>> square, pair = jko.Domain.box(0, 0, 1, 1), jko.Measure([(0.25, 0.5), (0.75, 0.5)])
    >>> step = jko.Step(pair, jko.Power(2), square, tau=0.1)
    >>> program = jko.conic_program(step)
    >>> round(program.solve([program.gradient[:, 1] == 0.6]), 4)  # 1 + 0.1² / (2τ)
    1.05
    """

    def __init__(
        self, objective: Objective, problem: cp.Problem, held: CellConstraints, scale: float
    ) -> None:
        self.problem, self._objective, self._held = problem, objective, held
        self._unit = scale / objective.sites.count  # of energy, so each point's terms are of size 1
        self._written = [held.listed]  # each version of the cells' constraints so far
        sites, shown, phi = objective.sites, objective.shown, held.unknowns.phi
        # The basis holds one point's φ still. This frees it for constraints that set the constant.
        self._constant = cp.Variable(name="constant", value=0.0)
        self.phi = sites.to_user(phi.offset)[:shown] + phi.matrix[:shown] @ phi.variable
        self.phi += sites.radius * sites.walls.radius * self._constant
        origins = np.tile(sites.walls.origin, (shown, 1))
        self.gradient = held.unknowns.positions.expression[:shown] + origins

    @property
    def _is_relaxation(self) -> bool:
        return self._held.has_cones and not self._held.has_all_pairs

    def solve(
        self, constraints: Iterable[Any] = (), solver: str = "CLARABEL", **options: Any
    ) -> float:
        """Solve the problem, and leave the value, the status and the duals on it.

        Parameters
        ----------
        constraints : iterable of cvxpy.Constraint, default ()
            Further constraints, for this solve only.
        solver : str, default "CLARABEL"
            An installed cvxpy solver.
        **options
            Settings for that solver.

        Returns
        -------
        float
            The optimal value. No certificate covers your constraints.

        Raises
        ------
        SolveError
            If the solver falls short.
        """
        chosen = checked_solver(solver, options)
        extra, given = _checked_constraints(constraints), self.problem
        if not (isinstance(given, cp.Problem) and given.is_dcp()):
            raise InputError("program.problem must be a cvxpy Problem that is convex (DCP)")
        self._constant.value = 0.0
        if not self._is_relaxation:
            outcome, lacks_pairs = (
                self._solved(chosen, given.objective, given.constraints + extra),
                False,
            )
        else:
            others, pairs = self._other_constraints(), WorkingSet(self._held.pairs)
            for _ in range(_MOST_ROUNDS):
                held = self._held
                outcome = self._solved(chosen, given.objective, held.listed + others + extra)
                if not (lacks_pairs := outcome.value is not None and self._separate(pairs)[1]):
                    break
                self._held = CellConstraints(held.unknowns, held.reference, pairs.keys, cones=True)
                self._written.append(self._held.listed)
            if not _holds(given, self._held.listed):
                self.problem = cp.Problem(given.objective, self._held.listed + others)

        if outcome.value is not None and not lacks_pairs:
            unpack_solution(given)
            unpack_solution(self.problem)
            return outcome.value
        unpack_failure(given, outcome.status)
        unpack_failure(self.problem, outcome.status)
        if outcome.value is None:
            raise chosen.shortfall(outcome)
        raise SolveError(f"the conic program still lacked neighbours after {_MOST_ROUNDS} rounds")

    def _solved(self, solver: Solver, goal: Any, constraints: list[cp.Constraint]) -> Outcome:
        """The outcome has a value only if that is accurate."""
        accuracy, problem = (
            1e-3 * _TOL if solver.is_measured else _TOL,
            cp.Problem(goal, constraints),
        )
        attempts = solver.attempts(accuracy, gap=accuracy * self._objective.sites.count)
        return solver.solve_until(problem, self._unit, attempts, lambda at: at.is_within(_TOL))

    def _separate(self, pairs: WorkingSet) -> tuple[Diagram, bool]:
        """The exact cells of the answer, and whether it lacks pairs that matter, which it adds."""
        held, (cells, missing, violation) = self._held, separate(self._held)
        assert cells is not None
        if not self._is_relaxation:
            return cells, False
        claimed = (held.unknowns.root_units * held.unknowns.roots.value) ** cells.sites.dimension
        excess = (claimed - cells.volumes) / np.maximum(held.reference.volumes, cells.volumes)
        pairs.add(np.r_[missing, as_convex(cells).candidate_pairs(0.1)])
        return cells, len(missing) > 0 and max(violation, excess.max()) >= _TOL

    def _other_constraints(self) -> list[cp.Constraint]:
        """Those of `problem` that are not the cells', which the latest pairs will replace."""
        if not any(_holds(self.problem, version) for version in self._written):
            raise InputError(
                "program.problem lacks some of the program's own constraints, which more "
                "neighbours may have to join. Keep them all, or write your model with formulate"
            )
        written = {id(each) for version in self._written for each in version}
        return [each for each in self.problem.constraints if id(each) not in written]

    def cells(self) -> Cells:
        """The exact cells of the current value of `phi`."""
        held, space = self._held, self._objective.space
        if isinstance(self._objective.layout, LinearizedLayout):
            raise InputError(
                f"in {space.name} φ has no exact cells: solve(step).cells has the true ones"
            )
        unsolved = held.has_cones and held.unknowns.roots.value is None
        if unsolved or held.unknowns.phi.variable.value is None:
            raise InputError("the program has no solution yet, or its constraints are infeasible")
        cells, lacks_pairs = self._separate(WorkingSet(held.pairs))
        if lacks_pairs:
            raise SolveError(
                "this answer has neighbours that the program lacks, so it solves only a "
                "relaxation. Pass your constraints to the program's solve(), which adds them"
            )
        return Cells(cells, self._objective.shown, self.phi.value)

    def __repr__(self) -> str:
        kind = "ConicProgram" if self._held.has_cones else "LinearizedProgram"
        variables = sum(variable.size for variable in self.problem.variables())
        return f"{kind}({self._objective.sites.count} points, {variables} variables)"


def _holds(problem: cp.Problem, constraints: list[cp.Constraint]) -> bool:
    return set(map(id, constraints)) <= set(map(id, problem.constraints))


def linearized_program(step: Step, phi: ArrayLike | None, model: str | None = None) -> Program:
    """The cvxpy problem that `method="scp"` solves in one round.

    Parameters
    ----------
    step : Step
        The JKO step.
    phi : array_like, shape (N,), or None
        Where the areas are linearized. None stands for the Voronoi cells, eased where they break a
        cap. In a room the linearization is always at the Voronoi cells.
    model : {"barrier", "quadratic", "plain"}, optional
        "plain" puts the areas' tangent into the energy, as textbooks do. "barrier" linearizes the
        roots of the areas, and adds their curvature as a convex quadratic. "quadratic" is the
        Taylor model of that. The default is "barrier", or "quadratic" if the energy has no conic
        form, or "plain" in a room, where that is the whole step.

    Returns
    -------
    Program

    Raises
    ------
    InputError
        If `phi` leaves a cell empty, or breaks a cap.

    Examples
    --------
    >>> import cvxjko as jko
    >>> square, pair = jko.Domain.box(0, 0, 1, 1), jko.Measure([(0.25, 0.5), (0.75, 0.5)])
    >>> step = jko.Step(pair, jko.Power(2), square, tau=0.1)
    >>> round(jko.linearized_program(step, None).solve(), 5)
    1.0
    """
    objective = Objective(step)
    objective.require_memory("scp")
    objective.require_mccann()
    if phi is None:
        diagram = uncrowded(objective, objective.layout.reference)
    else:
        diagram = objective.layout.cells_at(objective.layout.local_phi(phi))
    if (fault := objective.fault(diagram)) is not None:
        raise InputError(f"phi is not a point to linearize at: {fault}")
    base = objective.candidate(diagram, objective.sites.local)
    model = default_model(objective) if model is None else check.choice(model, "model", MODELS)
    pairs = near_pairs(diagram, base.positions).keys if objective.rule.leaves_choice else None
    linearized = LinearizedProgram(objective, base, pairs, model)
    return Program(objective, linearized.problem, linearized.held, objective.scale(base))


def conic_program(step: Step) -> Program:
    """The whole step as one cvxpy problem, with nothing linearized.

    Up to about 40 points it holds all pairs. With more, it holds those that the step's optimum
    needs, which are found here by solving it. `Program.solve` adds any that your own constraints
    need.

    Parameters
    ----------
    step : Step
        The JKO step.

    Returns
    -------
    Program

    Raises
    ------
    InputError
        If the step has no exact cones: see `methods_for`.

    Examples
    --------
    >>> import cvxjko as jko
    >>> square, pair = jko.Domain.box(0, 0, 1, 1), jko.Measure([(0.25, 0.5), (0.75, 0.5)])
    >>> step = jko.Step(pair, jko.Power(2), square, tau=0.1)
    >>> round(jko.conic_program(step).solve(), 5)
    1.0
    """
    objective = Objective(step)
    objective.require_mccann()
    if (obstacle := objective.conic_obstacle()) is not None:
        raise InputError(f'the conic program cannot take {obstacle}. Use method="scp"')
    objective.require_memory("conic")
    base = cheap_start(objective)
    unknowns = scaled_unknowns(objective, base)
    held = CellConstraints(unknowns, base.diagram, first_pairs(base.diagram).keys, cones=True)
    program = Program(objective, conic_problem(objective, held), held, objective.scale(base))
    if not held.has_all_pairs:
        program.solve()
    return program


def _checked_constraints(constraints: Iterable[Any]) -> list[cp.Constraint]:
    listed = list(constraints) if isinstance(constraints, Iterable) else [constraints]
    for index, constraint in enumerate(listed):
        if not (isinstance(constraint, cp.Constraint) and constraint.is_dcp()):
            raise InputError(f"constraints[{index}] is not a convex cvxpy constraint")
    return listed
