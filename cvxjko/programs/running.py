"""Handing a problem to a cvxpy solver."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from typing import Any

import cvxpy as cp

from cvxjko.errors import InputError, SolveError


def run(
    problem: cp.Problem, solver: str, accuracy: float, options: Mapping[str, Any], gap: float = 0
) -> float:
    """Solve to about the relative `accuracy`, or the absolute `gap`. Returns the solver's seconds.

    An inaccurate answer is welcome: the certificate judges it, not the solver's status.
    """
    failure = ""
    for attempt in _attempts(solver, accuracy, max(gap, accuracy)):
        try:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", message="Solution may be inaccurate")
                warnings.filterwarnings("ignore", message=".*Power atom with exponent")
                problem.solve(solver=solver, **{"warm_start": False, **attempt, **options})
        except cp.SolverError as error:
            failure = f"{solver} failed ({str(error).split('. ')[0]})"
            continue
        except (TypeError, ValueError) as error:
            if options:
                raise InputError(f"{solver} refused its options: {error}") from None
            raise SolveError(f"cvxpy refused the program: {error}") from None
        if problem.status in cp.settings.SOLUTION_PRESENT:
            return problem.solver_stats.solve_time or 0.0
        failure = f"{solver} found the program {problem.status}"
    raise SolveError(failure)


def _attempts(solver: str, accuracy: float, gap: float) -> list[dict[str, Any]]:
    if solver in ("SCS", "OSQP"):
        limit = "max_iters" if solver == "SCS" else "max_iter"
        return [{"eps_abs": accuracy, "eps_rel": accuracy, limit: 20_000}]
    if solver != "CLARABEL":
        return [{}]
    first = {
        "tol_gap_abs": gap,
        "tol_gap_rel": accuracy,
        "tol_feas": accuracy,
        "max_iter": 150,
        "min_terminate_step_length": 5e-3,  # a new round, scaled anew, beats crawling on
        "accept_unknown": True,  # return the last iterate of a solve that stalled
        "direct_solve_method": "qdldl",  # one thread, so that a resumed run repeats exactly
    }
    # Shorter steps keep exponential and power cones clear of their boundary, where they stall.
    return [first, {**first, "max_step_fraction": 0.8, "static_regularization_constant": 1e-7}]
