"""`solve`: check that a method can take a step, run it, and judge the outcome."""

from __future__ import annotations

import math
import time
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cvxjko import _validate as check
from cvxjko.errors import InputError, RefutedBoundError, SolveError
from cvxjko.model.feasible import Guess, starting_point
from cvxjko.model.objective import Objective
from cvxjko.model.step import Step
from cvxjko.solvers.damped_newton import minimize_damped
from cvxjko.solvers.interior_point import minimize_interior
from cvxjko.solvers.solution import Solution
from cvxjko.solvers.state import Settings
from cvxjko.solvers.step_state import StepState

_MAX_ROUNDS = {"scp": 100, "conic": 60, "newton": 300}
METHODS = tuple(_MAX_ROUNDS)


def solve(
    step: Step,
    method: str = "scp",
    tol: float = 1e-6,
    *,
    start: ArrayLike | None = None,
    max_rounds: int | None = None,
    solver: str = "CLARABEL",
    solver_options: Mapping[str, Any] | None = None,
    trace: bool = False,
) -> Solution:
    """Minimize a step, and certify how close to optimal the answer is.

    Parameters
    ----------
    step : Step
        The JKO step.
    method : {"scp", "conic", "newton"}, default "scp"
        "scp" solves a sequence of cvxpy problems with the areas linearized. "conic" solves the
        exact cone program. "newton" needs no cvxpy, and is the quickest.
    tol : float, default 1e-6
        The largest gap that is accepted, as a share of `Solution.scale`.
    start : array_like, shape (N,), optional
        A guess of φ, followed by that of any light points.
    max_rounds : int, optional
        The most rounds in a step. By default it is 100 for scp, 60 for conic and 300 for newton.
    solver : str, default "CLARABEL"
        An installed cvxpy solver.
    solver_options : dict, optional
        Settings for that solver.
    trace : bool, default False
        Whether Newton's method certifies every iteration, and not only the last ones.

    Returns
    -------
    Solution

    Raises
    ------
    InputError
        If the method cannot take the step, if an energy breaks McCann's condition, or if memory is
        too small.
    SolveError
        If the gap stays above `tol`. The error's `solution` is the best answer.

    Examples
    --------
    >>> import cvxjko as jko
    >>> measure = jko.Measure([(0.2, 0.5), (0.8, 0.5)])
    >>> solution = jko.solve(jko.Step(measure, jko.Entropy(), jko.Domain.box(0, 0, 1, 1), 0.1))
    >>> solution.status, solution.cells.areas.round(3)
    ('optimal', array([0.5, 0.5]))
    """
    settings = checked_settings(method, tol, max_rounds, solver, solver_options, trace)
    objective = Objective(step)
    require_solvable(objective, method)  # before anything builds cells
    guess = None if start is None else Guess(objective.layout.local_phi(start))
    objective.notice_empty_space()
    return solve_step(objective, settings, guess)


def checked_settings(
    method: str,
    tol: float,
    max_rounds: int | None = None,
    solver: str = "CLARABEL",
    solver_options: Mapping[str, Any] | None = None,
    trace: bool = False,
) -> Settings:
    check.choice(method, "method", METHODS)
    rounds = _MAX_ROUNDS[method] if max_rounds is None else check.integer(max_rounds, "max_rounds")
    solver = str(solver).upper()
    if solver != "CLARABEL":
        from cvxpy import installed_solvers

        check.choice(solver, "solver", installed_solvers())
    if not isinstance(solver_options, Mapping | None):
        raise InputError(f"solver_options must be a dict, not {solver_options!r}")
    return Settings(
        method=method,
        tol=check.positive(tol, "tol"),
        max_rounds=rounds,
        solver=solver,
        solver_options=dict(solver_options or {}),
        trace=trace,
    )


def methods_for(step: Step) -> tuple[str, ...]:
    """The methods that can solve a step.

    Parameters
    ----------
    step : Step
        The JKO step.

    Returns
    -------
    tuple of str
        Some of "scp", "conic" and "newton".

    Examples
    --------
    >>> import cvxjko as jko
    >>> square, pair = jko.Domain.box(0, 0, 1, 1), jko.Measure([(0.25, 0.5), (0.75, 0.5)])
    >>> jko.methods_for(jko.Step(pair, jko.DistanceInteraction(), square, 0.1))
    ('scp', 'conic')
    """
    return methods_of(Objective(step))


def methods_of(objective: Objective) -> tuple[str, ...]:
    return tuple(method for method in METHODS if _obstacle(objective, method) is None)


def require_solvable(objective: Objective, method: str) -> None:
    """Refuse a step that the method, or the certificate, cannot take."""
    objective.require_memory(method)
    objective.require_mccann()
    if objective.forces is not None and (obstacle := implicit_obstacle(objective)) is not None:
        raise InputError(f'forces="implicit" cannot go with {obstacle}. Use forces="explicit"')
    if (obstacle := _obstacle(objective, method)) is not None:
        others = " or ".join(f'method="{other}"' for other in methods_of(objective))
        raise InputError(f'method="{method}" cannot take {obstacle}. Use {others}')


def implicit_obstacle(objective: Objective) -> str | None:
    """Whatever the method, it is the interior-point one that finds the end of an implicit step."""
    if not objective.rule.convex:
        return f'gradient="{objective.step.gradient}", which is not convex'
    return _obstacle(objective, "newton")


def _obstacle(objective: Objective, method: str) -> str | None:
    if method == "conic":
        return objective.conic_obstacle()
    cost = objective.position_cost
    if method == "newton" and cost.needs_solver:
        return f"{cost.nonsmooth_terms[0]}, which has no derivatives"
    if method == "newton" and cost.proximal_terms and not objective.rule.convex:
        return f'{cost.proximal_terms[0]} with gradient="{objective.step.gradient}"'
    return None


def attempt(
    objective: Objective, settings: Settings, guess: Guess | None, kind: type[StepState] = StepState
) -> tuple[StepState, Exception | None]:
    """How far a method gets, and what stopped it, if anything did."""
    require_solvable(objective, settings.method)
    failure, began = None, time.perf_counter()
    # Trial points may overflow. They are then rejected; what is returned is checked below.
    with np.errstate(all="ignore"):
        try:
            state = kind(objective, settings, starting_point(objective, guess))
        except np.linalg.LinAlgError as error:
            raise SolveError(f"no feasible starting point was found: {error}") from None
        state.began = began
        try:
            _run(state, None if guess is None else guess.gap)
        except (np.linalg.LinAlgError, SolveError) as error:
            failure = error
    return state, failure


def solve_step(objective: Objective, settings: Settings, guess: Guess | None) -> Solution:
    state, failure = attempt(objective, settings, guess)
    if not math.isfinite(state.incumbent.value):
        raise SolveError(
            f"{settings.method} found no point at which the energy is finite. A cvxpy atom is "
            "infinite outside its domain: cp.power(x, 3), for one, needs x ≥ 0"
        )
    if not state.converged:
        raise _shortfall(state, failure)
    return state.solution()


def _shortfall(state: StepState, failure: Exception | None) -> SolveError:
    settings, objective = state.settings, state.objective
    cause, remedies = "it stopped making progress" if failure is None else str(failure), []
    if len(state.history) >= settings.max_rounds:
        cause = f"it reached max_rounds = {settings.max_rounds}"
        remedies.append("a larger max_rounds")
    if _newton_succeeds(objective, settings):
        remedies.append('method="newton", which solves this step')
    if objective.position_cost.needs_solver:
        remedies.append("units in which your cvxpy terms are of size 1")
    if state.error < 1e-2:
        remedies.append(f"tol={10 ** math.ceil(math.log10(10 * state.error)):g}")
    what = "certified gap" if objective.rule.convex else "residual"
    kind = RefutedBoundError if isinstance(failure, RefutedBoundError) else SolveError
    return kind(
        f"{settings.method} left a {what} of {state.error:.2g} of the scale, above tol = "
        f"{settings.tol:g}: {cause}. Try {', or '.join(remedies or ['a shorter tau'])}",
        state.solution(),
    )


def _newton_succeeds(objective: Objective, settings: Settings) -> bool:
    """Another method is advised only once it has worked. Newton's is cheap enough to try."""
    if settings.method == "newton" or "newton" not in methods_of(objective):
        return False
    try:
        solve_step(objective, checked_settings("newton", settings.tol), None)
    except SolveError:
        return False
    return True


def _run(state: StepState, expected_gap: float | None) -> None:
    if state.settings.method != "newton":
        from cvxjko.solvers.step_rounds import minimize_by_rounds  # Newton runs without cvxpy

        minimize_by_rounds(state)
    elif state.objective.rule.convex:
        minimize_interior(state, expected_gap)
    else:
        minimize_damped(state)
