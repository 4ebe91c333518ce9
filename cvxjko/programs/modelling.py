"""Solving a modeller's problem in cell variables for all N² pairs, and checking the answer."""

from __future__ import annotations

import math
import time
from dataclasses import dataclass

import cvxpy as cp
import numpy as np

from cvxjko._validate import Bools, Floats
from cvxjko.errors import notify
from cvxjko.geometry.cells import Cells
from cvxjko.geometry.diagram import Diagram
from cvxjko.programs import diagnosis
from cvxjko.programs.constraints import CellConstraints
from cvxjko.programs.driver import (
    Outcome,
    Solver,
    affine_parts,
    sense_of,
    set_unchecked,
    sides_of,
    unpack_failure,
    unpack_solution,
    uses,
)
from cvxjko.programs.pairs import NextRound, Separation, generate_pairs, has_few_pairs

_SCOUTING = 1e-3  # the accuracy of an answer that only has to reveal the neighbours
_SETTLED = 0.1  # of the pairs: when fewer are missing, nearly all have been found
_REACH = 0.25  # of a cell: a narrower facet may well vanish, so what follows it is held
_SHORT_STEP = 0.9  # of the way to a cone's boundary: longer steps stall in exponential cones
_SPARE_DIGITS = 1e-2  # of the tolerance: what the solver is asked for
_SMALL = 1e-2  # of the domain, or of 1: an optimum of zero is measured against this size
_THINNEST = 1e-4  # of its first volume: cones scaled at a smaller cell could not let it grow
_HOPELESS = 1  # a value that is off by more teaches nothing, whatever pairs its answer lacks
_MOST_STALLS = 5  # rounds that are hopeless, or fall short although they lack no pair
_MOST_ROUNDS = 100
_SHIFT = 1e6  # of φ: large, so that the problem's own constants do not round its effect away


@dataclass(frozen=True)
class PairRound:
    """One solve with so many `pairs`, and `seconds` since the first began.

    `violation` is the share of a cell by which the exact cells refute its answer, and `error` how
    far its `value` may be off, as a share of the objective's terms. With no answer they are None.
    """

    status: str
    pairs: int
    value: float | None
    violation: float | None
    error: float | None
    seconds: float


@dataclass(frozen=True, eq=False, repr=False)
class Answer:
    """The optimal `value`, the exact `cells` of φ, and the `history` of the solves.

    `pressures` (N,) is what the value would gain from a unit of area more in each cell. `slack`
    (N,) marks the cells whose t is below √area, because the problem does not push it up.
    """

    value: float
    cells: Cells
    pressures: Floats
    slack: Bools
    history: tuple[PairRound, ...]

    def __repr__(self) -> str:
        last, slack = self.history[-1], f", t slack in {self.slack.sum()}" * bool(self.slack.any())
        return (
            f"Answer(value {self.value:.9g}, {len(self.cells)} cells{slack}, {last.pairs} pairs, "
            f"{len(self.history)} rounds, {last.seconds:.2f} s)"
        )


def solve_model(
    problem: cp.Problem, own: cp.Problem, first: CellConstraints, solver: Solver, tol: float
) -> tuple[Answer, CellConstraints]:
    """The answer, and the last round's constraints; or a `SolveError` that says why there is none.

    `own` is the user's `problem` without the cells' constraints, which start from `first`.
    """
    unknowns, judge = first.unknowns, _ModelJudge(own, first, solver, tol)
    held = generate_pairs(first, judge)
    status = judge.status
    if status == cp.OPTIMAL:
        return _answer(problem, own, held, judge, tol), held

    if status != cp.INFEASIBLE:  # perhaps there is no point to descend from
        search = _ModelJudge(cp.Problem(cp.Minimize(0), own.constraints), first, solver, tol)
        generate_pairs(first, search)
        status = cp.INFEASIBLE if search.status == cp.INFEASIBLE else status
    if status == cp.INFEASIBLE:
        failure = diagnosis.infeasible(problem, own.constraints)
    elif status == cp.UNBOUNDED:
        failure = diagnosis.unbounded(own, unknowns.phi.variable)
    else:
        last = judge.history[-1].status
        failure = diagnosis.inaccurate(last, judge.least_error, tol, first.reference.sites)
    unpack_failure(problem, status)
    raise failure


class _ModelJudge:
    """Accepts an answer that holds on its exact cells, and whose value is measured to be right.

    `status` ends as optimal, infeasible, unbounded, or else optimal_inaccurate. `size` is the sum
    of the sizes of the objective's terms, and `cells` are the last answer's.
    """

    def __init__(
        self, problem: cp.Problem, first: CellConstraints, solver: Solver, tol: float
    ) -> None:
        self._problem, self._solver, self._tol = problem, solver, tol
        self._first = self.cells = first.reference
        phi = first.unknowns.phi.variable
        self._gauge = [phi[0] == 0] if _ignores_constant(problem, phi) else []
        self._length = min(1, self._first.sites.walls.radius)
        # A rough answer is of use only if its error is measured.
        self._scouting = solver.is_measured and not has_few_pairs(self._first.sites)
        self._bounded, self._stalls, self._began = False, 0, time.perf_counter()
        self.status, self.size, self.least_error = cp.OPTIMAL_INACCURATE, 1.0, math.inf
        self.history: list[PairRound] = []

    def solve(self, held: CellConstraints) -> Outcome:
        constraints = [*self._problem.constraints, *self._gauge, *held.listed]
        if held.has_cones:
            constraints.append(held.unknowns.nonnegative)
        if self._bounded:
            constraints += held.bounded_facets()
        accuracy = max(_SPARE_DIGITS * self._tol * 0.1**self._stalls, 1e-13)
        if self._scouting:
            accuracy = max(accuracy, _SCOUTING)
        attempts = self._solver.attempts(accuracy, max_step_fraction=_SHORT_STEP)
        return self._solver.solve(
            cp.Problem(self._problem.objective, constraints),
            unit=self.size / self._first.sites.count,  # so that each point's terms are of size 1
            settings=attempts[self._stalls % len(attempts)],
            small=_SMALL * self._length,
        )

    def assess(
        self, held: CellConstraints, outcome: Outcome, found: Separation | None
    ) -> NextRound | None:
        if found is None or outcome.value is None:
            self._record(held, outcome, violation=None, error=None)
            # A relaxation that is infeasible proves it. One that is unbounded may just lack pairs.
            is_unbounded = outcome.status == cp.UNBOUNDED and self._bounded
            if outcome.status == cp.INFEASIBLE or is_unbounded:
                self.status = outcome.status
                return None
            self._stalls, self._bounded = self._stalls + self._bounded, True
            return self._unless_spent(NextRound(held.unknowns, held.reference, held.reference, 0))

        self.size, self.cells = outcome.size, found.cells
        violation = max(found.violation, self._broken_share())
        error = (outcome.error + self._overclaimed(held, outcome.value)) / self.size
        self._record(held, outcome, violation, error)
        self.least_error = min(self.least_error, max(violation, error))
        if max(violation, error) <= self._tol:
            self.status = cp.OPTIMAL
            return None

        scouted = self._scouting
        learning = len(found.missing) > 0 and violation > _SPARE_DIGITS * self._tol
        self._stalls += outcome.status != cp.OPTIMAL and error > _HOPELESS
        self._stalls += not (learning or scouted)
        self._scouting &= len(found.missing) > _SETTLED * len(held.pairs)
        if not held.has_cones:
            return self._unless_spent(NextRound(held.unknowns, held.reference, held.reference, 0))
        reference = self._thickened(found.cells) or held.reference
        prune = scouted and reference is found.cells
        return self._unless_spent(NextRound(held.unknowns, reference, reference, _REACH, prune))

    def _unless_spent(self, following: NextRound) -> NextRound | None:
        spent = self._stalls >= _MOST_STALLS or len(self.history) >= _MOST_ROUNDS
        return None if spent else following

    def _broken_share(self) -> float:
        """By what share of their sides the user's own constraints are broken."""
        shares = [0.0]
        with np.errstate(all="ignore"):
            for each in self._problem.constraints:
                sides = (np.nan_to_num(side.value, posinf=0, neginf=0) for side in sides_of(each))
                size = max(self._length, *(np.abs(side).max() for side in sides))
                shares.append(float(np.nan_to_num(each.violation()).max() / size))
        return max(shares)

    def _overclaimed(self, held: CellConstraints, value: float) -> float:
        """How far `value` is from the objective's own, once t is held to the exact cells."""
        roots, objective = held.unknowns.roots, self._problem.objective
        with np.errstate(all="ignore"):
            if held.has_cones:
                roots.value = np.maximum(roots.value, 0)
            claimed = objective.value
            if held.has_cones:
                roots.value = np.minimum(roots.value, np.sqrt(self.cells.volumes))
            true = objective.value
        if not math.isfinite(claimed):  # an atom's argument is a rounding error outside its domain
            return 0.0
        return float(abs(true - value)) if math.isfinite(true) else math.inf

    def _thickened(self, found: Diagram) -> Diagram | None:
        """The cells found, blended with as little of the first ones as leaves none too thin."""
        first = self._first
        for share in (0, 0.02, 0.1, 0.3, 0.6):
            blend = first.at(found.phi + share * (first.phi - found.phi)) if share else found
            if (blend.volumes > _THINNEST * first.volumes).all() and blend.has_no_empty_cell():
                return blend
        return None

    def _record(
        self, held: CellConstraints, outcome: Outcome, violation: float | None, error: float | None
    ) -> None:
        seconds = time.perf_counter() - self._began
        self.history.append(
            PairRound(outcome.status, len(held.pairs), outcome.value, violation, error, seconds)
        )


def _ignores_constant(problem: cp.Problem, phi: cp.Variable) -> bool:
    """Whether the problem cannot tell φ from φ plus a constant.

    The solver's equations are then singular, and it loses digits. Fixing the constant changes
    nothing else.
    """
    parts = affine_parts(problem, phi)
    for variable in problem.variables():
        set_unchecked(variable, np.zeros(variable.shape))
    readings = []
    for values in (0, _SHIFT, _SHIFT * np.random.default_rng(0).normal(size=phi.size)):
        phi.value = values * np.ones(phi.size)
        readings.append([part.value for part in parts])
    return all(
        np.abs(shifted - rest).max() <= 1e-11 * np.abs(scattered - rest).max()
        for rest, shifted, scattered in zip(*readings, strict=True)
    )


def _answer(
    problem: cp.Problem, own: cp.Problem, held: CellConstraints, judge: _ModelJudge, tol: float
) -> Answer:
    roots, exact = held.unknowns.roots, np.sqrt(judge.cells.volumes)
    pressures = np.zeros(len(exact))
    if not uses(own, roots):
        roots.value = exact
    elif held.has_multipliers:
        pressures = held.pressures()
    slack = _tighten(roots, exact, own, tol, judge.size)
    if slack.any():
        notify(
            f"t is slack in {slack.sum()} of {len(slack)} cells, first in row {slack.argmax()}: "
            "t <= sqrt(area) is tight only where the problem pushes t up, so t**2 is not their "
            "area. The true areas are answer.cells.areas"
        )
    with np.errstate(all="ignore"):
        unpack_solution(problem)
    # An atom whose argument ends a rounding error outside its domain evaluates to NaN.
    value = problem.value if math.isfinite(problem.value) else judge.history[-1].value
    cells = Cells(judge.cells, phi=held.unknowns.phi.variable.value)
    return Answer(float(value or 0), cells, pressures, slack, tuple(judge.history))


def _tighten(
    roots: cp.Variable, exact: Floats, problem: cp.Problem, tol: float, size: float
) -> Bools:
    """Set t to the `exact` √area if that serves the problem as well. Returns the slack cells."""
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
