"""From the states of a flow so far to the convex step that comes next, and on from its answer."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from cvxjko._validate import Bools, Floats
from cvxjko.errors import SolveError
from cvxjko.flows.evenness import evening, is_uneven, resampled
from cvxjko.flows.forcing import Forcing
from cvxjko.flows.meeting import Groups, parted
from cvxjko.geometry.numerics.arrays import dot
from cvxjko.geometry.spaces import Space
from cvxjko.model.costs import PositionCost, particle_costs
from cvxjko.model.feasible import Guess
from cvxjko.model.grid_density import GridDensity, on_grid
from cvxjko.model.layout import Layout
from cvxjko.model.measure import Measure, part_of
from cvxjko.model.objective import Objective
from cvxjko.model.step import Step
from cvxjko.model.vacuum import EDITION, light_ring
from cvxjko.solvers.solution import Solution, answer_of
from cvxjko.solvers.solve import solve_step
from cvxjko.solvers.state import Settings
from cvxjko.solvers.step_state import LINEARIZED

State = Measure | GridDensity
_EXPLICIT = (
    "the certificate is for the convex step that is left once the explicit forces have acted"
)
_FEW = 8  # particles: too few to tell a spacing by
_MOST_GROWTH = 4  # from one step's length to the next
_GUESSED_GAP = 1e-3  # of the last step's scale
_DUST = 1e-7  # of the heaviest pixel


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
        return self.objective.step

    def arrival(self, solution: Solution) -> State:
        state, space = self.state, self.objective.space
        if isinstance(state, GridDensity):
            return on_grid(state.grid, solution.pixel_density(state.grid))
        moved = solution.pushforward()
        if self.groups is not None:
            return Measure(self.groups.members_about(moved.points), state.masses)
        if not space.is_convex and self.step.measure is not state:
            # A drift and then the step may have gone round a corner. From state to state, every
            # move is straight.
            origin = space.walls.origin
            ends, _ = space.walked(state.points - origin, moved.points - origin, exits=False)
            moved = Measure(ends + origin, moved.masses)
        return part_of(moved, ~solution.leaving)


@dataclass(frozen=True, eq=False, kw_only=True)
class Scheme:
    """How a flow's steps are built. Particles closer than `meeting` are one point of a step.

    The steps are `tau` long, unless there are `times`. `latest` is False for scheme 1, that of
    stored runs of version 1.
    """

    forcing: Forcing
    space: Space
    tau: float
    times: Floats | None
    gradient: str
    order: int
    vacuum: bool
    latest: bool
    resample: bool
    meeting: float
    solver: str

    @property
    def caveat(self) -> str | None:
        """What the certificates are for, if not for plain JKO steps."""
        if self.space.is_linearized:
            return LINEARIZED + (", and takes its forces explicitly" if self.forcing else "")
        if not self.forcing:
            return None
        return _EXPLICIT

    def time(self, done: int) -> float:
        """The time after `done` steps."""
        return done * self.tau if self.times is None else float(self.times[done])

    def length(self, done: int) -> float:
        """The length of the step after `done` steps."""
        return self.tau if self.times is None else self.time(done + 1) - self.time(done)

    def departure(self, states: Sequence[State], done: int) -> Departure:
        """The step after `done` steps, from the last one or two `states`."""
        *before, state = states
        if isinstance(state, GridDensity):
            return self._from_pixels(state, done)
        space, forcing, length = self.space, self.forcing, self.length(done)
        points, masses, end = state.points, state.masses, self.time(done + 1)
        drifted = forcing.drifted(points, self.time(done), end)
        tau, moves, places = length, drifted, points
        if before and self._extrapolates(earlier := measure_of(before[-1]), state, done):
            # The second-order backward difference of the paths, seen from the frame that drifts.
            # With equal steps and no drift, it is a step of 2τ/3 from (4 Xⁿ − Xⁿ⁻¹)/3.
            ratio = length / self.length(done - 1)
            last = points - earlier.points
            last += drifted - forcing.drifted(earlier.points, self.time(done - 1), end)
            last = space.walls.nearest_image(last)  # one that has wrapped round keeps its velocity
            tau = length * (1 + ratio) / (1 + 2 * ratio)
            moves = drifted + ratio**2 * last / (1 + 2 * ratio)
            places = space.advected(points, drifted + ratio * last)
        velocities, stiffness = np.zeros_like(points), 0.0
        if forcing:
            velocities, stiffness = forcing.velocities(parted(places, space.walls), masses, length)
            moves = moves + tau * velocities

        # The points themselves move, so that a cloud can turn. The part of a move that a wall
        # clips stays in the transport target. Linearized volumes are nearly true only while the
        # cells hardly change, as in a jam, so there the points move by the drift alone.
        carried = drifted if space.is_linearized else moves
        targets = points + moves
        points = space.advected(points, carried) if carried.any() else points
        goals = None if np.array_equal(points, targets) else targets

        groups = Groups(masses, points, self.meeting, space.walls)
        layout, own_goals = self._merged(state, points, goals, groups)
        if (ahead := self._destinations(layout, own_goals, tau)) is not None:
            groups = Groups(masses, ahead[groups.of], self.meeting, space.walls)
            layout, own_goals = self._merged(state, points, goals, groups)
        pushes = groups.means(drifted + length * velocities)
        objective = self._completed(layout, own_goals, tau, length, pushes)
        met = groups if groups.count < len(points) else None
        return Departure(
            objective, state, stiffness, met, drifted=drifted, pushed=length * velocities
        )

    def advanced(
        self, departure: Departure, settings: Settings, past: Sequence[Solution]
    ) -> tuple[Solution, State]:
        """Solve the step, and find the state after it."""
        solution = solve_from_past(departure.objective, settings, past)
        state = departure.arrival(solution)
        if self.forcing:
            energy = solution.energy + self.forcing.energy(measure_of(state))
            solution = replace(solution, energy=energy, caveat=self.caveat)
        if self.resample and departure.groups is None and is_uneven(solution):
            state = resampled(solution)
        return solution, state

    def _extrapolates(self, earlier: Measure, state: Measure, done: int) -> bool:
        """Whether the last move tells the particles' velocities, as order 2 needs.

        It does not if they have been drawn anew, or if it was far shorter than the next one. Nor
        does a first move that may have been a jump: into the domain, or to get under a cap.
        """
        if self.order != 2 or not np.array_equal(earlier.masses, state.masses):
            return False
        if self.length(done) > _MOST_GROWTH * self.length(done - 1):
            return False
        return self._holds(earlier) and not (done == 1 and math.isfinite(self.forcing.cap))

    def _holds(self, measure: Measure) -> bool:
        walls = self.space.walls
        return bool(walls.beyond(measure.points - walls.origin).max() <= 1e-3 * walls.radius)

    def _merged(
        self, state: Measure, points: Floats, targets: Floats | None, groups: Groups
    ) -> tuple[Layout, Floats | None]:
        """One point for each group of particles, and the targets of those."""
        measure = state
        if groups.count < len(points):
            measure = Measure(groups.centers(points), groups.masses)
            targets = None if targets is None else groups.centers(targets, points)
        elif not np.array_equal(points, state.points):
            measure = Measure(points, state.masses)
        rule = self.gradient
        # Without pressure only an atom or a few points are left of a cloud, with no density for a
        # cell to hold. The middle of such a cell is no place to go, and the free rule is exact.
        few = rule == "stencil" and self.latest and groups.count < _FEW and self.meeting
        if not self.forcing.has_pressure and (few or groups.count < len(points)):
            rule = "free"
        self.space.require_fit(measure.points, "points")
        is_evened = rule == "stencil" and self.latest
        return Layout(self.space, measure, rule, follows_centroids=is_evened), targets

    def _position_cost(self, layout: Layout, targets: Floats | None, tau: float) -> PositionCost:
        terms = particle_costs(self.forcing.convex, layout.with_ghosts, self.space.walls, tau)
        return PositionCost(terms, layout, targets, tau)

    def _destinations(self, layout: Layout, targets: Floats | None, tau: float) -> Floats | None:
        """A kink gathers particles within one step, and would shrink their cells to nothing."""
        if self.forcing.has_pressure or not self.meeting:
            return None
        cost = self._position_cost(layout, targets, tau)
        if not cost.needs_solver:
            return cost.minimizer(self.space.walls) if cost.nonsmooth_terms else None
        from cvxjko.programs.scaled import conic_minimizer

        return conic_minimizer(cost, self.space.walls, self.solver)

    def _completed(
        self, layout: Layout, targets: Floats | None, tau: float, length: float, pushes: Floats
    ) -> Objective:
        """The step, with its light points and its evening if it has those."""
        space, measure, energy = self.space, layout.measure, self.forcing.convex
        rule, is_evened = layout.gradient, layout.follows_centroids
        has_vacuum = self.vacuum and rule == self.gradient
        light, offsets, smoothing = None, None, 0.0
        if is_evened or has_vacuum:
            voronoi = space.voronoi(measure.points) if space.is_linearized else layout.voronoi
        if has_vacuum:
            edition, is_pushed = EDITION if self.latest else 1, bool(self.forcing)
            light = light_ring(space, voronoi, measure.masses, energy, is_pushed, edition)
        if light is not None:
            layout = Layout(space, measure, rule, light, is_evened)
        if is_evened:
            moving = self._position_cost(layout, targets, tau)
            offsets, smoothing = evening(layout, energy, moving, voronoi, length, pushes)
            if offsets.any():
                targets = (measure.points if targets is None else targets) + offsets
        step = Step(
            measure,
            energy,
            space.region,
            tau,
            gradient=rule,
            light_points=light,
            smoothing=smoothing,
            targets=targets,
            offsets=offsets,
        )
        return Objective(step, layout)

    def _from_pixels(self, state: GridDensity, done: int) -> Departure:
        """Where walls cut pixels, only their centres have them as Voronoi cells. Any other points
        would push a density at rest away from the walls, a little in every step.
        """
        grid, tau, targets, stiffness = state.grid, self.length(done), None, 0.0
        centered = self.latest and grid._has_cuts
        occupied, measure, light = _occupied_pixels(
            state, grid.centers if centered else grid._points
        )
        if centered:
            targets = grid._steiner_points[occupied]
        if self.forcing:  # pixels stay where they are, so the whole move goes into the targets
            places = grid._points[occupied]
            velocities, stiffness = self.forcing.velocities(places, measure.masses, tau)
            drifted = self.forcing.drifted(places, self.time(done), self.time(done + 1))
            targets = (measure.points if targets is None else targets) + (
                tau * velocities + drifted
            )
        step = Step(
            measure,
            self.forcing.convex,
            self.space.region,
            tau,
            gradient=self.gradient,
            light_points=light,
            pixels=True,
            targets=targets,
        )
        return Departure(Objective(step), state, stiffness)


def _occupied_pixels(density: GridDensity, points: Floats) -> tuple[Bools, Measure, Measure | None]:
    """The pixels that hold mass, as their `points`, and as light points the empty ones beside them.

    Exact sharing leaves dust down to 1e-22 in emptied pixels. It is swept into the nearest
    pixel that is occupied, so no mass is lost.
    """
    masses, grid = density.masses, density.grid
    occupied = masses > _DUST * masses.max()
    nearest = ndimage.distance_transform_edt(
        ~occupied, grid._pitch[::-1], return_distances=False, return_indices=True
    )
    swept = np.bincount(
        np.ravel_multi_index(tuple(nearest), grid.shape).ravel(), masses.ravel(), masses.size
    ).reshape(grid.shape)
    ring = ndimage.binary_dilation(occupied) & ~occupied & (grid.areas > 0)
    light = np.full(ring.sum(), _DUST * masses.max())
    measure = Measure(points[occupied], swept[occupied])
    return occupied, measure, Measure(points[ring], light) if ring.any() else None


def measure_of(state: State) -> Measure:
    return state if isinstance(state, Measure) else state.measure()


def solve_from_past(objective: Objective, settings: Settings, past: Sequence[Solution]) -> Solution:
    """A guess is only there to save time: a step that fails from one is tried again without."""
    if (guess := _warm_start(past, objective)) is not None:
        with contextlib.suppress(SolveError):
            return solve_step(objective, settings, guess)
    return solve_step(objective, settings, None)


def _warm_start(past: Sequence[Solution], objective: Objective) -> Guess | None:
    """Repeat each particle's last displacement, and the last change of its volume.

    Pixels get no guess: they do not follow the mass, and one saves them nothing. Nor does
    it where the volumes are linear.
    """
    if not past or objective.step.pixels or objective.space.is_linearized:
        return None
    last, new = past[-1], objective.sites
    if any(len(each.step.measure) != objective.shown for each in past):  # particles have met
        return None
    answer, count = answer_of(last), len(last.step.measure)
    old = answer.sites
    # The displacement is the gradient of φ − |p|²/2. A light point takes its nearest particle's.
    source = np.r_[
        np.arange(count), new.walls.tree(new.points[:count]).query(new.points[count:])[1]
    ]
    potential = (answer.phi - old.voronoi_phi())[source]
    moves = (answer.positions - old.local)[source]
    # A particle slows down as it goes, so its potential gains less than the full slope.
    offsets = new.walls.nearest_image(new.points - old.points[source]) - 0.25 * moves
    phi = new.voronoi_phi() + (potential + dot(moves, offsets)) * (objective.tau / last.step.tau)
    if len(past) < 2 or new.count > count or any(each.step.light_points for each in past):
        return Guess(
            phi, gap=_GUESSED_GAP * last.scale if objective.layout.follows_centroids else None
        )
    areas, before = last.cells.areas, past[-2].cells.areas
    growth = np.clip(areas / before, 0.5, 2)
    # What the last change was worth; the guess is usually off by a small part of that.
    change = float((objective.volume_cost.pressures(areas) * areas) @ np.log(growth) ** 2)
    return Guess(phi, areas * growth, change)
