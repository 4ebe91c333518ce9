"""Segments in the space of (φ, G): how they are drawn, and what is measured along one."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from cvxjko import _validate as check
from cvxjko._validate import Floats
from cvxjko.errors import SolveError
from cvxjko.geometry.convex import as_convex
from cvxjko.geometry.diagram import Diagram
from cvxjko.geometry.numerics.arrays import norm, run_starts, sum_by
from cvxjko.geometry.sites import Sites
from cvxjko.geometry.transport import collapsed_phi, match_volumes
from cvxjko.model.feasible import starting_point
from cvxjko.model.objective import Objective

TIMES: Floats = check.frozen(np.linspace(0, 1, 9))
EPSILON = float(np.finfo(float).eps)
_FULL = 1e-6  # of the domain: a cap that leaves less room allows hardly more than one φ


class Segment:
    """Cells and local positions at `TIMES`, between two ends that have no empty cell."""

    def __init__(self, start: Diagram, end: Diagram, rng: np.random.Generator) -> None:
        self.diagrams = [start]
        for t in TIMES[1:-1]:
            self.diagrams.append(self.diagrams[-1].at((1 - t) * start.phi + t * end.phi))
        self.diagrams.append(end)
        first, last = _random_positions(start, rng), _random_positions(end, rng)
        self.positions: Floats = first + TIMES[:, None, None] * (last - first)
        self.areas: Floats = np.array([diagram.volumes for diagram in self.diagrams])

    def user_ends(self) -> tuple[Floats, Floats]:
        """φ (2, N) and G (2, N, d) at the two ends, in the user's coordinates."""
        sites = self.diagrams[0].sites
        phi = np.array([sites.to_user(self.diagrams[index].phi) for index in (0, -1)])
        return phi, self.positions[[0, -1]] + sites.walls.origin

    @cached_property
    def _perimeters(self) -> Floats:
        return np.array([diagram.total(diagram.facet_measures) for diagram in self.diagrams])

    @cached_property
    def edge_rounding(self) -> Floats:
        """How far rounding may move an edge of each cell."""
        size = max(np.abs(diagram.phi).max() for diagram in self.diagrams)
        sites = self.diagrams[0].sites
        radius, rates = sites.walls.radius, np.zeros(sites.count)
        for diagram in self.diagrams:
            np.maximum.at(rates, diagram.facets.owner, diagram.facets.rate)
        return 64 * EPSILON * (radius + (size + sites.radius * radius) * rates)

    @cached_property
    def vertex_rounding(self) -> Floats:
        """The same for a vertex, which slides further at the tip of a thin cell."""
        d = self.diagrams[0].sites.dimension
        thinness = self._perimeters**d / np.where(
            self.areas > 0, 2 * d * self.areas ** (d - 1), np.inf
        )
        return self.edge_rounding * thinness.max(axis=0)

    @cached_property
    def area_rounding(self) -> Floats:
        """The same for the areas, relative to themselves: shape (T, N)."""
        return self.edge_rounding * self._perimeters / np.where(self.areas > 0, self.areas, np.inf)

    def inclusion_gaps(self) -> Floats:
        """How far each cell's edges stay clear of (1 − t) first cell + t last cell: (T, N)."""
        gaps = []
        for t, diagram in zip(TIMES, self.diagrams, strict=True):
            first, last = (as_convex(self.diagrams[end]).heights(diagram.facets) for end in (0, -1))
            own = diagram.facets.supports(diagram.phi)
            gaps.append(_least(diagram, own - (1 - t) * first - t * last))
        return np.array(gaps)

    def depths(self) -> Floats:
        """The distance from each G to the boundary of its cell, negative outside: (T, N)."""
        return np.array(
            [
                _least(cells, cells.facets.slacks(cells.phi, inside))
                for cells, inside in zip(self.diagrams, self.positions, strict=True)
            ]
        )


def _least(diagram: Diagram, edge_values: Floats) -> Floats:
    """The least over each cell's edges. An empty cell fails by the size of the domain."""
    least = np.full(len(diagram.volumes), -diagram.sites.walls.radius)
    starts = run_starts(diagram.facets.owner)
    least[diagram.facets.owner[starts]] = np.minimum.reduceat(edge_values, starts)
    return least


def _random_positions(diagram: Diagram, rng: np.random.Generator) -> Floats:
    """A point of each cell, from its middle out to near a vertex."""
    (owner, vertices), count = diagram.vertices(), diagram.sites.count
    weights = rng.random(len(owner)) ** 4 + 1e-9
    return (
        sum_by(owner, weights[:, None] * vertices, count) / sum_by(owner, weights, count)[:, None]
    )


def is_full(objective: Objective) -> bool:
    """Whether the mass fills the domain up to the cap."""
    return bool(objective.volume_cost.floors.sum() > (1 - _FULL) * objective.space.region.area)


def random_segments(
    objective: Objective, count: int, rng: np.random.Generator
) -> Iterator[Segment]:
    """Segments between feasible φ. If the cap leaves no room for two, the ends ignore it."""
    if is_full(objective):
        base, floors = objective.layout.reference, np.zeros(objective.sites.count)
    else:
        base, floors = starting_point(objective).diagram, objective.volume_cost.floors
    squeeze = np.where(np.arange(len(floors)) == objective.masses.argmax(), -2.5, 0)
    for number in range(count):
        # Every other segment ends with the heaviest cell nearly empty, where energies curve most.
        start = _random_cells(base, floors, 0 * squeeze, rng)
        yield Segment(start, _random_cells(base, floors, number % 2 * squeeze, rng), rng)


def _random_cells(base: Diagram, floors: Floats, bias: Floats, rng: np.random.Generator) -> Diagram:
    """Cells of random areas above the floors. Every feasible φ is that of some such areas."""
    sites = base.sites
    if sites.count == 1:
        return base
    room = sites.domain.area - floors.sum()
    spare = base.volumes - floors + floors * min(1, room / sites.domain.area)
    # Long waves carry cells across the domain, and noise changes their neighbours.
    waves = np.sin(
        sites.centered / sites.radius @ rng.normal(0, 2, (sites.dimension, 4)) + 7 * rng.random(4)
    )
    field = waves @ rng.normal(0, 0.5, 4) + rng.uniform(-1, 1, sites.count) * rng.uniform(0.1, 1)
    for strength in (1, 0.3, 0.1):
        shares = spare * np.exp(strength * (field + bias))
        extra = shares * (room / shares.sum())
        if (found := match_volumes(base, floors + extra, 0.2 * extra, 60)) is not None:
            return found
    raise SolveError("no feasible φ other than the starting point was found to draw a segment to")


def dilation(cells: Diagram, factors: tuple[float, float], rng: np.random.Generator) -> Segment:
    """The cells shrunk towards the middle of the domain, between two factors up to 1.

    Cells clear of the walls keep their shape, so Brunn-Minkowski holds with equality. That is
    where a margin is smallest, and where an energy feels McCann's condition and nothing else.
    """
    flat = collapsed_phi(cells.sites, _innermost(cells.sites), cells.sites.walls.middle)
    start, end = (cells.at(flat + factor * (cells.phi - flat)) for factor in factors)
    return Segment(
        start if start.has_no_empty_cell() else cells,
        end if end.has_no_empty_cell() else cells,
        rng,
    )


def swollen(objective: Objective) -> Diagram:
    """Cells in which that of the innermost point is large, and still clear of the walls."""
    sites, walls, base = objective.sites, objective.sites.walls, objective.layout.reference
    distances = norm(walls.nearest_image(sites.centered - sites.centered[_innermost(sites)]))
    cone = 0.6 * walls.clear_radius * distances + collapsed_phi(
        sites, _innermost(sites), walls.middle
    )
    return base.at(0.9 * cone + 0.1 * base.phi)


def _innermost(sites: Sites) -> int:
    return int(norm(sites.centered - sites.centered.mean(axis=0)).argmin())
