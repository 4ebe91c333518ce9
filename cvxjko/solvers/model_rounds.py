"""`conic` and `scp` on a model: a round is evaluated on the problem as it was typed, and bounded by
`dual_bound`.

Values and bounds are those of the cost that the problem minimizes.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from cvxjko._validate import Floats
from cvxjko.bounds.dual_bound import dual_bound, proves_infeasible
from cvxjko.geometry.diagram import Diagram
from cvxjko.programs import driver
from cvxjko.programs.cell_sets import CellSet, OwnVariable, SetInModel, VolumeSet, stand_ins
from cvxjko.programs.cones import Range
from cvxjko.programs.driver import Outcome
from cvxjko.programs.linearized import TangentCuts, Tangents
from cvxjko.programs.rescaling import Probed, Rescaled
from cvxjko.programs.separation import Separation
from cvxjko.solvers.line_search import backtrack, is_trusted
from cvxjko.solvers.rounds import SCOUTING, Move, Rounds
from cvxjko.solvers.state import Settings, SolverState

_LAG = 0.15  # of its step: what a base keeps back when a cell collapses, lest it overshoot
_OVERSIZED = 30  # a size that is so many times the answer's own needs allowing for
_SETTLED = 0.1  # of the pairs: when fewer are missing, nearly all have been found
_FAR = 1e6, 1e9, 1e12  # times the variables' sizes: how far out a ray is tested
_UNBOUNDED = cp.UNBOUNDED, cp.UNBOUNDED_INACCURATE
_RAY_ERROR = 1e-4  # of itself: what an entry of a ray may be off by


@dataclass(frozen=True)
class PairRound:
    """One solve with so many `pairs`, by a `method`, and `seconds` since the first began.

    `value` is the user's objective at its answer, and `violation` the most that the answer breaks
    the exact cells or a constraint by. `error` is the value's distance from the best bound so far,
    as a share of the objective's terms. With no answer they are None. `step_length` is the share of
    the way to that answer at which the next round is written.
    """

    status: str
    pairs: int
    value: float | None
    violation: float | None
    error: float | None
    seconds: float
    method: str = "conic"
    step_length: float = 1.0


class Point(NamedTuple):
    """The `values` of the user's variables, each set's exact `cells`, and how they were judged.

    The `value` is infinite unless the point is feasible.
    """

    value: float
    size: float = 1.0
    violation: float = math.inf
    values: tuple[tuple[cp.Variable, Any], ...] = ()
    cells: tuple[Diagram | None, ...] = ()
    scaled: Any = None

    def restore(self) -> None:
        for variable, value in self.values:
            driver.set_unchecked(variable, value)


class Dual(NamedTuple):
    """A bound, and the constraints with its multipliers. With none, it is the solver's word."""

    value: float
    is_proved: bool
    scaled: Rescaled
    held: tuple[Any, ...]


class ModelState(SolverState[Point, Dual]):
    def _scale(self) -> float:
        return self.incumbent.size

    def _leeway(self, point: Point) -> float:
        # Where constraints can only just be met, the optimum moves with the root of a violation.
        return point.size * max(self.settings.tol, math.sqrt(max(point.violation, 0)))


class ModelRounds(Rounds):
    """`ray` is the direction, by the `id` of each variable, in which the cost was seen to fall."""

    far_off = 0.1  # a model has no line search on its value to hold such an answer back

    state: ModelState

    def __init__(self, problem: cp.Problem, cells: list[CellSet], settings: Settings) -> None:
        state, self._problem = ModelState(settings, Point(math.inf)), problem
        self.sets, self._own = stand_ins(problem, cells)
        self._stand_ins: list[SetInModel | OwnVariable] = [*self.sets, *self._own]
        self._volumes = [each for each in self.sets if isinstance(each, VolumeSet)]
        has_cones = any(each.cells.has_exact_cones for each in self._volumes)
        super().__init__(state, sum(len(each.points) for each in cells), has_cones)
        self._variables = [v for each in cells for v in (each.phi, each.gradient, each.roots)]
        self._variables += [each.variable for each in self._own]
        self._distrusted: set[int] = set()
        self._size: float | None = None  # of the objective's terms, once an answer has told it
        self._is_boxed = self._is_bounding = False
        self._curving = 1.0  # the share of the tangents' missing curvature that a round is given
        self.ray: dict[int, Floats] | None = None

    @property
    def _tangents(self) -> list[TangentCuts]:
        """Those that are not the whole truth."""
        return [
            v.held for v in self._volumes if isinstance(v.held, TangentCuts) and v.held.is_inexact
        ]

    @property
    def _ranges(self) -> list[Range]:
        return [limits for each in self.sets for limits in each.ranges()]

    def write(self) -> tuple[cp.Problem, float]:
        curving = 0 if self._is_bounding else self._curving
        constraints = [c for each in self.sets for c in each.write(self.cones, curving)]
        if not self.state.history and not self._tangents:
            self.left = 0 if all(each.held.has_all_pairs for each in self.sets) else SCOUTING
        substitutes: dict[int, Probed] = {}
        rng = np.random.default_rng(0)
        for each in self._stand_ins:
            substitutes |= each.substitutes(rng)
        self.scaled = scaled = Rescaled(self._problem, substitutes, self._distrusted)
        for variable, low, high in self._ranges if self._is_boxed else ():
            # These never bind. With them, the cells take no part in a ray, however few the pairs.
            most = np.broadcast_to(1 + 2 * np.maximum(np.abs(low), np.abs(high)), variable.shape)
            if len(finite := np.flatnonzero(most < np.inf)):
                shares = variable[finite] / most[finite]
                constraints += [shares >= -1, shares <= 1]
        self._penalties = [each.penalty for each in self._tangents if each.penalty is not None]
        cost = sum(self._penalties, start=scaled.cost)
        problem = cp.Problem(cp.Minimize(cost), [*scaled.constraints, *constraints])
        return problem, self._size or scaled.span

    def solve(self) -> Outcome:
        outcome = super().solve()
        return outcome._replace(value=None) if driver.has_run_away(outcome) else outcome

    def evaluate(self, outcome: Outcome) -> Move:
        state, scaled, tol = self.state, self.scaled, self.state.settings.tol
        assert outcome.value is not None
        self._is_faithful, self.statistics = scaled.is_faithful(), outcome.statistics
        pressures = [each.pressures for each in self._volumes]
        found, verdicts = zip(*(each.take_answer() for each in self.sets), strict=True)
        excess = max([*verdicts, *(each.take_answer() for each in self._own)])
        self._value, terms = scaled.value(), scaled.size_of_terms()
        self._violation = violation = max(scaled.violation(), *(each.violation for each in found))
        # Violations and gaps are shares of sizes, which would hide them if far too large.
        is_well_scaled, size = excess <= _OVERSIZED, terms + scaled.least_size
        if not is_well_scaled:
            violation = violation * excess if terms > scaled.least_size else math.inf
        is_feasible = violation <= tol and math.isfinite(self._value)
        values = tuple((variable, variable.value) for variable in self._variables)
        cells = tuple(each.cells for each in found)
        value = self._value if is_feasible else math.inf
        if self._is_bounding and value < state.incumbent.value - tol * size:
            self._curving /= 10  # the rounds before had only been held back by it
        state.offer(Point(value, size, violation, values, cells, scaled))
        self._size, self._answer_size = size if is_well_scaled else None, size

        # What the round's problem had wrong. A penalty is what a Newton step still gains.
        penalty = sum(float(each.value) for each in self._penalties)
        misjudged = abs(np.nan_to_num(self._value - outcome.value + penalty, nan=np.inf)) + penalty
        residual = min(max(misjudged / size, self._violation), 1)
        missing = sum(len(each.missing) for each in found) * (residual > 0.1 * tol)
        # Tangents alone bound the optimum, but their own answer may stray far from it.
        length, is_aside = 1.0, self._is_bounding and state.incumbent.value != value
        if is_aside:
            for volumes, before in zip(self._volumes, pressures, strict=True):
                volumes.pressures = before
        is_settled = missing <= _SETTLED * sum(len(each.held.pairs) for each in self.sets)
        for each, separation in zip(self.sets, found, strict=True):
            if missing:
                each.pairs.add(separation.missing)
            if isinstance(each, VolumeSet) and not is_aside:
                length = min(length, self._follow(each, separation, residual))
        if self._tangents:
            self.left = self.left if is_aside else min(residual, state.error) ** 1.5
            # The curvature is no part of a relaxation, so only a round without it gives a bound.
            self._is_bounding = bool(self._penalties) and self.left < 0.1 * tol
        elif is_settled:
            self.left = 0
        is_learning = missing > 0 or not is_well_scaled
        return Move(length, residual * size, is_learning or not self._is_faithful)

    def _follow(self, cells: VolumeSet, found: Separation, residual: float) -> float:
        """Move a set's base towards the answer, as far as leaves each cell room to be scaled at."""
        base, held, answer, floor = cells.base, cells.held, found.cells, cells.floor
        assert answer is not None
        is_linearized = held in self._tangents
        if is_linearized:
            floor *= min(max(residual, self.state.settings.tol) * 10, 1)
        # As t is concave, a small share of cells that are all roomy keeps each from vanishing.
        goal = answer.phi
        if (answer.roots < floor).any():
            floor = min(floor, 0.05 * cells.roomy.roots.min())
            goal = goal + 2 * floor / cells.roomy.roots.min() * (cells.roomy.phi - answer.phi)
        if is_linearized and (np.maximum(answer.roots, floor) < 0.1 * base.roots).any():
            goal = goal + _LAG * (base.phi - goal)

        def trial(length: float) -> Diagram | None:
            is_whole = length == 1 and goal is answer.phi
            moved = answer if is_whole else base.trial_at(base.phi + length * (goal - base.phi))
            if moved is None or not moved.has_no_empty_cell():
                return None
            is_roomy = (moved.roots > 0.5 * np.minimum(floor, base.roots)).all()
            return moved if is_roomy and (not is_linearized or is_trusted(moved, base)) else None

        cells.base, length = backtrack(trial, base)
        cells.pairs.move_to(
            cells.base, None, prune=length == 1 and self.left > self.state.settings.tol
        )
        if is_linearized and isinstance(held, TangentCuts) and held.has_multipliers:
            # Where a tangent was far off, the cuts that bind are kept, lest the rounds cycle.
            claimed = held.unknowns.root_units * held.unknowns.roots.value
            is_off = np.abs(claimed - answer.roots) > 3e-3 * base.roots
            owner = held.tangents.cells
            binds = held.pressures_by_cut() > 0.02 * held.pressures()[owner]
            cells.cuts = held.tangents.take(np.flatnonzero(binds & is_off[owner]))
            if cells.base is not answer:
                solid = np.flatnonzero(answer.roots > 0.5 * cells.base.roots)
                cells.cuts = cells.cuts.plus(Tangents.at(answer, solid))
        return length

    def bound(self, outcome: Outcome, move: Move) -> None:
        tol = self.state.settings.tol
        if self._penalties or not self._is_faithful or self.accuracy > 1e2 * tol:
            return
        if self._violation > 1e2 * tol and move.is_learning and not self._tangents:
            return
        if (program := driver.cone_program(outcome)) is not None:
            self._accept(dual_bound(program, self._ranges, 0.1 * tol * self._answer_size), True)
        elif outcome.status == cp.OPTIMAL and outcome.value is not None:
            self._accept(outcome.value, False)

    def _accept(self, value: float, is_proved: bool) -> None:
        held = tuple(each.held for each in self.sets)
        self.state.accept(Dual(value, is_proved, self.scaled, held))

    def without_answer(self, outcome: Outcome) -> Move:
        """If these pairs are infeasible, all are. If unbounded, they may just be too few."""
        self._value = self._violation = math.nan
        was_boxed, self.left, self._is_bounding, is_learning = self._is_boxed, 0, False, False
        if outcome.status in (cp.INFEASIBLE, cp.INFEASIBLE_INACCURATE):
            program = driver.cone_program(outcome)
            if program is None and outcome.status == cp.INFEASIBLE:
                self._accept(math.inf, False)
            elif program is not None and proves_infeasible(program, self._ranges):
                self._accept(math.inf, True)
        elif outcome.status != cp.USER_LIMIT:
            # Where the solver has stalled, a rough answer may still show how to scale better.
            self._is_boxed, self.left = True, SCOUTING * (outcome.status not in _UNBOUNDED)
            is_learning = not was_boxed or self._seek_ray(outcome)
        return Move(0.0, math.inf, is_learning)

    def _seek_ray(self, outcome: Outcome) -> bool:
        """Keep a ray that breaks no pair. Returns whether there was one that did."""
        if not driver.unpack_ray(outcome):
            return False
        ray = {key: part for each in self._own for key, part in each.ray().items()}
        is_broken = False
        for each in self.sets:
            part, missing = each.ray()
            each.pairs.add(missing)
            ray, is_broken = ray | part, is_broken or len(missing) > 0
        if not is_broken:
            self.ray, self.is_over = ray, True
        return is_broken

    def follow_ray(self, start: Point) -> None:
        """From a feasible point. If the user's own cost falls steadily, offer −∞."""
        ray, scaled, rng = self.ray or {}, self.scaled, np.random.default_rng(0)

        def reading(distance: float, noise: float = 0) -> tuple[float, Floats]:
            known = {id(variable): value for variable, value in start.values}
            for variable in self._variables:
                value = known.get(id(variable), np.ones(variable.shape))
                direction = ray.get(id(variable), 0) * (1 + noise * rng.normal(size=variable.shape))
                driver.set_unchecked(variable, driver.dense(value) + distance * direction)
            return scaled.value(), scaled.breaches()

        (far, _), (further, _), (furthest, breaches) = map(reading, _FAR)
        doubts = [abs(reading(_FAR[-1], _RAY_ERROR)[1] - breaches) for _ in range(4)]
        allowed = np.maximum(reading(0)[1], 0) + self.state.settings.tol + np.max(doubts, axis=0)
        is_kept = np.all(breaches <= allowed)
        if is_kept and furthest - further < 500 * (further - far) < 0:
            self.state.offer(Point(-math.inf))

    def entry(self, outcome: Outcome, move: Move) -> PairRound:
        state, sense = self.state, driver.sense_of(self._problem.objective)
        is_answered = outcome.value is not None
        return PairRound(
            status=outcome.status,
            pairs=sum(len(each.held.pairs) for each in self.sets),
            value=sense * self._value if is_answered else None,
            violation=self._violation if is_answered else None,
            error=abs(self._value - state.bound) / self._answer_size if is_answered else None,
            seconds=state.seconds,
            method="scp"
            if any(isinstance(v.held, TangentCuts) for v in self._volumes)
            else "conic",
            step_length=float(move.length),
        )


class FeasibilityRounds(ModelRounds):
    """Minimizes how far the constraints of the problem in `scaled` are broken, until it is known
    whether that can be zero. It then ends as infeasible, or with a point that breaks none.
    """

    def __init__(self, scaled: Rescaled, cells: list[CellSet], settings: Settings) -> None:
        breach = cp.Variable(nonneg=True)
        super().__init__(cp.Problem(cp.Minimize(breach), scaled.loosened(breach)), cells, settings)

    @property
    def has_point(self) -> bool:
        return self.state.incumbent.value <= self.state.settings.tol / 2

    def bound(self, outcome: Outcome, move: Move) -> None:
        self.is_over = self.has_point
        if not self.is_over:
            super().bound(outcome, move)

    def _accept(self, value: float, is_proved: bool) -> None:
        if value > (0 if is_proved else self.state.settings.tol):
            self.state.incumbent, value = Point(math.inf), math.inf
        super()._accept(value, is_proved)
