"""Why a modeller's problem has no answer, and what to do about it."""

from __future__ import annotations

from typing import Any

import cvxpy as cp
import numpy as np

from cvxjko.errors import InputError, SolveError
from cvxjko.geometry.sites import Sites
from cvxjko.programs.driver import cost_of_goal, duals_of, sense_of, uses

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
            raise InputError(
                f"{name} is not convex by cvxpy's rules (DCP){_curvature(part)}. Minimize what is "
                "convex or maximize what is concave, under convex <= concave or affine == affine"
                + (f". {_IN_ROOTS}" if uses(part, roots) else "")
            )


def _curvature(part: Any) -> str:
    if isinstance(part, cp.Constraint):
        return ""
    verb, cost = (
        ("minimize", cost_of_goal(part))
        if sense_of(part) > 0
        else ("maximize", -cost_of_goal(part))
    )
    return f": it is to {verb} an expression whose curvature is {cost.curvature}"


def _named(index: int, constraint: cp.Constraint) -> str:
    return f"constraints[{index}]" + (f" ({constraint.label})" if constraint.label else "")


def infeasible(problem: cp.Problem, own: list[cp.Constraint]) -> SolveError:
    """Names those of the user's `own` constraints that the solver's proof of it leans on."""
    weights = {id(each): sum(np.abs(dual).sum() for dual in duals_of(each)) for each in own}
    least = 1e-4 * max(weights.values(), default=0)
    names = [
        _named(index, each)
        for index, each in enumerate(problem.constraints)
        if weights.get(id(each), -1) >= least
    ]
    listed = ", ".join(names[:6]) + f" and {len(names) - 6} more" * (len(names) > 6)
    return SolveError(
        f"the problem is infeasible: no cells meet {listed or 'the domains of its atoms'}. Loosen "
        f"{'one or more of those' if len(names) > 1 else 'that'}: the cells' areas add up to the "
        "domain's, and G stays in the domain and in the order of the points"
    )


def unbounded(problem: cp.Problem, phi: cp.Variable) -> SolveError:
    names = [v.name() for v in problem.objective.variables() if v.name() not in ("phi", "G", "t")]
    remedies = [f"bound {', '.join(names[:4])}" if names else "bound your own variables"]
    if uses(problem, phi):
        remedies.insert(0, "fix the constant in phi, which changes no cell, as by phi[0] == 0")
    return SolveError(f"the problem is unbounded: {', or '.join(remedies)}")


def inaccurate(status: str, best: float, tol: float, sites: Sites) -> SolveError:
    """`status` is the solver's last, and `best` the least error of any of its answers."""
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
        f"the problem was solved inaccurately: the solver ended with {status}, and "
        f"{reached}, for tol = {tol:g}. Either the optimum is not attained, as when a logarithm "
        "or the constant in phi can grow for ever, or the problem is badly scaled: "
        + "; or ".join(remedies)
    )
