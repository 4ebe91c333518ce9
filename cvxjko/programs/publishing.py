"""Leaving an outcome on a user's own problem, when a rescaled copy of it is what was solved."""

from __future__ import annotations

from collections.abc import Iterable

import cvxpy as cp
from cvxpy.reductions.solution import Solution, failure_solution


def rescaled(objective: cp.Minimize | cp.Maximize, unit: float) -> cp.Minimize:
    """The objective in that unit, as one to minimize."""
    return cp.Minimize(objective.expr / (sense(objective) * unit))


def sense(objective: cp.Minimize | cp.Maximize) -> int:
    return 1 if isinstance(objective, cp.Minimize) else -1


def scale_duals(constraints: Iterable[cp.Constraint], factor: float | None) -> None:
    """Multiply the duals, or with None clear them. One that is listed twice counts once."""
    for constraint in {constraint.id: constraint for constraint in constraints}.values():
        for dual in constraint.dual_variables:
            dual.save_value(None if factor is None or dual.value is None else factor * dual.value)


def publish(problem: cp.Problem) -> None:
    """Mark the problem as solved by the values that its variables hold."""
    values = {variable.id: variable.value for variable in problem.variables()}
    problem.unpack(Solution(cp.OPTIMAL, problem.objective.value, values, {}, {}))


def publish_failure(problem: cp.Problem, status: str | None) -> None:
    """Mark it as infeasible, unbounded, or else inaccurate. No value is left to be mistaken."""
    if status in (cp.INFEASIBLE, cp.UNBOUNDED):
        failure = failure_solution(status)
        failure.opt_val *= sense(problem.objective)
    else:
        nothing = {variable.id: None for variable in problem.variables()}
        failure = Solution(cp.OPTIMAL_INACCURATE, None, nothing, {}, {})
    scale_duals(problem.constraints, None)
    problem.unpack(failure)
