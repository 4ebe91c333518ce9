"""One state of a run as columns and shapes, which every export format is written from."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import shapely
from numpy.typing import NDArray

from cvxjko._validate import Bools, Floats, Ints
from cvxjko.flows.departure import State
from cvxjko.flows.meeting import rows_in_step
from cvxjko.flows.run import Run
from cvxjko.geometry.grid import Grid
from cvxjko.geometry.rooms.room import Region, has_exits
from cvxjko.model.grid_density import GridDensity
from cvxjko.model.measure import Measure
from cvxjko.solvers.solution import Solution


@dataclass(frozen=True)
class Frame:
    """The state after `step`, and the solution that led to it, which the start lacks.

    `particles` has each particle's row in the start. `evacuated` is None where there are no exits.
    """

    step: int
    time: float
    state: State
    solution: Solution | None
    pixels: NDArray[np.object_] | None
    particles: Ints
    evacuated: float | None
    region: Region

    @cached_property
    def columns(self) -> dict[str, NDArray[Any]]:
        """A row for each particle, or for each pixel that meets the domain."""
        state = self.state
        if isinstance(state, GridDensity):
            inside = state.grid.areas > 0
            (row, column), (x, y) = np.nonzero(inside), state.grid.centers[inside].T
            return {
                "row": row,
                "column": column,
                "x": x,
                "y": y,
                "mass": state.masses[inside],
                "area": state.grid.areas[inside],
                "density": state.values[inside],
            }
        x, y = state.points.T
        columns = {"particle": self.particles, "x": x, "y": y, "mass": state.masses}
        if (solution := self.solution) is not None:
            # Particles that have met share one cell, in proportion to their masses.
            rows = rows_in_step(state, solution)
            areas = solution.cells.areas[rows] * (state.masses / solution.step.measure.masses[rows])
            columns |= {
                "area": areas,
                "density": solution.densities[rows],
                "phi": solution.phi[rows],
            }
        return columns

    @property
    def points(self) -> Floats:
        return np.c_[self.columns["x"], self.columns["y"]]

    @cached_property
    def polygons(self) -> NDArray[np.object_]:
        """Each row's pixel or cell, counter-clockwise; empty where it has none."""
        if self.pixels is not None:
            return self.pixels
        if self.solution is None or isinstance(self.state, GridDensity):
            return np.full(len(self.points), shapely.Polygon())
        return np.array(self.solution.cells.polygons())[rows_in_step(self.state, self.solution)]


def frames(run: Run, with_shapes: bool) -> Iterator[Frame]:
    """The run's states, read one at a time."""
    start = run.problem.initial
    pixels = _pixel_shapes(start.grid) if with_shapes and isinstance(start, GridDensity) else None
    particles = np.arange(len(start) if isinstance(start, Measure) else 0)
    exits = has_exits(run.problem.domain)
    for step, time in enumerate(run.times.tolist()):
        state, solution = run.states[step], run.solutions[step - 1] if step else None
        if exits and solution is not None:
            particles = particles[~solution.leaving]
        evacuated = start.total_mass - state.total_mass if exits else None
        yield Frame(step, time, state, solution, pixels, particles, evacuated, run.problem.domain)


def _pixel_shapes(grid: Grid) -> NDArray[np.object_]:
    (ny, nx), (xmin, ymin, xmax, ymax) = grid.shape, grid.domain.bounds
    x, y = np.linspace(xmin, xmax, nx + 1), np.linspace(ymin, ymax, ny + 1)
    row, column = np.nonzero(grid.areas > 0)
    shapes = shapely.box(x[column], y[row], x[column + 1], y[row + 1])
    walls = grid.domain.polygon()
    shapely.prepare(walls)
    cut: Bools = ~shapely.covers(walls, shapes)
    # A hull is one polygon, whatever rounding does, and it always runs clockwise.
    pieces = shapely.reverse(shapely.convex_hull(shapely.intersection(shapes[cut], walls)))
    shapes[cut] = np.where(shapely.get_dimensions(pieces) == 2, pieces, shapely.Polygon())
    return shapes
