"""A flow as a value, the record of its steps, and the loop that takes them."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike
from tqdm.auto import tqdm

from cvxjko import _validate as check
from cvxjko._display import html_table
from cvxjko._memory import require_memory
from cvxjko._validate import Floats
from cvxjko.errors import FlowError, InputError, SolveError
from cvxjko.flows.forcing import Drift, Forcing, checked_drift
from cvxjko.flows.notices import Watch, require_no_blow_up
from cvxjko.flows.scheme import Scheme, State, measure_of
from cvxjko.flows.snapshot import Snapshot
from cvxjko.geometry.spaces import Region, space_of
from cvxjko.model.energies.base import Energy
from cvxjko.model.grid_density import GridDensity
from cvxjko.model.measure import Measure
from cvxjko.model.objective import Objective
from cvxjko.model.step import Step
from cvxjko.solvers.solution import Solution, forget_cells
from cvxjko.solvers.solve import checked_settings

# Particles have met when they are closer than this share of the starting cloud's size. Under a
# pressure they part again, so they are joined only where φ could not tell them apart.
_MEETING, _MEETING_UNDER_PRESSURE = 1e-4, 1e-13


@dataclass(frozen=True, eq=False)
class Problem:
    """A flow as a value, to run, store or sweep. It is what a problem file with `tau` holds.

    The arguments are also its attributes. Change them with `dataclasses.replace`.

    Parameters
    ----------
    initial : Measure or GridDensity
        Particles move, as in `flow`. A density stays on its grid, as in `grid_flow`.
    energy : Energy
        A term, or a sum of terms.
    domain : Domain or Room
        Where the mass lives.
    tau : float
        The length τ of a step.
    steps : int, default 1
        The number of steps.
    gradient : {"auto", "free", "stencil", "steiner"}, default "auto"
        The rule for G. "auto" is "free" for particles, and "stencil" on a grid or in a room.
    method : {"scp", "conic", "newton"}, default "scp"
        How each step is solved: see `solve`.
    tol : float, default 1e-6
        The largest gap of a step, as a share of its `scale`.
    vacuum : bool, optional
        Whether nearly massless light points hold the empty space, so that no particle is thrown
        into it. By default they do under the "stencil" rule only.
    solver : str, default "CLARABEL"
        An installed cvxpy solver.
    max_rounds : int, optional
        The most rounds in a step. By default it is 100 for scp, 60 for conic and 300 for newton.
    order : {1, 2}, default 1
        The order of accuracy in `tau`.
    drift : callable or sequence of str, optional
        A prescribed velocity: a function of (K, d) points and the time that returns shape (K, d),
        or one formula in `x`, `y`, `z` and `t` for each axis.
    scheme : {1, 2}, optional
        1 builds the steps as release 0.1 did. By default it is 2, or that of a run that is being
        resumed.
    resample : bool, default False
        Whether a stencil flow draws its particles anew when their cells grow uneven.
    times : array_like, shape (steps + 1,), optional
        For uneven steps: the time of each state, rising from 0. `tau` must then be the longest
        step.

    Raises
    ------
    InputError
        If the settings do not fit each other, or the start does not fit the domain.

    Examples
    --------
    >>> import cvxjko as jko
    >>> square, pair = jko.Domain.box(0, 0, 1, 1), jko.Measure([(0.25, 0.5), (0.75, 0.5)])
    >>> jko.Problem(pair, jko.Entropy(), square, 0.25, steps=2, method="newton").run().times
    array([0.  , 0.25, 0.5 ])
    """

    initial: Measure | GridDensity
    energy: Energy
    domain: Region
    tau: float
    steps: int = 1
    gradient: str = "auto"
    method: str = "scp"
    tol: float = 1e-6
    vacuum: bool | None = None
    solver: str = "CLARABEL"
    max_rounds: int | None = None
    order: int = 1
    drift: Drift | None = None
    scheme: int | None = None
    resample: bool = False
    times: Floats | None = None

    def __post_init__(self) -> None:
        space = space_of(self.domain)
        if isinstance(self.gradient, str) and self.gradient == "auto":
            fixed = isinstance(self.initial, GridDensity) or "free" not in space.rules
            object.__setattr__(self, "gradient", "stencil" if fixed else "free")
        if not isinstance(self.initial, GridDensity):
            check.instance(self.initial, "measure", Measure)
        elif not space.has_pixels:
            raise InputError(
                f"a flow in {space.name} takes particles: make them with sample_density"
            )
        elif self.initial.grid.domain != self.domain:
            raise InputError("the initial density's grid must be on the flow's domain")
        elif self.vacuum is False:
            raise InputError("vacuum cannot be false on a grid, whose empty pixels are a vacuum")
        check.integer(self.steps, "steps", least=0)
        if not isinstance(self.vacuum, bool | None):
            raise InputError(f"vacuum must be true or false, not {self.vacuum!r}")
        checked_settings(self.method, self.tol, self.max_rounds, self.solver)
        check.instance(self.energy, "energy", Energy)
        object.__setattr__(self, "drift", checked_drift(self.drift, space.dimension))
        if check.integer(self.order, "order") > 2:
            raise InputError(f"order must be 1 or 2, not {self.order}")
        if self.order == 2 and isinstance(self.initial, GridDensity):
            raise InputError(
                "order = 2 needs particles, whose paths it follows. Turn the density into some "
                "with sample_density, or in a problem file with count"
            )
        if self.order == 2 and space.is_linearized:
            raise InputError(
                f"a step in {space.name} is linearized, so of first order: leave order out"
            )
        if self.scheme is not None and check.integer(self.scheme, "scheme") > 2:
            raise InputError(f"scheme must be 1 or 2, not {self.scheme}")
        if check.flag(self.resample, "resample") and not self._can_resample():
            raise InputError(
                'resample needs particles and gradient="stencil", whose cells tell their density'
            )
        if self.times is not None:
            object.__setattr__(self, "times", self._checked_times())
        convex = Forcing(self.energy, self.drift, space).convex
        Step(measure_of(self.initial), convex, self.domain, self.tau, self.gradient)

    def _can_resample(self) -> bool:
        return isinstance(self.initial, Measure) and self.gradient == "stencil"

    def _checked_times(self) -> Floats:
        times = check.array(self.times, "times", (None,))
        if len(times) < max(self.steps, 1) + 1 or times[0] != 0 or np.diff(times).min() <= 0:
            raise InputError(f"times must rise from 0, and hold all {self.steps + 1} states")
        if not math.isclose(longest := np.diff(times).max(), check.positive(self.tau, "tau")):
            raise InputError(f"with times, tau must be the longest step, {longest!r}")
        return times

    def step(self, state: State | None = None) -> Step:
        """The convex step that the flow would take first, with its light points.

        Parameters
        ----------
        state : Measure or GridDensity, optional
            Where to start from. By default it is `initial`.

        Returns
        -------
        Step
        """
        return first_objective(self, state).step

    def run(self, progress: bool = False) -> Run:
        """Take all the steps, in memory. To keep them on disk, use `record`.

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
            If a step fails. The error's `run` holds the steps that were done.
        """
        states: list[State] = [self.initial]
        solutions: list[Solution] = []
        try:
            for solution, state in remaining_steps(
                self, [self.initial], [], done=0, progress=progress
            ):
                solutions.append(solution)
                states.append(state)
        except FlowError as error:
            error.run = Run(self, states, solutions)
            raise
        return Run(self, states, solutions)


class Run:
    """The steps of a flow that are done, from `simulate`, `flow`, `grid_flow`, `record` or `load`.

    Attributes
    ----------
    problem : Problem
        What was run.
    states : sequence of Measure or GridDensity
        The start, and then the state after each step.
    solutions : sequence of Solution
        `solutions[k]` leads from `states[k]` to `states[k + 1]`.
    error : float or None
        From `simulate`, the estimated distance from the equation's true solution, as a share of the
        mass. It is None in any other run: see `estimate_error`.
    distance : str or None
        The name of the distance in which `error` is measured.

    Examples
    --------
    >>> import cvxjko as jko
    >>> disk, box = jko.sample_shape("disk", 20), jko.Domain.box(-2, -2, 2, 2)
    >>> run = jko.flow(disk, jko.Entropy(), box, 0.05, 2, "stencil", "newton")
    >>> len(run.states), len(run.solutions), bool(run.energies[1] < run.energies[0])
    (3, 2, True)
    """

    error: float | None = None
    distance: str | None = None

    def __init__(
        self, problem: Problem, states: Sequence[State], solutions: Sequence[Solution]
    ) -> None:
        self.problem, self.states, self.solutions = problem, states, solutions

    @property
    def times(self) -> Floats:
        """The time of each state. They are 0, τ, 2τ, …, unless the problem has its own."""
        if self.problem.times is not None:
            return self.problem.times[: len(self.states)]
        return self.problem.tau * np.arange(len(self.states))

    @cached_property
    def measures(self) -> Sequence[Measure]:
        """Each state as points and masses. On a grid, those are the pixels that hold mass."""
        if isinstance(self.problem.initial, Measure):
            return self.states  # type: ignore[return-value]
        return [state.measure() for state in self.states if isinstance(state, GridDensity)]

    @property
    def evacuated(self) -> Floats:
        """The mass that has left through a room's exits, at each of `times`."""
        if not space_of(self.problem.domain).has_exits:
            return np.zeros(len(self.states))
        return self.problem.initial.total_mass - np.array([s.total_mass for s in self.states])

    @property
    def is_empty(self) -> bool:
        """Whether everybody has left the room, which ends the flow."""
        return isinstance(last := self.states[-1], Measure) and not len(last)

    @property
    def energies(self) -> Floats:
        """The energy after each step, its explicit terms included."""
        return np.array([solution.energy for solution in self.solutions])

    @property
    def transport_costs(self) -> Floats:
        """Σ μ_p |G_p − p|² / (2τ) of each step."""
        return np.array([solution.transport_cost for solution in self.solutions])

    @property
    def gaps(self) -> Floats | None:
        """The certified gap of each step, or None if the steps are not convex."""
        gaps = [solution.gap for solution in self.solutions]
        return None if None in gaps else np.array(gaps)

    @property
    def seconds(self) -> Floats:
        """The time that each step took to solve."""
        return np.array([solution.seconds for solution in self.solutions])

    def density(self, points: ArrayLike, time: float | None = None) -> Floats:
        """The density at any points and any time.

        On each cell it is a plane that has the cell's mass. Between steps it is interpolated
        linearly in time, which blurs a cloud that moves far in one step.

        Parameters
        ----------
        points : array_like, shape (K, d)
        time : float, optional
            From 0 to the end of the run, which is the default.

        Returns
        -------
        ndarray, shape (K,)
            It is zero outside the domain, and in a room that everybody has left.
        """
        points, times = check.places(points, "points", self.problem.domain.dimension), self.times
        time = times[-1] if time is None else check.number(time, "time")
        if time < 0 or (time > times[-1] * (1 + 1e-9) and not self.is_empty):
            raise InputError(f"time must be from 0 to {times[-1]:g}, the run's end, not {time:g}")
        done, share = divmod(round(np.interp(time, times, np.arange(len(times))), 9), 1)
        values = snapshot_of(self, int(done)).at(points)
        if share:
            values += share * (snapshot_of(self, int(done) + 1).at(points) - values)
        return values

    def _repr_html_(self) -> str:
        def row(k: int) -> tuple[object, ...]:
            step = self.solutions[k]
            return k + 1, self.times[k + 1], step.energy, step.transport_cost, step.gap, step.status

        done, problem = len(self.solutions), self.problem
        error = "" if self.error is None else f" The estimated error is {self.error:.2g}."
        return html_table(
            f"{done} of {problem.steps} steps under {problem.energy}.{error}",
            ("step", "time", "energy", "transport cost", "gap", "status"),
            done,
            row,
        )

    def __repr__(self) -> str:
        problem, done = self.problem, len(self.solutions)
        lines = [
            f"Run({done} of {problem.steps} steps, tau={problem.tau:g}, "
            f"gradient={problem.gradient!r}, method={problem.method!r}"
            + (", order=2)" if problem.order == 2 else ")"),
            f"  start    {problem.initial}",
            f"  energy   {problem.energy}",
        ]
        if done:
            first, last = self.solutions[0].energy, self.solutions[-1].energy
            lines[-1] += f", from {first:.6g} after the first step to {last:.6g}"
            gaps = self.gaps
            lines.append(
                "  stationary steps, with no bound"
                if gaps is None
                else f"  largest certified gap {gaps.max():.2e}"
            )
            if space_of(problem.domain).has_exits:
                left = problem.initial.total_mass - self.states[-1].total_mass
                lines.append(f"  evacuated {left:.6g}" + ", which is everybody" * self.is_empty)
            if self.error is not None:
                lines.append(f"  estimated error {self.error:.2g} ({self.distance})")
            lines += [f"  {caveat}" for caveat in [self.solutions[-1].caveat] if caveat]
        return "\n".join(lines)


def snapshot_of(run: Run, done: int) -> Snapshot:
    """The run after `done` steps."""
    solution = run.solutions[done - 1] if done else None
    return Snapshot(scheme_of(run.problem), run.states[done], solution)


def scheme_of(problem: Problem) -> Scheme:
    space = space_of(problem.domain)
    forcing, radius = Forcing(problem.energy, problem.drift, space), space.walls.radius
    particles, stencil = isinstance(problem.initial, Measure), problem.gradient == "stencil"
    latest = problem.scheme != 1 or not space.has_pixels  # scheme 1 had only polygons with walls
    size = min(radius, np.ptp(measure_of(problem.initial).points, axis=0).max() or radius)
    meeting = size * (_MEETING_UNDER_PRESSURE if forcing.has_pressure else _MEETING)
    return Scheme(
        forcing=forcing,
        space=space,
        tau=problem.tau,
        times=problem.times,
        gradient=problem.gradient,
        order=problem.order,
        vacuum=particles and (stencil if problem.vacuum is None else problem.vacuum),
        latest=latest,
        resample=problem.resample,
        # Particles that have met need the free rule. Without it, the space keeps them apart.
        meeting=meeting if "free" in space.rules else 0,
        solver=str(problem.solver).upper(),
    )


def first_objective(problem: Problem, state: State | None = None) -> Objective:
    """That of `Problem.step`, with the cells that were built on the way."""
    state = problem.initial if state is None else state
    _require_memory(state, "newton")  # the least that any use of the step takes
    return scheme_of(problem).departure([state], 0).objective


def remaining_steps(
    problem: Problem, states: Sequence[State], past: Sequence[Solution], done: int, progress: bool
) -> Iterator[tuple[Solution, State]]:
    """Each solution after the first `done`, and the state after it, given the last two of each.

    A step depends on these arguments alone, so a resumed flow ends where an unbroken one does.
    """
    settings = checked_settings(problem.method, problem.tol, problem.max_rounds, problem.solver)
    _require_memory(states[-1], problem.method)
    scheme = scheme_of(problem)
    watch = Watch(scheme, problem.initial, problem.steps)
    label = None if problem.times is None else f"{len(measure_of(problem.initial)):,} points"
    with tqdm(
        desc=label, total=problem.steps, initial=done, unit="step", disable=not progress
    ) as bar:
        for number in range(done + 1, problem.steps + 1):
            if isinstance(states[-1], Measure) and not len(states[-1]):
                return  # everybody has left the room
            try:
                if past:
                    time, tau = scheme.time(number - 1), scheme.length(number - 1)
                    require_no_blow_up(scheme, problem.initial, past[-1], time, tau)
                departure = scheme.departure(states, number - 1)
                watch.before(departure, number - 1)
                solution, state = scheme.advanced(departure, settings, past)
            except (SolveError, InputError) as error:
                if number == 1 and isinstance(error, InputError):
                    raise
                message = f"step {number} of {problem.steps} failed: {error}"
                raise FlowError(message, getattr(error, "solution", None)) from error
            if len(past) > 1:
                forget_cells(past[0])
            states, past = [states[-1], state], [*past[-1:], solution]
            yield solution, state
            watch.after(departure, solution, state, number)
            bar.set_postfix_str(_quality(solution), refresh=False)
            bar.update()


def _require_memory(state: State, method: str) -> None:
    """Building a step's cells and light points takes much of what solving it does."""
    count, dimension = measure_of(state).points.shape
    require_memory(method, count, dimension=dimension)


def _quality(solution: Solution) -> str:
    return (
        f"residual {solution.residual:.1e}" if solution.gap is None else f"gap {solution.gap:.1e}"
    )
