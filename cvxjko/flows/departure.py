"""From the states of a flow so far to the convex step that comes next, and on from its answer."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from cvxjko._validate import Floats
from cvxjko.flows.forcing import Forcing
from cvxjko.flows.meeting import Groups, parted
from cvxjko.flows.occupied import occupied_pixels
from cvxjko.geometry.confining import confined
from cvxjko.geometry.domain import Domain, walls_of
from cvxjko.geometry.grid import pixels_of
from cvxjko.geometry.rooms.room import frame_of
from cvxjko.model.grid_density import GridDensity, on_grid
from cvxjko.model.measure import Measure
from cvxjko.model.step import Step, objective_of
from cvxjko.model.vacuum import light_ring
from cvxjko.solvers.solution import Solution

State = Measure | GridDensity
_FEW = 8  # particles: too few to tell a spacing by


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
        members = self.groups.members_about(moved.points, frame_of(self.step.domain))
        return Measure(members, self.state.masses)


@dataclass(frozen=True, eq=False)
class Scheme:
    """How a flow's steps are built. Particles closer than `meeting` are one point of a step.

    `latest` is False for scheme 1, that of stored runs of version 1.
    """

    forcing: Forcing
    domain: Domain
    tau: float
    gradient: str
    order: int
    vacuum: bool
    latest: bool
    smoothing: float
    meeting: float

    def _extrapolates(self, earlier: Measure) -> bool:
        """A particle's jump into the domain is no velocity, so the step after it is plain too."""
        if self.order != 2:
            return False
        walls = walls_of(self.domain)
        return bool(walls.facing(earlier.points - walls.origin)[1].max() <= 1e-3 * walls.radius)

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
            places = parted(places, walls)
            velocities, stiffness = self.forcing.velocities(places, masses, time, self.tau)
            moves += tau * velocities
        # The points themselves move, so that a cloud can turn. What a wall stops is still wished.
        allowed = confined(walls, points, moves) if moves.any() else moves
        targets = None if np.array_equal(allowed, moves) else points + moves
        points = points + allowed
        groups = Groups(masses, points, self.meeting)
        step = self._bare(state, points, groups, tau, targets)
        if (ahead := self._destinations(step)) is not None:
            groups = Groups(masses, ahead[groups.of], self.meeting)
            step = self._bare(state, points, groups, tau, targets)
        if self.vacuum and step.gradient == self.gradient:
            light = light_ring(objective_of(step).voronoi, step.measure.masses, self.latest)
            step = step if light is None else replace(step, light_points=light)
        return Departure(step, state, stiffness, groups if groups.count < len(points) else None)

    def _bare(
        self, state: Measure, points: Floats, groups: Groups, tau: float, targets: Floats | None
    ) -> Step:
        """The step without its light points."""
        measure = state
        if groups.count < len(points):
            measure = Measure(groups.means(points), groups.masses)
            targets = None if targets is None else groups.means(targets)
        elif not np.array_equal(points, state.points):
            measure = Measure(points, state.masses)
        rule, smoothing = self.gradient, self.smoothing
        # Without pressure only an atom or a few points are left of a cloud, with no density for a
        # cell to hold. The middle of such a cell is no place to go, and the free rule is exact.
        few = smoothing and groups.count < _FEW
        if not self.forcing.has_pressure and (few or groups.count < len(points)):
            rule, smoothing = "free", 0
        settings = tau, rule, None, False, smoothing, targets
        return Step(measure, self.forcing.convex, self.domain, *settings)

    def _destinations(self, step: Step) -> Floats | None:
        """A kink gathers particles within one step, and would shrink their cells to nothing."""
        objective = objective_of(step)
        if self.forcing.has_pressure or all(term.smooth for term in objective.position_cost.terms):
            return None
        from cvxjko.programs.positions import destinations

        return destinations(objective.position_cost, objective.sites.walls)

    def _from_pixels(self, state: GridDensity, done: int) -> Departure:
        """Where walls cut pixels, only their centres have them as Voronoi cells. Any other points
        would push a density at rest away from the walls, a little in every step.
        """
        grid, targets, stiffness = pixels_of(state.grid), None, 0.0
        centered = self.latest and grid.has_cuts
        occupied, measure, light = occupied_pixels(state, grid.centers if centered else grid.points)
        if centered:
            targets = grid.steiner_points[occupied]
        if self.forcing:  # pixels stay where they are, so the whole move is a wish
            velocities, stiffness = self.forcing.velocities(
                grid.points[occupied], measure.masses, done * self.tau, self.tau
            )
            targets = (measure.points if targets is None else targets) + self.tau * velocities
        settings = self.forcing.convex, self.domain, self.tau, self.gradient
        return Departure(Step(measure, *settings, light, True, 0, targets), state, stiffness)
