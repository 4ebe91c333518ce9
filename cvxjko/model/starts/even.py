"""Evenly spaced points on the support of a density, each with the mass of its cell."""

from __future__ import annotations

import math

import numpy as np

from cvxjko._validate import Floats
from cvxjko.geometry.construction.clipping import cut
from cvxjko.geometry.diagram import Diagram
from cvxjko.geometry.numerics.plane import cross, cyclic_next, dot, rows
from cvxjko.geometry.rooms.linear_cells import voronoi_in
from cvxjko.geometry.rooms.room import Region
from cvxjko.model.grid_density import DensityFunction, evaluate_density
from cvxjko.model.starts.strips import on_support

TAIL = 1e-4  # of the mass: where the density is thinnest, this much gets no points
_REACH = 1.5  # spacings: a cell that borders a vacuum has no mass further out
_SPLITS = 4  # of each side of a triangle, for the midpoint rule


def evenly_spaced(
    function: DensityFunction,
    domain: Region,
    centers: Floats,
    weights: Floats,
    pitch: Floats,
    count: int,
) -> tuple[Floats, Floats]:
    """The points, and their shares of the mass, given the density on a square array of samples."""
    ordered = np.sort(weights)
    support = weights >= ordered[np.searchsorted(np.cumsum(ordered), TAIL * weights.sum())]
    points = on_support(centers, 1.0 * support, pitch, count, domain)
    spacing = math.sqrt(support.sum() * pitch.prod() / count)
    masses = _cell_masses(function, voronoi_in(domain, points), _REACH * spacing)
    masses = np.maximum(masses, 1e-9 * masses.max())  # on a thread that the quadrature missed
    return points, masses / masses.sum()


def _cell_masses(function: DensityFunction, voronoi: Diagram, reach: float) -> Floats:
    sites, (polygons, cell) = voronoi.sites, voronoi.pieces
    cells = polygons._replace(start=polygons.start - rows(sites.local, cell[polygons.owner]))
    for normal in np.r_[np.eye(2), -np.eye(2)]:
        cells = cut(cells, dot(cells.start, normal) - reach, cells.label, 0)
    ends = rows(cells.start, cyclic_next(cells.owner))
    i, j = np.nonzero(np.tri(_SPLITS)[::-1])
    upright = np.c_[i + 1 / 3, j + 1 / 3]
    nodes = np.r_[upright, upright[i + j < _SPLITS - 1] + 1 / 3] / _SPLITS
    # Each piece is a fan of triangles about its point, or about a corner if it has no point.
    owner, hubs = cell[cells.owner], np.zeros_like(ends)
    if len(cell) > sites.count:
        hubs = rows(cells.start, np.searchsorted(cells.owner, cells.owner))
    spokes = np.stack([cells.start - hubs, ends - hubs], axis=1)
    origins = sites.points[owner] + hubs
    means = np.mean([evaluate_density(function, origins + node @ spokes) for node in nodes], axis=0)
    return np.bincount(owner, means * cross(spokes[:, 0], spokes[:, 1]) / 2, sites.count)
