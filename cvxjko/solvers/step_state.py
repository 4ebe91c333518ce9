"""The state of a step's solve: how its points and bounds are made, and what becomes of them."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from cvxjko._validate import Floats
from cvxjko.bounds.lower_bound import Bound, lower_bound
from cvxjko.model.objective import Candidate, Objective
from cvxjko.model.rules import Coupling
from cvxjko.solvers.local_answer import local_answer
from cvxjko.solvers.solution import Round, Solution
from cvxjko.solvers.state import Settings, SolverState


class StepState(SolverState[Candidate, Bound]):
    def __init__(self, objective: Objective, settings: Settings, start: Candidate) -> None:
        self.objective, self.is_convex = objective, objective.rule.convex
        super().__init__(settings, start)
        self.cap_pressures: Floats | float = 0.0  # as a method without a bound reports them

    def _scale(self) -> float:
        dual = self.dual if self.objective.volume_cost.capped else None
        return self.objective.scale(self.incumbent, None if dual is None else dual.pressures)

    def offer(self, point: Candidate) -> None:
        if point.value <= self.incumbent.value and point.diagram.has_no_empty_cell():
            super().offer(point)

    def certify(
        self,
        base: Candidate,
        coupling: Coupling,
        multipliers: Floats,
        expected_gap: float = 0,
        is_balanced: bool = False,
    ) -> None:
        accuracy = max(0.02 * self.settings.tol * self.scale, 1e-3 * expected_gap)
        objective = self.objective
        self.accept(lower_bound(objective, base, coupling, multipliers, accuracy, is_balanced))
        # With no pressure a pair seldom binds, and zero is a multiplier that no barrier reaches.
        if not objective.volume_cost.terms and not coupling.is_equality:
            self.accept(lower_bound(objective, base, coupling, 0 * multipliers, accuracy))

    def examine(self, system: Any) -> None:
        """Learn from Newton's system, once that is near the answer."""

    def entry(self, residual: float, step_length: float, coupling: Coupling, model: str) -> Round:
        return Round(
            value=_if_finite(self.incumbent.value),
            lower_bound=_if_finite(self.bound),
            residual=max(float(residual), 0),
            step_length=float(step_length),
            constraints=coupling.position_matrix.shape[0],
            model=model,
            seconds=self.seconds,
            solver_seconds=self.solver_seconds,
        )

    def _pressures(self) -> Floats:
        """−F′(a), and where a cell is at its cap, the greater multiplier of its volume."""
        cost, dual = self.objective.volume_cost, self.dual
        own = cost.pressures(self.incumbent.diagram.volumes)
        if dual is None or not cost.capped:
            return own + self.cap_pressures
        return np.maximum(own, dual.pressures + dual.level)

    def solution(self) -> Solution:
        step, best = self.objective.step, self.incumbent
        energy, transport_cost = self.objective.parts(best)
        pressures = self._pressures()[: self.objective.shown].copy
        return Solution(
            step=step,
            method=self.settings.method,
            status=self.status,
            value=best.value,
            lower_bound=_if_finite(self.bound),
            rigorous=math.isfinite(self.bound) and not self.objective.position_cost.needs_solver,
            residual=self.error,
            scale=self.scale,
            tol=self.settings.tol,
            seconds=self.seconds,
            history=tuple(self.history),
            energy=energy,
            transport_cost=transport_cost,
            _answer=local_answer(step, best.diagram.phi, best.positions, pressures, best.diagram),
            caveat=self.objective.layout.caveat,
        )


def _if_finite(value: float) -> float | None:
    return float(value) if math.isfinite(value) else None
