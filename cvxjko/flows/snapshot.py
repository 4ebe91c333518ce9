"""A flow's density at one time, and the distances between two of them."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cvxjko._validate import Floats
from cvxjko.errors import InputError
from cvxjko.flows.scheme import Scheme, State, measure_of
from cvxjko.model.cell_density import CellDensity
from cvxjko.model.grid_density import GridDensity
from cvxjko.model.measure import Measure
from cvxjko.model.vacuum import cells_of_cloud
from cvxjko.solvers.solution import Solution, density_of

_DIRECTIONS = 32  # along which the sliced distance looks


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
        cells = cells_of_cloud(space, state, forcing.convex, is_pushed=bool(forcing))
        return CellDensity(cells, state.masses / cells.volumes[: len(state)], sloped=True)

    def at(self, points: Floats) -> Floats:
        """The density at users' points, which is zero outside the space."""
        values = np.zeros(len(points))
        inside = self.scheme.space.region.contains(points)
        if self.state.total_mass and inside.any():
            values[inside] = self.density(points[inside])
        return values


def l1_distance_between(fine: Snapshot, coarse: Snapshot) -> float:
    """∫ |ρ − σ|: by quadrature on the finer one's cells, plus what the other has outside them."""
    masses = fine.state.total_mass, coarse.state.total_mass
    if not all(masses):
        return max(masses)
    nodes, weights, ours = fine.density.quadrature()
    theirs = coarse.density(nodes)
    return float(weights @ np.abs(ours - theirs) + max(masses[1] - weights @ theirs, 0))


def sliced_distance_between(first: Snapshot, second: Snapshot) -> float:
    """The Wasserstein-1 distance between the particles' projections on a line, averaged over lines.

    It is scaled so that moving a mass m by a length ℓ counts as m ℓ, as it does without slicing.
    """
    ours, theirs = measure_of(first.state), measure_of(second.state)
    angles = np.pi * (np.arange(_DIRECTIONS) + 0.5) / _DIRECTIONS
    directions = np.c_[np.cos(angles), np.sin(angles)]
    places = directions @ np.r_[ours.points, theirs.points].T
    order = np.argsort(places, axis=1)
    excess = np.cumsum(np.r_[ours.masses, -theirs.masses][order], axis=1)[:, :-1]
    gaps = np.diff(np.take_along_axis(places, order, axis=1), axis=1)
    return float((np.abs(excess) * gaps).sum() / np.abs(directions[:, 0]).sum())


def radius_of(measure: Measure) -> float:
    """The root mean square distance from the centre of mass."""
    return math.sqrt(measure.second_moment(measure.mean) / measure.total_mass)
