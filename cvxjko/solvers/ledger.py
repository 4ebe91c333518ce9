"""The state that every method shares: the best answer, the best bound, and the history."""

from __future__ import annotations

import math
import time
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from cvxjko._validate import Floats
from cvxjko.bounds.lower_bound import Bound, lower_bound
from cvxjko.errors import RefutedBoundError
from cvxjko.geometry.openings import is_open
from cvxjko.model.objective import Candidate, Objective
from cvxjko.model.rules import Links
from cvxjko.model.step import Step
from cvxjko.solvers.answer import answer_to
from cvxjko.solvers.solution import Round, Solution

if TYPE_CHECKING:
    from cvxjko.programs.scaled import ScaledProgram

_AIM = 0.2  # of the tolerance: a method stops here, though a solve succeeds at 1


@dataclass(frozen=True)
class Settings:
    """How to solve; the arguments of `solve` are described there."""

    method: str
    tol: float
    max_rounds: int
    solver: str = "CLARABEL"
    solver_options: Mapping[str, Any] = field(default_factory=dict)
    trace: bool = False


class Ledger:
    """Methods only offer candidates and multipliers. What counts as solved is decided here."""

    def __init__(
        self, objective: Objective, settings: Settings, start: Candidate, began: float
    ) -> None:
        self.objective, self.settings, self.best, self._began = objective, settings, start, began
        self.start = start
        self.bound = -math.inf
        self.witness: Bound | None = None  # of the best bound
        self.cap_pressures: Floats | float = 0.0  # as a method without a bound reports them
        self.expected_gap: float | None = None  # of the start, if it is a good guess
        self.residual = math.inf
        self.solver_seconds = 0.0
        self.history: list[Round] = []

    @property
    def scale(self) -> float:
        witness = self.witness if self.objective.area_cost.capped else None
        return self.objective.scale(self.best, None if witness is None else witness.pressures)

    @property
    def error(self) -> float:
        """The gap, or the residual of a step that is not convex, as a share of the scale."""
        return (
            self.best.value - self.bound if self.objective.rule.convex else self.residual
        ) / self.scale

    @property
    def finished(self) -> bool:
        aim = _AIM if self.objective.rule.convex else 1
        return (
            self.error <= aim * self.settings.tol or len(self.history) >= self.settings.max_rounds
        )

    @property
    def converged(self) -> bool:
        return self.error <= self.settings.tol

    def least_area(self, error: float) -> float:
        """A floor for the cells that costs well under `error`, lest they collapse too early."""
        return (0.1 * min(error, self.error, 1)) ** 2 * float(np.median(self.best.diagram.areas))

    def run(self, program: ScaledProgram, accuracy: float, gap: float = 0) -> None:
        """Solve a program with the chosen solver, on this ledger's clock."""
        settings = self.settings
        self.solver_seconds += program.run(
            settings.solver, accuracy, settings.solver_options, gap=gap
        )

    def offer(self, candidate: Candidate) -> None:
        """Keep the candidate if it is the best. One that refutes the bound ends the solve."""
        if candidate.value <= self.best.value and is_open(candidate.diagram):
            self.best = candidate
        if self.bound > self.best.value:
            self.bound = -math.inf
            raise RefutedBoundError(RefutedBoundError.cause)

    def certify(
        self, base: Candidate, links: Links, multipliers: Floats, expected_gap: float = 0
    ) -> None:
        accuracy = max(0.02 * self.settings.tol * self.scale, 1e-3 * expected_gap)
        objective = self.objective
        self.accept(lower_bound(objective, base, links, multipliers, accuracy))
        # With no pressure a link seldom binds, and zero is a multiplier that no barrier reaches.
        if not objective.area_cost.terms and not links.are_equations:
            self.accept(lower_bound(objective, base, links, 0 * multipliers, accuracy))

    def accept(self, bound: Bound) -> None:
        if bound.value > self.bound:
            self.bound, self.witness = bound.value, bound
        self.offer(self.best)

    def record(self, residual: float, step_length: float, links: Links, model: str) -> None:
        self.residual = max(float(residual), 0)
        self.history.append(
            Round(
                value=_if_finite(self.best.value),
                lower_bound=_if_finite(self.bound),
                residual=self.residual,
                step_length=float(step_length),
                constraints=links.position_matrix.shape[0],
                model=model,
                seconds=time.perf_counter() - self._began,
                solver_seconds=self.solver_seconds,
            )
        )

    def _pressures(self) -> Floats:
        """−F′(a), and where a cap holds a cell open, the greater multiplier of its area."""
        cost, witness = self.objective.area_cost, self.witness
        own = cost.pressures(self.best.diagram.areas)
        if witness is None or not cost.capped:
            return own + self.cap_pressures
        return np.maximum(own, witness.pressures + witness.level)

    def solution(self, step: Step) -> Solution:
        best, (energy, transport_cost) = self.best, self.objective.parts(self.best)
        pressures = self._pressures()[: self.objective.shown].copy
        success = "optimal" if self.objective.rule.convex else "stationary"
        return Solution(
            step=step,
            method=self.settings.method,
            status=success if self.converged else "unconverged",
            value=best.value,
            lower_bound=_if_finite(self.bound),
            rigorous=math.isfinite(self.bound) and not self.objective.position_cost.rough_terms,
            residual=self.error,
            scale=self.scale,
            tol=self.settings.tol,
            seconds=time.perf_counter() - self._began,
            history=tuple(self.history),
            energy=energy,
            transport_cost=transport_cost,
            _answer=answer_to(step, best.diagram.phi, best.positions, pressures, best.diagram),
            caveat=self.objective.caveat,
        )


def _if_finite(value: float) -> float | None:
    return float(value) if math.isfinite(value) else None
