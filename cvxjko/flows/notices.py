"""Telling the user when a flow is poor, although each of its steps is certified."""

from __future__ import annotations

import math

import numpy as np

from cvxjko._validate import Floats
from cvxjko.errors import notify
from cvxjko.flows.definition import Definition
from cvxjko.flows.departure import Departure, State
from cvxjko.geometry.grid import pixels_of
from cvxjko.geometry.numerics.plane import norm
from cvxjko.geometry.rooms.room import Room, has_exits
from cvxjko.model.energies.walking import WalkingDistance
from cvxjko.model.grid_density import GridDensity
from cvxjko.model.measure import Measure
from cvxjko.model.step import objective_of
from cvxjko.solvers.solution import Solution


class Watch:
    """Gives each kind of notice once at most."""

    STIFF = 1  # τ × stiffness: past this an explicit step overshoots
    LAG = 0.25  # of the whole flow's motion
    BLUR = 0.5  # of the diffusion
    RISE = 0.25  # of what the energy has fallen by, or of the first step's scale if that is more

    def __init__(self, problem: Definition) -> None:
        self._problem, self._told = problem, set[str]()
        self._first: tuple[float, float] | None = None  # the first step's energy and scale
        self._lowest = math.inf  # of the energies
        self._watch_room()

    def _watch_room(self) -> None:
        problem = self._problem
        walks = [term for term in problem.energy.terms if isinstance(term, WalkingDistance)]
        room = problem.domain if isinstance(problem.domain, Room) else None
        for walk in walks:
            same_floor = walk.room.polygon().equals(problem.domain.polygon())
            if not same_floor or (walk.targets is None and walk.room != room):
                notify(f"{walk} is for another room than the flow's, so with other walls or exits")
        if room is not None and walks and problem.vacuum is False:
            notify(
                "with vacuum=False people are thrown into empty space, and do not walk as they wish"
            )

    def _tell(self, kind: str, message: str) -> None:
        self._told.add(kind)
        notify(message)

    def before(self, departure: Departure) -> None:
        tau, stiffness = self._problem.tau, departure.stiffness
        if "stiff" not in self._told and tau * stiffness > self.STIFF:
            self._tell(
                "stiff",
                f"an explicit force is too stiff for tau = {tau:g}: it changes at the rate "
                f"{stiffness:.3g}, so the steps overshoot. Take tau below {0.3 / stiffness:.1g}, "
                "and more steps",
            )

    def after(self, solution: Solution, state: State, done: int) -> None:
        start = self._problem.initial
        if isinstance(state, GridDensity):
            if "blur" not in self._told:
                self._watch_blur(solution, state)
        elif self._problem.gradient == "free" and "lag" not in self._told:
            assert isinstance(start, Measure)
            self._watch_lag(solution, norm(state.points - start.points), done)
        closed = self._problem.drift is None and not has_exits(self._problem.domain)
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

    def _watch_lag(self, solution: Solution, moved: Floats, done: int) -> None:
        """A free particle waits until the edge of its cell comes to push it."""
        cells, masses = solution.cells, solution.step.measure.masses
        pressed = objective_of(solution.step).area_cost.pressure_at(solution.densities).any()
        if not pressed or len(masses) != len(moved) or len(masses) == 1:
            return
        lag = _median(norm(cells.centroids - solution.gradient), masses)
        # Flows slow down, so this is the most that the whole one is likely to move.
        motion = np.sqrt(np.average(moved**2, weights=masses)) * self._problem.steps / done
        if lag > self.LAG * motion and lag > 1e-3 * _median(np.sqrt(cells.areas), masses):
            self._tell(
                "lag",
                f'with gradient="free" the particles lag {lag:.2g} behind their cells, and move '
                f'only about {motion:.2g} in all, which is too little. Use gradient="stencil"',
            )

    def _watch_blur(self, solution: Solution, state: GridDensity) -> None:
        """Sharing a pixel that has moved by s of its width h adds s (1 − s) h² to the variance."""
        problem, measure, grid = self._problem, solution.step.measure, pixels_of(state.grid)
        (column, row), pitch = grid.coordinates(measure.points).astype(int).T, grid.pitch
        shares = np.abs(solution.cells.centroids - grid.points[row, column]) / pitch % 1
        gained = np.average(shares * (1 - shares) * pitch**2, axis=0, weights=measure.masses)
        blur = gained.max() / (2 * problem.tau)
        cost = objective_of(solution.step).area_cost
        diffusion = np.average(cost.diffusivity_at(solution.densities), weights=measure.masses)
        rival = f"the energy's own diffusion is {diffusion:.2g}"
        if diffusion == 0:  # then blur matters once it would change the cloud's size
            variance = measure.second_moment(measure.mean) / measure.total_mass
            diffusion, rival = variance / (2 * problem.tau * problem.steps), "the energy has none"
        if blur > self.BLUR * diffusion:
            self._tell(
                "blur",
                f"the grid blurs this flow like a diffusion of {blur:.2g}, and {rival}. Use "
                'particles, from sample_density and with gradient="stencil", or '
                f"{np.ceil(4 * blur / diffusion):.0f} times as many pixels each way",
            )


def _median(values: Floats, weights: Floats) -> float:
    return float(np.quantile(values, 0.5, weights=weights, method="inverted_cdf"))
