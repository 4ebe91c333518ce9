"""Running a flow at one level after another, until its estimated error is small enough.

Three levels give the error of the finest, and the order at which it falls. From those follows the
level that should suffice, or that none within the budget will.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from cvxjko._limits import MAX_POINTS
from cvxjko._memory import require_memory
from cvxjko._validate import Floats
from cvxjko.errors import BlowUpError, BudgetError, FlowError, MemoryRefusal
from cvxjko.flows.distances import Course, distance_for
from cvxjko.flows.extrapolation import extrapolated
from cvxjko.flows.levels import Levels
from cvxjko.flows.problem import Problem, Run, transition_of
from cvxjko.flows.time_steps import FEWEST_STEPS, GROWTH, TooManyStepsError, paced
from cvxjko.flows.transition import measure_of
from cvxjko.model.energies.base import internal_terms

# Ratios of the fineness from one level to the next. The last two are by dimension.
_LEAST_RATIO = 1.12
_USUAL_RATIO = {1: 2.0, 2: 2**0.5, 3: 2**0.5}
_MOST_RATIO = {1: 4.0, 2: 2.5, 3: 2.0}
_AIM = 0.85  # of the error that is asked for, so that one more level is seldom needed
_HOPELESS = 2  # times the budget: a need that no better rate would bring within it
_LITTLE_WORK = 100_000  # particles times steps, which are spent on a better run all the same
_PATIENCE = 400  # steps of the first run, whatever the budget: they tell the one that is needed
_MANY_STEPS = 100  # of the first run
_ROUNDING = 1e-12  # of the mass: a seed that is smaller is lost
_LOST_SEED = 0.3  # the error of a growing mode, as a share of it, at which it is noise

_NOISE = (
    "a mode grows from a seed that the noise of the particles outgrows, so the start does not "
    "decide what becomes of it, and no error can be stated. Give the start a larger seed, or ask "
    "for a time before t = {:.3g}"
)
_LEAK = (
    "diffusion carries mass over a barrier where the density is too thin for the particles to "
    "follow it, so the error that is asked for cannot be stated. Ask for a shorter time"
)


class _Level(NamedTuple):
    fineness: float
    course: Course


class Refinement:
    """`runner` runs a level whose times are set. `best` is the run with the least estimate, or
    else the latest. The `error` that is aimed at may be changed between runs.
    """

    def __init__(
        self, levels: Levels, error: float, budget: float, runner: Callable[[Problem], Run]
    ) -> None:
        self._levels, self.error, self._budget, self._runner = levels, error, budget, runner
        self._dimension = levels.space.dimension
        self.best: Run | None = None
        self._done: list[_Level] = []
        self._spent, self._steps, self._order, self._estimate = 0, 0, 1.0, math.inf
        self._is_start_to_blame, self._doubts, self._leak = False, 0, 0.0

    def runs(self) -> Iterator[Run]:
        """Ever finer runs, with their errors from the third on. It ends only in a `FlowError`."""
        try:
            yield from self._runs()
        except (MemoryRefusal, MemoryError) as error:
            if self.best is None:
                raise
            raise FlowError(self._shortfall("the memory", ""), run=self.best) from error
        except FlowError as error:
            if not isinstance(error, BlowUpError) and (self.best is not None):
                error.run = self.best
            raise

    def _runs(self) -> Iterator[Run]:
        where, hidden = self._levels.start.pole
        if hidden > self.error / 2:
            near = ", ".join(f"{round(x, 6) + 0:.4g}" for x in where.tolist())
            raise FlowError(
                f"the start has a pole at ({near}), whose mass no particles can be sure of, "
                "so no error can be stated. Cut it off, as min(density, 1000) does"
            )
        fineness, run = self._levels.first_fineness(), None
        count = self._levels.count_at(fineness)
        if fineness > 1 and count * fineness * FEWEST_STEPS > self._budget / 10:
            raise BudgetError(
                f"{self._no_estimate()} What limits it is a kernel so narrow that it takes "
                f"{count:,} particles to feel it. Widen it, or raise the budget"
            )
        while True:
            if run is None:
                fineness, run = self._paced(fineness)
            self._judge(fineness, run)
            yield run
            if self._doubts > 1:
                raise self._noise()
            fineness = self._next_fineness()
            run = self._divided(fineness)

    # Running a level.

    def _paced(self, fineness: float) -> tuple[float, Run]:
        """A run whose steps adapt, from which the levels begin anew.

        So few particles may fail, or blow up, where more do not. So that is told only by two runs.
        """
        levels, failure = self._levels, None
        while True:
            count, ratio = levels.count_at(fineness), _USUAL_RATIO[self._dimension]
            cost = count * sum(ratio ** (k * (self._dimension + 1)) for k in (1, 2))
            most_steps = max(int((self._budget - self._spent) / cost), int(_PATIENCE / fineness))
            try:
                run, self._pace = paced(
                    levels.adaptive(fineness), levels.stops, fineness, most_steps
                )
            except TooManyStepsError as error:
                raise BudgetError(
                    f"{self._no_estimate()} What limits it is the number of steps: the flow keeps "
                    "moving, or a drift or an explicit force keeps its steps short. At its pace up "
                    f"to t = {error.run.times[-1]:.3g} it would take about {error.steps:.2g} steps "
                    f"at the coarsest, and so a budget of {self._spent + cost * error.steps:.1g}",
                    run=error.run,
                ) from None
            except FlowError as error:
                self._spent += count * len(error.run.solutions)
                if failure is not None and (
                    self._spent > self._budget / 10 or self._agree(failure, error)
                ):
                    raise
                failure, fineness = error, fineness * ratio
                continue
            self._spent += count * len(run.solutions) * (fineness > 1)
            # If explicit levels have been tried, they have failed, or were too stiff.
            is_plain = self._pace.seed is None and not self._done
            self._forces = levels.forces_after(run) if is_plain else levels.forces
            self._done, self._estimate = [], math.inf
            return fineness, run

    def _agree(self, coarse: FlowError, fine: FlowError) -> bool:
        """Whether a still finer run would fail too, and not blow up only after the end."""
        first, second = coarse.run.times[-1], fine.run.times[-1]
        is_near_end = second + 3 * max(second - first, 0) >= self._levels.stops[-1]
        return not (isinstance(fine, BlowUpError) and is_near_end)

    @property
    def _watched(self) -> Floats:
        """The times at which levels are compared: the stops, and then any two of a seed."""
        stops, seed = self._levels.stops, self._pace.seed
        return (
            stops if seed is None or seed.end == stops[-1] else np.r_[stops, seed.start, seed.end]
        )

    def _divided(self, fineness: float) -> Run | None:
        """The level at the pace so far; or None, if it turns out to need a pace of its own."""
        levels, landings = self._levels, np.unique(self._watched[self._watched > 0])
        times = self._pace.divided(landings, fineness)
        problem = levels.problem(levels.count_at(fineness), times, self._forces)
        try:
            run = self._runner(problem)
        except FlowError as error:
            self._spent += levels.count_at(fineness) * len(error.run.solutions)
            self._afford(fineness)
            return None
        self._spent += levels.count_at(fineness) * len(run.solutions)
        if levels.forces == "implicit":  # the coarser runs may have lacked a mode
            steps = (transition_of(run, k + 1) for k in range(len(run.solutions)))
            is_explicit = self._forces == "explicit"
            rates = [
                max(each.growth_rate / (2 * GROWTH), each.stiffness * is_explicit) for each in steps
            ]
            if max(np.diff(run.times) * rates) > 1:
                self._doubts += self._pace.seed is not None
                self._afford(fineness)
                return None
        return run

    # Judging it.

    def _judge(self, fineness: float, run: Run) -> None:
        levels, pace = self._levels, self._pace
        self._done.append(finest := _Level(fineness, Course(run, self._watched)))
        self._steps = len(run.solutions)
        if pace.seed is not None and pace.seed.growth > math.log(self.error / _ROUNDING):
            self.best = self.best or run
            raise self._noise()
        if len(self._done) >= 3:
            three, run.distance = self._three(), distance_for(run.problem.domain, pace.collapses)
            tables = finest.course.tables([each.course for each in three[1:]], run.distance)
            found = [extrapolated(table, [each.fineness for each in three]) for table in tables]
            count = len(levels.stops)
            error, self._order, likely = max(found[:count] + found[len(self._watched) :])
            self._leak = levels.missed_leak(run)
            unseen = max(levels.unseen(run, pace.collapses), self._leak)
            self._likely = max(likely, unseen) + levels.start.pole[1]
            self._is_start_to_blame, error = (
                unseen > error,
                max(error, unseen) + levels.start.pole[1],
            )
            is_lost = False
            if len(self._watched) > count:
                grown = finest.course.between(finest.course.snapshots[count:], run.distance)[0, 1]
                is_lost = found[count + 1].error > _LOST_SEED * grown
                self._doubts = self._doubts + 1 if is_lost else 0
            run.error, self._estimate = (None, math.inf) if is_lost else (error, error)
        least = None if self.best is None else self.best.error
        if least is None or self._estimate <= least:
            self.best = run

    def _three(self) -> list[_Level]:
        """The finest level and two more. Levels that lie close tell little, so some are skipped."""
        chosen, others = self._done[-1:], self._done[:-1]
        for spare in (1, 0):
            limit = chosen[-1].fineness / (0.95 * _USUAL_RATIO[max(self._dimension, 2)])
            index = max([spare, *(k for k, each in enumerate(others) if each.fineness <= limit)])
            chosen, others = [*chosen, others[index]], others[:index]
        return chosen

    # Choosing the next.

    def _cost(self, fineness: float) -> int:
        stops, last = np.unique(self._watched[self._watched > 0]), self._done[-1].fineness
        steps = self._pace.counts(stops, fineness).sum() / self._pace.counts(stops, last).sum()
        return math.ceil(self._levels.count_at(fineness) * self._steps * steps)

    def _plan(self) -> list[float]:
        """The finenesses that should lead to the error."""
        last, d = self._done[-1].fineness, self._dimension
        if self._estimate == math.inf:
            return [last * _USUAL_RATIO[d] ** k for k in range(1, max(4 - len(self._done), 2))]
        order = 1.0 if self._is_start_to_blame else float(np.clip(self._order, 0.9, 1.7))
        most, likely = (
            (error / (_AIM * self.error)) ** (1 / order) for error in (self._estimate, self._likely)
        )
        ratio = max(likely, min(most, _USUAL_RATIO[d]), _LEAST_RATIO)
        more = math.ceil(math.log(ratio) / math.log(_MOST_RATIO[d]))
        least = min(_USUAL_RATIO[d], ratio) * last
        return [max(last * ratio / _MOST_RATIO[d] ** k, least) for k in range(more)][::-1]

    def _fits(self, fineness: float) -> bool:
        count = self._levels.count_at(fineness)
        if self._spent + self._cost(fineness) > self._budget or count > MAX_POINTS:
            return False
        return self._has_memory(fineness)

    def _has_memory(self, fineness: float) -> bool:
        assert self.best is not None
        try:
            count, method = self._levels.count_at(fineness), self.best.problem.method
            require_memory(method, math.ceil(1.2 * count), dimension=self._dimension)  # with ghosts
        except MemoryRefusal:
            return False
        return True

    def _next_fineness(self) -> float:
        """The first of the plan, or as much of it as fits."""
        plan, last = self._plan(), self._done[-1].fineness
        need = self._spent + sum(map(self._cost, plan))
        is_hopeless = need > _HOPELESS * self._budget and self._estimate < math.inf
        for fineness in np.geomspace(plan[0], min(_LEAST_RATIO * last, plan[0]), 12).tolist():
            is_idle = is_hopeless and self._spent + self._cost(fineness) > _LITTLE_WORK
            if self._fits(fineness) and not is_idle:
                return fineness
        if not self._has_memory(_LEAST_RATIO * last):
            raise MemoryRefusal
        raise self._over_budget(need)

    def _afford(self, fineness: float) -> None:
        """Refuse to run a level again that the budget has no room for."""
        if not self._fits(fineness):
            ratios = _USUAL_RATIO[self._dimension] ** np.arange(3)
            raise self._over_budget(self._spent + sum(map(self._cost, fineness * ratios)))

    # Refusing.

    def _noise(self) -> FlowError:
        assert self._pace.seed is not None
        start, end, growth = self._pace.seed
        return FlowError(_NOISE.format(start + (end - start) * min(2 / growth, 0.5)))

    def _no_estimate(self) -> str:
        return (
            f"the budget of {self._budget:,.0f} does not allow the three runs that an estimate of "
            "the error needs."
        )

    def _over_budget(self, need: float) -> FlowError:
        if self._doubts:
            return self._noise()
        if self._leak > self.error:
            return FlowError(_LEAK)
        if self.best is None or self.best.error is None:
            return BudgetError(
                f"{self._no_estimate()} {self._limit()} Those runs need budget={need}"
            )
        return BudgetError(
            self._shortfall(
                "the budget", f"It needs budget={_rounded_up(1.3 * need):.0f}, or about that"
            )
        )

    def _shortfall(self, what: str, remedy: str) -> str:
        """What was reached, what limits it, and what to do."""
        run = self.best
        assert run is not None
        size = f"{len(measure_of(run.problem.initial)):,} points and {len(run.solutions):,} steps"
        if run.error is None:
            return (
                f"{what} ended at {size}, before the three runs that an estimate of the error needs"
            )
        reached = _rounded_up(run.error)
        remedies = [remedy] * bool(remedy) + [f"ask for error={reached:.2g}"] * (reached < 1)
        advice = "; or ".join(remedies)
        return (
            f"{what} does not suffice for an error of {self.error:g}. The best run has an "
            f"estimated error of {reached:.2g}, with {size}. {self._limit()} "
            f"{advice[:1].upper()}{advice[1:]}"
        )

    def _limit(self) -> str:
        levels, steps = self._levels, len(self._pace.times)
        if self._is_start_to_blame:
            return "What limits it is that the start has details which are finer than the points."
        if 2 * len(levels.stops) > steps > 20:
            return "What limits it is the number of times, each of which needs a step."
        if steps > _MANY_STEPS:
            return (
                "What limits it is the number of steps: the flow keeps moving, or a drift or an "
                "explicit force keeps its steps short."
            )
        if not levels.space.is_convex:
            return f"What limits it is that a flow in {levels.space.name} is only of first order."
        if all(math.isfinite(term.max_density) for term in internal_terms(levels.energy)):
            return (
                "What limits it is the spacing of the points: with no diffusion the density keeps "
                "its jumps, whose error falls only as fast as that spacing."
            )
        return "What limits it is the spacing of the points."


def _rounded_up(number: float) -> float:
    """To two digits."""
    unit = 10.0 ** (math.floor(math.log10(number)) - 1)
    return math.ceil(number / unit) * unit
