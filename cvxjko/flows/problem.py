"""A flow as a value, the record of its steps, and the loop that takes them."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike
from tqdm.auto import tqdm

from cvxjko import _validate as check
from cvxjko._display import html_table
from cvxjko._memory import require_memory
from cvxjko._validate import Floats
from cvxjko.errors import BlowUpError, FlowError, InputError, MemoryRefusal, SolveError
from cvxjko.flows.blow_up import BlowUp
from cvxjko.flows.forcing import FORCES, Drift, Forcing, checked_drift
from cvxjko.flows.grid_scheme import GridScheme
from cvxjko.flows.notices import Watch
from cvxjko.flows.particle_scheme import ParticleScheme, RoomScheme
from cvxjko.flows.scheme import Scheme
from cvxjko.flows.snapshot import Snapshot
from cvxjko.flows.transition import Past, State, Transition, measure_of
from cvxjko.geometry.spaces import Region, RoomSpace, space_of
from cvxjko.legacy.schemes import FirstGridStages, FirstParticleStages
from cvxjko.legacy.transitions import inferred_parents
from cvxjko.model.energies.base import Energy
from cvxjko.model.grid_density import GridDensity
from cvxjko.model.measure import Measure
from cvxjko.model.objective import Objective
from cvxjko.model.step import Step
from cvxjko.solvers.implicit import solve_with_forces
from cvxjko.solvers.solution import Solution, answer_of, forget_cells
from cvxjko.solvers.solve import checked_settings
from cvxjko.solvers.state import Settings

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
    forces : {"explicit", "implicit"}, default "explicit"
        Whether potentials and interactions that are not convex act before each step, or at its
        end: see `flow`.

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
    forces: str = "explicit"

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
        if self.order == 2 and isinstance(space, RoomSpace):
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
        check.choice(self.forces, "forces", FORCES)
        convex = Forcing(self.energy, self.drift, space, self.forces).convex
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

        Implicit forces are frozen at its end, which takes a solve to find.

        Parameters
        ----------
        state : Measure or GridDensity, optional
            Where to start from. By default it is `initial`.

        Returns
        -------
        Step
        """
        if (objective := first_objective(self, state)).forces is None:
            return objective.step
        return solve_with_forces(objective, settings_of(self), None)[0].step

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
        return run_in_memory(self, progress)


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
    _transitions: Sequence[Transition] | None = None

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
        """The energy after each step, its forces included."""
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


def transition_of(run: Run, number: int) -> Transition:
    """What its step of that `number`, from 1, did."""
    if run._transitions is not None:
        return run._transitions[number - 1]
    return inferred_transition(run.solutions[number - 1], run.states[number])


def inferred_transition(solution: Solution, state: State) -> Transition:
    """For a step that recorded none."""
    if isinstance(state, GridDensity):
        return Transition(solution, state)
    return Transition(
        solution, state, *inferred_parents(solution, state, answer_of(solution).space.walls)
    )


def run_of(problem: Problem, transitions: Sequence[Transition]) -> Run:
    states = [problem.initial, *(each.state for each in transitions)]
    run = Run(problem, states, [each.solution for each in transitions])
    run._transitions = transitions
    return run


class _FirstParticleScheme(FirstParticleStages, ParticleScheme): ...


class _FirstGridScheme(FirstGridStages, GridScheme): ...


def scheme_of(problem: Problem) -> Scheme:
    space, start = space_of(problem.domain), measure_of(problem.initial)
    forcing, radius = (
        Forcing(problem.energy, problem.drift, space, problem.forces),
        space.walls.radius,
    )
    particles, stencil = isinstance(problem.initial, Measure), problem.gradient == "stencil"
    kind: type[Scheme] = ParticleScheme if particles else GridScheme
    if isinstance(space, RoomSpace):
        kind = RoomScheme
    elif problem.scheme == 1 and space.has_pixels:  # scheme 1 had only polygons with walls
        kind = _FirstParticleScheme if particles else _FirstGridScheme
    extent = np.ptp(space.walls.gathered(start.points, start.masses), axis=0).max()
    meeting = min(radius, extent or radius) * (
        _MEETING_UNDER_PRESSURE if forcing.has_pressure else _MEETING
    )
    return kind(
        forcing=forcing,
        space=space,
        tau=problem.tau,
        times=problem.times,
        gradient=problem.gradient,
        order=problem.order,
        vacuum=particles and (stencil if problem.vacuum is None else problem.vacuum),
        resample=problem.resample,
        # Particles that have met need the free rule. Without it, the space keeps them apart.
        meeting=meeting if "free" in space.rules else 0,
        solver=str(problem.solver).upper(),
    )


def settings_of(problem: Problem) -> Settings:
    """A flow's error is not that of its steps, so Newton spends no round on spare digits."""
    settings = checked_settings(problem.method, problem.tol, problem.max_rounds, problem.solver)
    return replace(settings, aim=1) if problem.method == "newton" else settings


def first_objective(problem: Problem, state: State | None = None) -> Objective:
    """That of the first step, with the cells that were built on the way."""
    state = problem.initial if state is None else state
    require_room_for(state, "newton")  # the least that any use of the step takes
    return scheme_of(problem).departure(Past(state)).objective


def run_in_memory(problem: Problem, progress: bool, is_level: bool = False) -> Run:
    transitions: list[Transition] = []
    try:
        transitions.extend(remaining_steps(problem, Past(problem.initial), progress, is_level))
    except FlowError as error:
        error.run = run_of(problem, transitions)
        raise
    return run_of(problem, transitions)


def remaining_steps(
    problem: Problem, past: Past, progress: bool, is_level: bool = False
) -> Iterator[Transition]:
    """Each step after the `past`. A flow that `is_level` of a simulation gets no advice."""
    require_room_for(past.state, problem.method)
    scheme, settings = scheme_of(problem), settings_of(problem)
    watch = Watch(scheme, problem.initial, problem.steps, advises=not is_level)
    blow_up = BlowUp(scheme, problem.initial)
    label = f"{len(measure_of(problem.initial)):,} points" if is_level else None
    with tqdm(
        desc=label, total=problem.steps, initial=past.done, unit="step", disable=not progress
    ) as bar:
        while past.done < problem.steps and not past.has_ended:
            failed = f"step {past.done + 1} of {problem.steps} failed"
            if past.done and (cause := blow_up.cause(past, scheme.length(past.done - 1))):
                raise BlowUpError(
                    f"{failed}: the flow is at blow-up, as nearly as tau resolves it. {cause}. A "
                    "shorter tau follows it closer, but not beyond"
                )
            try:
                departure = scheme.departure(past)
                watch.before(departure, past.done, scheme.time(past.done), scheme.length(past.done))
                transition = scheme.advanced(departure, settings, past)
            except (SolveError, InputError) as error:
                if isinstance(error, InputError) and (
                    not past.done or (is_level and isinstance(error, MemoryRefusal))
                ):
                    raise
                raise FlowError(f"{failed}: {error}", getattr(error, "solution", None)) from error
            if len(past.last) > 1:
                forget_cells(past.last[0].solution)
            past = past.after(transition)
            yield transition
            watch.after(departure, transition, past.done)
            bar.set_postfix_str(_quality(transition.solution), refresh=False)
            bar.update()


def require_room_for(state: State, method: str) -> None:
    """Building a step's cells and light points takes much of what solving it does."""
    count, dimension = measure_of(state).points.shape
    require_memory(method, count, dimension=dimension)


def _quality(solution: Solution) -> str:
    return (
        f"residual {solution.residual:.1e}" if solution.gap is None else f"gap {solution.gap:.1e}"
    )
