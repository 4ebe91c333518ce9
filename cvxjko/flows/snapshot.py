"""A flow's density at one time."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cvxjko._validate import Floats
from cvxjko.errors import InputError
from cvxjko.flows.scheme import Scheme
from cvxjko.flows.transition import State
from cvxjko.model.cell_density import CellDensity
from cvxjko.model.grid_density import GridDensity
from cvxjko.model.layout import layout_in
from cvxjko.solvers.solution import Solution, density_of


@dataclass(frozen=True, eq=False)
class Snapshot:
    """A `state` of a flow, and the `solution` that led to it, which the start lacks."""

    scheme: Scheme
    state: State
    solution: Solution | None

    @cached_property
    def density(self) -> CellDensity:
        """Sloped. The start's is estimated from its Voronoi cells."""
        state, space, forcing = self.state, self.scheme.space, self.scheme.forcing
        if isinstance(state, GridDensity):
            inside = state.grid.areas > 0
            pixels = space.voronoi(state.grid.centers[inside])
            return CellDensity(pixels, state.values[inside], sloped=True, cap=forcing.cap)
        if self.solution is not None:
            return density_of(self.solution, sloped=True)
        if not space.region.contains(state.points).all():
            raise InputError("this flow starts outside its domain, so its start has no density")
        cells = layout_in(space, state).cells_with_ghosts(forcing.convex, is_pushed=bool(forcing))
        return CellDensity(cells, state.masses / cells.volumes[: len(state)], sloped=True)

    def at(self, points: Floats) -> Floats:
        """The density at users' points, which is zero outside the space."""
        values = np.zeros(len(points))
        inside = self.scheme.space.region.contains(points)
        if self.state.total_mass and inside.any():
            values[inside] = self.density(points[inside])
        return values
