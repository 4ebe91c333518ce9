"""The rounds of `conic` and `scp`, for a step and for a model alike.

A round writes a cvxpy problem about a base point, with the pairs of a working set. The volumes in
it are exact cones, or else tangents. Its answer is evaluated on the exact cells, which moves the
base and the working set, and its multipliers give a bound.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from cvxjko.programs.driver import Outcome, Solver
from cvxjko.solvers.state import SolverState

SCOUTING = 0.3  # the error that a round may leave if it only has to reveal the neighbours
_SPARE_DIGITS = 1e-2  # a solver's error must be this small a part of what a round may leave
_LOOSEST, _TIGHTEST = 1e-2, 1e-13  # what a solver is asked for; rounding allows no better
_SHORT_STEP = 0.5  # the round's problem failed within this share of its step
_MOST_SETBACKS, _MOST_LINEARIZED = 3, 25  # short steps or stalls, and rounds: then cones take over
_LARGE = 200  # cells: with more, most of a round's time is the solver's


class Move(NamedTuple):
    """What a round did: the share of its step that it took, and the gap that it saw to close.

    It `is_learning` if its answer lacked pairs that mattered.
    """

    length: float
    residual: float
    is_learning: bool = False


class Rounds(ABC):
    """`cones` says whether the next round has them, and `left` is the error that it may leave.

    `count` is the number of cells. `outcome` is the last round's, which was solved to `accuracy`.
    The rounds end when the state is finished, or when they are `is_over` for a reason of their own.
    """

    far_off = math.inf  # of its terms: a stalled answer whose value may be so wrong is dropped

    def __init__(self, state: SolverState, count: int, has_cones: bool) -> None:
        self.state, self._count, self._has_cones = state, count, has_cones
        self.solver = Solver(state.settings.solver, state.settings.solver_options)
        self.cones, self.left = has_cones and state.settings.method == "conic", 1.0
        self.accuracy, self.is_over = _LOOSEST, False
        self.outcome, self._setbacks = Outcome(cp.SOLVER_ERROR), 0

    @abstractmethod
    def write(self) -> tuple[cp.Problem, float]:
        """The next round's problem, and the size of its objective."""

    @abstractmethod
    def evaluate(self, outcome: Outcome) -> Move:
        """Offer the state what the answer gives, and move the base and the working set."""

    @abstractmethod
    def bound(self, outcome: Outcome, move: Move) -> None:
        """Offer the state what the multipliers give."""

    @abstractmethod
    def entry(self, outcome: Outcome, move: Move) -> Any:
        """The round, for the history."""

    def without_answer(self, outcome: Outcome) -> Move:
        """In place of `evaluate` and `bound`."""
        return Move(0.0, math.inf)

    @property
    def is_quick(self) -> bool:
        """Whether the solver may leave out its safeguards."""
        return self._count > _LARGE and not self._setbacks

    def solve(self) -> Outcome:
        (problem, size), state = self.write(), self.state
        needed = _SPARE_DIGITS * max(self.left, state.settings.tol * 0.1**state.stalls)
        self.accuracy = float(np.clip(needed, _TIGHTEST, _LOOSEST))
        outcome = self.solver.solve_roughly(
            problem,
            size / self._count,  # so that each cell's terms are of size 1
            self.accuracy,
            gap=self.accuracy * self._count,
            quick=self.is_quick,
            first=state.stalls,
            far_off=self.far_off,
        )
        state.solver_seconds += outcome.seconds
        return outcome

    def run(self) -> None:
        state, failures = self.state, 0
        while not (state.finished or self.is_over):
            self.outcome = outcome = self.solve()
            if outcome.value is None:
                move = self.without_answer(outcome)
            else:
                self.bound(outcome, move := self.evaluate(outcome))
            state.record(self.entry(outcome, move), move.residual, move.is_learning)

            self._setbacks += move.length < _SHORT_STEP or state.stalls > 0
            is_spent = self._setbacks >= _MOST_SETBACKS or len(state.history) >= _MOST_LINEARIZED
            failures = failures + 1 if outcome.value is None and not move.is_learning else 0
            if self._has_cones and not self.cones and (is_spent or failures):
                # A cell that shrinks to a point has no tangent to linearize along. Cones cope.
                self.cones, self.left, state.stalls = True, 0, 0
            else:
                # A large cone program is too dear to solve again for digits to spare.
                is_enough = state.converged and self.cones and self._count > _LARGE
                self.is_over |= failures > 1 or is_enough
