"""The steps of a flow in a room."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from cvxjko.flows.departure import Departure, State
from cvxjko.flows.forcing import Forcing
from cvxjko.geometry.rooms.moves import walked
from cvxjko.geometry.rooms.room import Room, plan_of
from cvxjko.model.measure import Measure, part_of
from cvxjko.model.step import Step
from cvxjko.model.vacuum import light_ring_in
from cvxjko.solvers.solution import Solution


@dataclass(frozen=True, eq=False)
class RoomDeparture(Departure):
    state: Measure

    def arrival(self, solution: Solution) -> Measure:
        moved, room = solution.pushforward(), self.step.domain
        if self.step.measure is not self.state and isinstance(room, Room):
            # A drift and then the step may have gone round a corner. From state to state, every
            # move is straight.
            plan = plan_of(room)
            starts, goals = self.state.points - plan.origin, moved.points - plan.origin
            moved = Measure(walked(plan, starts, goals, exits=False)[0] + plan.origin, moved.masses)
        return part_of(moved, ~solution.leaving)


@dataclass(frozen=True, eq=False)
class RoomScheme:
    """Forces are only wished, as the step's targets: in a jam the cells then hardly change, and
    their linearized areas are nearly true. A drift, which may turn the cloud, moves the points.
    """

    forcing: Forcing
    domain: Room
    tau: float
    vacuum: bool
    smoothing: float

    def departure(self, states: Sequence[State], done: int) -> Departure:
        """The step after `done` steps."""
        state = measure = states[-1]
        assert isinstance(state, Measure) and isinstance(measure, Measure)
        room, forcing, tau = self.domain, self.forcing, self.tau
        points, targets, stiffness = state.points, None, 0.0
        if forcing:
            velocities, stiffness = forcing.velocities(points, state.masses, done * tau, tau)
            targets = points + tau * velocities
        if (drifts := forcing.drift(points, done * tau)).any():
            plan = plan_of(room)
            local = points - plan.origin
            moved, arrived = walked(plan, local, local + tau * drifts)
            # They stop just short, where they still have cells. The step takes them out.
            moved[arrived] += 1e-3 * (local - moved)[arrived]
            measure = Measure(moved + plan.origin, state.masses)
        light = light_ring_in(room, measure, forcing.convex, bool(forcing)) if self.vacuum else None
        settings = tau, "stencil", light, False, self.smoothing, targets
        return RoomDeparture(Step(measure, forcing.convex, room, *settings), state, stiffness)
