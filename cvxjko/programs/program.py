"""`Program`: the problems that `scp` and `conic` solve, as users see them."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import cvxpy as cp
from numpy.typing import ArrayLike

from cvxjko import _validate as check
from cvxjko.errors import InputError, SolveError
from cvxjko.geometry.cells import Cells
from cvxjko.geometry.openings import fitted_phi, is_open
from cvxjko.model.crowding import uncrowded
from cvxjko.model.step import Step, solvable_objective
from cvxjko.programs.conic import ConicProgram
from cvxjko.programs.linearized import MODELS, LinearizedProgram, default_model, rival_pairs
from cvxjko.programs.pairs import first_pairs
from cvxjko.programs.publishing import publish, publish_failure
from cvxjko.programs.scaled import ScaledProgram

_MOST_ROUNDS = 30


class Program:
    """A step as a cvxpy `problem`, whose optimal value is in the step's own units.

    `phi` (N,) and `gradient` (N, 2) are affine cvxpy expressions, for use in constraints of your
    own. The variables behind them are changes from a base point, scaled by the cells' sizes.
    You may set `problem` to one with another objective or more constraints.
    """

    def __init__(self, scaled: ScaledProgram) -> None:
        self._scaled = scaled
        self.problem: cp.Problem = scaled.problem
        self.phi, self.gradient = scaled.phi, scaled.gradient
        self._written: list[set[int]] = []  # the ids of its own constraints, each time

    def solve(
        self, constraints: Iterable[Any] = (), solver: str = "CLARABEL", **options: Any
    ) -> float:
        """Solve with any further constraints, and return the value. `options` go to the solver.

        No certificate covers your constraints, so a solver that falls short raises `SolveError`.
        """
        solver = check.choice(str(solver).upper(), "solver", cp.installed_solvers())
        extra, given = _checked_constraints(constraints), self.problem
        if not (isinstance(given, cp.Problem) and given.is_dcp()):
            raise InputError("program.problem must be a cvxpy Problem that is convex (DCP)")
        for _ in range(_MOST_ROUNDS):
            self._renew_own_constraints()
            whole = cp.Problem(self.problem.objective, self.problem.constraints + extra)
            try:
                self._scaled.run(solver, 1e-9, options, gap=1e-9, worst=1e-6, instead=whole)
            except SolveError:
                publish_failure(self.problem, self._scaled.status)
                raise
            if self._scaled.is_exact():
                publish(given)
                publish(self.problem)
                return self._scaled.value
            self._scaled.add_missing_pairs()
        publish_failure(self.problem, None)
        raise SolveError(f"the conic program still lacked neighbours after {_MOST_ROUNDS} rounds")

    def _renew_own_constraints(self) -> None:
        """Put the program's latest pairs in place of any that it wrote into `problem` before."""
        latest, held = self._scaled.problem.constraints, self.problem.constraints
        if not self._scaled.generates_pairs:
            return
        ids = {each.id for each in held}
        if (own := {each.id for each in latest}) not in self._written:
            self._written.append(own)
        if not any(earlier <= ids for earlier in self._written):
            raise InputError(
                "program.problem lacks some of the program's own constraints, which more "
                "neighbours may have to join. Keep them all, or write your model with formulate"
            )
        if not own <= ids:
            users = [each for each in held if not any(each.id in old for old in self._written)]
            self.problem = cp.Problem(self.problem.objective, latest + users)

    def cells(self) -> Cells:
        """The exact cells of the current value of `phi`."""
        scaled = self._scaled
        if scaled.objective.is_linearized:
            raise InputError("in a room φ has no exact cells: solve(step).cells has the true ones")
        if not scaled.is_exact():
            raise SolveError(
                "this answer has neighbours that the program lacks, so it solves only a "
                "relaxation. Pass your constraints to the program's solve(), which adds them"
            )
        return Cells(scaled.diagram(), scaled.objective.shown, self.phi.value)

    def __repr__(self) -> str:
        return repr(self._scaled)


def linearized_program(step: Step, phi: ArrayLike | None, model: str | None = None) -> Program:
    """The cvxpy problem that `method="scp"` solves in a round that starts at φ.

    With a the areas at φ and J their Jacobian, the internal energy is, by `model`:

    - "barrier": F(a u²) with u = 1 + J δφ / (2a), the linearized stretch √(area / a), plus a
      convex quadratic for the curvature of √area. This is the default where F has a conic form.
    - "quadratic": the second-order Taylor model of that, which makes the round a QP.
    - "plain": F(a + J δφ) alone. It is the textbook model, and takes more rounds.

    `phi=None` starts at the Voronoi cells, eased where they break a cap. In a room, J is that of
    the Voronoi cells whatever φ is, and "plain", the default there, is the whole step.
    """
    objective = solvable_objective(step)
    objective.require_memory("scp")
    if phi is None:
        diagram = uncrowded(objective, objective.reference)
    else:
        diagram = objective.cells_at(objective.local_phi(phi))
    if (fault := objective.fault(diagram)) is not None:
        raise InputError(f"phi is not a point to linearize at: {fault}")
    base = objective.candidate(diagram, objective.sites.local)
    links = objective.rule.links(diagram, rival_pairs(objective, diagram))
    model = default_model(objective) if model is None else check.choice(model, "model", MODELS)
    return Program(LinearizedProgram(objective, base, links, objective.scale(base), model))


def conic_program(step: Step) -> Program:
    """The step as one DCP problem: no linearization, and no need of a feasible start.

    Up to about 40 points it holds all pairs. Beyond, it holds the neighbours that the step's
    optimum needs, which are found here by solving it; `solve` finds those that constraints of
    your own need.
    """
    objective = solvable_objective(step)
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
    scaled = ConicProgram(objective, base, first_pairs(base.diagram), objective.scale(base))
    program = Program(scaled)
    if not scaled.has_all_pairs:
        program.solve()
    return program


def _checked_constraints(constraints: Iterable[Any]) -> list[cp.Constraint]:
    listed = list(constraints) if isinstance(constraints, Iterable) else [constraints]
    for index, constraint in enumerate(listed):
        if not (isinstance(constraint, cp.Constraint) and constraint.is_dcp()):
            raise InputError(f"constraints[{index}] is not a convex cvxpy constraint")
    return listed
