"""The state that every method shares: the incumbent, the best bound, and the history."""

from __future__ import annotations

import math
import time
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from cvxjko._validate import Floats
from cvxjko.bounds.lower_bound import Bound, lower_bound
from cvxjko.errors import RefutedBoundError
from cvxjko.model.feasible import Guess, starting_point
from cvxjko.model.objective import Candidate, Objective
from cvxjko.model.rules import Coupling
from cvxjko.solvers.solution import LocalAnswer, Round, Solution

LINEARIZED = (
    "in a room the areas are linearized: the certificate is for that convex program, which is "
    "outside the paper's theorem"
)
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


class SolverState:
    """The `incumbent`, which is the best feasible point so far, and the best lower `bound`.

    Methods only offer candidates and multipliers. What counts as solved is decided here.
    """

    def __init__(
        self, objective: Objective, settings: Settings, guess: Guess | None = None
    ) -> None:
        self.objective, self.settings, self._began = objective, settings, time.perf_counter()
        self.start = self.incumbent = starting_point(objective, guess)
        self.expected_gap = None if guess is None else guess.gap  # of the start
        self.bound = -math.inf
        self.dual: Bound | None = None  # of the best bound
        self.cap_pressures: Floats | float = 0.0  # as a method without a bound reports them
        self.residual = math.inf
        self.solver_seconds = 0.0
        self.history: list[Round] = []

    @property
    def scale(self) -> float:
        dual = self.dual if self.objective.volume_cost.capped else None
        return self.objective.scale(self.incumbent, None if dual is None else dual.pressures)

    @property
    def error(self) -> float:
        """The gap, or the residual of a step that is not convex, as a share of the scale."""
        left = self.incumbent.value - self.bound if self.objective.rule.convex else self.residual
        return left / self.scale

    @property
    def finished(self) -> bool:
        aim = _AIM if self.objective.rule.convex else 1
        return (
            self.error <= aim * self.settings.tol or len(self.history) >= self.settings.max_rounds
        )

    @property
    def converged(self) -> bool:
        return self.error <= self.settings.tol

    def least_volume(self, error: float) -> float:
        """A floor for the cells that costs well under `error`, lest they collapse too early."""
        return (0.1 * min(error, self.error, 1)) ** self.objective.space.dimension * float(
            np.median(self.incumbent.diagram.volumes)
        )

    def offer(self, candidate: Candidate) -> None:
        """Keep the candidate if it is the best. One that refutes the bound ends the solve."""
        if candidate.value <= self.incumbent.value and candidate.diagram.has_no_empty_cell():
            self.incumbent = candidate
        if self.bound > self.incumbent.value:
            self.bound = -math.inf
            raise RefutedBoundError(RefutedBoundError.cause)

    def certify(
        self, base: Candidate, coupling: Coupling, multipliers: Floats, expected_gap: float = 0
    ) -> None:
        accuracy = max(0.02 * self.settings.tol * self.scale, 1e-3 * expected_gap)
        objective = self.objective
        self.accept(lower_bound(objective, base, coupling, multipliers, accuracy))
        # With no pressure a pair seldom binds, and zero is a multiplier that no barrier reaches.
        if not objective.volume_cost.terms and not coupling.is_equality:
            self.accept(lower_bound(objective, base, coupling, 0 * multipliers, accuracy))

    def accept(self, bound: Bound) -> None:
        if bound.value > self.bound:
            self.bound, self.dual = bound.value, bound
        self.offer(self.incumbent)

    def record(
        self, *, residual: float, step_length: float, coupling: Coupling, model: str
    ) -> None:
        self.residual = max(float(residual), 0)
        self.history.append(
            Round(
                value=_if_finite(self.incumbent.value),
                lower_bound=_if_finite(self.bound),
                residual=self.residual,
                step_length=float(step_length),
                constraints=coupling.position_matrix.shape[0],
                model=model,
                seconds=time.perf_counter() - self._began,
                solver_seconds=self.solver_seconds,
            )
        )

    def _pressures(self) -> Floats:
        """−F′(a), and where a cell is at its cap, the greater multiplier of its volume."""
        cost, dual = self.objective.volume_cost, self.dual
        own = cost.pressures(self.incumbent.diagram.volumes)
        if dual is None or not cost.capped:
            return own + self.cap_pressures
        return np.maximum(own, dual.pressures + dual.level)

    def solution(self) -> Solution:
        step = self.objective.step
        best, (energy, transport_cost) = self.incumbent, self.objective.parts(self.incumbent)
        pressures = self._pressures()[: self.objective.shown].copy
        success = "optimal" if self.objective.rule.convex else "stationary"
        return Solution(
            step=step,
            method=self.settings.method,
            status=success if self.converged else "unconverged",
            value=best.value,
            lower_bound=_if_finite(self.bound),
            rigorous=math.isfinite(self.bound) and not self.objective.position_cost.needs_solver,
            residual=self.error,
            scale=self.scale,
            tol=self.settings.tol,
            seconds=time.perf_counter() - self._began,
            history=tuple(self.history),
            energy=energy,
            transport_cost=transport_cost,
            _answer=LocalAnswer(step, best.diagram.phi, best.positions, pressures, best.diagram),
            caveat=LINEARIZED if self.objective.space.is_linearized else None,
        )


def _if_finite(value: float) -> float | None:
    return float(value) if math.isfinite(value) else None
