"""A run's states as frames of columns and shapes, from which every format is written."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import shapely
from numpy.typing import NDArray

from cvxjko._validate import Bools, Floats, Ints
from cvxjko.flows.problem import Run, transition_of
from cvxjko.flows.transition import State
from cvxjko.geometry.domain import AXES
from cvxjko.geometry.grid import Grid
from cvxjko.geometry.spaces import Region, space_of
from cvxjko.model.grid_density import GridDensity
from cvxjko.model.measure import Measure
from cvxjko.solvers.solution import Solution


@dataclass(frozen=True)
class Frame:
    """The state after `step`, and the solution that led to it, which the start lacks.

    `particles` has each particle's row in the start; those that resampling draws are numbered on.
    `evacuated` is None where there are no exits.
    """

    step: int
    time: float
    state: State
    solution: Solution | None
    pixels: NDArray[np.object_] | None
    particles: Ints
    parents: Ints  # the row of each in the solution
    evacuated: float | None
    region: Region

    @cached_property
    def columns(self) -> dict[str, NDArray[Any]]:
        """A row for each particle, or for each pixel that meets the domain."""
        state = self.state
        if isinstance(state, GridDensity):
            inside = state.grid.areas > 0
            row, column = np.nonzero(inside)
            x, y = state.grid.centers[inside].T
            return {
                "row": row,
                "column": column,
                "x": x,
                "y": y,
                "mass": state.masses[inside],
                "area": state.grid.areas[inside],
                "density": state.values[inside],
            }
        coordinates = dict(zip(self.axes, state.points.T, strict=True))
        columns = {"particle": self.particles, **coordinates, "mass": state.masses}
        solution = self.solution
        if solution is not None:
            # Particles that have met share one cell, in proportion to their masses.
            rows = self.parents
            areas = solution.cells.areas[rows] * (state.masses / solution.step.measure.masses[rows])
            columns |= {
                "area": areas,
                "density": solution.densities[rows],
                "phi": solution.phi[rows],
            }
        return columns

    @property
    def points(self) -> Floats:
        return np.column_stack([self.columns[axis] for axis in self.axes])

    @property
    def axes(self) -> tuple[str, ...]:
        return AXES[: self.region.dimension]

    @cached_property
    def cells(self) -> tuple[Ints, Floats]:
        """Each particle's cell in the solution, and the whole periods between the two."""
        assert self.solution is not None and isinstance(self.state, Measure)
        rows = self.parents
        return rows, space_of(self.region).walls.turns(
            self.points - self.solution.cells.centroids[rows]
        )

    @cached_property
    def polygons(self) -> NDArray[np.object_]:
        """Each row's pixel or cell, counter-clockwise; empty where it has none."""
        if self.pixels is not None:
            return self.pixels
        if self.solution is None or isinstance(self.state, GridDensity):
            return np.full(len(self.points), shapely.Polygon())
        rows, turns = self.cells
        shapes = np.array(self.solution.cells.polygons())[rows]
        corners, row = shapely.get_coordinates(shapes, return_index=True)
        return shapely.set_coordinates(shapes, corners + turns[row])


def frames_of(run: Run, with_shapes: bool) -> Iterator[Frame]:
    """The run's states, read one at a time."""
    start = run.problem.initial
    pixels = _pixel_shapes(start.grid) if with_shapes and isinstance(start, GridDensity) else None
    particles = np.arange(len(start) if isinstance(start, Measure) else 0)
    numbered, exits = len(particles), space_of(run.problem.domain).has_exits
    for step, time in enumerate(run.times.tolist()):
        state, solution, parents, is_redrawn = start, None, particles, False
        if step:
            done = transition_of(run, step)
            state, solution, is_redrawn = done.arrived, done.solution, done.is_redrawn
            parents = parents if done.parents is None else done.parents
        if exits and solution is not None:
            particles = particles[~solution.leaving]
        evacuated = start.total_mass - state.total_mass if exits else None
        yield Frame(
            step=step,
            time=time,
            state=state,
            solution=solution,
            pixels=pixels,
            particles=particles,
            parents=parents,
            evacuated=evacuated,
            region=run.problem.domain,
        )
        if is_redrawn:
            particles, numbered = numbered + np.arange(len(particles)), numbered + len(particles)


def _pixel_shapes(grid: Grid) -> NDArray[np.object_]:
    ny, nx = grid.shape
    xmin, ymin, xmax, ymax = grid.domain.bounds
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


class Writer(ABC):
    """One format. `FILE_PATTERN` matches its files' paths, so that an earlier export is found."""

    FILE_PATTERN: str

    def __init__(self, folder: Path) -> None:
        self._folder = folder

    @abstractmethod
    def write(self, frame: Frame) -> None: ...

    def finish(self) -> None:  # noqa: B027 (most formats have nothing to add)
        """Write what needs all the frames."""
