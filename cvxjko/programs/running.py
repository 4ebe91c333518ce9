"""Handing a problem to a cvxpy solver."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from typing import Any

import cvxpy as cp
import numpy as np

from cvxjko.errors import InputError, SolveError


def run(
    problem: cp.Problem,
    solver: str,
    accuracy: float,
    options: Mapping[str, Any],
    gap: float = 0,
    worst: float | None = None,
) -> float:
    """Solve to about the relative `accuracy`, or the absolute `gap`. Returns the solver's seconds.

    Where a certificate judges the answer, any finite one is welcome, whatever the status. Where
    none does, `worst` is the least accuracy to accept.
    """
    failure = ""
    for attempt in attempts(solver, accuracy, max(gap, accuracy), worst):
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", UserWarning)  # cvxpy's doubts: the status tells
                problem.solve(solver=solver, **{"warm_start": False, **attempt, **options})
        except cp.SolverError as error:
            failure = f"{solver} failed ({str(error).split('. ')[0]})"
            continue
        except (InputError, MemoryError):
            raise
        except Exception as error:  # solvers refuse options with all sorts, even Exception itself
            if options:
                raise InputError(f"{solver} refused its options: {error}") from None
            raise SolveError(f"cvxpy refused the program: {error}") from None
        if problem.status not in _accepted(solver, worst):
            failure = f"{solver} ended with the status {problem.status}"
        elif all(np.isfinite(values).all() for values in problem.solution.primal_vars.values()):
            return problem.solver_stats.solve_time or 0.0
        else:
            failure = f"{solver} returned NaN"
    raise SolveError(failure)


def _accepted(solver: str, worst: float | None) -> list[str]:
    if worst is None:
        return [cp.OPTIMAL, cp.OPTIMAL_INACCURATE, cp.USER_LIMIT]
    # Clarabel's reduced tolerances say how inaccurate.
    return [cp.OPTIMAL, cp.OPTIMAL_INACCURATE] if solver == "CLARABEL" else [cp.OPTIMAL]


def attempts(solver: str, accuracy: float, gap: float, worst: float | None) -> list[dict[str, Any]]:
    if solver in ("SCS", "OSQP"):
        enough = accuracy if worst is None else worst
        limit = "max_iters" if solver == "SCS" else "max_iter"
        return [{"eps_abs": enough, "eps_rel": enough, limit: 20_000}]
    if solver != "CLARABEL":
        return [{}]
    first: dict[str, Any] = {
        "tol_gap_abs": gap,
        "tol_gap_rel": accuracy,
        "tol_feas": accuracy,
        "max_iter": 150,
        "direct_solve_method": "qdldl",  # one thread, so that a resumed run repeats exactly
    }
    if worst is None:
        first["accept_unknown"] = True  # cvxpy looks only at whether this key is there
        first["min_terminate_step_length"] = 5e-3  # a new round, scaled anew, beats crawling on
    else:
        first["reduced_tol_feas"] = first["reduced_tol_gap_rel"] = worst
        first["reduced_tol_gap_abs"] = worst * gap / accuracy
    # Shorter steps keep exponential and power cones clear of their boundary, where they stall.
    return [first, {**first, "max_step_fraction": 0.8, "static_regularization_constant": 1e-7}]
