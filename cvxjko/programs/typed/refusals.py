"""Why a typed problem has no answer, and what to do about it."""

from __future__ import annotations

from typing import Any

import cvxpy as cp
import numpy as np

from cvxjko.errors import InputError, SolveError
from cvxjko.geometry.sites import Sites
from cvxjko.programs.typed.generation import Generation, PairRound

_IN_ROOTS = (
    "Write an area's functions in t itself: 2 * cp.log(t) for log(t**2), t**-2 for 1 / t**2, and "
    "t >= sqrt(a) for t**2 >= a. What is not convex in t can be linearized: see linearized_areas"
)


def require_dcp(problem: Any, roots: cp.Variable) -> None:
    if not isinstance(problem, cp.Problem):
        raise InputError(
            f"problem must be a cvxpy Problem, not {type(problem).__name__}: pass "
            "cp.Problem(cp.Minimize(cost), constraints)"
        )
    parts = {"the objective": problem.objective}
    parts |= {_named(index, each): each for index, each in enumerate(problem.constraints)}
    for name, part in parts.items():
        if not part.is_dcp():
            uses_roots = any(variable.id == roots.id for variable in part.variables())
            raise InputError(
                f"{name} is not convex by cvxpy's rules (DCP){_curvature(part)}. Minimize what is "
                "convex or maximize what is concave, under convex <= concave or affine == affine"
                + f". {_IN_ROOTS}"
                * uses_roots
            )


def _curvature(part: Any) -> str:
    if isinstance(part, cp.Constraint):
        return ""
    return f": it is to {part.NAME} an expression whose curvature is {part.expr.curvature}"


def _named(index: int, constraint: cp.Constraint) -> str:
    return f"constraints[{index}]" + (f" ({constraint.label})" if constraint.label else "")


def failure(
    status: str, problem: cp.Problem, own: list[cp.Constraint], generation: Generation, tol: float
) -> SolveError:
    unknowns = generation.held.unknowns
    if status == cp.INFEASIBLE:
        return _infeasible(problem, own)
    if status == cp.UNBOUNDED:
        return _unbounded(cp.Problem(problem.objective, own), unknowns.phi)
    return _inaccurate(generation.history, tol, unknowns.cells.sites)


def _infeasible(problem: cp.Problem, own: list[cp.Constraint]) -> SolveError:
    """Names those of the user's `own` constraints that the solver's proof of it leans on."""
    weights = {
        each.id: sum(np.abs(d.value).sum() for d in each.dual_variables if d.value is not None)
        for each in own
    }
    least = 1e-4 * max(weights.values(), default=0)
    names = [
        _named(index, each)
        for index, each in enumerate(problem.constraints)
        if weights.get(each.id, -1) >= least
    ]
    listed = ", ".join(names[:6]) + f" and {len(names) - 6} more" * (len(names) > 6)
    return SolveError(
        f"the problem is infeasible: no cells meet {listed or 'the domains of its atoms'}. Loosen "
        f"{'one or more of those' if len(names) > 1 else 'that'}: the cells' areas add up to the "
        "domain's, and G stays in the domain and in the order of the points"
    )


def uses(problem: cp.Problem, variable: cp.Variable) -> bool:
    return any(each is variable for each in problem.variables())


def _unbounded(problem: cp.Problem, phi: cp.Variable) -> SolveError:
    names = [v.name() for v in problem.objective.variables() if v.name() not in ("phi", "G", "t")]
    remedies = [f"bound {', '.join(names[:4])}" if names else "bound your own variables"]
    if uses(problem, phi):
        remedies.insert(0, "fix the constant in phi, which changes no cell, as by phi[0] == 0")
    return SolveError(f"the problem is unbounded: {', or '.join(remedies)}")


def _inaccurate(history: list[PairRound], tol: float, sites: Sites) -> SolveError:
    errors = [
        max(r.violation, r.error)
        for r in history
        if r.violation is not None and r.error is not None
    ]
    best = min(errors, default=np.inf)
    remedies = []
    sizes = sites.walls.radius, sites.radius
    far = max(np.abs(sites.walls.origin).max() / sizes[0], np.abs(sites.middle).max() / sizes[1])
    if far > 10 or not all(0.02 < size < 50 for size in sizes):
        remedies.append("shift and scale the points and the domain to about the unit square")
    remedies.append(
        "give each atom an argument of about 1, as in mu @ cp.power(t / np.sqrt(mu), -4) for "
        "mu**3 @ cp.power(t, -4)"
    )
    if best < 1e-2:
        remedies.append(f"accept less with tol={10 ** np.ceil(np.log10(3 * best)):g}")
    reached = f"its best answer is off by {best:.1e}" if best < np.inf else "it gave no answer"
    return SolveError(
        f"the problem was solved inaccurately: the solver ended with {history[-1].status}, and "
        f"{reached}, for tol = {tol:g}. Either the optimum is not attained, as when a logarithm "
        "or the constant in phi can grow for ever, or the problem is badly scaled: "
        + "; or ".join(remedies)
    )
