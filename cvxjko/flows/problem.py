"""A flow as a value, and the two functions that build and run one."""

from __future__ import annotations

from dataclasses import dataclass

from numpy.typing import ArrayLike

from cvxjko.errors import FlowError, notify
from cvxjko.flows.definition import Definition
from cvxjko.flows.departure import State
from cvxjko.flows.forcing import Drift
from cvxjko.flows.run import Run
from cvxjko.flows.stepping import advance
from cvxjko.geometry.domain import Domain
from cvxjko.geometry.rooms.room import Region, Room
from cvxjko.model.energies.base import Energy
from cvxjko.model.grid_density import DensityFunction, GridDensity
from cvxjko.model.measure import Measure
from cvxjko.solvers.solution import Solution


@dataclass(frozen=True, eq=False)
class Problem(Definition):
    """Everything that defines a flow: what a problem file holds. See `flow` for the fields.

    From a `Measure` the particles move. From a `GridDensity` the flow stays on its grid.
    The "auto" gradient is "free" for particles and "stencil" on a grid or in a room. `scheme=1`
    builds the steps as runs of format version 1 did: with no smoothing, no light points in narrow
    gaps, and cut pixels at their centroids.
    """

    def run(self, progress: bool = False) -> Run[Problem]:
        """Take all the steps, in memory. A step that fails raises `FlowError`."""
        states: list[State] = [self.initial]
        solutions: list[Solution] = []
        try:
            for solution, state in advance(self, [self.initial], [], 0, progress):
                solutions.append(solution)
                states.append(state)
        except FlowError as error:
            error.run = Run(self, states, solutions)
            raise
        return Run(self, states, solutions)


def flow(
    measure: Measure,
    energy: Energy,
    domain: Region,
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
    order: int = 1,
    drift: Drift | None = None,
) -> Run[Problem]:
    """Take `steps` JKO steps of length `tau`, moving the particles to G after each.

    `gradient` is as in `Step`; `method`, `tol`, `solver` and `max_rounds` are as in `solve`.
    `vacuum` holds empty space with light points, so that no particle is thrown into it; by
    default it is on for the "stencil" rule only. `progress` draws a bar on standard error.
    A step that fails raises `FlowError`, which carries the steps done.

    `order=2` is of second order in `tau`. `drift(points, time)` gives (K, 2) velocities, or is two
    formulas in `x`, `y` and `t`. It is taken explicitly, as are the terms that are not convex.

    In a `Room`, the rule is "stencil", also by default. Each step is linearized, whoever reaches an
    exit leaves, and the flow ends early once the room is empty.
    """
    if isinstance(domain, Room) and isinstance(gradient, str) and gradient == "free":
        notify('a room has only gradient="stencil", so that is used')
        gradient = "stencil"
    settings = gradient, method, tol, vacuum, solver, max_rounds, order, drift
    return Problem(measure, energy, domain, tau, steps, *settings).run(progress)


def grid_flow(
    density: GridDensity | ArrayLike | DensityFunction | str,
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
    drift: Drift | None = None,
) -> Run[Problem]:
    """A flow on a fixed grid, as in the paper's crowd model; `run.states` holds the densities.

    `density` and `shape` are as in `GridDensity`, and the rest as in `flow`. On a grid the
    stencil is central differences. After each step, each cell's mass is shared exactly among
    the pixels that it overlaps.
    """
    start = density if isinstance(density, GridDensity) else GridDensity(density, domain, shape)
    settings = gradient, method, tol, None, solver, max_rounds
    return Problem(start, energy, domain, tau, steps, *settings, drift=drift).run(progress)
