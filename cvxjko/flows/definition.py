"""What defines a flow, and the step that leaves each of its states."""

from __future__ import annotations

from dataclasses import dataclass

from cvxjko import _validate as check
from cvxjko.errors import InputError
from cvxjko.flows.vacuum import light_ring, occupied_pixels
from cvxjko.geometry.domain import Domain
from cvxjko.model.energies.base import Energy
from cvxjko.model.grid_density import GridDensity
from cvxjko.model.measure import Measure
from cvxjko.model.step import Step, objective_of
from cvxjko.solvers.solve import checked_settings

State = Measure | GridDensity


@dataclass(frozen=True, eq=False)
class Definition:
    """The fields of a `Problem`, checked. It is all that stepping and a `Run` need of one."""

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
        settings = self.energy, self.domain, self.tau, self.gradient
        if isinstance(state, GridDensity):
            measure, light = occupied_pixels(state)
            return Step(measure, *settings, light, pixels=True)
        bare = Step(state, *settings)
        wanted = self.gradient == "stencil" if self.vacuum is None else self.vacuum
        light = light_ring(objective_of(bare).voronoi, state.masses) if wanted else None
        return bare if light is None else Step(state, *settings, light)
