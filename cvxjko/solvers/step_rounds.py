"""`conic` and `scp` on a step: a round is evaluated by a line search, and bounded by `lower_bound`.

Gaps and gains are shares of the step's scale.
"""

from __future__ import annotations

import contextlib

import cvxpy as cp
import numpy as np

from cvxjko._validate import Floats
from cvxjko.geometry.diagram import Diagram
from cvxjko.model.objective import Candidate
from cvxjko.programs.constraints import CellConstraints
from cvxjko.programs.driver import Outcome, RefusedProblemError
from cvxjko.programs.linearized import LinearizedProgram, default_model
from cvxjko.programs.scaled import conic_problem, scaled_unknowns
from cvxjko.programs.separation import separate
from cvxjko.programs.working_set import WorkingSet, first_pairs, has_few_pairs
from cvxjko.solvers.interior_point import minimize_interior
from cvxjko.solvers.line_search import line_search
from cvxjko.solvers.rounds import SCOUTING, Move, Rounds
from cvxjko.solvers.solution import BORROWED, Round
from cvxjko.solvers.state import Settings
from cvxjko.solvers.step_state import StepState

_TAYLOR_RANGE = 1e-2  # this near the optimum, F's Taylor model is as good as F, and a QP
_STALLED_ERROR = 1e-4  # what a solver that does not reach its accuracy may be off by
_FLOOR = 0.1  # of the error and of the median root: no cell is to collapse sooner than it must
_POLISHING = 3  # Newton steps from a round's answer, for multipliers that fit it better
_MOST_ROUGH = 2  # stalls in a row, after which the bound is borrowed from Newton's method


def minimize_by_rounds(state: StepState) -> None:
    rounds = _StepRounds(state)
    rounds.run()
    if not state.converged and rounds.outcome.value is None:
        raise rounds.solver.shortfall(rounds.outcome)


class _StepRounds(Rounds):
    """`_gain` is what the last round saw left to gain, and `_model` what this one minimizes."""

    state: StepState

    def __init__(self, state: StepState) -> None:
        self._objective = objective = state.objective
        has_cones = state.is_convex and objective.space.has_exact_cones
        super().__init__(state, objective.sites.count, has_cones)
        self._start = self._base = base = state.incumbent
        self._pairs = first_pairs(base.diagram) if self.cones else WorkingSet(np.empty(0, np.intp))
        self._move_pairs(prune=False)
        self._model, self._gain = default_model(objective), 1.0
        if self.cones or self._model == "plain":  # either is the step itself
            lacks_pairs = self.cones and not has_few_pairs(objective.sites)
            self.left, self._gain = SCOUTING * lacks_pairs, 0.0
        self._cap_pressures: Floats | float = 0.0
        self._probes: list[Diagram] = []
        self._length, self._was_short = 1.0, False

    def _move_pairs(self, prune: bool) -> None:
        """Without cones, only a rule that holds G in its cell needs any."""
        if self.cones or self._objective.rule.leaves_choice:
            positions = None if self.cones else self._base.positions
            self._pairs.move_to(self._base.diagram, positions, prune)

    @property
    def is_quick(self) -> bool:
        # Without safeguards, the last digits of a step's cones take twice the iterations.
        return super().is_quick and (self.left > 0 or not self.cones)

    def solve(self) -> Outcome:
        if not self.cones and self.state.history:
            # Steep cones that are solved poorly can leave no step at all.
            is_near = self._gain < _TAYLOR_RANGE or not self._length
            self._model = "quadratic" if is_near else default_model(self._objective)
        if not self.cones and self._model != "quadratic":
            with contextlib.suppress(RefusedProblemError):
                if (outcome := super().solve()).value is not None:
                    return outcome
            self._model = "quadratic"  # which is the easiest, and all that some solvers take
        return super().solve()

    def write(self) -> tuple[cp.Problem, float]:
        objective, base, state = self._objective, self._base, self.state
        floor = (_FLOOR * min(self._gain, state.error)) ** objective.space.dimension
        floor *= float(np.median(base.diagram.volumes))
        if not self.cones:
            self._program = LinearizedProgram(
                objective,
                base,
                self._pairs.keys,
                self._model,
                cap_pressures=self._cap_pressures,
                least_volume=floor,
                probes=self._probes,
                keeps_cores=self._was_short and not objective.space.has_exact_cones,
            )
            self._held = self._program.held
            return self._program.problem, state.scale
        objective.require_memory("conic")
        # Exponential and power cones are what stalls, so each stall tries the other form of F.
        is_taylor = (self._model == "conic, quadratic F") != (state.stalls > 0)
        is_taylor |= not objective.volume_cost.has_conic_form
        self._model = "conic, quadratic F" if is_taylor else "conic"
        unknowns, volumes = scaled_unknowns(objective, base), base.diagram.volumes
        self._held = CellConstraints(unknowns, base.diagram, self._pairs.keys, cones=True)
        problem = conic_problem(objective, self._held, volumes if is_taylor else None, floor)
        return problem, state.scale

    def evaluate(self, outcome: Outcome) -> Move:
        objective, base, state, held = self._objective, self._base, self.state, self._held
        assert outcome.value is not None
        phi, positions = held.unknowns.phi, held.unknowns.positions.value
        change = (objective.sites.coordinates @ phi.matrix) @ phi.variable.value
        decrease = float(np.clip(base.value - outcome.value, 0, 1e300))
        search = line_search(objective, base, change, positions, decrease, self.cones)
        state.offer(search.reached)
        self._base, self._probes = search.reached, search.probes(self._probes)
        self._length, self._was_short = search.length, self._was_short or search.length < 0.5
        self._gain = min(decrease / state.scale, 1)
        if self.cones:
            self._pairs.add(missing := separate(held).missing)
            self._move_pairs(prune=search.length > 0.5)
            self._gain = _FLOOR * max(self._gain, state.settings.tol)
            is_learning = len(missing) > 0 and search.length < 1
            return Move(search.length, abs(self._base.value - outcome.value), is_learning)
        self._move_pairs(prune=search.length == 1)
        self._cap_pressures = self._program.cap_pressures()
        if state.is_convex:
            return Move(search.length, decrease)
        # With no bound, "stationary" rests on the decrease, so the solver's error counts.
        state.cap_pressures = self._cap_pressures
        doubt = max(self.accuracy, _STALLED_ERROR * (outcome.status != cp.OPTIMAL))
        return Move(search.length, decrease + doubt * state.scale)

    def bound(self, outcome: Outcome, move: Move) -> None:
        state, held = self.state, self._held
        if state.is_convex:
            state.certify(self._base, held.coupling, held.multipliers(), 1e-3 * move.residual)
        self._gain = min(self._gain, state.error)
        self.left = 0 if self.cones else self._gain**1.5
        if not state.is_convex or self._objective.position_cost.needs_solver:
            return
        # A conic solver's multipliers can be too rough to prove an answer that is in fact good.
        is_good = (move.residual / state.scale if self.cones else self.left) < state.settings.tol
        if (is_good or state.stalls) and not state.finished:
            self._bound_by_newton(self._base, _POLISHING, min(state.error, 1e-3) * state.scale)
        has_borrowed = any(past.model == BORROWED for past in state.history)
        if state.stalls >= _MOST_ROUGH and not (state.converged or has_borrowed):
            self._bound_by_newton(self._start, 300, None)
            state.history.append(state.entry(state.residual, 0, held.coupling, BORROWED))

    def _bound_by_newton(self, start: Candidate, iterations: int, gap: float | None) -> None:
        """Only its bound is taken. The answer stays the method's own."""
        tol, is_warm = self.state.settings.tol, gap is not None
        own = StepState(self._objective, Settings("newton", tol, iterations, trace=is_warm), start)
        with contextlib.suppress(np.linalg.LinAlgError):
            minimize_interior(own, gap)
        if own.dual is not None:
            self.state.accept(own.dual)

    def entry(self, outcome: Outcome, move: Move) -> Round:
        return self.state.entry(move.residual, move.length, self._held.coupling, self._model)
