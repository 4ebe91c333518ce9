"""What defines a flow, and the step that leaves each of its states."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from cvxjko import _validate as check
from cvxjko.errors import InputError
from cvxjko.flows.departure import Scheme, State
from cvxjko.flows.forcing import Drift, Forcing, checked_drift
from cvxjko.flows.in_room import RoomScheme
from cvxjko.geometry.domain import walls_of
from cvxjko.geometry.rooms.room import Region, Room, checked_region
from cvxjko.model.energies.base import Energy
from cvxjko.model.grid_density import GridDensity
from cvxjko.model.in_room import LINEARIZED
from cvxjko.model.measure import Measure
from cvxjko.model.step import Step
from cvxjko.solvers.solve import checked_settings

_SMOOTHING = 0.05  # less lets chequers through, and more slows an uneven cloud
# Particles have met when they are closer than this share of the starting cloud's size. Under a
# pressure they part again, so they are joined only where φ could not tell them apart.
_MEETING, _MEETING_UNDER_PRESSURE = 1e-4, 1e-13


@dataclass(frozen=True, eq=False)
class Definition:
    """The fields of a `Problem`, checked. It is all that stepping and a `Run` need of one."""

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

    def __post_init__(self) -> None:
        if isinstance(self.gradient, str) and self.gradient == "auto":
            fixed = isinstance(self.initial, GridDensity) or isinstance(self.domain, Room)
            object.__setattr__(self, "gradient", "stencil" if fixed else "free")
        if not isinstance(self.initial, GridDensity):
            check.instance(self.initial, "measure", Measure)
        elif isinstance(self.domain, Room):
            raise InputError("a flow in a room takes particles: make them with sample_density")
        elif self.initial.grid.domain != self.domain:
            raise InputError("the initial density's grid must be on the flow's domain")
        elif self.vacuum is False:
            raise InputError("vacuum cannot be false on a grid, whose empty pixels are a vacuum")
        check.integer(self.steps, "steps", least=0)
        if not isinstance(self.vacuum, bool | None):
            raise InputError(f"vacuum must be true or false, not {self.vacuum!r}")
        checked_settings(self.method, self.tol, self.max_rounds, self.solver)
        check.instance(self.energy, "energy", Energy)
        checked_region(self.domain)
        object.__setattr__(self, "drift", checked_drift(self.drift))
        if check.integer(self.order, "order") > 2:
            raise InputError(f"order must be 1 or 2, not {self.order}")
        if self.order == 2 and isinstance(self.initial, GridDensity):
            raise InputError(
                "order = 2 needs particles, whose paths it follows. Turn the density into some "
                "with sample_density, or in a problem file with count"
            )
        if self.order == 2 and isinstance(self.domain, Room):
            raise InputError("a step in a room is linearized, so of first order: leave order out")
        if self.scheme is not None and check.integer(self.scheme, "scheme") > 2:
            raise InputError(f"scheme must be 1 or 2, not {self.scheme}")
        convex = Forcing(self.energy, self.drift, self.domain).convex
        Step(measure_of(self.initial), convex, self.domain, self.tau, self.gradient)

    def step(self, state: State | None = None) -> Step:
        """The step that leaves a state, as a flow's first one does; by default, that first step."""
        return scheme_of(self).departure([self.initial if state is None else state], 0).step


def measure_of(state: State) -> Measure:
    return state if isinstance(state, Measure) else state.measure()


def scheme_of(problem: Definition) -> Scheme | RoomScheme:
    forcing = Forcing(problem.energy, problem.drift, problem.domain)
    if isinstance(domain := problem.domain, Room):
        return RoomScheme(forcing, domain, problem.tau, problem.vacuum is not False, _SMOOTHING)
    stencil, latest = problem.gradient == "stencil", problem.scheme != 1
    particles, radius = isinstance(problem.initial, Measure), walls_of(domain).radius
    size = min(radius, np.ptp(measure_of(problem.initial).points, axis=0).max() or radius)
    return Scheme(
        forcing,
        domain,
        problem.tau,
        problem.gradient,
        problem.order,
        vacuum=particles and (stencil if problem.vacuum is None else problem.vacuum),
        latest=latest,
        smoothing=_SMOOTHING if particles and stencil and latest else 0,
        meeting=size * (_MEETING_UNDER_PRESSURE if forcing.has_pressure else _MEETING),
    )


def caveat_of(problem: Definition) -> str | None:
    """What the certificates are for, if not for plain JKO steps."""
    forced = Forcing(problem.energy, problem.drift, problem.domain)
    if isinstance(problem.domain, Room):
        return LINEARIZED + ", and takes its forces explicitly" * bool(forced)
    if not forced:
        return None
    return "the certificate is for the convex step that is left once the explicit forces have acted"
