"""`simulate`: a flow to a stated accuracy.

It is run at one *level* after another, each with half the spacing and half the steps' lengths of
the one before. The distance between two levels estimates the error of the finer one.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cvxjko import _validate as check
from cvxjko._limits import MAX_POINTS
from cvxjko._validate import Floats
from cvxjko.errors import BudgetError, FlowError, InputError
from cvxjko.flows.distances import Course, distance_for
from cvxjko.flows.forcing import Drift, checked_drift
from cvxjko.flows.problem import Problem, Run, first_objective, snapshot_of
from cvxjko.flows.scheme import measure_of
from cvxjko.flows.time_steps import FEWEST_STEPS, Pace, pace_of
from cvxjko.geometry.spaces import Region, space_of
from cvxjko.model.costs import VolumeCost
from cvxjko.model.energies.base import (
    Energy,
    ParticleEnergy,
    cost_of,
    internal_terms,
)
from cvxjko.model.grid_density import GridDensity
from cvxjko.model.layout import Layout
from cvxjko.model.measure import Measure
from cvxjko.model.sampling import evenly_sampled, misfit, tail_for
from cvxjko.solvers.solve import METHODS, methods_of, require_solvable

BUDGET = 2_000_000
_FEWEST_POINTS = 100
_MANY_STEPS = 100  # of the rough run
# By what factor the error is taken to fall from level to level. A scheme of order 2 gives 4.
_FIRST_FALL, _LEAST_FALL, _MOST_FALL = 2, 1.5, 3
_DETAILS = "What limits it is that the start has details which are finer than the points."

Runner = Callable[[int, Problem], Run]  # runs the problem of a level


@dataclass(frozen=True, eq=False)
class Simulation:
    """A flow to a stated accuracy, as a value. It is what a problem file with `time` holds.

    `run` runs it in memory and `record` into a folder, and a function in a `sweep` may return one.
    The arguments are also its attributes, and `simulate` says more of each.

    Parameters
    ----------
    density : str, callable, array_like or shapely.Polygon
        The density at time 0.
    energy : Energy
        A term, or a sum of terms.
    domain : Domain or Room
        Where the mass lives.
    time : float
        How long the flow runs.
    error : float, default 0.01
        The largest estimated error that is accepted, as a share of the mass.
    times : array_like, optional
        Further times on which steps are to end.
    mass : float, optional
        The total mass. By default it is the integral of `density`.
    drift : callable or sequence of str, optional
        A prescribed velocity: a function of (K, d) points and the time that returns shape (K, d),
        or one formula in `x`, `y`, `z` and `t` for each axis.
    budget : int, default 2,000,000
        The most that particles times steps may add up to.
    method : {"auto", "newton", "scp", "conic"}, default "auto"
        How each step is solved.
    tol : float, default 1e-6
        The largest gap of a step, as a share of its `scale`.

    Raises
    ------
    InputError
        If an argument is out of its range, or `density` is a `Measure`.

    Examples
    --------
    >>> import cvxjko as jko
    >>> ramp = jko.Simulation("1 + x", jko.Entropy(), jko.Domain.interval(0, 1), time=0.01)
    >>> ramp.run().error < 0.01
    True
    """

    density: Any
    energy: Energy
    domain: Region
    time: float
    error: float = 0.01
    _: KW_ONLY
    times: ArrayLike | None = None
    mass: float | None = None
    drift: Drift | None = None
    budget: int = BUDGET
    method: str = "auto"
    tol: float = 1e-6

    def __post_init__(self) -> None:
        if isinstance(self.density, Measure):
            raise InputError(
                "simulate chooses its own particles, so it takes a density: a formula, a function, "
                "an array or a shape. For particles of your own, use flow and estimate_error"
            )
        space_of(self.domain)
        check.instance(self.energy, "energy", Energy)
        object.__setattr__(self, "time", check.positive(self.time, "time"))
        if check.positive(self.error, "error") >= 1:
            raise InputError(f"error is a share of the mass, such as 0.01, not {self.error:g}")
        if self.times is not None:
            times = check.array(self.times, "times", (None,))
            if not ((times >= 0) & (times <= self.time * (1 + 1e-12))).all():
                raise InputError(f"times must lie from 0 to time, which is {self.time:g}")
            object.__setattr__(self, "times", times)
        if self.mass is not None:
            check.positive(self.mass, "mass")
        object.__setattr__(self, "drift", checked_drift(self.drift, self.domain.dimension))
        check.positive(self.budget, "budget")
        check.choice(self.method, "method", ("auto", *METHODS))
        check.positive(self.tol, "tol")

    def run(self, progress: bool = False) -> Run:
        """Refine the flow until its estimate meets `error`, in memory.

        Parameters
        ----------
        progress : bool, default False
            Whether to draw a progress bar on standard error.

        Returns
        -------
        Run

        Raises
        ------
        FlowError
            If the budget ends first, or the flow blows up.
        """
        runs = (run for _, run in levels(self, lambda _, problem: problem.run(progress)))
        return next(run for run in runs if run.error is not None and run.error <= self.error)


def simulate(
    density: Any,
    energy: Energy,
    domain: Region,
    time: float,
    error: float = 0.01,
    *,
    times: ArrayLike | None = None,
    mass: float | None = None,
    drift: Drift | None = None,
    budget: int = BUDGET,
    method: str = "auto",
    tol: float = 1e-6,
    progress: bool = True,
) -> Run:
    """Solve a gradient flow to a stated accuracy.

    It chooses the particles and the steps, and refines both until its estimate of the error is
    small enough. Every step of the result is certified.

    Parameters
    ----------
    density : str, callable, array_like or shapely.Polygon
        The density at time 0, as in `sample_density`.
    energy : Energy
        A term, or a sum of terms.
    domain : Domain or Room
        Where the mass lives.
    time : float
        How long the flow runs. It ends sooner if everybody has left a room.
    error : float, default 0.01
        The most that ∫|ρ − the equation's ρ| may be, over the mass, at the end and at each of
        `times` after 0. In a room with exits it also bounds the error of the mass that has left,
        at all times. Where the mass collapses to points it is a Wasserstein distance instead.
    times : array_like, optional
        Further times on which steps are to end.
    mass : float, optional
        The total mass. By default it is the integral of `density`.
    drift : callable, or a formula for each axis, optional
        A prescribed velocity, as in `flow`.
    budget : int, default 2,000,000
        The most that particles times steps may add up to, over all the runs. The default takes
        some minutes, and in space up to half an hour.
    method : {"auto", "newton", "scp", "conic"}, default "auto"
        How each step is solved. "auto" is the quickest one that can take the energy.
    tol : float, default 1e-6
        The certified gap of each step, as in `solve`.
    progress : bool, default True
        Whether to draw a bar for each run on standard error.

    Returns
    -------
    Run
        `run.error` is the estimate, `run.distance` names what it measures, and
        `run.density(points, time)` is the solution.

    Raises
    ------
    FlowError
        If the budget ends first, or the flow blows up. Its `run` holds what was reached.

    Examples
    --------
    >>> import cvxjko as jko
    >>> box = jko.Domain.box(0, 0, 1, 1)
    >>> run = jko.simulate("1 + cos(pi * x) / 2", jko.Entropy(), box, 0.1, progress=False)
    >>> run.error < 0.01, run.density([(0, 0.5), (1, 0.5)]).round(1)
    (True, array([1.2, 0.8]))
    """
    simulation = Simulation(
        density,
        energy,
        domain,
        time,
        error,
        times=times,
        mass=mass,
        drift=drift,
        budget=budget,
        method=method,
        tol=tol,
    )
    return simulation.run(progress)


def stops_of(simulation: Simulation) -> Floats:
    """The times after 0 that the steps land on. Those that differ only by rounding are one."""
    asked = np.zeros(0) if simulation.times is None else np.asarray(simulation.times)
    stops = np.unique(np.r_[asked[(asked > 0) & (asked < simulation.time)], simulation.time])
    return stops[np.diff(stops, append=np.inf) > 1e-12 * stops]


def problem_at(simulation: Simulation, level: int, times: Floats) -> Problem:
    """The flow of a level, with steps that end at `times`."""
    space, density = space_of(simulation.domain), _density_of(simulation)
    count = _count_at(simulation, level)
    problem = Problem(
        evenly_sampled(density, space, count, simulation.mass, tail_for(count, space.dimension)),
        simulation.energy,
        simulation.domain,
        tau=float(np.diff(times).max()),
        steps=len(times) - 1,
        gradient="stencil",
        method="newton" if simulation.method == "auto" else simulation.method,
        tol=simulation.tol,
        order=1 if space.is_linearized else 2,
        drift=simulation.drift,
        resample=True,
        times=times,
    )
    if simulation.method == "auto" and "newton" not in methods_of(first_objective(problem)):
        return replace(problem, method="scp")
    return problem


def _count_at(simulation: Simulation, level: int) -> int:
    return _FEWEST_POINTS * 2 ** (level * simulation.domain.dimension)


def levels(simulation: Simulation, runner: Runner) -> Iterator[tuple[int, Run]]:
    """Ever finer runs, with their errors from the second on, until the budget ends."""
    pace, stops = _pace(simulation), stops_of(simulation)
    spent, run, coarse, last_distance, has_failed = 0, None, None, None, False
    is_start_to_blame = False
    for level in itertools.count():
        count = _count_at(simulation, level)
        spent += count * int(pace.counts(stops, 2**level).sum())
        if spent > simulation.budget or count > MAX_POINTS:
            limit = _DETAILS if is_start_to_blame else _limit(simulation, pace)
            message = _shortfall(simulation, pace, run, level, spent, limit)
            raise BudgetError(message, run=run)
        try:
            run = runner(level, problem_at(simulation, level, pace.divided(stops, 2**level)))
        except FlowError:
            # So few particles may fail where more do not. A blow-up is told by the next level too.
            if has_failed or level > 1:
                raise
            run, coarse, has_failed = None, None, True
            continue
        fine = Course(run, stops)
        if coarse is not None:
            run.distance = distance_for(run.problem.domain, pace.collapses)
            distance = fine.distance_to(coarse, run.distance)
            fall = _FIRST_FALL if last_distance is None else last_distance / max(distance, 1e-300)
            run.error = distance / (min(max(fall, _LEAST_FALL), _MOST_FALL) - 1)
            unseen = _unresolved(simulation, run, stops[0], pace.collapses)
            is_start_to_blame, run.error = unseen > run.error, max(run.error, unseen)
            last_distance = distance
        yield level, run
        coarse = fine


def _unresolved(simulation: Simulation, run: Run, time: float, collapses: bool) -> float:
    """What the particles miss of the start, and diffusion has not smoothed away by a `time`.

    Two levels agree with each other if both miss a detail, so their distance does not show it.
    """
    start, space = measure_of(run.problem.initial), space_of(simulation.domain)
    found = snapshot_of(run, 0).density
    volumes = found.diagram.volumes[: len(start)]
    cost = VolumeCost(internal_terms(simulation.energy), Layout(space, start, "stencil"))
    rates = cost.diffusivity_at(np.minimum(start.masses / volumes, 0.9 * cost.max_density))
    blur = math.sqrt(2 * time * np.average(rates, weights=start.masses))
    if collapses:  # a Wasserstein distance hardly sees what is finer than the cells
        blur += 3 * float(np.median(volumes)) ** (1 / space.dimension)
    return misfit(_density_of(simulation), space, found, start.total_mass, blur)


def _density_of(simulation: Simulation) -> Any:
    density = simulation.density
    return density.values if isinstance(density, GridDensity) else density


def require_runnable(simulation: Simulation) -> Problem:
    """Refuse what no step could take. The problem returned is the first level's, of one step."""
    longest = min(simulation.time / FEWEST_STEPS, _longest_convex_step(simulation))
    rough = problem_at(simulation, 0, np.array([0, longest]))
    require_solvable(first_objective(rough), rough.method)
    return rough


def _pace(simulation: Simulation) -> Pace:
    # The first two levels cost nine times as much as this run.
    most_steps = int(simulation.budget / (9 * _FEWEST_POINTS)) + 20
    return pace_of(require_runnable(simulation), simulation.time, most_steps)


def _longest_convex_step(simulation: Simulation) -> float:
    """Half of what a semi-convex potential allows."""
    origin = np.zeros(simulation.domain.dimension)
    terms = [term for term in simulation.energy.terms if isinstance(term, ParticleEnergy)]
    convexity = sum(term.weight * cost_of(term, origin).convexity for term in terms)
    return -0.5 / convexity if convexity < 0 else math.inf


def _shortfall(
    simulation: Simulation, pace: Pace, run: Run | None, level: int, need: int, limit: str
) -> str:
    """What was reached, what limits it, and what to do."""
    stops, count = stops_of(simulation), _count_at(simulation, level)
    steps = int(pace.counts(stops, 2**level).sum())
    following = f"The next run, of {count:,} points and {steps:,} steps,"
    if run is None or run.error is None:
        second = max(level, 1)
        first_two = (
            _count_at(simulation, k) * pace.counts(stops, 2**k).sum() for k in range(second + 1)
        )
        return (
            f"the budget of {simulation.budget:,.0f} does not allow the two runs that an estimate "
            f"of the error needs. {limit} Those runs need "
            f"budget={int(sum(first_two))}"
        )
    unit = 10.0 ** (math.floor(math.log10(run.error)) - 1)
    reached = math.ceil(run.error / unit) * unit
    more = f"needs budget={need}" if count <= MAX_POINTS else "has too many points"
    return (
        f"the budget ended at an estimated error of {reached:.2g}, above {simulation.error:g}, "
        f"with {len(measure_of(run.problem.initial)):,} points and {len(run.solutions):,} steps. "
        f"{limit} {following} {more}"
    ) + f"; or ask for error={reached:.2g}" * (reached < 1)


def _limit(simulation: Simulation, pace: Pace) -> str:
    stops = stops_of(simulation)
    if len(stops) > 2 * len(pace.times):
        return "What limits it is the number of times, each of which needs a step."
    if len(pace.times) > _MANY_STEPS:
        return (
            "What limits it is the number of steps: the flow keeps moving, or explicit forces keep "
            "its steps short."
        )
    space = space_of(simulation.domain)
    if space.is_linearized:
        return f"What limits it is that a flow in {space.name} is only of first order."
    if all(math.isfinite(term.max_density) for term in internal_terms(simulation.energy)):
        return (
            "What limits it is the spacing of the points: with no diffusion the density keeps its "
            "jumps, whose error falls only as fast as that spacing."
        )
    return "What limits it is the spacing of the points."
