"""Why a modeller's problem has no answer, and what to do about it."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import cvxpy as cp
import numpy as np

from cvxjko.errors import InputError, SolveError
from cvxjko.programs.cell_sets import CellSet
from cvxjko.programs.driver import cost_of_goal, sense_of, uses
from cvxjko.solvers.state import Settings

_OF_CELLS = (
    ": the cells' areas add up to the domain's, and G stays in the domain and in the order of the "
    "points"
)
_IN_ROOTS = (
    "Write an area's functions in t itself: 2 * cp.log(t) for log(t**2), t**-2 for 1 / t**2, and "
    "t >= sqrt(a) for t**2 >= a. What is not convex in t can be linearized: see linearized_areas"
)


def require_problem(problem: Any) -> None:
    if not isinstance(problem, cp.Problem):
        raise InputError(
            f"problem must be a cvxpy Problem, not {type(problem).__name__}: pass "
            "cp.Problem(cp.Minimize(cost), constraints)"
        )


def require_dcp(problem: cp.Problem, cells: Sequence[CellSet]) -> None:
    parts = {"the objective": problem.objective}
    parts |= {_named(index, each): each for index, each in enumerate(problem.constraints)}
    for name, part in parts.items():
        if not part.is_dcp():
            raise InputError(
                f"{name} is not convex by cvxpy's rules (DCP){_curvature(part)}. Minimize what is "
                "convex or maximize what is concave, under convex <= concave or affine == affine"
                + (f". {_IN_ROOTS}" if any(uses(part, each.roots) for each in cells) else "")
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


def infeasible(
    problem: cp.Problem,
    own: cp.Problem,
    weights: list[float],
    cells: Sequence[CellSet],
    trusted: str | None,
) -> SolveError:
    """Names those of its `own` constraints that have `weights` in the proof, by their places."""
    least = 1e-4 * max(weights, default=0)
    conflict = [
        each for each, weight in zip(own.constraints, weights, strict=False) if weight >= least
    ]
    blamed = set(map(id, conflict))
    names = [_named(i, each) for i, each in enumerate(problem.constraints) if id(each) in blamed]
    ours = [variable for each in cells for variable in (each.phi, each.gradient, each.roots)]
    of_cells = not conflict or any(uses(each, variable) for each in conflict for variable in ours)
    listed = ", ".join(names[:6]) + f" and {len(names) - 6} more" * (len(names) > 6)
    return SolveError(
        f"the problem is infeasible: {'no cells' if of_cells else 'no values'} meet "
        f"{listed or 'the domains of its atoms'}. Loosen "
        f"{'one or more of those' if len(names) > 1 else 'that'}{_OF_CELLS * of_cells}"
        + (f". {trusted} gave no proof of that, and is trusted" if trusted else "")
    )


def unbounded(problem: cp.Problem, cells: Sequence[CellSet]) -> SolveError:
    names = [v.name() for v in problem.objective.variables() if v.name() not in ("phi", "G", "t")]
    remedies = [f"bound {', '.join(names[:4])}" if names else "bound your own variables"]
    if any(each.domain is None for each in cells):
        remedies.insert(0, "bound the slopes, by a domain")
    if any(uses(problem, each.phi) for each in cells):
        remedies.insert(0, "fix the constant in phi, which changes no cell, as by phi[0] == 0")
    return SolveError(f"the problem is unbounded: {', or '.join(remedies)}")


def inaccurate(settings: Settings, status: str, best: float) -> SolveError:
    """`status` is the solver's last, and `best` the gap that is left, as a share of the scale."""
    remedies = [] if settings.solver == "CLARABEL" else ["leave out solver, for Clarabel"]
    if best < 1e-2:
        remedies.append(f"accept less with tol={10 ** np.ceil(np.log10(3 * best)):g}")
    reached = f"left a gap of {best:.1e}" if best < np.inf else "gave no answer with a bound"
    return SolveError(
        f"the problem was solved inaccurately: {settings.solver} ended with {status}, and "
        f"{reached}, for tol = {settings.tol:g}. Perhaps the optimum is not attained, as when a "
        "logarithm or the constant in phi can grow for ever, or the constraints can only just be "
        "met. Or else the weights of the terms span too many decades, or an exponential's "
        "argument is far from 0" + "".join(f". You may {remedy}" for remedy in remedies)
    )
