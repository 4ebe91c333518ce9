"""The interior-point method's choices: how low the barrier, when to certify, when to give up."""

from __future__ import annotations

import numpy as np

from cvxjko.solvers.ledger import Ledger
from cvxjko.solvers.newton.directions import Direction
from cvxjko.solvers.newton.iterate import Iterate


class InteriorControl:
    """`close` says that the estimated gap meets the tolerance, and `blocked` that the last step
    was so short that the next one should only re-centre.
    """

    # Shares of the gap that the tolerance allows:
    SPARE = 0.1  # what keeping cells above their rounding may cost
    LOWEST_BARRIER = 0.01  # lower gains nothing

    BLOCKED_STEP = 0.1
    NO_STEP = 1e-4
    FULL_STEP = 0.99
    STALLED_GAP = 0.9  # an iteration near the end has stalled if it leaves this much of the gap
    SETTLING = 0.2  # of a stall: short steps there are usually nearly empty cells that settle
    MOST_STALLS = 10

    def __init__(self, ledger: Ledger) -> None:
        self._ledger, self.scale = ledger, ledger.scale
        self._stalls = 0.0
        self.blocked = self.close = False

    def goes_on(self) -> bool:
        """Whether to begin another iteration. Notes where that one starts from."""
        self._error = self._ledger.error
        return not self._ledger.finished and self._stalls < self.MOST_STALLS

    @property
    def spare_gap(self) -> float:
        return self.SPARE * self._ledger.settings.tol * self.scale

    @property
    def least_gap(self) -> float:
        return self.LOWEST_BARRIER * self._ledger.settings.tol * self.scale

    def estimated_gap(self, iterate: Iterate, direction: Direction, length: float) -> float:
        """The barrier's share, and what the step left of the model's decrease."""
        ledger, objective = self._ledger, self._ledger.objective
        if objective.area_cost.capped:  # the ledger learns the cap's pressures only from a bound
            roots = np.sqrt(iterate.diagram.areas)
            pressures = iterate.multipliers[: len(roots)] / (2 * roots)
            self.scale = objective.scale(ledger.best, pressures - pressures.min())
        else:
            self.scale = ledger.scale
        left = max((1 - length) ** 2, min(direction.decrement / self.scale, 1))
        estimate = iterate.complementarity + left * direction.decrement
        self.close = estimate <= ledger.settings.tol * self.scale
        return estimate

    @property
    def wants_bound(self) -> bool:
        """A bound costs about an iteration, so it waits until it may suffice, or for the end."""
        settings, done = self._ledger.settings, len(self._ledger.history) + 1
        last = done == settings.max_rounds or self._stalls >= self.MOST_STALLS - 1
        return self.close or last or settings.trace

    def adapt(self, length: float) -> None:
        if length < self.NO_STEP:
            self._stalls += 1
        elif self.close and self._ledger.error > self.STALLED_GAP * self._error:
            self._stalls += self.SETTLING if length < self.FULL_STEP else 1
        else:
            self._stalls = 0
        self.blocked = length < self.BLOCKED_STEP
