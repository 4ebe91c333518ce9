"""What a solve returns."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from cvxjko import _validate as check
from cvxjko._validate import Bools, Floats
from cvxjko.errors import InputError
from cvxjko.geometry.cells import Cells
from cvxjko.geometry.grid import Grid, pixels_of
from cvxjko.geometry.numerics.plane import dot
from cvxjko.geometry.rooms.room import Room
from cvxjko.model.cell_density import CellDensity
from cvxjko.model.measure import Measure
from cvxjko.model.step import Step, objective_of
from cvxjko.solvers.answer import LocalAnswer


@dataclass(frozen=True)
class Round:
    """One round of a solve: a cvxpy problem, or a Newton iteration.

    `value` and `lower_bound` are the best so far, or None while there is none. `residual` is the
    method's own estimate of the gap, `constraints` its number of linear links, and `model` what
    it minimized. `seconds` counts from the start of the solve; so does `solver_seconds`, the
    part spent inside the conic solver.
    """

    value: float | None
    lower_bound: float | None
    residual: float
    step_length: float
    constraints: int
    model: str
    seconds: float
    solver_seconds: float

    @property
    def gap(self) -> float | None:
        return (
            None
            if self.value is None or self.lower_bound is None
            else self.value - self.lower_bound
        )


@dataclass(frozen=True, eq=False, repr=False)
class Solution:
    """A feasible answer to a step, and how good it is.

    `status` is "optimal" when `gap` ≤ `tol` × `scale`, or "stationary" for a step that is not
    convex, which has no bound, when `residual` ≤ `tol`. The solution that a `SolveError` carries
    is "unconverged". In a convex step, `residual` is gap / scale. `rigorous` is False if there is
    no bound, or if a cvxpy term leaves it resting on the conic solver's tolerance.

    `transport_cost` is Σ μ_p |G_p − p|² / (2τ), and on a grid the cost of stretching the pixels.
    `energy` is the internal, potential and interaction energy after the step. `caveat` says, for
    a step of a flow that is not a plain JKO step, what it is that the certificate is for.
    """

    step: Step
    method: str
    status: str
    value: float
    lower_bound: float | None
    rigorous: bool
    residual: float
    scale: float
    tol: float
    seconds: float
    history: tuple[Round, ...]
    energy: float
    transport_cost: float
    _answer: LocalAnswer
    caveat: str | None = None

    @property
    def gap(self) -> float | None:
        """value − lower_bound: the value is at most this far above the optimum."""
        return None if self.lower_bound is None else self.value - self.lower_bound

    @cached_property
    def phi(self) -> Floats:
        """φ, shape (N,). Only its differences matter."""
        return check.frozen(self._answer.user_phi[: len(self.step.measure)])

    @property
    def light_phi(self) -> Floats:
        """φ at the step's light points; empty if it has none."""
        return self._answer.user_phi[len(self.step.measure) :]

    @cached_property
    def gradient(self) -> Floats:
        """G, shape (N, 2)."""
        return check.frozen(self._answer.positions[: len(self.step.measure)] + self._answer.origin)

    @cached_property
    def cells(self) -> Cells:
        """The Laguerre cells of φ. In a room, the true Voronoi cells of `pushforward()`."""
        return self._answer.cells()

    @cached_property
    def linearized_areas(self) -> Floats | None:
        """In a room, the areas a₀ + J δφ that the program used, and that keep any cap."""
        return self._answer.linearized_areas

    @cached_property
    def leaving(self) -> Bools:
        """Which particles reach an exit of a room in this step. Their cells are empty."""
        return check.frozen(self._answer.arrival[1])

    @property
    def densities(self) -> Floats:
        """μ_p / a_p, shape (N,). It is zero for a particle that is `leaving`."""
        areas = self.cells.areas
        return np.divide(self.step.measure.masses, areas, out=0 * areas, where=areas > 0)

    @cached_property
    def pressures(self) -> Floats:
        """What a unit of area more would save in each cell, shape (N,).

        It is r U′(r) − U(r) at the cell's density, plus the multiplier of a cap that it has met.
        """
        return check.frozen(self._answer.find_pressures())

    def pushforward(self) -> Measure:
        """The discrete push-forward: each mass at its G, which is where a flow goes next.

        A stencil's G is projected into its cell. Particles that would meet are kept a hair apart.
        In a room, a move that meets a wall slides along it, and one that meets an exit ends there.
        """
        return Measure(self._answer.arrival[0], self.step.measure.masses)

    def density(self, points: ArrayLike, sloped: bool = False) -> Floats:
        """The absolutely continuous push-forward, μ_p / a_p on each cell, at (K, 2) points.

        If `sloped`, it is a plane on each cell: of the same mass, and between zero and any cap.
        """
        points = check.array(points, "points", (None, 2))
        local = points - self._answer.origin
        values = density_of(self, sloped).at(self._answer.cells_holding(local), local)
        return np.where(self.step.domain.contains(points), values, 0)

    def pixel_density(self, grid: Grid) -> Floats:
        """The same push-forward, shared exactly among the pixels of a grid: shape (ny, nx)."""
        if isinstance(self.step.domain, Room):
            raise InputError("a room has no grid of pixels: use density(points) at their centres")
        return pixels_of(check.instance(grid, "grid", Grid)).share(
            self._answer.diagram, self.step.measure.masses
        )

    @property
    def particle_cost(self) -> float:
        """The squared Wasserstein distance from the step's measure to `pushforward()`."""
        moves = self.pushforward().points - self.step.measure.points
        return float(self.step.measure.masses @ dot(moves, moves))

    @property
    def density_cost(self) -> float:
        """The squared Wasserstein distance from the step's measure to `density`."""
        return float(self.densities @ self.cells.second_moments(self.step.measure.points))

    def __repr__(self) -> str:
        if self.gap is None:
            quality = f"residual     {self.residual:.2e} of the scale (no bound)"
        else:
            basis = "" if self.rigorous else "; rests on the conic solver's tolerance"
            quality = (
                f"lower bound  {self.lower_bound:.12g}\n"
                f"  gap          {self.gap:.2e} ({self.gap / self.scale:.1e} of the scale{basis})"
            )
        return (
            f"Solution({self.status}, {len(self.step.measure)} points, {self.method}, "
            f"{len(self.history)} rounds, {self.seconds:.2f} s)\n"
            f"  value        {self.value:.12g}\n  {quality}"
            + (f"\n  {self.caveat}" if self.caveat else "")
        )


def answer_of(solution: Solution) -> LocalAnswer:
    return solution._answer


def density_of(solution: Solution, sloped: bool) -> CellDensity:
    in_room = isinstance(solution.step.domain, Room)  # where true densities may pass the cap
    cap = math.inf if in_room else objective_of(solution.step).area_cost.max_density
    return CellDensity(answer_of(solution).diagram, solution.densities, sloped, cap)
