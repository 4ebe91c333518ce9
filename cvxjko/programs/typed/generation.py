"""Solve with some pairs, add those that the answer breaks, and repeat until it breaks none."""

from __future__ import annotations

import math
import time
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np

from cvxjko._validate import Ints
from cvxjko.geometry.diagram import Diagram
from cvxjko.geometry.openings import is_open
from cvxjko.programs.measuring import Outcome, measured_solve
from cvxjko.programs.pairs import has_few_pairs, judged_pairs, next_pairs
from cvxjko.programs.publishing import rescaled, scale_duals, sense
from cvxjko.programs.running import attempts
from cvxjko.programs.typed.constraints import CellConstraints
from cvxjko.programs.typed.gauge import ignores_constant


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


class Generation:
    """After `run`, `held` are the last round's constraints, and `found` its exact cells."""

    SCOUTING = 1e-3  # the accuracy of an answer that only has to reveal the neighbours
    SETTLED = 0.1  # of the pairs: when fewer are missing, nearly all have been found
    RIVAL_REACH = 0.25  # of a cell: a shorter edge may well vanish, so what follows it is held
    SHORT_STEP = 0.9  # of the way to a cone's boundary: longer steps stall in exponential cones
    SPARE_DIGITS = 1e-2  # of the tolerance: what the solver is asked for
    SMALL = 1e-2  # of the domain, or of 1: an optimum of zero is measured against this size
    THINNEST = 1e-4  # of its first area: cones scaled at a smaller cell could not let it grow
    HOPELESS = 1  # a value that is off by more teaches nothing, whatever pairs its answer lacks
    MOST_STALLS = 5  # rounds that are hopeless, or fall short although they lack no pair
    MOST_ROUNDS = 100

    found: Diagram

    def __init__(
        self, first: CellConstraints, solver: str, tol: float, options: Mapping[str, Any]
    ) -> None:
        self.held, self._unknowns = first, first.unknowns
        self._solver, self._tol, self._options = solver, tol, options
        self._sites = sites = first.reference.sites
        # Only Clarabel's answers are measured, so any other solver is always asked for its best.
        self._scouting = solver == "CLARABEL" and not has_few_pairs(sites)
        self._unit, self._stalls, self._bounded = 1 / sites.count, 0, False
        self._began = time.perf_counter()
        self.history: list[PairRound] = []

    @property
    def size(self) -> float:
        """The sum of the sizes of the objective's terms."""
        return self._unit * self._sites.count

    def run(self, problem: cp.Problem) -> str:
        """Returns the status: optimal, infeasible, unbounded, or else optimal_inaccurate."""
        phi = self._unknowns.phi
        gauge = [phi[0] == 0] if ignores_constant(problem, phi) else []
        while self._stalls < self.MOST_STALLS and len(self.history) < self.MOST_ROUNDS:
            outcome, value = self._solve(problem.objective, problem.constraints + gauge)
            if value is not None:
                missing, violation = self._judge_cells()
                broken, overclaimed = self._judge_problem(problem, value)
                violation = max(violation, broken)
                error = float(outcome.error / outcome.size + overclaimed / self.size)
                self._record(outcome.status, value, violation, error)
                if max(violation, error) <= self._tol:
                    return cp.OPTIMAL
                self._stalls += outcome.status != cp.OPTIMAL and error > self.HOPELESS
                self._prepare_next(missing, violation)
                continue
            self._record(outcome.status, None, None, None)
            # A relaxation that is infeasible proves it. One that is unbounded may just lack pairs.
            if outcome.status == cp.INFEASIBLE or (
                outcome.status == cp.UNBOUNDED and self._bounded
            ):
                return outcome.status
            self._stalls, self._bounded = self._stalls + self._bounded, True
        return cp.OPTIMAL_INACCURATE

    def _solve(
        self, objective: cp.Minimize | cp.Maximize, constraints: list[cp.Constraint]
    ) -> tuple[Outcome, float | None]:
        own = self.held.listed + (self.held.bounded_edges() if self._bounded else [])
        problem = cp.Problem(rescaled(objective, self._unit), [*constraints, *own])
        accuracy = max(self.SPARE_DIGITS * self._tol * 0.1**self._stalls, 1e-13)
        accuracy = max(accuracy, self.SCOUTING * self._scouting)
        settings = attempts(self._solver, accuracy, accuracy, None)
        options = settings[self._stalls % len(settings)]
        if self._solver == "CLARABEL":
            options.setdefault("max_step_fraction", self.SHORT_STEP)
            del options["min_terminate_step_length"]  # a proof that there is no optimum is slow
        small = self.SMALL * min(1, self._sites.walls.radius)
        outcome = measured_solve(problem, self._solver, {**options, **self._options}, small)
        if not outcome.has_values:
            return outcome, None
        scale_duals(problem.constraints, self._unit)
        value = sense(objective) * self._unit * float(problem.solution.opt_val)
        self._unit *= outcome.size / self._sites.count  # so that each point's terms are of size 1
        return outcome, value

    def _judge_cells(self) -> tuple[Ints, float]:
        unknowns, held = self._unknowns, self.held
        self.found = held.reference.at(self._sites.to_local(unknowns.phi.value))
        positions = unknowns.gradient.value - self._sites.walls.origin
        return judged_pairs(
            held.pairs,
            held.reference,
            self.found,
            positions if unknowns.rule.leaves_choice else None,
            None if held.cones is None else unknowns.roots.value**2,
        )

    def _judge_problem(self, problem: cp.Problem, value: float) -> tuple[float, float]:
        """By what share the user's constraints are broken, and how far `value` is from the
        objective's own, once t is held to the exact cells.
        """
        roots, length = self._unknowns.roots, min(1, self._sites.walls.radius)
        with np.errstate(all="ignore"):
            broken = max((_broken_share(each, length) for each in problem.constraints), default=0)
            if self.held.cones is not None:
                roots.value = np.maximum(roots.value, 0)
            claimed = problem.objective.value
            if self.held.cones is not None:
                roots.value = np.minimum(roots.value, np.sqrt(self.found.areas))
            true = problem.objective.value
        if not math.isfinite(claimed):  # an atom's argument is a rounding error outside its domain
            return broken, 0.0
        return broken, abs(true - value) if math.isfinite(true) else math.inf

    def _prepare_next(self, missing: Ints, violation: float) -> None:
        held, cones, scouted = self.held, self.held.cones is not None, self._scouting
        learning = len(missing) > 0 and violation > self.SPARE_DIGITS * self._tol
        self._stalls += not (learning or scouted)
        self._scouting &= len(missing) > self.SETTLED * len(held.pairs)
        reference, pairs = held.reference, np.r_[held.pairs, missing]
        if cones:
            reference = self._reopened()
            # Only while scouting: pairs that are dropped again and again could make a cycle.
            prune = scouted and reference is self.found and len(self.history) < 3
            pairs = next_pairs(reference, pairs, prune, self.RIVAL_REACH)
        self.held = CellConstraints(self._unknowns, reference, pairs, cones)

    def _reopened(self) -> Diagram:
        """The cells found, blended with as little of the first ones as leaves none too thin."""
        first, found = self._unknowns.cells, self.found
        for share in (0, 0.02, 0.1, 0.3, 0.6):
            blend = first.at(found.phi + share * (first.phi - found.phi)) if share else found
            if (blend.areas > self.THINNEST * first.areas).all() and is_open(blend):
                return blend
        return self.held.reference

    def _record(
        self, status: str, value: float | None, violation: float | None, error: float | None
    ) -> None:
        seconds = time.perf_counter() - self._began
        self.history.append(
            PairRound(status, len(self.held.pairs), value, violation, error, seconds)
        )


def _broken_share(constraint: cp.Constraint, length: float) -> float:
    size = max(
        np.abs(np.nan_to_num(side.value, posinf=0, neginf=0)).max() for side in constraint.args
    )
    return float(np.nan_to_num(constraint.violation()).max() / max(size, length))
