"""`method="conic"`: solve the exact cone program, add the neighbours that it lacked, and repeat.

Gaps and gains are shares of the step's scale.
"""

from __future__ import annotations

from collections import deque
from functools import partial
from typing import NamedTuple

import cvxpy as cp
import numpy as np

from cvxjko._validate import Floats
from cvxjko.errors import SolveError
from cvxjko.geometry.diagram import Diagram
from cvxjko.model.feasible import improved, under_cap
from cvxjko.model.objective import Candidate, Objective
from cvxjko.programs.constraints import CellConstraints
from cvxjko.programs.driver import Outcome, Solver
from cvxjko.programs.pairs import NextRound, Separation, first_pairs, generate_pairs
from cvxjko.programs.scaled import conic_problem, scaled_unknowns
from cvxjko.solvers.interior_point import add_fallback_bound
from cvxjko.solvers.state import SolverState


class _Form(NamedTuple):
    """One way to write the same round. The volumes stay exact in all of them."""

    blend: float  # of the start, in the cells that scale the cones: a tiny one can hardly move
    taylor: bool  # whether F is its Taylor model: exponential and power cones are what stalls


# Tried in turn, whenever one stalls.
_FORMS = (
    _Form(blend=0.0, taylor=False),
    _Form(blend=0.1, taylor=False),
    _Form(blend=0.1, taylor=True),
    _Form(blend=1e-3, taylor=True),
    _Form(blend=0.0, taylor=True),
    _Form(blend=1.0, taylor=False),
    _Form(blend=1.0, taylor=True),
)
_LARGE = 5000  # pairs: such a program is too dear to solve again for digits to spare
_SCOUTING = 3e-3  # the accuracy of an answer that only has to reveal the neighbours
_REACH = 0.1  # of a cell: a narrower facet may well vanish, so what follows it is held
_FULL_STEP = 0.99  # an answer that had to be drawn further back still lacked neighbours
_SLOW_GAP = 0.5  # a round is slow if it leaves this much of the gap ...
_USUAL_ROUNDS = 4  # ... or comes after these
_STALLED_GAIN = 0.02  # of the gap


def minimize_conic(state: SolverState) -> None:
    if state.finished:
        return
    state.objective.require_memory("conic")
    base, judge = state.incumbent, _CertifiedAnswer(state)
    unknowns = scaled_unknowns(state.objective, base)
    first = CellConstraints(unknowns, base.diagram, first_pairs(base.diagram), cones=True)
    generate_pairs([first], judge)
    if judge.failure is not None and not state.history:
        raise judge.failure


class _CertifiedAnswer:
    """The judge that stops when the certificate closes the gap, or when every form has stalled."""

    def __init__(self, state: SolverState) -> None:
        self._state, self._base = state, state.incumbent
        self._solver = Solver(state.settings.solver, state.settings.solver_options)
        is_exact = state.objective.volume_cost.has_conic_form
        self._forms = deque(
            form for form in _FORMS if form.taylor or is_exact
        )  # the first is in use
        self._rounds, self._stalls, self._least_volume = 1, 0, 0.0
        self.failure: SolveError | None = None

    def solve(self, sets: list[CellConstraints]) -> Outcome:
        (held,) = sets
        state, tol, count = self._state, self._state.settings.tol, held.reference.sites.count
        if self._rounds == 1 and not held.has_all_pairs:
            accuracy, gap = _SCOUTING, 0.0
        elif self._rounds == 2 and len(held.pairs) > _LARGE:
            accuracy, gap = 1e-2 * tol, 5e-2 * tol  # a large program's last digits cost the most
        else:  # rounds that drag on are often held back by the solver's own last digits
            accuracy, gap = max(1e-3 * tol * 0.1 ** max(self._rounds - 3, 0), 1e-12), 0.0
        taylor_volumes = self._base.diagram.volumes if self._forms[0].taylor else None
        problem = conic_problem(state.objective, held, taylor_volumes, self._least_volume)
        # A large program repays the risk of a rougher answer. In a stall, the change itself helps.
        is_quick = (self._rounds <= 2 and len(held.pairs) > _LARGE) or self._stalls % 2 == 1
        try:
            outcome = self._solver.solve_roughly(
                problem, state.scale / count, accuracy, gap * count, quick=is_quick
            )
        except SolveError as failure:
            self.failure = failure
            return Outcome(cp.SOLVER_ERROR)
        state.solver_seconds += outcome.seconds
        return outcome

    def assess(
        self, sets: list[CellConstraints], outcome: Outcome, found: list[Separation] | None
    ) -> list[NextRound] | None:
        (held,) = sets
        state, error_before = self._state, self._state.error
        if found is None or outcome.value is None:
            self._forms.rotate(-1)
            self._stalls += 1
            return self._next_round(prune=held.has_all_pairs)

        positions, (cells, missing, _) = held.unknowns.positions.value, found[0]
        assert cells is not None
        reached, length = _feasible_end(state, self._base, cells, positions, outcome.value)
        state.offer(reached)
        state.certify(reached, held.coupling, held.multipliers())
        state.record(
            residual=abs(state.incumbent.value - outcome.value),
            step_length=length,
            coupling=held.coupling,
            model="conic, quadratic F" if self._forms[0].taylor else "conic",
        )
        if state.converged and len(held.pairs) > _LARGE:
            return None

        gained, self._base = (self._base.value - reached.value) / state.scale, reached
        left = max(state.residual / state.scale, gained, state.settings.tol)
        self._least_volume = state.least_volume(0.1 * left)
        is_slow = state.error > _SLOW_GAP * error_before or self._rounds > _USUAL_ROUNDS
        is_slow &= not state.converged
        if is_slow:
            add_fallback_bound(state)

        # A round that is still learning neighbours has not stalled, whatever it gained.
        is_learning = len(missing) > 0 and length < _FULL_STEP
        if is_slow and gained < _SLOW_GAP * state.error and not is_learning:
            self._forms.rotate(-1)
        has_stalled = gained < _STALLED_GAIN * state.error and not is_learning
        self._stalls = self._stalls + 1 if has_stalled else 0
        return self._next_round(prune=length > _FULL_STEP or held.has_all_pairs)

    def _next_round(self, prune: bool) -> list[NextRound] | None:
        state, base = self._state, self._base
        if state.finished or self._stalls > len(self._forms):
            return None
        self._rounds += 1
        scaled_at, blend = base, self._forms[0].blend
        if blend:
            blended = _blended(state.objective, base.diagram, base.positions, state.start, blend)
            scaled_at = blended or base
        unknowns = scaled_unknowns(state.objective, scaled_at)
        write = partial(CellConstraints, unknowns, scaled_at.diagram, cones=True)
        return [NextRound(write, near=base.diagram, reach=_REACH, prune=prune)]


def _feasible_end(
    state: SolverState, base: Candidate, cells: Diagram, positions: Floats, value: float
) -> tuple[Candidate, float]:
    """The program's answer, or a better point on the way back to the base or to the start; and
    the share of the step that is left.

    Missing neighbours or the solver's tolerance can leave a cell empty. As t is concave, a
    small share of the start, whose cells are all roomy, restores it.
    """
    objective, found = state.objective, [(base, 1.0)]
    if (whole := _blended(objective, cells, positions, base, 0)) is not None:
        found.append((whole, 0.0))
    if whole is None or whole.value > value + 0.5 * (base.value - value):
        for other, shares in (
            (base, (1e-3, 0.03, 0.1, 0.3, 0.5, 0.75, 0.9)),
            (state.start, 10.0 ** np.arange(-9, -1)),
        ):
            last = np.inf
            for share in shares:
                if (point := _blended(objective, cells, positions, other, share)) is not None:
                    if point.value > last:
                        break
                    found.append((point, share))
                    last = point.value
    best, share = min(found, key=lambda entry: entry[0].value)
    # Near the optimum the values tie, and the solver's multipliers fit its own answer best.
    if whole is not None and whole.value <= best.value + 1e-3 * state.settings.tol * state.scale:
        best, share = whole, 0.0
    return improved(objective, best, rounds=1), 1 - share


def _blended(
    objective: Objective, cells: Diagram, positions: Floats, other: Candidate, share: float
) -> Candidate | None:
    """The point that share of the way to `other`, if it has no empty cell and can keep the cap."""
    if share:
        cells = other.diagram.at(cells.phi + share * (other.diagram.phi - cells.phi))
    if not cells.has_no_empty_cell() or (mended := under_cap(objective, cells)) is None:
        return None
    return objective.candidate(mended, positions + share * (other.positions - positions))
