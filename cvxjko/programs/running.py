"""Handing a problem to a cvxpy solver."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from typing import Any

import cvxpy as cp

from cvxjko.solvers.ledger import O
from cvxjko.errors import InputError, SolveError


def run(problem: cp.Problem, solver: str, accuracy: float, options: Mapping[str, Any]) -> float:
    """Solve to about the relative `accuracy`, and return the seconds spent in the solver.

    An inaccurate answer is welcome: the certificate judges it, not the solver's status.
    """
    failure = ""
    for attempt in _attempts(solver, accuracy):
        try:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", message="Solution may be inaccurate")
                warnings.filterwarnings("ignore", message=".*Power atom with exponent")
                problem.solve(solver=solver, warm_start=False, **{**attempt, **options})
        except cp.SolverError as error:
            failure = f"{solver} failed ({str(error).split('. ')[0]})"
            continue
        except (TypeError, ValueError) as error:
            if options:
                raise InputError(f"{solver} refused solver_options: {error}") from None
            raise SolveError(f"cvxpy refused the program: {error}") from None
        if problem.status in cp.settings.SOLUTION_PRESENT:
            return problem.solver_stats.solve_time or 0.0
        failure = f"{solver} found the program {problem.status}"
    raise SolveError(failure)


def _attempts(solver: str, accuracy: float) -> list[dict[str, Any]]:
    if solver == "SCS":
        return [{"eps_abs": accuracy, "eps_rel": accuracy, "max_iters": 20_000}]
    if solver == "OSQP":
        return [{"eps_abs": accuracy, "eps_rel": accuracy, "max_iter": 20_000}]
    if solver != "CLARABEL":
        return [{}]
    tight = {
        "tol_gap_abs": accuracy,
        "tol_gap_rel": accuracy,
        "tol_feas": accuracy,
        "accept_unknown": True,
        "direct_solve_method": "qdldl",
        "max_iter": 150, **O.get("cl", {}),
    }
    # Shorter steps keep exponential and power cones clear of their boundary, where they stall.
    return [tight, {**tight, "max_step_fraction": 0.8, "static_regularization_constant": 1e-7}]
