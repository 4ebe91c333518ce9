"""From the past of a flow to the step that comes next, and on from its answer."""

from __future__ import annotations

import contextlib
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace

from cvxjko._validate import Floats
from cvxjko.errors import SolveError
from cvxjko.flows.forcing import Forcing
from cvxjko.flows.meeting import Groups
from cvxjko.flows.transition import Past, State, Transition, measure_of
from cvxjko.geometry.spaces import Space
from cvxjko.model.feasible import Guess
from cvxjko.model.objective import Objective
from cvxjko.model.step import Step
from cvxjko.solvers.implicit import solve_with_forces
from cvxjko.solvers.solution import Solution
from cvxjko.solvers.solve import solve_step
from cvxjko.solvers.state import Settings


@dataclass(frozen=True, eq=False)
class Departure:
    """The `objective` of a step that leaves a `state`, and the explicit forces' `stiffness`.

    `groups` are the particles that have met, if any have. `drifted` and `pushed` are the moves that
    the drift and the explicit forces would each make alone.
    """

    objective: Objective
    state: State
    stiffness: float
    groups: Groups | None = None
    drifted: Floats | float = 0.0
    pushed: Floats | float = 0.0

    @property
    def step(self) -> Step:
        """Without any implicit forces."""
        return self.objective.step


@dataclass(frozen=True, eq=False, kw_only=True)
class Scheme(ABC):
    """How a flow's steps are built. They are `tau` long, unless there are `times`.

    Particles closer than `meeting` are one point of a step.
    """

    forcing: Forcing
    space: Space
    tau: float
    times: Floats | None
    gradient: str
    order: int
    vacuum: bool
    resample: bool
    meeting: float
    solver: str

    @property
    def caveat(self) -> str | None:
        """What the certificates are for, if not for plain JKO steps."""
        if self.forcing.implicit:
            return "the certificate is for the convex step with the forces frozen at its end"
        if self.forcing.has_explicit:
            return (
                "the certificate is for the convex step that is left once the explicit forces "
                "have acted"
            )
        return None

    def time(self, done: int) -> float:
        """The time after `done` steps."""
        return done * self.tau if self.times is None else float(self.times[done])

    def length(self, done: int) -> float:
        """The length of the step after `done` steps."""
        return self.tau if self.times is None else self.time(done + 1) - self.time(done)

    @abstractmethod
    def departure(self, past: Past) -> Departure:
        """The step that follows the `past`."""

    @abstractmethod
    def _arrival(self, departure: Departure, solution: Solution) -> Transition:
        """Where the masses go."""

    def _guess(self, past: Past, objective: Objective) -> Guess | None:
        return None

    def _remeshed(self, departure: Departure, transition: Transition) -> Transition:
        return transition

    def advanced(self, departure: Departure, settings: Settings, past: Past) -> Transition:
        """Solve the step, and find the state after it."""
        objective = departure.objective
        solution, growth_rate = _solved(objective, settings, self._guess(past, objective))
        arrival = self._arrival(departure, solution)
        if self.forcing:
            energy = solution.energy + self.forcing.energy(measure_of(arrival.state))
            solution = replace(solution, energy=energy, caveat=self.caveat)
        arrival = replace(
            arrival, solution=solution, stiffness=departure.stiffness, growth_rate=growth_rate
        )
        return self._remeshed(departure, arrival)


def _solved(
    objective: Objective, settings: Settings, guess: Guess | None
) -> tuple[Solution, float]:
    """A step that fails from a guess is tried again without. Also returns the growth rate."""
    if guess is not None:
        with contextlib.suppress(SolveError):
            return _solved_once(objective, settings, guess)
    return _solved_once(objective, settings, None)


def _solved_once(
    objective: Objective, settings: Settings, guess: Guess | None
) -> tuple[Solution, float]:
    if objective.forces is None:
        return solve_step(objective, settings, guess), 0.0
    return solve_with_forces(objective, settings, guess)
