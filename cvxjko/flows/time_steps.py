"""The steps of `simulate`: short where the flow is quick, and long where it has nearly settled.

A rough first run finds the flow's pace. Each of its steps moves a few particles by about half their
spacing. Every later run divides each of those steps into the same number of parts.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial import KDTree

from cvxjko._validate import Floats, Ints
from cvxjko.errors import InputError, SolveError
from cvxjko.flows.notices import longest_before_blow_up, require_no_blow_up
from cvxjko.flows.problem import Problem, scheme_of
from cvxjko.flows.scheme import Departure, Scheme, measure_of
from cvxjko.model.measure import Measure
from cvxjko.solvers.solution import Solution, answer_of
from cvxjko.solvers.solve import checked_settings

FEWEST_STEPS = 5
_SHORTEST = 1e-7  # of the whole time: a move that takes less is a jump, as from over a cap
_GROWTH = 2  # from one step to the next, at most
_TOWARD_BLOW_UP = 8  # steps would shrink for ever there, so they do so only by this factor
_REFUSED = 2  # a step that is this many times too long is taken again

# What a step of the right length does, in spacings of the particles:
_MOVE = 0.5  # a move, beside that of the drift
_PUSH = 1.0  # the move that explicit forces would make alone
_DRIFT = 2.0  # the drift's move, which is integrated exactly
_STIFFNESS = 0.5  # and its length times the stiffness of the explicit forces

_FINEST = 0.1  # of the first spacing: with no pressure, a cloud that is finer is nearly a point
_COLLAPSED = 0.03  # of the first spacing


@dataclass(frozen=True, eq=False)
class Pace:
    """The `times` of the rough run. `collapses` says that its mass gathers on points or curves."""

    times: Floats
    collapses: bool

    def counts(self, stops: Floats, parts: int) -> Ints:
        """The number of steps before each of the `stops`, for `parts` to each rough step.

        However close two stops are, more parts divide them, or a time error would go unseen.
        """
        rough = np.ceil(np.diff(self._places(stops)) - 1e-6).astype(np.intp)
        return parts * np.maximum(rough, 1)

    def divided(self, stops: Floats, parts: int) -> Floats:
        """The times of a run that lands on each of the `stops` exactly."""
        ends = np.r_[0, np.cumsum(self.counts(stops, parts))]
        places = np.interp(np.arange(ends[-1] + 1), ends, self._places(stops))
        times = np.interp(places, np.arange(len(self.times)), self.times)
        times[ends[1:]] = stops
        return times

    def _places(self, stops: Floats) -> Floats:
        return np.asarray(np.interp(np.r_[0, stops], self.times, np.arange(len(self.times))))


def pace_of(problem: Problem, time: float, most_steps: int) -> Pace:
    """Run a problem to `time`, with steps that adapt. None is longer than the problem's own.

    Where this run fails, or uses up `most_steps`, its last pace is taken to go on.
    """
    scheme, start = scheme_of(problem), measure_of(problem.initial)
    settings = checked_settings(problem.method, problem.tol)
    times, states, tau, longest = [0.0], [start], problem.tau, 0.0
    past: list[Solution] = []
    # A cloud with no pressure may shrink to a point, and the last people in a room stray far apart.
    first, shortest = _closest(start, 0.5), _SHORTEST * time
    finest = 0 if scheme.forcing.has_pressure else _FINEST * first
    coarsest = first if scheme.space.has_exits else np.inf
    turns = np.r_[scheme.forcing.turning_times(start.points, time), np.inf]
    for _ in range(most_steps):
        tau = min(tau, turns[turns > times[-1] + shortest][0] - times[-1])
        trial = replace(scheme, times=np.array([*times, times[-1] + tau]))
        spacing = float(np.clip(_closest(states[-1], 0.5), finest, coarsest))
        try:
            departure = trial.departure(states, len(times) - 1)
            excess = _explicit_excess(departure, tau, spacing)
            if excess <= _REFUSED or tau <= shortest:
                solution, state = trial.advanced(departure, settings, past)
                moved = _moved(departure, solution, measure_of(state)) / (_MOVE * spacing)
                excess = max(excess, moved, 2 * tau / longest_before_blow_up(scheme, solution))
        except (SolveError, InputError):
            if tau <= max(shortest, longest / 100):
                break
            excess = 2 * _REFUSED
        if excess > _REFUSED and tau > shortest:
            tau = max(tau / excess, shortest)
            continue
        times.append(times[-1] + tau)
        states, past = [states[-1], measure_of(state)], [*past[-1:], solution]
        longest = max(longest, tau)
        tau = float(np.clip(tau / max(excess, 1 / _GROWTH), shortest, problem.tau))
        if times[-1] >= time or not len(states[-1]):
            break
        if _blows_up(scheme, start, solution, times[-1], longest / _TOWARD_BLOW_UP):
            tau = max(tau, (time - times[-1]) / FEWEST_STEPS)  # the next runs end there too
            break
    if (left := time - times[-1]) > 0:
        tau = max(tau, longest / 4, left / (1000 * most_steps))
        times += list(times[-1] + tau * np.arange(1, left // tau + 2))
    collapses = bool(finest and len(states[-1])) and _closest(states[-1], 0.1) < _COLLAPSED * first
    return Pace(np.array(times), collapses)


def _explicit_excess(departure: Departure, tau: float, spacing: float) -> float:
    """How many times too long a step is for its explicit forces and its drift."""
    masses = measure_of(departure.state).masses
    return max(
        tau * departure.stiffness / _STIFFNESS,
        _typical(departure.pushed, masses) / (_PUSH * spacing),
        _typical(departure.drifted, masses) / (_DRIFT * spacing),
    )


def _moved(departure: Departure, solution: Solution, state: Measure) -> float:
    start = measure_of(departure.state)
    ends = state.points if departure.groups is not None else solution.pushforward().points
    moves = answer_of(solution).space.walls.nearest_image(ends - start.points - departure.drifted)
    return _typical(moves, start.masses)


def _typical(moves: Floats | float, masses: Floats) -> float:
    return float(np.sqrt(np.sum(masses[:, None] * np.square(moves)) / masses.sum()))


def _closest(measure: Measure, share: float) -> float:
    """The distance to the second nearest particle that a `share` of the mass stays under."""
    distances = KDTree(measure.points).query(measure.points, k=[min(3, len(measure))])[0][:, 0]
    return float(np.quantile(distances, share, weights=measure.masses, method="inverted_cdf"))


def _blows_up(scheme: Scheme, start: Measure, last: Solution, time: float, tau: float) -> bool:
    try:
        require_no_blow_up(scheme, start, last, time, tau)
    except SolveError:
        return True
    return False
