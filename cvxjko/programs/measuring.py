"""Solving a problem that no certificate covers, and measuring how well that went.

A solver judges its residuals by their norms, which a badly scaled problem can meet far from its
optimum. Here each residual is weighed by the variable or the multiplier that it acts on, which no
scaling changes.
"""

from __future__ import annotations

import math
import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from cvxjko.errors import InputError


class Outcome(NamedTuple):
    """`error` is how far the value may be off, and `size` the sum of the sizes of its terms."""

    status: str
    error: float = math.inf
    size: float = 0.0

    @property
    def has_values(self) -> bool:
        return self.size > 0


def measured_solve(
    problem: cp.Problem, solver: str, options: Mapping[str, Any], small: float
) -> Outcome:
    """`small` is a size below which a variable counts as zero."""
    options = dict(options)
    verbose = options.pop("verbose", False)
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore", UserWarning)  # cvxpy's doubts: they are measured here
        data, chain, inverse = _compiled(problem, solver, options)
        try:
            raw = chain.solve_via_data(problem, data, False, verbose, options)
            problem.unpack_results(raw, chain, inverse)
        except cp.SolverError:
            return Outcome(cp.SOLVER_ERROR)
        except MemoryError:
            raise
        except Exception as error:  # solvers refuse options with all sorts, even Exception itself
            raise InputError(f"{solver} refused the problem or its options: {error}") from None
    values = problem.solution.primal_vars.values()
    if not values or not all(np.isfinite(value).all() for value in values):
        return Outcome(problem.status)
    if solver == "CLARABEL":
        return Outcome(problem.status, *_error_and_size(data, raw, small))
    doubt = 0 if problem.status == cp.OPTIMAL else math.inf
    return Outcome(problem.status, doubt, abs(problem.solution.opt_val) or 1.0)


def _compiled(problem: cp.Problem, solver: str, options: dict[str, Any]) -> Any:
    try:
        return problem.get_problem_data(solver, ignore_dpp=True, solver_opts=options)
    except cp.SolverError:
        kind = "its integer variables" if problem.is_mixed_integer() else "its cones"
        raise InputError(
            f"{solver} cannot take this problem, with {kind}. Pass a solver that can; those "
            f"installed are {', '.join(cp.installed_solvers())}"
        ) from None
    except ValueError as error:
        raise InputError(f"cvxpy refused the problem: {error}") from None


def _error_and_size(data: dict[str, Any], raw: Any, small: float) -> tuple[float, float]:
    """Of: minimize cᵀx + ½ xᵀP x where A x + s = b, with s in a cone and z in its dual."""
    x, s, z = np.array(raw.x), np.array(raw.s), np.array(raw.z)
    costs, matrix, form = data["c"], data["A"], data.get("P")
    curved, stiffness = (0 * x, 0) if form is None else (form @ x, form.diagonal().sum())
    size = np.abs(costs) @ (np.abs(x) + small) + x @ curved + stiffness * small**2
    if size == 0:  # with no objective, any feasible point is optimal
        return 0.0, 1.0
    binding = np.abs(data["b"]) < 1e20  # Clarabel drops the rows with an infinite bound
    primal = abs(z[binding] @ (matrix @ x + s - data["b"])[binding])
    dual = np.abs(x) @ np.abs(curved + costs + z @ matrix)
    return float(abs(s[binding] @ z[binding]) + primal + dual), float(size)
