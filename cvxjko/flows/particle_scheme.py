"""The steps of particles, in stages: predict, merge, add ghosts, even; then solve, and remesh."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cvxjko._validate import Floats
from cvxjko.flows.evenness import evening, is_uneven, resampled
from cvxjko.flows.meeting import Groups, parted
from cvxjko.flows.scheme import Departure, Scheme
from cvxjko.flows.transition import Past, Transition, measure_of
from cvxjko.flows.warm_start import warm_start
from cvxjko.geometry.ring import RingSearch
from cvxjko.model.costs import PositionCost, particle_costs
from cvxjko.model.energies.forces import ForceCost
from cvxjko.model.feasible import Guess
from cvxjko.model.layout import Layout, LinearizedLayout, layout_in
from cvxjko.model.measure import Measure, part_of
from cvxjko.model.objective import Objective
from cvxjko.model.step import Step
from cvxjko.solvers.solution import Solution

_FEW = 8  # particles: too few to tell a spacing by
_MOST_GROWTH = 4  # from one step's length to the next


class _Prediction(NamedTuple):
    """A step of `tau` leaves from `points`, and measures its transport from `targets` if any."""

    tau: float
    points: Floats
    targets: Floats | None
    drifted: Floats
    pushed: Floats
    stiffness: float


class _Merged(NamedTuple):
    """One point for each of the `groups` of particles, and the `targets` of those."""

    groups: Groups
    layout: Layout
    targets: Floats | None


class ParticleScheme(Scheme):
    evens = True  # whether a stencil follows the cells' centroids, and keeps the cells even

    def departure(self, past: Past) -> Departure:
        state, length = measure_of(past.state), self.length(past.done)
        ahead = self._predicted(past)
        groups, cloud, targets = self._merged(state, ahead)
        layout, forces = self._with_ghosts(cloud), self.forcing.at_the_end(cloud.measure)
        offsets, smoothing = None, 0.0
        if layout.follows_centroids:
            moving = self._position_cost(layout, targets, ahead.tau, forces)
            pushes = groups.means(ahead.drifted + ahead.pushed)
            offsets, smoothing = evening(
                layout, self.forcing.convex, moving, cloud.cloud, length, pushes
            )
            if offsets.any():
                targets = (cloud.measure.points if targets is None else targets) + offsets
        step = Step(
            cloud.measure,
            self.forcing.convex,
            self.space.region,
            ahead.tau,
            gradient=layout.gradient,
            light_points=layout.light_points,
            smoothing=smoothing,
            targets=targets,
            offsets=offsets,
        )
        met = groups if groups.count < len(state) else None
        objective = Objective(step, layout, forces)
        return Departure(objective, state, ahead.stiffness, met, ahead.drifted, ahead.pushed)

    # Predict.

    def _predicted(self, past: Past) -> _Prediction:
        space, forcing, done, state = self.space, self.forcing, past.done, measure_of(past.state)
        points, length, end = state.points, self.length(done), self.time(done + 1)
        drifted = forcing.drifted(points, self.time(done), end)
        tau, moves, places = length, drifted, points
        if self._extrapolates(past):
            # The second-order backward difference of the paths, seen from the frame that drifts.
            # With equal steps and no drift, it is a step of 2τ/3 from (4 Xⁿ − Xⁿ⁻¹)/3.
            ratio, earlier = length / self.length(done - 1), measure_of(past.earlier).points
            last = points - earlier
            last += drifted - forcing.drifted(earlier, self.time(done - 1), end)
            last = space.walls.nearest_image(last)  # one that has wrapped round keeps its velocity
            tau = length * (1 + ratio) / (1 + 2 * ratio)
            moves = drifted + ratio**2 * last / (1 + 2 * ratio)
            if forcing.explicit:
                places = space.advected(points, drifted + ratio * last)
        velocities, stiffness = np.zeros_like(points), 0.0
        if forcing.explicit:
            places = parted(places, space.walls)
            velocities, stiffness = forcing.velocities(places, state.masses, length)
            moves = moves + tau * velocities

        # The part of a move that a wall clips stays in the transport target.
        carried, targets = self._carried(moves, drifted), points + moves
        points = space.advected(points, carried) if carried.any() else points
        goals = None if np.array_equal(points, targets) else targets
        return _Prediction(tau, points, goals, drifted, length * velocities, stiffness)

    def _carried(self, moves: Floats, drifted: Floats) -> Floats:
        """How the points themselves move. They go all the way, so that a cloud can turn."""
        return moves

    def _extrapolates(self, past: Past) -> bool:
        """Whether the last move tells the particles' velocities, as order 2 needs.

        It does not if they have been drawn anew, or if it was far shorter than the next one. Nor
        does a first move that may have been a jump: into the domain, or to get under a cap.
        """
        done, walls = past.done, self.space.walls
        if self.order != 2 or not done or past.last[-1].is_redrawn:
            return False
        if self.length(done) > _MOST_GROWTH * self.length(done - 1):
            return False
        beyond = walls.beyond(measure_of(past.earlier).points - walls.origin).max()
        return beyond <= 1e-3 * walls.radius and not (done == 1 and math.isfinite(self.forcing.cap))

    # Merge.

    def _merged(self, state: Measure, ahead: _Prediction) -> _Merged:
        merged = self._grouped(state, ahead, ahead.points)
        if (ends := self._destinations(merged.layout, merged.targets, ahead.tau)) is None:
            return merged
        return self._grouped(state, ahead, ends[merged.groups.of])

    def _grouped(self, state: Measure, ahead: _Prediction, places: Floats) -> _Merged:
        groups = Groups(state.masses, places, self.meeting, self.space.walls)
        measure, points, targets, rule = state, ahead.points, ahead.targets, self.gradient
        if groups.count < len(points):
            measure = Measure(groups.centers(points), groups.masses)
            targets = None if targets is None else groups.centers(targets, points)
        elif not np.array_equal(points, state.points):
            measure = Measure(points, state.masses)
        # Without pressure only an atom or a few points are left of a cloud, with no density for a
        # cell to hold. The middle of such a cell is no place to go, and the free rule is exact.
        few = rule == "stencil" and self.evens and groups.count < _FEW and self.meeting
        if not self.forcing.has_pressure and (few or groups.count < len(points)):
            rule = "free"
        self.space.require_fit(measure.points, "points")
        layout = layout_in(self.space, measure, rule, None, rule == "stencil" and self.evens)
        return _Merged(groups, layout, targets)

    def _position_cost(
        self, layout: Layout, targets: Floats | None, tau: float, forces: ForceCost | None = None
    ) -> PositionCost:
        terms = particle_costs(self.forcing.convex, layout.with_ghosts, self.space.walls, tau)
        return PositionCost([*terms, *filter(None, [forces])], layout, targets, tau)

    def _destinations(self, layout: Layout, targets: Floats | None, tau: float) -> Floats | None:
        """A kink gathers particles within one step, and would shrink their cells to nothing."""
        if self.forcing.has_pressure or not self.meeting:
            return None
        cost = self._position_cost(layout, targets, tau)
        if not cost.needs_solver:
            return cost.minimizer(self.space.walls) if cost.nonsmooth_terms else None
        from cvxjko.programs.scaled import conic_minimizer

        return conic_minimizer(cost, self.space.walls, self.solver)

    # Add ghosts.

    def _with_ghosts(self, cloud: Layout) -> Layout:
        has_vacuum = self.vacuum and cloud.gradient == self.gradient
        if not has_vacuum or (light := cloud.ghosts(self._ring_search(cloud))) is None:
            return cloud
        return layout_in(self.space, cloud.measure, cloud.gradient, light, cloud.follows_centroids)

    def _ring_search(self, layout: Layout) -> RingSearch:
        return layout.ring_search(self.forcing.convex, bool(self.forcing))

    # Solve, arrive and remesh.

    def _guess(self, past: Past, objective: Objective) -> Guess | None:
        return warm_start([each.solution for each in past.last], objective)

    def _arrival(self, departure: Departure, solution: Solution) -> Transition:
        moved, groups = solution.pushforward(), departure.groups
        if groups is None:
            return Transition(solution, moved, np.arange(len(moved)))
        members = Measure(groups.members_about(moved.points), measure_of(departure.state).masses)
        return Transition(solution, members, groups.of)

    def _remeshed(self, departure: Departure, transition: Transition) -> Transition:
        may = self.resample and departure.groups is None
        if may and is_uneven(transition.solution, self.forcing.has_singular_attraction):
            return replace(transition, state=resampled(transition.solution), is_redrawn=True)
        return transition


class RoomScheme(ParticleScheme):
    """Its volumes are linear in φ, which is nearly true only while the cells hardly change."""

    @property
    def caveat(self) -> str | None:
        forcing = self.forcing
        if forcing.implicit:
            return f"{LinearizedLayout.caveat}, and has its forces frozen at the end of the step"
        return LinearizedLayout.caveat + ", and takes its forces explicitly" * forcing.has_explicit

    def _carried(self, moves: Floats, drifted: Floats) -> Floats:
        """By the drift alone, so that the cells of a jam stay as they are."""
        return drifted

    def _guess(self, past: Past, objective: Objective) -> Guess | None:
        return None

    def _arrival(self, departure: Departure, solution: Solution) -> Transition:
        moved, state, stays = solution.pushforward(), measure_of(departure.state), ~solution.leaving
        if departure.step.measure is not state:
            # A drift and then the step may have gone round a corner. From state to state, every
            # move is straight.
            origin = self.space.walls.origin
            ends, _ = self.space.walked(state.points - origin, moved.points - origin, exits=False)
            moved = Measure(ends + origin, moved.masses)
        return Transition(solution, part_of(moved, stays), np.flatnonzero(stays))
