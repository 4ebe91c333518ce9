"""From the states of a flow so far to the convex step that comes next, and on from its answer."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from cvxjko._validate import Floats
from cvxjko.flows.forcing import Forcing
from cvxjko.flows.meeting import Groups
from cvxjko.flows.vacuum import light_ring, occupied_pixels
from cvxjko.geometry.confining import confined
from cvxjko.geometry.domain import Domain, walls_of
from cvxjko.model.grid_density import GridDensity, on_grid
from cvxjko.model.measure import Measure
from cvxjko.model.step import Step, objective_of
from cvxjko.solvers.solution import Solution

State = Measure | GridDensity


@dataclass(frozen=True, eq=False)
class Departure:
    """A `step` that leaves a `state`, and the `stiffness` of the explicit forces there."""

    step: Step
    state: State
    stiffness: float
    groups: Groups | None = None

    def arrival(self, solution: Solution) -> State:
        if isinstance(self.state, GridDensity):
            return on_grid(self.state.grid, solution.pixel_density(self.state.grid))
        moved = solution.pushforward()
        if self.groups is None:
            return moved
        hair = 4 * np.finfo(float).eps * np.abs(self.step.domain.vertices).max()
        return Measure(self.groups.members_about(moved.points, hair), self.state.masses)


@dataclass(frozen=True, eq=False)
class Scheme:
    """How a flow's steps are built. Particles closer than `meeting` are one point of a step."""

    forcing: Forcing
    domain: Domain
    tau: float
    gradient: str
    order: int
    vacuum: bool
    finds_gaps: bool
    smoothing: float
    meeting: float

    def _extrapolates(self, earlier: Measure) -> bool:
        """A particle's jump into the domain is no velocity, so the step after it is plain too."""
        walls = walls_of(self.domain)
        outside = walls.facing(earlier.points - walls.origin)[1].max() > 1e-3 * walls.radius
        return self.order == 2 and not outside

    def departure(self, states: Sequence[State], done: int) -> Departure:
        """The step after `done` steps, from the last one or two `states`."""
        *before, state = states
        if isinstance(state, GridDensity):
            return self._from_pixels(state, done)
        points, masses, walls = state.points, state.masses, walls_of(self.domain)
        tau, moves, stiffness = self.tau, np.zeros_like(points), 0.0
        places, time = points, done * tau
        if before and isinstance(earlier := before[-1], Measure) and self._extrapolates(earlier):
            # The second-order backward difference, as a step of 2τ/3 from (4 Xⁿ − Xⁿ⁻¹)/3.
            tau, moves = 2 * tau / 3, (points - earlier.points) / 3
            places, time = points + confined(walls, points, 3 * moves), time + self.tau
        if self.forcing:
            velocities, stiffness = self.forcing.velocities(places, masses, time, self.tau)
            moves += tau * velocities
        # The points themselves move, so that a cloud can turn. What a wall stops is still wished.
        allowed = confined(walls, points, moves) if moves.any() else moves
        targets = None if np.array_equal(allowed, moves) else points + moves
        measure, groups = self._met(state, points + allowed)
        if groups is not None and targets is not None:
            targets = groups.means(targets)
        return Departure(self._ringed(measure, tau, targets), state, stiffness, groups)

    def _met(self, state: Measure, points: Floats) -> tuple[Measure, Groups | None]:
        groups = Groups(points, state.masses, self.meeting)
        if groups.count < len(points):
            return Measure(groups.means(points), groups.masses), groups
        return state if np.array_equal(points, state.points) else Measure(
            points, state.masses
        ), None

    def _ringed(self, measure: Measure, tau: float, targets: Floats | None) -> Step:
        energy, smoothing = self.forcing.convex, self.smoothing
        bare = Step(
            measure, energy, self.domain, tau, self.gradient, None, False, smoothing, targets
        )
        if not self.vacuum:
            return bare
        light = light_ring(objective_of(bare).voronoi, measure.masses, self.finds_gaps)
        return bare if light is None else replace(bare, light_points=light)

    def _from_pixels(self, state: GridDensity, done: int) -> Departure:
        (measure, light), targets, stiffness = occupied_pixels(state), None, 0.0
        if self.forcing:  # pixels stay where they are, so the whole move is a wish
            velocities, stiffness = self.forcing.velocities(
                measure.points, measure.masses, done * self.tau, self.tau
            )
            targets = measure.points + self.tau * velocities
        settings = self.forcing.convex, self.domain, self.tau, self.gradient
        return Departure(Step(measure, *settings, light, True, 0, targets), state, stiffness)
