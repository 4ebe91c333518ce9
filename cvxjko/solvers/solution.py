"""What a solve returns, and the local answer behind it."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from cvxjko import _validate as check
from cvxjko._display import html_table
from cvxjko._validate import Bools, Floats
from cvxjko.errors import InputError
from cvxjko.geometry.cells import Cells
from cvxjko.geometry.grid import Grid
from cvxjko.geometry.numerics.arrays import dot
from cvxjko.model.cell_density import CellDensity
from cvxjko.model.measure import Measure
from cvxjko.model.step import Step
from cvxjko.solvers.local_answer import LocalAnswer

BORROWED = "bound from Newton"  # the model of a round that takes only that method's bound


@dataclass(frozen=True)
class Round:
    """One round of a solve: a cvxpy problem, or a Newton iteration.

    Attributes
    ----------
    value : float or None
        The best so far, or None while there is none.
    lower_bound : float or None
        The best so far, likewise.
    residual : float
        The method's own estimate of the gap.
    step_length : float
        The share of the round's step that the line search took.
    constraints : int
        The number of constraints that tie G to φ.
    model : str
        What the round minimized, such as "barrier" or "interior point".
    seconds : float
        The time since the solve began.
    solver_seconds : float
        The part of that time which the conic solver took.

    Examples
    --------
    >>> import cvxjko as jko
    >>> square, pair = jko.Domain.box(0, 0, 1, 1), jko.Measure([(0.25, 0.5), (0.75, 0.5)])
    >>> step = jko.Step(pair, jko.Power(2), square, tau=0.1)
    >>> jko.solve(step, "newton").history[-1].model
    'interior point'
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
        """`value` − `lower_bound`, or None while either is."""
        if self.value is None or self.lower_bound is None:
            return None
        return self.value - self.lower_bound


@dataclass(frozen=True, eq=False, repr=False)
class Solution:
    """A feasible answer to a step, and how good it is, from `solve`.

    Attributes
    ----------
    step : Step
        What was solved.
    method : str
        How it was solved.
    status : str
        It is "optimal" if `gap` ≤ `tol` × `scale`. A step that is not convex has no gap, and is
        "stationary" if `residual` ≤ `tol`. The solution inside a `SolveError` is "unconverged".
    value : float
        The objective at the answer.
    lower_bound : float or None
        A certified lower bound on the optimum. A step that is not convex has none.
    scale : float
        The size of the step's costs, to which `tol` is relative.
    tol : float
        The tolerance that was asked for.
    residual : float
        The gap over the scale. Without a bound, it is what the local model could still gain, over
        the scale.
    rigorous : bool
        Whether there is a bound, and it relies on no conic solver's tolerance.
    energy : float
        The internal, potential and interaction energy after the step.
    transport_cost : float
        Σ μ_p |G_p − p|² / (2τ), with any `targets` in place of p. On a grid it includes the
        stretching of the pixels.
    caveat : str or None
        If this is not a plain JKO step, what it is that the certificate is for.
    history : tuple of Round
        One entry for each round of the method.
    seconds : float
        The time that solving took.

    Examples
    --------
    >>> import cvxjko as jko
    >>> square, pair = jko.Domain.box(0, 0, 1, 1), jko.Measure([(0.25, 0.5), (0.75, 0.5)])
    >>> step = jko.Step(pair, jko.Power(2), square, tau=0.1)
    >>> solution = jko.solve(step, "newton")
    >>> bool(solution.lower_bound <= 1 <= solution.value + 1e-12), solution.densities.round(3)
    (True, array([1., 1.]))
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
        """`value` − `lower_bound`. The value is at most this far above the optimum."""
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
        """G, shape (N, d)."""
        return check.frozen(self._answer.positions[: len(self.step.measure)] + self._answer.origin)

    @cached_property
    def cells(self) -> Cells:
        """The Laguerre cells of φ. In a room, the true Voronoi cells of `pushforward()`."""
        return self._answer.space.public_cells(self._answer.diagram, len(self.step.measure))

    @cached_property
    def linearized_areas(self) -> Floats | None:
        """In a room, the areas a₀ + J δφ that the program used, and that keep any cap."""
        return self._answer.linearized_volumes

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
        """The particles after the step: each mass at its G. A flow goes on from there.

        A stencil's G, less any `offsets` of the step, is projected into its cell. Particles that
        would meet are kept slightly apart. In a periodic box they wrap round. In a room, a move
        that meets a wall slides along it, and one that meets an exit ends there.

        Returns
        -------
        Measure
        """
        return Measure(self._answer.arrival[0], self.step.measure.masses)

    def density(self, points: ArrayLike, sloped: bool = False) -> Floats:
        """The density after the step, with each mass spread over its cell.

        Parameters
        ----------
        points : array_like, shape (K, d)
            Where to evaluate.
        sloped : bool, default False
            Whether the density is affine on each cell, with the same mass, in place of constant.

        Returns
        -------
        ndarray, shape (K,)
            It is zero outside the domain, and in a vacuum.
        """
        points = check.places(points, "points", self._answer.space.dimension)
        return np.where(self.step.domain.contains(points), density_of(self, sloped)(points), 0)

    def pixel_density(self, grid: Grid) -> Floats:
        """The same density, shared exactly among the pixels of a grid.

        Parameters
        ----------
        grid : Grid
            It must be on the step's domain.

        Returns
        -------
        ndarray, shape (ny, nx)
        """
        if not (space := self._answer.space).has_pixels:
            raise InputError(
                f"{space.name} has no grid of pixels: use density(points) at their centres"
            )
        check.instance(grid, "grid", Grid)
        return grid._share(self._answer.diagram, self.step.measure.masses)

    @property
    def particle_cost(self) -> float:
        """The squared Wasserstein distance from the step's measure to `pushforward()`."""
        moves = self.pushforward().points - self.step.measure.points
        moves = self._answer.space.walls.nearest_image(moves)
        return float(self.step.measure.masses @ dot(moves, moves))

    @property
    def density_cost(self) -> float:
        """The squared Wasserstein distance from the step's measure to `density`."""
        return float(self.densities @ self.cells.second_moments(self.step.measure.points))

    def _repr_html_(self) -> str:
        measure, areas = self.step.measure, self.cells.areas
        quality = "no bound" if self.gap is None else f"a certified gap of {self.gap:.1e}"
        return html_table(
            f"Solved by {self.method}: {self.status}, with value {self.value:.9g} and {quality}."
            + (f" Note that {self.caveat}." if self.caveat else ""),
            ("row", "point", "mass", "G", "area", "density"),
            len(measure),
            lambda k: (
                k,
                measure.points[k],
                measure.masses[k],
                self.gradient[k],
                areas[k],
                self.densities[k],
            ),
        )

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


def forget_cells(solution: Solution) -> None:
    """Free a solution's cells, which are most of its memory. They are built again on demand."""
    vars(solution).pop("cells", None)
    for name in ("diagram", "solved"):
        vars(answer_of(solution)).pop(name, None)


def density_of(solution: Solution, sloped: bool) -> CellDensity:
    answer, densities = answer_of(solution), solution.densities
    return CellDensity(answer.diagram, densities, sloped, max(answer.cap, densities.max()))
