"""Choices of φ that leave no cell empty, wherever the points lie."""

from __future__ import annotations

import numpy as np
from scipy.spatial import KDTree

from cvxjko._validate import Floats
from cvxjko.errors import InputError
from cvxjko.geometry.diagram import Diagram
from cvxjko.geometry.plane import dot, norm
from cvxjko.geometry.sites import Sites

_HAIR = 1e-5  # of a cell


def is_open(diagram: Diagram) -> bool:
    """Whether every cell has an area that rounding leaves some digits of."""
    return bool(diagram.areas.all() and (diagram.areas > 100 * diagram.area_rounding).all())


def open_cells(sites: Sites) -> Diagram:
    """The Voronoi cells if none is empty, or else cells that are made not to be."""
    voronoi = Diagram(sites, sites.voronoi_phi())
    if is_open(voronoi):
        return voronoi
    inside = sites.domain.contains(sites.points).all()
    fitted = fitted_cells(sites)
    if inside or not is_open(fitted):
        fitted = _pried_open(voronoi if inside else fitted)
    return fitted


def fitted_cells(sites: Sites) -> Diagram:
    """The cells of a quadratic φ whose gradient maps the cloud onto the middle of the domain."""
    whole = Diagram(Sites(sites.points[:1], sites.domain), np.zeros(1))
    variances, axes = np.linalg.eigh(whole.covariances[0])
    shape = axes * np.sqrt(np.maximum(variances, 1e-16 * variances.max())) @ axes.T
    # A convex body holds its own ellipse of inertia, of radius √2 in the plane.
    mapped = sites.centered @ shape * (1.4 / sites.radius)
    return Diagram(sites, dot(sites.centered, mapped / 2 + whole.centroids[0]))


def _pried_open(diagram: Diagram) -> Diagram:
    """Add a cone |p − q| at each point q whose cell is too small, which gives that cell a disk."""
    sites, domain = diagram.sites, diagram.sites.domain
    inradius = (domain._supports - domain._normals @ domain._middle).min()
    pried, chosen = diagram, np.zeros(sites.count, dtype=bool)
    for _ in range(5):
        chosen |= pried.areas <= 1e4 * pried.area_rounding
        cones = _mean_distances(sites.points, sites.points[chosen])
        inner = inradius * cones + sites.centered @ domain._middle
        pried = Diagram(sites, 0.9 * diagram.phi + 0.1 * inner)
        if is_open(pried):
            return pried
    row = int(pried.areas.argmin())
    distances, nearest = sites.tree.query(sites.centered[row], k=2)
    raise InputError(
        f"rows {min(nearest)} and {max(nearest)} of points are {distances[1]:.3g} apart, too "
        "close for φ to tell their cells apart in double precision: merge them"
    )


def _mean_distances(points: Floats, others: Floats) -> Floats:
    chunks = np.array_split(others, 1 + len(points) * len(others) // 2**21)
    return np.sum([norm(points[:, None] - chunk).sum(axis=1) for chunk in chunks], axis=0) / len(
        others
    )


def kept_apart(diagram: Diagram, positions: Floats) -> Floats:
    """The positions, in their cells. Those that meet on a shared edge are drawn slightly inwards."""
    positions = diagram.project(positions)
    if len(positions) == 1:
        return positions
    inwards = diagram.centroids - positions
    gaps = KDTree(positions).query(positions, k=2)[0][:, 1]
    crowded = gaps < _HAIR * norm(inwards)
    step = _HAIR * np.minimum(
        1, np.sqrt(np.median(diagram.areas)) / np.maximum(norm(inwards), 1e-300)
    )
    return positions + (crowded * step)[:, None] * inwards
