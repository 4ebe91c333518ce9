"""Telling the user when a flow is poor, although each of its steps is certified."""

from __future__ import annotations

import math

import numpy as np

from cvxjko._validate import Floats
from cvxjko.errors import InputError, notify
from cvxjko.flows.particle_scheme import RoomScheme
from cvxjko.flows.scheme import Departure, Scheme
from cvxjko.flows.transition import State, Transition
from cvxjko.geometry.notations import place
from cvxjko.geometry.numerics.arrays import norm, root
from cvxjko.model.costs import VolumeCost
from cvxjko.model.energies.walking import WalkingDistance
from cvxjko.model.grid_density import GridDensity
from cvxjko.model.measure import Measure
from cvxjko.model.objective import Objective
from cvxjko.model.step import Step
from cvxjko.solvers.solution import Solution

_FLAT = 1e-2  # of the spacing: a cloud that is thinner is a line
_NARROW = 4  # cells that are fewer times as wide across the line as along it fill their domain
_CRACK = 0.2  # of a particle's width: nothing so wide could pass a narrower gap


class Watch:
    """Gives each kind of notice once at most. It `advises` on settings if the user chose them."""

    STIFF = 1  # τ × stiffness: past this an explicit step overshoots. Likewise for growth
    LAG = 0.25  # of the whole flow's motion
    BLUR = 0.5  # of the diffusion
    RISE = 0.25  # of what the energy has fallen by, or of the first step's scale if that is more

    def __init__(self, scheme: Scheme, start: State, steps: int, advises: bool) -> None:
        self._scheme, self._start, self._steps, self._told = scheme, start, steps, set[str]()
        self._first: tuple[float, float] | None = None  # the first step's energy and scale
        self._lowest = math.inf  # of the energies
        self._advises = advises
        self._watch_walking()

    def _watch_walking(self) -> None:
        scheme, region = self._scheme, self._scheme.space.region
        walks = [term for term in scheme.forcing.terms if isinstance(term, WalkingDistance)]
        for walk in walks:
            same_floor = walk.room.polygon().equals(region.polygon())
            if not same_floor or (walk.targets is None and walk.room != region):
                notify(f"{walk} is for another room than the flow's, so with other walls or exits")
        if walks and isinstance(scheme, RoomScheme) and not scheme.vacuum:
            notify("with vacuum=False people are thrown into empty space, and leave their paths")

    def _tell(self, kind: str, message: str) -> None:
        self._told.add(kind)
        notify(message)

    def before(self, departure: Departure, done: int, time: float, tau: float) -> None:
        if not done:
            _watch_start(self._scheme, departure.objective)
            _watch_gaps(self._scheme, departure.step)
        if "seam" not in self._told and (axis := self._scheme.forcing.seam_of_drift(time)):
            self._tell(
                "seam",
                f"the drift jumps where the box wraps round in {axis}: it is taken as it is inside "
                "the box. Unless you mean that, make it periodic",
            )
        if not self._advises:
            return
        stiffness = departure.stiffness
        if "stiff" not in self._told and tau * stiffness > self.STIFF:
            self._tell(
                "stiff",
                f"an explicit force is too stiff for tau = {tau:g}: it changes at the rate "
                f"{stiffness:.3g}, so the steps overshoot. Take tau below {0.3 / stiffness:.1g}, "
                'and more steps, or forces="implicit" if the force is smooth',
            )

    def after(self, departure: Departure, transition: Transition, done: int) -> None:
        if not self._advises:
            return
        solution, state, rate = transition.solution, transition.state, transition.growth_rate
        if (
            "growth" not in self._told
            and (tau := self._scheme.length(done - 1)) * rate > self.STIFF
        ):
            self._tell(
                "growth",
                f"a mode grows at the rate {rate:.3g}, which steps of tau = {tau:g} miss or "
                f"distort. Take tau below {0.3 / rate:.1g}, and more steps",
            )
        start, cost = self._start, departure.objective.volume_cost
        if isinstance(state, GridDensity):
            if "blur" not in self._told:
                self._watch_blur(cost, solution, state)
        elif self._scheme.gradient == "free" and "lag" not in self._told:
            assert isinstance(start, Measure)
            moved = self._scheme.space.walls.nearest_image(state.points - start.points)
            self._watch_lag(cost, solution, norm(moved), done)
        closed = not (self._scheme.forcing.has_drift or self._scheme.space.has_exits)
        if closed and not self._told:  # any other notice explains a rise
            self._watch_energy(solution, done)

    def _watch_energy(self, solution: Solution, done: int) -> None:
        """Each step has new cells, so the energy may rise a little. A true flow's never does."""
        self._first = energy, scale = self._first or (solution.energy, solution.scale)
        self._lowest = min(self._lowest, solution.energy)
        rise = solution.energy - self._lowest
        if rise > self.RISE * max(energy - self._lowest, scale):
            self._tell(
                "rise",
                f"the energy has risen by {rise:.2g} at step {done}, which no gradient flow does: "
                f"{len(solution.step.measure):,} cells are too few for this flow. Use more",
            )

    def _watch_lag(self, cost: VolumeCost, solution: Solution, moved: Floats, done: int) -> None:
        """A free particle waits until the edge of its cell comes to push it."""
        cells, masses = solution.cells, solution.step.measure.masses
        pressed = cost.pressure_at(solution.densities).any()
        if not pressed or len(masses) != len(moved) or len(masses) == 1:
            return
        lag = _median(norm(cells.centroids - solution.gradient), masses)
        # Flows slow down, so this is the most that the whole one is likely to move.
        motion = np.sqrt(np.average(moved**2, weights=masses)) * self._steps / done
        sizes = root(cells.areas, self._scheme.space.dimension)
        if lag > self.LAG * motion and lag > 1e-3 * _median(sizes, masses):
            self._tell(
                "lag",
                f'with gradient="free" the particles lag {lag:.2g} behind their cells, and move '
                f'only about {motion:.2g} in all, which is too little. Use gradient="stencil"',
            )

    def _watch_blur(self, cost: VolumeCost, solution: Solution, state: GridDensity) -> None:
        """Sharing a pixel that has moved by s of its width h adds s (1 − s) h² to the variance."""
        tau, measure, grid = self._scheme.tau, solution.step.measure, state.grid
        (column, row), pitch = grid._coordinates(measure.points).astype(int).T, grid._pitch
        shares = np.abs(solution.cells.centroids - grid._points[row, column]) / pitch % 1
        gained = np.average(shares * (1 - shares) * pitch**2, axis=0, weights=measure.masses)
        blur = gained.max() / (2 * tau)
        diffusion = np.average(cost.diffusivity_at(solution.densities), weights=measure.masses)
        comparison = f"the energy's own diffusion is {diffusion:.2g}"
        if diffusion == 0:  # then blur matters once it would change the cloud's size
            variance = measure.second_moment(measure.mean) / measure.total_mass
            diffusion, comparison = variance / (2 * tau * self._steps), "the energy has none"
        if blur > self.BLUR * diffusion:
            self._tell(
                "blur",
                f"the grid blurs this flow like a diffusion of {blur:.2g}, and {comparison}. Use "
                'particles, from sample_density and with gradient="stencil", or '
                f"{np.ceil(4 * blur / diffusion):.0f} times as many pixels each way",
            )


def _watch_start(scheme: Scheme, objective: Objective) -> None:
    """Particles at a point, on a line or in a plane stay so, however the mass should spread."""
    step, measure = objective.step, objective.step.measure
    count, dimension = measure.points.shape
    cost = objective.volume_cost
    if step.pixels or not scheme.forcing.has_pressure:
        return
    if not cost.pressure_at(np.array([min(cost.mean_density, cost.max_density / 2)])).any():
        return  # a cap alone spreads nothing
    points = scheme.space.walls.gathered(measure.points, measure.masses)
    offsets = points - np.average(points, axis=0, weights=measure.masses)
    _, extents, axes = np.linalg.svd(offsets, full_matrices=False)
    if count > dimension and extents[-1] > _FLAT * extents[0] / count:
        return
    if count > 1 and step.light_points is None:
        along, across = (
            objective.layout.reference.covariances @ axis @ axis for axis in axes[[0, -1]]
        )
        if np.median(across / along) < _NARROW**2:
            return  # they fill a narrow domain
    shape = "one point" if count == 1 else "a line of points" if dimension == 2 else "flat"
    whole = ("a line", "an area", "a volume")[dimension - 1]
    fault = f"the start is {shape}, which cannot spread over {whole}"
    remedy = "Start from a narrow density that has some width, with simulate or sample_density"
    if scheme.vacuum and objective.layout.follows_centroids:
        raise InputError(f"{fault}. {remedy}")
    notify(f"{fault}: the mass is taken to fill the cells from wall to wall. {remedy}")


def _watch_gaps(scheme: Scheme, step: Step) -> None:
    """Particles are points, so they slip through a crack that the mass they stand for could not."""
    measure, space = step.measure, scheme.space
    if space.is_convex:
        return
    if math.isfinite(scheme.forcing.cap):
        width = math.sqrt(np.median(measure.masses) / scheme.forcing.cap)
    else:
        distances = space.walls.tree(measure.points).query(measure.points, k=[2])[0]
        width = min(float(np.median(distances)), math.sqrt(space.volume / len(measure)))
    middles, widths = space.gaps_narrower_than(_CRACK * width)
    if len(widths):
        notify(
            f"the room has a gap of only {widths[0]:.2g} at {place(middles[0])}, far narrower than "
            "a particle. Particles pass it all the same, one at a time: close it if it is a slip "
            "in the drawing, or else use more particles"
        )


def _median(values: Floats, weights: Floats) -> float:
    return float(np.quantile(values, 0.5, weights=weights, method="inverted_cdf"))
