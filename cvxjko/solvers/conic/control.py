"""The conic method's choices: how to write a round, how accurately, and what to do in a stall."""

from __future__ import annotations

import itertools
from typing import NamedTuple

from cvxjko._validate import Ints
from cvxjko.model.objective import Candidate
from cvxjko.programs.conic import ConicProgram
from cvxjko.solvers.conic.repair import blended
from cvxjko.solvers.ledger import Ledger


class _Form(NamedTuple):
    """One way to write the same round. The areas stay exact in all of them."""

    blend: float  # of the start, in the cells that scale the cones: a tiny one can hardly move
    taylor: bool  # whether F is its Taylor model: exponential and power cones are what stalls


class ConicControl:
    """Gaps and gains are shares of the scale."""

    # Tried in turn, whenever one stalls.
    FORMS = (
        _Form(0.0, False),
        _Form(0.1, False),
        _Form(0.1, True),
        _Form(1e-3, True),
        _Form(0.0, True),
        _Form(1.0, False),
        _Form(1.0, True),
    )
    LARGE = 5000  # pairs: such a program is too dear to solve again for digits to spare
    SCOUTING = 3e-3  # the accuracy of an answer that only has to reveal the neighbours
    FULL_STEP = 0.99  # an answer that had to be drawn further back still lacked neighbours
    SLOW_GAP = 0.5  # a round is slow if it leaves this much of the gap ...
    USUAL_ROUNDS = 4  # ... or comes after these
    STALLED_GAIN = 0.02  # of the gap

    def __init__(self, ledger: Ledger) -> None:
        self._ledger, exact = ledger, ledger.objective.area_cost.has_conic_form
        usable = [form for form in self.FORMS if form.taylor or exact]
        self._forms, self._most_stalls = itertools.cycle(usable), len(usable)
        self._form, self._stalls, self._rounds, self._least_area = next(self._forms), 0, 0, 0.0

    def goes_on(self) -> bool:
        """Whether to begin another round. Notes where that round starts from."""
        self._error, self._rounds = self._ledger.error, self._rounds + 1
        return not self._ledger.finished and self._stalls <= self._most_stalls

    @property
    def model(self) -> str:
        return "conic, quadratic F" if self._form.taylor else "conic"

    def program(self, base: Candidate, pairs: Ints) -> ConicProgram:
        ledger, (blend, taylor) = self._ledger, self._form
        reference = blended(ledger.objective, base.diagram.phi, base.positions, ledger.start, blend)
        around = base.diagram.areas if taylor else None
        return ConicProgram(
            ledger.objective, reference or base, pairs, ledger.scale, around, self._least_area
        )

    def accuracy(self, program: ConicProgram) -> tuple[float, float]:
        """The solver's relative accuracy, and the gap at which it may stop."""
        tol, rounds = self._ledger.settings.tol, self._rounds
        if rounds == 1 and not program.has_all_pairs:
            return self.SCOUTING, 0
        if rounds == 2 and len(program.pairs) > self.LARGE:
            return 1e-2 * tol, 5e-2 * tol  # the last digits of a large program cost the most
        # Rounds that drag on are often held back by the solver's own last digits.
        return max(1e-3 * tol * 0.1 ** max(rounds - 3, 0), 1e-12), 0

    def solver_failed(self) -> None:
        self._form, self._stalls = next(self._forms), self._stalls + 1

    def is_enough(self, program: ConicProgram) -> bool:
        return self._ledger.converged and len(program.pairs) > self.LARGE

    def may_prune(self, program: ConicProgram, length: float) -> bool:
        """Only early: pairs that are dropped again and again could make the rounds cycle."""
        return (length > self.FULL_STEP and self._rounds < 3) or program.has_all_pairs

    def note_gain(self, gained: float) -> None:
        ledger = self._ledger
        left = max(ledger.residual / ledger.scale, gained, ledger.settings.tol)
        self._least_area = ledger.least_area(0.1 * left)

    def is_slow(self) -> bool:
        ledger = self._ledger
        slow = ledger.error > self.SLOW_GAP * self._error or self._rounds > self.USUAL_ROUNDS
        return slow and not ledger.converged

    def adapt(self, gained: float, slow: bool, learning: bool) -> None:
        """A round that is still `learning` neighbours has not stalled, whatever it gained."""
        error = self._ledger.error
        if slow and gained < self.SLOW_GAP * error and not learning:
            self._form = next(self._forms)
        stalled = gained < self.STALLED_GAIN * error and not learning
        self._stalls = self._stalls + 1 if stalled else 0
