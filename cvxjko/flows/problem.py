"""Time stepping: a flow as a value, and the two functions that build and run one."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from numpy.typing import ArrayLike
from tqdm.auto import tqdm

from cvxjko import _validate as check
from cvxjko.errors import FlowError, InputError, SolveError
from cvxjko.flows.run import Run, State
from cvxjko.flows.vacuum import light_ring, occupied_pixels
from cvxjko.flows.warm import carried_over
from cvxjko.geometry.domain import Domain
from cvxjko.model.energies.base import Energy
from cvxjko.model.grid_density import DensityFunction, GridDensity
from cvxjko.model.measure import Measure
from cvxjko.model.objective import Objective
from cvxjko.model.step import Step
from cvxjko.solvers.ledger import Settings
from cvxjko.solvers.solution import Solution
from cvxjko.solvers.solve import checked_settings, require_method, solve_objective
from cvxjko.solvers.start import Guess


@dataclass(frozen=True, eq=False)
class Problem:
    """Everything that defines a flow: what a problem file holds. See `flow` for the fields.

    From a `Measure` the particles move. From a `GridDensity` the flow stays on its grid.
    The "auto" gradient is "free" for particles and "stencil" on a grid.
    """

    initial: Measure | GridDensity
    energy: Energy
    domain: Domain
    tau: float
    steps: int = 1
    gradient: str = "auto"
    method: str = "scp"
    tol: float = 1e-6
    vacuum: bool | None = None
    solver: str = "CLARABEL"
    max_rounds: int | None = None

    def __post_init__(self) -> None:
        if isinstance(self.gradient, str) and self.gradient == "auto":
            on_grid = isinstance(self.initial, GridDensity)
            object.__setattr__(self, "gradient", "stencil" if on_grid else "free")
        if not isinstance(self.initial, GridDensity):
            check.instance(self.initial, "measure", Measure)
        elif self.initial.grid.domain != self.domain:
            raise InputError("the initial density's grid must be on the flow's domain")
        elif self.vacuum is False:
            raise InputError("vacuum cannot be false on a grid, whose empty pixels are a vacuum")
        check.integer(self.steps, "steps", least=0)
        if not isinstance(self.vacuum, bool | None):
            raise InputError(f"vacuum must be true or false, not {self.vacuum!r}")
        checked_settings(self.method, self.tol, self.max_rounds, self.solver)
        measure = self.initial if isinstance(self.initial, Measure) else self.initial.measure()
        Step(measure, self.energy, self.domain, self.tau, self.gradient)

    def step(self, state: State | None = None) -> Step:
        """The step that leaves a state; by default, the flow's first step."""
        state = self.initial if state is None else state
        if isinstance(state, GridDensity):
            measure, light = occupied_pixels(state)
        else:
            wanted = self.gradient == "stencil" if self.vacuum is None else self.vacuum
            measure, light = state, light_ring(state, self.domain) if wanted else None
        pixels = isinstance(state, GridDensity)
        return Step(measure, self.energy, self.domain, self.tau, self.gradient, light, pixels)

    def run(self, progress: bool = False) -> Run:
        """Take all the steps, in memory. A step that fails raises `FlowError`."""
        states: list[State] = [self.initial]
        solutions: list[Solution] = []
        try:
            for solution, state in advance(self, self.initial, [], 0, progress):
                solutions.append(solution)
                states.append(state)
        except FlowError as error:
            error.run = Run(self, states, solutions)
            raise
        return Run(self, states, solutions)


def advance(
    problem: Problem, state: State, past: Sequence[Solution], done: int, progress: bool
) -> Iterator[tuple[Solution, State]]:
    """Each remaining step's solution, and the state after it. The last two `past` steps warm it up.

    A step depends on these arguments alone, so a resumed flow ends where an unbroken one does.
    """
    settings = checked_settings(problem.method, problem.tol, problem.max_rounds, problem.solver)
    require_method(Objective.for_solving(problem.step()), problem.method)
    with tqdm(total=problem.steps, initial=done, unit="step", disable=not progress) as bar:
        for number in range(done + 1, problem.steps + 1):
            try:
                objective = Objective.for_solving(problem.step(state))
                solution = _solved(objective, settings, carried_over(past[-2:], objective))
                state, past = _after(solution, state), [*past[-1:], solution]
            except (SolveError, InputError) as error:
                if number == 1 and isinstance(error, InputError):
                    raise
                message = f"step {number} of {problem.steps} failed: {error}"
                raise FlowError(message, getattr(error, "solution", None)) from error
            yield solution, state
            quality = (
                f"residual {solution.residual:.1e}"
                if solution.gap is None
                else f"gap {solution.gap:.1e}"
            )
            bar.set_postfix_str(quality, refresh=False)
            bar.update()


def _solved(objective: Objective, settings: Settings, guess: Guess | None) -> Solution:
    """A guess is only there to save time: a step that fails from one is tried again without."""
    if guess is not None:
        with contextlib.suppress(SolveError):
            return solve_objective(objective, settings, guess)
    return solve_objective(objective, settings, None)


def _after(solution: Solution, state: State) -> State:
    if isinstance(state, GridDensity):
        return GridDensity._on(state.grid, solution.pixel_density(state.grid))
    return solution.pushforward()


def flow(
    measure: Measure,
    energy: Energy,
    domain: Domain,
    tau: float,
    steps: int,
    gradient: str = "free",
    method: str = "scp",
    tol: float = 1e-6,
    *,
    vacuum: bool | None = None,
    solver: str = "CLARABEL",
    max_rounds: int | None = None,
    progress: bool = False,
) -> Run:
    """Take `steps` JKO steps of length `tau`, moving the particles to G after each.

    `gradient` is as in `Step`; `method`, `tol`, `solver` and `max_rounds` are as in `solve`.
    `vacuum` holds empty space with light points, so that no particle is thrown into it; by
    default it is on for the "stencil" rule only. `progress` draws a bar on standard error.
    A step that fails raises `FlowError`, which carries the steps done.
    """
    problem = Problem(
        measure, energy, domain, tau, steps, gradient, method, tol, vacuum, solver, max_rounds
    )
    return problem.run(progress)


def grid_flow(
    density: GridDensity | ArrayLike | DensityFunction,
    energy: Energy,
    domain: Domain,
    tau: float,
    steps: int,
    shape: int | tuple[int, int] | None = None,
    *,
    gradient: str = "stencil",
    method: str = "scp",
    tol: float = 1e-6,
    solver: str = "CLARABEL",
    max_rounds: int | None = None,
    progress: bool = False,
) -> Run:
    """A flow on a fixed grid, as in the paper's crowd model; `run.states` holds the densities.

    `density` and `shape` are as in `GridDensity`, and the rest as in `flow`. On a grid the
    stencil is central differences. After each step, each cell's mass is shared exactly among
    the pixels that it overlaps.
    """
    start = density if isinstance(density, GridDensity) else GridDensity(density, domain, shape)
    problem = Problem(
        start, energy, domain, tau, steps, gradient, method, tol, None, solver, max_rounds
    )
    return problem.run(progress)
