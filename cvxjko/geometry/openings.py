"""Choices of φ that leave no cell empty, wherever the points lie."""

from __future__ import annotations

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from cvxjko._validate import Floats, Ints
from cvxjko.errors import InputError
from cvxjko.geometry.construction.clipping import ROUNDING
from cvxjko.geometry.diagram import Diagram
from cvxjko.geometry.numerics.plane import dot, norm
from cvxjko.geometry.sites import Sites

_HAIR = 1e-5  # of a cell


def is_open(diagram: Diagram) -> bool:
    """Whether every cell has an area that rounding leaves some digits of."""
    blur = 10 * ROUNDING * diagram.sites.walls.radius * diagram.total(diagram.lengths)
    return bool((diagram.areas > blur).all())


def open_cells(voronoi: Diagram) -> Diagram:
    """The Voronoi cells if none is empty, or else cells that are made not to be."""
    base, sites = voronoi, voronoi.sites
    if not is_open(base) and not sites.domain.contains(sites.points).all():
        base = Diagram(sites, fitted_phi(sites))
    diagram, closed = base, np.zeros(sites.count, dtype=bool)
    for _ in range(6):
        if is_open(diagram):
            return diagram
        closed |= diagram.areas <= 1e4 * diagram.area_rounding
        diagram = Diagram(sites, 0.9 * base.phi + 0.1 * cone_phi(sites, np.flatnonzero(closed)))
    row = int((diagram.areas - 100 * diagram.area_rounding).argmin())
    distances = norm(sites.points - sites.points[row])
    distances[row] = np.inf
    first, second = sorted((row, int(distances.argmin())))
    raise InputError(
        f"rows {first} and {second} of points are {distances.min():.3g} apart, too "
        "close for φ to tell their cells apart in double precision: merge them"
    )


def _inner_ellipse(sites: Sites) -> tuple[Floats, Floats]:
    """The centre of an ellipse inside the domain, and the symmetric map from the unit disk."""
    whole = Diagram(Sites(sites.points[:1], sites.domain), np.zeros(1))
    # A convex body holds its own ellipse of inertia, of radius √2 in the plane.
    return whole.centroids[0], 1.4 * whole.frames()[0]


def fitted_phi(sites: Sites) -> Floats:
    """A quadratic φ whose gradient maps the cloud onto the middle of the domain."""
    center, shape = _inner_ellipse(sites)
    return dot(sites.centered, sites.centered @ shape / (2 * sites.radius) + center)


def cone_phi(sites: Sites, apexes: Ints) -> Floats:
    """The mean of cones at some points. Each opens its point's cell, however crowded that is."""
    center, shape = _inner_ellipse(sites)
    points = sites.centered @ shape
    chunks = np.array_split(apexes, 1 + len(points) * len(apexes) // 2**22)
    distances = np.sum([cdist(points, points[chunk]).sum(axis=1) for chunk in chunks], axis=0)
    return distances / len(apexes) + sites.centered @ center


def kept_apart(diagram: Diagram, positions: Floats) -> Floats:
    """The positions, in their cells. Those that meet on a shared edge are drawn a hair inwards."""
    positions = diagram.project(positions)
    inwards = diagram.centroids - positions
    distances = np.maximum(norm(inwards), 1e-300)
    hairs = _HAIR * np.minimum(distances, np.sqrt(np.median(diagram.areas)))
    crowded = KDTree(positions).query(positions, k=2)[0][:, 1] < hairs
    return positions + (crowded * hairs / distances)[:, None] * inwards
