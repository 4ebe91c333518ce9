"""Evenly spaced points on the support of a density, each with the mass of its cell."""

from __future__ import annotations

import math

import numpy as np

from cvxjko._validate import Floats
from cvxjko.geometry.construction.clipping import Polygons, cut
from cvxjko.geometry.diagram import Diagram
from cvxjko.geometry.domain import Domain
from cvxjko.geometry.numerics.plane import cross, cyclic_next, dot, rows
from cvxjko.geometry.sites import Sites
from cvxjko.model.grid_density import DensityFunction, evaluate_density
from cvxjko.model.starts.strips import on_support

TAIL = 1e-4  # of the mass: where the density is thinnest, this much gets no points
_REACH = 1.5  # spacings: a cell that borders a vacuum has no mass further out
_SPLITS = 4  # of each side of a triangle, for the midpoint rule


def evenly_spaced(
    function: DensityFunction,
    domain: Domain,
    centers: Floats,
    weights: Floats,
    pitch: Floats,
    count: int,
) -> tuple[Floats, Floats]:
    """The points, and their shares of the mass, given the density on a square array of samples."""
    ordered = np.sort(weights)
    support = weights >= ordered[np.searchsorted(np.cumsum(ordered), TAIL * weights.sum())]
    points = on_support(centers, 1.0 * support, pitch, count)
    spacing = math.sqrt(support.sum() * pitch.prod() / count)
    masses = _cell_masses(function, Sites(points, domain), _REACH * spacing)
    masses = np.maximum(masses, 1e-9 * masses.max())  # on a thread that the quadrature missed
    return points, masses / masses.sum()


def _cell_masses(function: DensityFunction, sites: Sites, reach: float) -> Floats:
    voronoi = Diagram(sites, sites.voronoi_phi())
    cells = Polygons(voronoi.owner, voronoi.label, voronoi.start - rows(sites.local, voronoi.owner))
    for normal in np.r_[np.eye(2), -np.eye(2)]:
        cells = cut(cells, dot(cells.start, normal) - reach, cells.label, 0)
    ends = rows(cells.start, cyclic_next(cells.owner))
    i, j = np.nonzero(np.tri(_SPLITS)[::-1])
    upright = np.c_[i + 1 / 3, j + 1 / 3]
    nodes = np.r_[upright, upright[i + j < _SPLITS - 1] + 1 / 3] / _SPLITS
    spokes, origins = np.stack([cells.start, ends], axis=1), rows(sites.points, cells.owner)
    means = np.mean([evaluate_density(function, origins + node @ spokes) for node in nodes], axis=0)
    return np.bincount(cells.owner, means * cross(cells.start, ends) / 2, sites.count)
