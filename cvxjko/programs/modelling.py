"""Solving a modeller's problem in cell variables for all N² pairs, and checking the answer."""

from __future__ import annotations

import math
import time
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import cvxpy as cp
import numpy as np

from cvxjko._validate import Bools, Floats
from cvxjko.errors import SolveError, notify
from cvxjko.geometry.cells import Cells
from cvxjko.geometry.numerics.arrays import root
from cvxjko.programs import diagnosis
from cvxjko.programs.cell_sets import CellSet, ConeSet, CutSet, OwnVariable, SetInModel, SlopeSet
from cvxjko.programs.constraints import ROOT_LABELS
from cvxjko.programs.driver import (
    Outcome,
    Solver,
    conic_attributes,
    duals_of,
    sense_of,
    set_unchecked,
    unpack_failure,
    unpack_solution,
    uses,
)
from cvxjko.programs.linearized import TangentCuts
from cvxjko.programs.pairs import NextRound, Separation, generate_pairs
from cvxjko.programs.rescaling import Probed, Rescaled, size_from_data

_SCOUTING = 1e-3  # the accuracy of an answer that only has to reveal the neighbours
_SETTLED = 0.1  # of the pairs: when fewer are missing, nearly all have been found
_SHORT_STEP = 0.9  # of the way to a cone's boundary: longer steps stall in exponential cones
_SPARE_DIGITS = 1e-2  # of the tolerance: what the solver is asked for
_SMALL = 1e-2  # of a variable's size: an optimum of zero is measured against this
_CANCELLED = 3  # the parts of a term may cancel, so they count up to so many times its value
_CLEAR = 0.2  # of the tolerance: an error that needs no second round to confirm it
_REPEATED = 100  # tolerances: two rounds whose values are this near confirm each other
_HOPELESS = 1  # a value that is off by more teaches nothing, whatever pairs its answer lacks
_MISJUDGED = 10  # a round whose objective was taken to be so many times its size is no stall
_PROGRESS = 0.8  # of its error: near the end, a linearized round that leaves more has stalled
_TO_COME = 40  # times a linearized round's gain: where cells vanish, many more rounds gain as much
_MOST_STALLS = 5  # rounds that are hopeless, or fall short although they lack no pair
_MOST_STALLS_UNMEASURED = 2  # with a solver that has no other settings to try
_MOST_ROUNDS = 100
_MOST_LINEARIZED = 40  # rounds, after which the exact cones take over
_MOST_GUESSES = 50  # variables of the user's own whose sizes are sought in the data


@dataclass(frozen=True)
class PairRound:
    """One solve with so many `pairs`, by a `method`, and `seconds` since the first began.

    `violation` is the share of a cell by which the exact cells refute its answer, and `error` how
    far its `value` may be off, as a share of the objective's terms. With no answer they are None.
    `step_length` is the share of the way to that answer at which the next round is linearized.
    """

    status: str
    pairs: int
    value: float | None
    violation: float | None
    error: float | None
    seconds: float
    method: str = "conic"
    step_length: float = 1.0


@dataclass(frozen=True, eq=False, repr=False)
class Answer:
    """What `CellVariables.solve` has found for one set of cells.

    Attributes
    ----------
    value : float
        The optimal value of the whole problem.
    cells : Cells or None
        The exact cells of φ. There are none without a domain.
    pressures : ndarray, shape (N,)
        What the value would gain from one more unit of area in each cell.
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
    >>> answer.cells.areas.round(3)
    array([0.5, 0.5])
    """

    value: float
    cells: Cells | None
    pressures: Floats
    slack: Bools
    history: tuple[PairRound, ...]

    def __repr__(self) -> str:
        last, slack = self.history[-1], f", t slack in {self.slack.sum()}" * bool(self.slack.any())
        return (
            f"Answer(value {self.value:.9g}, {len(self.slack)} cells{slack}, {last.pairs} pairs, "
            f"{len(self.history)} rounds, {last.seconds:.2f} s)"
        )


def solve_model(
    problem: cp.Problem,
    own: cp.Problem,
    cells: Sequence[CellSet],
    method: str,
    solver: Solver,
    tol: float,
) -> list[tuple[Answer, Any]]:
    """Each set's answer and its last constraints; or a `SolveError` that says why there are none.

    `own` is the user's `problem` without the cells' constraints.
    """
    judge = _ModelJudge(own, cells, method, solver, tol)
    held = judge.run()
    has_cones = any(isinstance(each, CutSet) and each.cells.has_exact_cones for each in judge.sets)
    if judge.status == cp.OPTIMAL_INACCURATE and has_cones:
        # A cell that shrinks to a point has no tangent to linearize along. Exact cones cope.
        judge = _ModelJudge(own, cells, "conic", solver, tol, after=judge)
        held = judge.run()
    if judge.status == cp.OPTIMAL:
        return list(zip(_answers(problem, own, held, judge, tol), held, strict=True))

    status, conflict = judge.status, judge.conflict
    if status != cp.INFEASIBLE and solver.is_measured:  # perhaps there is no point to descend from
        anywhere = cp.Problem(cp.Minimize(0), own.constraints)
        search = _ModelJudge(anywhere, cells, "conic", solver, tol)
        search.run()
        if search.status == cp.INFEASIBLE:
            status, conflict = cp.INFEASIBLE, search.conflict
    failure: SolveError
    if status == cp.INFEASIBLE:
        failure = diagnosis.infeasible(problem, conflict, cells)
    elif status == cp.UNBOUNDED:
        failure = diagnosis.unbounded(own, cells)
    else:
        failure = diagnosis.inaccurate(solver, judge.history[-1].status, judge.least_error, tol)
    unpack_failure(problem, status)
    raise failure


class _ModelJudge:
    """Accepts an answer that holds on its exact cells, and whose value is measured to be right.

    `status` ends as optimal, infeasible, unbounded, or else optimal_inaccurate. `size` is the sum
    of the sizes of the objective's terms, and `conflict` the constraints that make it infeasible.
    """

    def __init__(
        self,
        problem: cp.Problem,
        cells: Sequence[CellSet],
        method: str,
        solver: Solver,
        tol: float,
        after: _ModelJudge | None = None,
    ) -> None:
        self._problem, self._method, self._solver, self._tol = problem, method, solver, tol
        for variable in problem.variables():
            set_unchecked(variable, np.zeros(variable.shape))
        self.sets = [_set_in_model(each, problem, method) for each in cells]
        self._first = [each.first() for each in self.sets]
        self._own = _own_variables(problem, self.sets, self._first)
        if any(isinstance(each, CutSet) for each in self.sets):
            self._method = "scp"
        self._is_scouting, self._is_bounded, self._stalls, self._rounds = False, False, 0, 0
        self._began: float = time.perf_counter() if after is None else after._began
        self.history: list[PairRound] = [] if after is None else after.history
        self.status, self.least_error, self._last_error = cp.OPTIMAL_INACCURATE, math.inf, math.inf
        self.size: float | None = None
        self.conflict: list[cp.Constraint] = []
        self.found: list[Separation] = []
        self.outcomes: list[Outcome] = []

    def run(self) -> list[Any]:
        """Go through the rounds, and return each set's last constraints."""
        first = self._first
        # A rough answer is of use only if its error is measured.
        self._is_scouting = self._solver.is_measured and not all(h.has_all_pairs for h in first)
        return generate_pairs(first, self)

    def solve(self, sets: list[Any]) -> Outcome:
        substitutes: dict[int, Probed] = {}
        rng = np.random.default_rng(0)
        for each, held in zip(self.sets, sets, strict=True):
            substitutes |= each.substitutes(held, rng)
        for variable in self._own:
            substitutes |= variable.substitutes(rng)
        self._scaled = scaled = Rescaled(self._problem, substitutes)
        cuts = [held for held in sets if isinstance(held, TangentCuts)]
        cost = scaled.cost + sum(held.penalty for held in cuts)
        self._assumed_size = self.size or scaled.span
        accuracy = max(_SPARE_DIGITS * self._tol * 0.1**self._stalls, 1e-13)
        outcome = self._solved(
            cp.Problem(cp.Minimize(cost), [*scaled.constraints, *self._cell_constraints(sets)]),
            # So each point's terms are of size 1.
            unit=self._assumed_size / sum(len(each.cells.points) for each in self.sets),
            accuracy=max(accuracy, _SCOUTING * self._is_scouting),
        )
        if outcome.value is None:
            return outcome
        # The penalty is what a Newton step still gains. It is no term of the user's objective.
        penalty = sum(float(held.penalty.value) for held in cuts)
        stiffness = sum(held.curvature.trace() for held in cuts)
        size = outcome.size - 2 * penalty - stiffness * _SMALL**2
        if self._solver.is_measured and size < 1e-9 * outcome.size:  # it has swamped the objective
            return outcome._replace(error=math.inf)
        if not self._solver.is_measured:  # then only the value itself is known
            size = max(outcome.size, _SMALL * scaled.span)
        value = sense_of(self._problem.objective) * (outcome.value - penalty)
        return outcome._replace(value=value, size=size, error=outcome.error + _TO_COME * penalty)

    def _cell_constraints(self, sets: list[Any]) -> list[cp.Constraint]:
        constraints = []
        for each, held in zip(self.sets, sets, strict=True):
            constraints += each.constraints(held) + (
                held.bounded_facets() if self._is_bounded else []
            )
        return constraints

    def _solved(self, problem: cp.Problem, unit: float, accuracy: float) -> Outcome:
        attempts = self._solver.attempts(accuracy, max_step_fraction=_SHORT_STEP)
        settings = attempts[self._stalls % len(attempts)]
        self.outcomes.append(self._solver.solve(problem, unit, settings, small=_SMALL))
        return self.outcomes[-1]

    def assess(
        self, sets: list[Any], outcome: Outcome, found: list[Separation] | None
    ) -> list[NextRound] | None:
        if found is None or outcome.value is None:
            self._record(sets, outcome, violation=None, error=None)
            return self._after_no_answer(sets, outcome.status)

        self._scaled.give_duals()
        triples = list(zip(self.sets, sets, found, strict=True))
        verdicts = [each.take_answer(held, own) for each, held, own in triples]
        is_well_scaled = all(verdicts + [variable.take_answer() for variable in self._own])
        violation = max(self._scaled.violation(), *(each.violation for each in found))
        overstated = sum(each.overstated for each in self.sets)
        overstated = max(overstated, self._overclaimed(found, outcome.value))
        size = min(outcome.size, _CANCELLED * self._scaled.size_of_terms(_SMALL))
        error = (outcome.error + overstated) / size
        # A solver that stalls may be far from the optimum in its own units. A new round tells.
        before = self.history[-1].value if self._rounds else None
        is_repeated = (
            before is not None and abs(outcome.value - before) <= _REPEATED * self._tol * size
        )
        is_clear = outcome.status == cp.OPTIMAL and error <= _CLEAR * self._tol
        is_trusted = is_well_scaled and (is_clear or is_repeated)
        self._record(sets, outcome, violation, error)
        self.size, self.found = size if is_well_scaled else None, found
        if is_trusted:
            self.least_error = min(self.least_error, max(violation, error))
            if max(violation, error) <= self._tol:
                self.status = cp.OPTIMAL
                return None

        was_rough, missing = self._is_scouting, sum(len(each.missing) for each in found)
        is_learning = missing > 0 and violation > _SPARE_DIGITS * self._tol
        is_learning |= max(violation, error) <= self._tol < self._last_error
        is_learning |= not is_well_scaled or self._assumed_size > _MISJUDGED * size
        if self._method == "scp" and outcome.status == cp.OPTIMAL:  # each round is linearized anew
            is_learning |= max(violation, error) < _PROGRESS * self._last_error
            is_learning |= max(violation, error) > self._tol / _SPARE_DIGITS
        self._last_error = max(violation, error)
        self._stalls += outcome.status != cp.OPTIMAL and error > _HOPELESS
        self._stalls += not (is_learning or was_rough)
        self._is_scouting &= missing > _SETTLED * sum(len(held.pairs) for held in sets)
        following = [each.next_round(held, own, was_rough) for each, held, own in triples]
        length = min(each.step_length for each in self.sets)
        self.history[-1] = replace(self.history[-1], step_length=length)
        return self._unless_spent(following)

    def _after_no_answer(self, sets: list[Any], status: str) -> list[NextRound] | None:
        """If these pairs are infeasible, all are. If unbounded, they may just be too few."""
        pairs = list(zip(self.sets, sets, strict=True))
        may_be_bounded = any(each.may_hide_a_bound(held) for each, held in pairs)
        if status in (cp.INFEASIBLE, cp.INFEASIBLE_INACCURATE) and self._is_infeasible(sets):
            self.status = cp.INFEASIBLE
            return None
        if status == cp.UNBOUNDED and self._is_bounded and not may_be_bounded:
            self.status = cp.UNBOUNDED
            return None
        self._stalls += self._is_bounded and not (status == cp.UNBOUNDED and may_be_bounded)
        self._is_bounded, self._is_scouting = True, False
        return self._unless_spent([each.next_round(held, None, False) for each, held in pairs])

    def _is_infeasible(self, sets: list[Any]) -> bool:
        """Confirm a solver's verdict, by finding how far the constraints must be broken."""
        slack = cp.Variable(nonneg=True)
        loose = self._scaled.loosened(slack)
        constraints = [*(each for _, each in loose), *self._cell_constraints(sets)]
        outcome = self._solved(
            cp.Problem(cp.Minimize(slack), constraints), 1, _SPARE_DIGITS * self._tol
        )
        weights = {
            place: sum(np.abs(dual).sum() for dual in duals_of(each)) for place, each in loose
        }
        least = 1e-4 * max(weights.values(), default=0)
        own = enumerate(self._problem.constraints)
        self.conflict = [each for place, each in own if weights[place] >= least]
        if outcome.value is None:  # what cannot be loosened is infeasible by itself
            return outcome.status == cp.INFEASIBLE
        return outcome.value - 10 * outcome.error > self._tol

    def _unless_spent(self, following: list[NextRound]) -> list[NextRound] | None:
        stalls = _MOST_STALLS if self._solver.is_measured else _MOST_STALLS_UNMEASURED
        rounds = _MOST_LINEARIZED if self._method == "scp" else _MOST_ROUNDS
        return None if self._stalls >= stalls or self._rounds >= rounds else following

    def _overclaimed(self, found: list[Separation], value: float) -> float:
        """How far `value` is from the objective's own, once t is held to the exact cells."""
        objective = self._problem.objective
        with np.errstate(all="ignore"):
            claimed = objective.value
            for each, own in zip(self.sets, found, strict=True):
                if own.cells is not None:
                    roots = each.cells.roots
                    roots.value = np.minimum(roots.value, own.cells.roots[: roots.size])
            true = objective.value
        if not math.isfinite(claimed):  # an atom's argument is a rounding error outside its domain
            return 0.0
        return float(abs(true - value)) if math.isfinite(true) else math.inf

    def _record(
        self, sets: list[Any], outcome: Outcome, violation: float | None, error: float | None
    ) -> None:
        seconds, pairs = time.perf_counter() - self._began, sum(len(held.pairs) for held in sets)
        self._rounds += 1
        self.history.append(
            PairRound(outcome.status, pairs, outcome.value, violation, error, seconds, self._method)
        )


def _set_in_model(cells: CellSet, problem: cp.Problem, method: str) -> SetInModel:
    # A G in each cell keeps it from being empty. Under the stencil rule, G need not be there.
    if cells.rule_name == "free" and not uses(problem, cells.roots):
        return SlopeSet(cells, problem)
    is_exact = method == "conic" and cells.has_exact_cones
    return ConeSet(cells, problem) if is_exact else CutSet(cells, problem)


def _own_variables(
    problem: cp.Problem, sets: list[SetInModel], first: list[Any]
) -> list[OwnVariable]:
    """Those that may be scaled, at the sizes that they have beside typical cells."""
    ours = {
        id(v): v for each in sets for v in (each.cells.phi, each.cells.gradient, each.cells.roots)
    }
    theirs = [variable for variable in problem.variables() if id(variable) not in ours]
    rng = np.random.default_rng(0)
    for each, held in zip(sets, first, strict=True) if theirs else ():
        for key, probed in each.substitutes(held, rng).items():
            ours[key].value = probed.second
    own = []
    for variable in theirs:
        if (attributes := conic_attributes(variable)) is not None:
            size = size_from_data(problem, variable) if len(theirs) <= _MOST_GUESSES else None
            set_unchecked(variable, np.full(variable.shape, size or 0.0))
            own.append(OwnVariable(variable, attributes, size or 1))
    return own


def _answers(
    problem: cp.Problem, own: cp.Problem, sets: list[Any], judge: _ModelJudge, tol: float
) -> list[Answer]:
    parts = []
    for each, held, found in zip(judge.sets, sets, judge.found, strict=True):
        cells, roots = each.exact_cells(found), each.cells.roots
        dimension = each.cells.points.shape[1]
        pressures, slack = np.zeros(roots.size), np.zeros(roots.size, dtype=bool)
        if not each.has_roots:
            roots.value = None if cells is None else root(cells.areas, dimension)
        elif cells is not None:
            pressures = held.pressures()[: roots.size] if held.has_multipliers else pressures
            slack = _tighten(roots, root(cells.areas, dimension), own, tol, judge.size or 0)
        if slack.any():
            notify(
                f"t is slack in {slack.sum()} of {len(slack)} cells, first in row "
                f"{slack.argmax()}: {ROOT_LABELS[dimension]} is tight only where the problem "
                f"pushes t up, so t**{dimension} is not their area. The true areas are "
                "answer.cells.areas"
            )
        parts.append((cells, pressures, slack))
    statistics = judge.outcomes[-1].statistics
    statistics.solve_time = sum(outcome.seconds for outcome in judge.outcomes)
    with np.errstate(all="ignore"):
        unpack_solution(problem, statistics)
    # An atom whose argument ends a rounding error outside its domain evaluates to NaN.
    value = problem.value if math.isfinite(problem.value) else judge.history[-1].value
    return [Answer(float(value or 0), *part, tuple(judge.history)) for part in parts]


def _tighten(
    roots: cp.Variable, exact: Floats, problem: cp.Problem, tol: float, size: float
) -> Bools:
    """Set t to the `exact` root if that serves the problem as well. Returns the slack cells."""
    objective = problem.objective
    found = np.clip(roots.value, 0, exact)
    watching = [each for each in problem.constraints if uses(each, roots)]

    def measure(values: Floats) -> tuple[float, list[Floats]]:
        roots.value = values
        with np.errstate(all="ignore"):
            return sense_of(objective) * objective.value, [each.violation() for each in watching]

    # What moving t by the tolerance does to a constraint is no violation of it.
    nudge = 10 * tol * exact
    allowed = [measure(values)[1] for values in (found + nudge, np.maximum(found - nudge, 0))]
    before, (after, violations) = measure(found)[0], measure(exact)
    kept = all(
        np.all(now <= np.maximum(up, down))
        for now, up, down in zip(violations, *allowed, strict=True)
    )
    if kept and after <= before + tol * size:
        return np.zeros(len(exact), dtype=bool)
    roots.value = found
    return found < (1 - np.sqrt(tol)) * exact
