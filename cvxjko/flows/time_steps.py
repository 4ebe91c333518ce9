"""The steps of `simulate`: short where the flow is quick, and long where it has nearly settled.

A run whose steps adapt finds the flow's pace. Each of them moves the particles by about half their
spacing, and lets no mode grow by much. A finer run divides those steps in proportion.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from cvxjko._validate import Floats, Ints
from cvxjko.errors import BlowUpError, FlowError, InputError, MemoryRefusal, SolveError
from cvxjko.flows.blow_up import BlowUp
from cvxjko.flows.notices import Watch
from cvxjko.flows.problem import Problem, Run, require_room_for, run_of, scheme_of, settings_of
from cvxjko.flows.scheme import Departure, Scheme
from cvxjko.flows.transition import Past, Transition, measure_of
from cvxjko.geometry.walls import Walls
from cvxjko.model.measure import Measure
from cvxjko.solvers.solution import forget_cells

FEWEST_STEPS = 5
_SHORTEST = 1e-7  # of the first time that matters: a move that takes less is a jump
_GROWTH = 2  # from one step to the next, at most
_REFUSED = 2  # a step that is this many times too long is taken again
_TOWARD_BLOW_UP = 0.02  # of the time so far: steps would shrink for ever there
_STEADY = 50  # steps: a pace that has not eased over so many tells how long the rest will take

# What a step of the right length does, in spacings of the particles:
_MOVE = 0.5  # a move, beside that of the drift
_PUSH = 1.0  # the move that explicit forces would make alone
_DRIFT = 2.0  # the drift's move, which is integrated exactly
_STIFFNESS = 0.5  # and its length times the stiffness of the explicit forces,
GROWTH = 0.3  # or times the rate of the fastest growing mode

_FINEST = 0.1  # of the first spacing: with no pressure, a cloud that is finer is nearly a point
_COLLAPSED = 0.03  # of the first spacing


class Seed(NamedTuple):
    """From `start` to `end` a mode grew exp(`growth`) times, while the mass hardly moved."""

    start: float
    end: float
    growth: float


@dataclass(frozen=True, eq=False)
class Pace:
    """The `times` of a run of some `fineness`. `collapses` says that its mass gathers on points or
    curves. `seed` is the greatest growth of a mode that was too small to see.
    """

    times: Floats
    fineness: float
    collapses: bool
    seed: Seed | None

    def counts(self, stops: Floats, fineness: float) -> Ints:
        """The number of steps before each of the `stops`, for a run of that fineness.

        However close two stops are, finer runs divide them, or a time error would go unseen.
        """
        own = np.maximum(np.diff(self._places(stops)), 1)
        parts = fineness / self.fineness
        return np.maximum(np.round(own * parts), own + np.ceil(2 * np.log2(parts) - 0.1)).astype(
            int
        )

    def divided(self, stops: Floats, fineness: float) -> Floats:
        """The times of a run that lands on each of the `stops` exactly."""
        ends = np.r_[0, np.cumsum(self.counts(stops, fineness))]
        places = np.interp(np.arange(ends[-1] + 1), ends, self._places(stops))
        times = np.interp(places, np.arange(len(self.times)), self.times)
        times[ends[1:]] = stops
        return times

    def _places(self, stops: Floats) -> Floats:
        return np.asarray(np.interp(np.r_[0, stops], self.times, np.arange(len(self.times))))


class TooManyStepsError(FlowError):
    """The whole run would take about so many `steps`."""

    def __init__(self, steps: float, run: Run) -> None:
        super().__init__("it has too many steps", run=run)
        self.steps = steps


class _Controller:
    """Chooses each step from what the last one did. None is longer than the problem's own."""

    def __init__(self, problem: Problem, stops: Floats, fineness: float) -> None:
        self._scheme, start = scheme_of(problem), measure_of(problem.initial)
        self._settings, self._longest, self._fineness = settings_of(problem), problem.tau, fineness
        forcing, self._walls = self._scheme.forcing, self._scheme.space.walls
        # A cloud with no pressure may shrink to a point, and the last people in a room stray apart.
        self.first_spacing = first = typical_spacing(start, self._walls)
        coarsest = first if self._scheme.space.has_exits else np.inf
        self._spacings = 0 if forcing.has_pressure else _FINEST * first, coarsest
        self._stops, self._turns = stops, forcing.turning_times(start.points, stops[-1])
        self.times, self.tau, self.moves = [0.0], problem.tau, list[float]()
        self._onset = float(stops[0]) * (1 if math.isfinite(forcing.cap) else 1e-5)
        self._watch = Watch(self._scheme, start, 0, advises=False)

    @property
    def _shortest(self) -> float:
        """A long run may start very quickly. But from over a cap, mass jumps in any step."""
        return _SHORTEST * max(self.times[-1], self._onset)

    def _next_time(self, tau: float) -> float:
        """It is no later than the next stop, and leaves no sliver before that."""
        now = self.times[-1]
        tau = min(
            tau, np.min(self._turns[self._turns > now + self._shortest], initial=np.inf) - now
        )
        stop = float(self._stops[self._stops > now][0])
        return stop if stop - now < 1.2 * tau else now + min(tau, (stop - now) / 2)

    def step(self, past: Past) -> Transition:
        """Take the next one, and again until it is short enough."""
        spacing = float(
            np.clip(typical_spacing(measure_of(past.state), self._walls), *self._spacings)
        )
        tau, longest = self.tau, np.diff(self.times).max(initial=0)
        while True:
            times = np.array([*self.times, self._next_time(tau)])
            length, scheme = times[-1] - times[-2], replace(self._scheme, times=times)
            is_least = tau <= self._shortest
            try:
                departure = scheme.departure(past)
                excess = self._explicit_excess(departure, length, spacing)
                if excess <= _REFUSED or is_least:
                    self._watch.before(departure, past.done, times[-2], length)
                    done = scheme.advanced(departure, self._settings, past)
                    move = _moved(scheme, departure, done) / (_MOVE * spacing)
                    excess = max(excess, move, length * done.growth_rate * self._fineness / GROWTH)
            except (SolveError, InputError) as error:
                if isinstance(error, MemoryRefusal) or tau <= max(self._shortest, longest / 1000):
                    raise
                excess = 4 * _REFUSED
            if excess <= _REFUSED or is_least:
                break
            tau = max(min(tau, length) / excess, self._shortest)
        self.times.append(float(times[-1]))
        self.moves.append(move)
        allowed = min(
            length / max(excess, 1e-300), max(tau, length) * _GROWTH ** (1 / self._fineness)
        )
        self.tau = float(np.clip(allowed, self._shortest, self._longest))
        return done

    def _explicit_excess(self, departure: Departure, tau: float, spacing: float) -> float:
        """How many times too long a step is for its explicit forces and its drift."""
        masses = measure_of(departure.state).masses
        return max(
            tau * departure.stiffness / _STIFFNESS,
            _typical(departure.pushed, masses) / (_PUSH * spacing),
            _typical(departure.drifted, masses) / (_DRIFT * spacing),
        )

    def steps_left(self, state: Measure) -> float:
        """Those that the drift or an explicit force will take, if the pace has long been theirs."""
        times, end, forcing = self.times, self._stops[-1], self._scheme.forcing
        if len(times) <= 2 * _STEADY or not forcing.has_explicit or self._scheme.space.has_exits:
            return 0.0
        before, lately = np.diff(times[-2 * _STEADY - 1 :: _STEADY]) / _STEADY
        if lately > 1.2 * before or max(self.moves[-_STEADY:]) > 0.7:
            return 0.0
        if forcing.explicit:
            return (end - times[-1]) / lately
        reach = _DRIFT * typical_spacing(state, self._walls)
        return forcing.drift_length(state, times[-1], end) / reach


def paced(problem: Problem, stops: Floats, fineness: float, most_steps: int) -> tuple[Run, Pace]:
    """Run a problem through the `stops`, with steps that adapt.

    A `FlowError` has the steps that were done.
    """
    require_room_for(problem.initial, problem.method)
    controller, scheme = _Controller(problem, stops, fineness), scheme_of(problem)
    past, transitions, times = Past(problem.initial), list[Transition](), controller.times
    blow_up, end = BlowUp(scheme, problem.initial), float(stops[-1])

    def so_far(planned: list[float]) -> Run:
        planned = planned if len(planned) > 1 else [0, problem.tau]
        lengths = np.diff(planned)
        taken = replace(
            problem, tau=float(lengths.max()), steps=len(lengths), times=np.array(planned)
        )
        return run_of(taken, transitions)

    while times[-1] < end and not past.has_ended:
        if past.done and (
            cause := blow_up.cause(past, times[-1] - times[-2], _TOWARD_BLOW_UP * times[-1])
        ):
            message = (
                f"the flow is at blow-up by t = {times[-1]:.3g}. {cause}. Ask for a shorter time"
            )
            raise BlowUpError(message, run=so_far(times))
        left = controller.steps_left(measure_of(past.state))
        if past.done >= most_steps or left > 10 * most_steps:
            left = left or (end - times[-1]) / np.diff(times[-10:]).mean()
            raise TooManyStepsError(past.done + left, so_far(times))
        try:
            transitions.append(controller.step(past))
        except (SolveError, InputError) as error:
            if isinstance(error, MemoryRefusal) or (
                isinstance(error, InputError) and not past.done
            ):
                raise
            message = f"a step from t = {times[-1]:.3g} failed, however short it was made: {error}"
            raise FlowError(message, getattr(error, "solution", None), so_far(times)) from error
        if len(past.last) > 1:
            forget_cells(past.last[0].solution)
        past = past.after(transitions[-1])

    last, walls = measure_of(past.state), scheme.space.walls
    has_mass = not (scheme.forcing.has_pressure or past.has_ended)
    collapses = (
        has_mass and typical_spacing(last, walls, 0.1) < _COLLAPSED * controller.first_spacing
    )
    seed = _seed(times, [each.growth_rate for each in transitions], controller.moves)
    planned = _continued(times, end)
    return so_far(planned), Pace(np.array(planned), fineness, collapses, seed)


def _continued(times: list[float], end: float) -> list[float]:
    """A room that has emptied may take a finer run somewhat longer."""
    tau, later = float(np.median(np.diff(times))), list(times)
    while later[-1] < end:
        tau *= _GROWTH if later[-1] > 1.5 * times[-1] else 1
        later.append(end if end - later[-1] < 1.5 * tau else later[-1] + tau)
    return later


def _seed(times: list[float], rates: list[float], moves: list[float]) -> Seed | None:
    """The greatest growth over steps in a row that the mode alone has kept short."""
    best, first = None, 0
    for last, (rate, move) in enumerate(zip(rates, moves, strict=True)):
        if move > 0.5 or not rate:
            first = last + 1
        elif rate > 0.7 * max(rates[first : last + 1]):  # it falls as the mode saturates
            growth = float(np.diff(times[first : last + 2]) @ rates[first : last + 1])
            if growth > (best.growth if best else 2):
                best = Seed(times[first], times[last + 1], growth)
    return best


def _moved(scheme: Scheme, departure: Departure, done: Transition) -> float:
    start, has_met = measure_of(departure.state), departure.groups is not None
    ends = measure_of(done.state).points if has_met else done.solution.pushforward().points
    return _typical(
        scheme.space.walls.nearest_image(ends - start.points - departure.drifted), start.masses
    )


def _typical(moves: Floats | float, masses: Floats) -> float:
    return float(np.sqrt(np.sum(masses[:, None] * np.square(moves)) / masses.sum()))


def typical_spacing(measure: Measure, walls: Walls, share: float = 0.5) -> float:
    """The distance to the second nearest particle that a `share` of the mass stays under."""
    if len(measure) == 1:
        return walls.radius
    distances = walls.tree(measure.points).query(measure.points, k=[min(3, len(measure))])[0][:, 0]
    return float(np.quantile(distances, share, weights=measure.masses, method="inverted_cdf"))
