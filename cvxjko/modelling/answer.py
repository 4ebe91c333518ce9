"""Solving a modeller's problem in cell variables, and what is left of that for the modeller."""

from __future__ import annotations

import contextlib
import math
from dataclasses import dataclass, replace
from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse

from cvxjko._validate import Bools, Floats
from cvxjko.errors import RefutedBoundError, SolveError, notify
from cvxjko.geometry.cells import Cells, laguerre_cells
from cvxjko.geometry.diagram import Diagram
from cvxjko.geometry.numerics.arrays import root
from cvxjko.modelling import diagnosis
from cvxjko.programs import driver
from cvxjko.programs.cell_sets import CellSet
from cvxjko.programs.constraints import ROOT_LABELS
from cvxjko.solvers.model_rounds import FeasibilityRounds, ModelRounds, ModelState, PairRound
from cvxjko.solvers.state import Settings


@dataclass(frozen=True, eq=False, repr=False)
class Answer:
    """What `CellVariables.solve` has found for one set of cells.

    Attributes
    ----------
    value : float
        The objective of the whole problem, as you typed it, at the answer.
    bound : float
        The optimum is not below it; for a maximization, not above it. It is derived from the
        solver's multipliers, and holds however inaccurate those are. Where a solver gives none, as
        with integer variables, it is that solver's own word, and a notice says so.
    cells : Cells or None
        The exact cells of φ. There are none without a domain.
    pressures : ndarray, shape (N,)
        What the value would gain from one more unit of area in each cell.
    multipliers : scipy.sparse.csr_array, shape (N, N), or None
        Entry (p, q) is the multiplier of φ_q ≥ φ_p + ⟨q − p, G_p⟩; in a periodic box, the sum over
        the images of q. There are none under the "stencil" rule, or if the solver gave none.
    slack : ndarray of bool, shape (N,)
        The cells whose t is below the root of their area, because the problem holds it down.
    history : tuple
        For each solve: its `method`, `status`, `pairs`, `value`, `violation`, `error`,
        `step_length` and `seconds`.

    Examples
    --------
    >>> import cvxpy as cp
    >>> import cvxjko as jko
    >>> cells = jko.CellVariables([(0, 0), (1, 0)], jko.Domain.box(0, 0, 1, 1))
    >>> answer = cells.solve(cp.Problem(cp.Maximize(cp.min(cells.root_areas))))
    >>> answer.cells.areas.round(3), answer.bound >= 0.5**0.5, answer.gap < 1e-6
    (array([0.5, 0.5]), True, True)
    """

    value: float
    cells: Cells | None
    pressures: Floats
    slack: Bools
    history: tuple[PairRound, ...]
    bound: float = math.nan
    multipliers: sparse.csr_array | None = None
    _trusted: str | None = None  # the solver whose word the bound is

    @property
    def gap(self) -> float:
        """|`value` − `bound`|. It is at most `tol` times the size of the objective's terms."""
        return abs(self.value - self.bound)

    def __repr__(self) -> str:
        last, slack = self.history[-1], f", t slack in {self.slack.sum()}" * bool(self.slack.any())
        trusted = f" if {self._trusted} is trusted" if self._trusted else ""
        return (
            f"Answer(value {self.value:.9g}, gap {self.gap:.1e}{trusted}, {len(self.slack)} "
            f"cells{slack}, {last.pairs} pairs, {len(self.history)} rounds, {last.seconds:.2f} s)"
        )


def solve_model(
    problem: cp.Problem, own: cp.Problem, cells: list[CellSet], settings: Settings
) -> list[tuple[Answer, Any]]:
    """Each set's answer and the constraints that hold its duals; or a `SolveError` that says why
    there are none.

    `own` is the user's `problem` without the cells' constraints.
    """
    rounds = _finished(ModelRounds(own, cells, settings))
    if (state := rounds.state).status == "optimal":
        return _answers(problem, own, rounds, cells)
    start = state.incumbent
    has_conflict = state.status == "infeasible" and state.dual and any(state.dual.scaled.duals())
    if start.value == math.inf and not has_conflict:  # is there a feasible point, or why not?
        search = FeasibilityRounds(rounds.scaled, cells, replace(settings, method="conic"))
        if _finished(search).state.status == "infeasible":
            state = search.state
        elif search.has_point:
            start = search.state.incumbent
    if rounds.ray is not None and start.value < math.inf:
        rounds.follow_ray(start)

    failure: SolveError
    if state.status == "infeasible":
        assert state.dual is not None
        trusted = None if state.dual.is_proved else settings.solver
        failure = diagnosis.infeasible(problem, own, state.dual.scaled.duals(), cells, trusted)
    elif state.status == "unbounded":
        failure = diagnosis.unbounded(own, cells)
    else:
        failure = diagnosis.inaccurate(settings, rounds.outcome.status, state.error)
    driver.unpack_failure(problem, state.status)
    raise failure


def _finished(rounds: ModelRounds) -> ModelRounds:
    with np.errstate(all="ignore"), contextlib.suppress(RefutedBoundError):
        rounds.run()
    return rounds


def _answers(
    problem: cp.Problem, own: cp.Problem, rounds: ModelRounds, sets: list[CellSet]
) -> list[tuple[Answer, Any]]:
    state, sense = rounds.state, driver.sense_of(problem.objective)
    point, dual = state.incumbent, state.dual
    assert dual is not None
    point.restore()
    dual.scaled.duals()
    parts = []
    for each, held, diagram in zip(sets, dual.held, point.cells, strict=True):
        cells, count = _exact_cells(each, diagram), len(each.points)
        slack = np.zeros(count, dtype=bool) if cells is None else _tighten(each, cells, state)
        pressures = np.zeros(count)
        if dual.is_proved and driver.uses(own, each.roots) and diagram is not None:
            pressures = held.pressures()[:count]
        has_pairs = dual.is_proved and each.rule_name == "free"
        parts.append((cells, pressures, slack, held.pair_multipliers(count) if has_pairs else None))

    trusted = None if dual.is_proved else state.settings.solver
    if trusted:
        notify(
            f"{trusted} gave no multipliers, so answer.bound is not proved: it is trusted to have "
            "solved its problem to optimality. The answer is still checked to be feasible"
        )
    value, statistics = sense * point.scaled.value(), rounds.statistics
    statistics.solve_time = state.solver_seconds
    driver.unpack_solution(problem, value, statistics)
    history, bound = tuple(state.history), sense * dual.value
    return [
        (Answer(value, cells, pressures, slack, history, bound, multipliers, trusted), held)
        for (cells, pressures, slack, multipliers), held in zip(parts, dual.held, strict=True)
    ]


def _exact_cells(cells: CellSet, diagram: Diagram | None) -> Cells | None:
    if diagram is not None:
        return Cells(diagram, len(cells.points), cells.phi.value)
    if cells.domain is None:
        return None
    return laguerre_cells(cells.points, cells.phi.value, cells.domain)


def _tighten(variables: CellSet, cells: Cells, state: ModelState) -> Bools:
    """Set t to its exact root if the answer is then still optimal. Returns the slack cells."""
    roots, scaled, tol = variables.roots, state.incumbent.scaled, state.settings.tol
    found, d = roots.value, variables.points.shape[1]
    roots.value = exact = root(cells.areas, d)
    if scaled.violation() <= tol and abs(scaled.value() - state.bound) <= tol * state.scale:
        return np.zeros(len(exact), dtype=bool)
    roots.value = found
    slack = exact - found > math.sqrt(tol) * np.maximum(exact, 0.01 * exact.mean())
    if slack.any():
        notify(
            f"t is slack in {slack.sum()} of {len(slack)} cells, first in row {slack.argmax()}: "
            f"{ROOT_LABELS[d]} is tight only where the problem pushes t up, so t**{d} is not their "
            "area. The true areas are answer.cells.areas"
        )
    return slack
