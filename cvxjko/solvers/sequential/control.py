"""The sequential program's choices: which model, how accurately, and what to do in a stall."""

from __future__ import annotations

from cvxjko.errors import SolveError
from cvxjko.programs.linearized import LinearizedProgram, default_model
from cvxjko.solvers.ledger import Ledger
from cvxjko.solvers.search import Search


class SequentialControl:
    """Gaps, gains and `progress`, what the last round saw left, are shares of the scale."""

    TAYLOR_RANGE = 1e-2  # this near the optimum, F's Taylor model is as good as F, and a QP
    LOOSEST, TIGHTEST = 1e-4, 1e-13  # what a solver is asked for; rounding allows no better
    SPARE_DIGITS = 1e-3  # a solver's error must be this small a part of what is left to gain
    STALLED_GAP = 0.7  # a round has stalled if it leaves this much of the gap ...
    STALLED_GAIN = 1e-3  # ... and the value gains under this share of it
    SHORT_STEP = 0.5  # the linearization failed within this share of its step
    MOST_SHORT_STEPS = 3  # after these, or after so many rounds, the exact cones take over
    MOST_ROUNDS = 25
    MOST_STALLS = 2
    MOST_KINKED_STALLS = 8  # a rule that is not convex learns a kink from each stall

    def __init__(self, ledger: Ledger) -> None:
        self._ledger, self._convex = ledger, ledger.objective.rule.convex
        self.model = default_model(ledger.objective)
        self._progress, self._stalls, self._short_steps, self._given_up = 1.0, 0, 0, False
        self._stalled = False
        self._in_room = ledger.objective.is_linearized
        if self._in_room and self.model == "plain":  # the first round is the step itself
            self._progress = 0.0

    def goes_on(self) -> bool:
        """Whether to begin another round. Notes where that round starts from."""
        ledger = self._ledger
        self._error, self._scale = ledger.error, ledger.scale
        if ledger.finished or self._given_up:
            return False
        if not self._convex or self._in_room:  # no exact cones can take over
            return self._stalls < self.MOST_KINKED_STALLS
        return (
            self._stalls < self.MOST_STALLS
            and self._short_steps < self.MOST_SHORT_STEPS
            and len(ledger.history) < self.MOST_ROUNDS
        )

    @property
    def least_area(self) -> float:
        return self._ledger.least_area(self._progress)

    @property
    def accuracy(self) -> float:
        """Far from the optimum the model is rough anyway, and the solver may stop early."""
        left = max(self._progress**1.5, self._ledger.settings.tol)
        return min(max(self.SPARE_DIGITS * left, self.TIGHTEST), self.LOOSEST)

    def residual(self, program: LinearizedProgram) -> float:
        """What the model could gain. "Stationary" rests on it, so the solver's error counts."""
        doubt = self.accuracy if program.is_accurate else self.LOOSEST
        return program.decrease + (0 if self._convex else doubt * self._scale)

    def solver_failed(self, failure: SolveError) -> None:
        """A QP is the easiest round to solve. If that fails too, linearizing is over."""
        if self.model != "quadratic":
            self.model = "quadratic"
        elif self._convex:
            self._given_up = True
        else:
            raise failure

    def bound_lags(self, program: LinearizedProgram, search: Search) -> bool:
        """Whether the answer has stopped improving, while the multipliers cannot prove it."""
        ledger, tol = self._ledger, self._ledger.settings.tol
        gained = (program.base.value - search.reached.value) / self._scale
        self._stalled = ledger.error > self.STALLED_GAP * self._error and (
            gained < self.STALLED_GAIN * min(ledger.error, self.STALLED_GAIN)
        )
        spent = program.decrease < 0.01 * tol * self._scale and self.accuracy <= 0.1 * tol
        return not ledger.converged and (self._stalled or spent)

    def adapt(self, program: LinearizedProgram, search: Search) -> None:
        """Choose the next round's model and accuracy from how this one went."""
        self._stalls = self._stalls + 1 if self._stalled else 0
        self._short_steps += search.length < self.SHORT_STEP
        self._progress = min(program.decrease / self._scale, self._ledger.error, 1)
        near = self._progress < self.TAYLOR_RANGE
        self.model = "quadratic" if near else default_model(self._ledger.objective)
